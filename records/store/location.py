"""Detects data directories in which SQLite's write-ahead log is unsafe.

The log needs memory that all connections share, which a network file system cannot provide. A
synchronisation client copies the database and its log at different times, which corrupts the copy.
A false positive only selects the slower rollback journal.
"""

import os
import re
import sys
from pathlib import Path

_NETWORK_FILE_SYSTEMS = re.compile(
    r"nfs.*|cifs|smb.*|afs|afpfs|ncpfs|9p|drvfs|vboxsf|virtiofs|prl_fs|ceph|glusterfs|lustre|gpfs"
    r"|beegfs|davfs|webdav|fuse|fuse\..*|macfuse"
)
_SYNCHRONISED_DIRECTORY_NAMES = re.compile(
    r"(onedrive|dropbox|google ?drive|my drive|shared drives|icloud ?drive|mobile documents"
    r"|cloudstorage|nextcloud|owncloud|seafile|seadrive|box|pcloud ?drive|synologydrive|mega"
    r"|sciebo|polybox|cernbox|surfdrive|switchdrive)\b.*",
    re.IGNORECASE,
)
# Dropbox, Syncthing, Nextcloud and ownCloud create these in the root of a synchronised directory.
_SYNCHRONISATION_MARKERS = (
    ".dropbox.cache",
    ".stfolder",
    ".nextcloudsync.log",
    ".owncloudsync.log",
)
_ONEDRIVE_VARIABLES = ("OneDrive", "OneDriveCommercial", "OneDriveConsumer")


def supports_write_ahead_log(directory: Path) -> bool:
    """Return whether `directory` is on a local disk, and not synchronised with a server."""
    directory = directory.resolve()
    return not (_is_on_network(directory) or _is_synchronised(directory))


def _is_on_network(directory: Path) -> bool:
    if sys.platform == "win32":
        # Path.resolve has replaced the letter of a mapped drive by its \\server\share.
        return not directory.drive.endswith(":")
    else:
        import psutil

        mounts = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(True)}
        file_systems = (mounts[path] for path in (directory, *directory.parents) if path in mounts)
        return bool(_NETWORK_FILE_SYSTEMS.fullmatch(next(file_systems, "")))


def _is_synchronised(directory: Path) -> bool:
    onedrive_roots = {
        Path(root).resolve() for name in _ONEDRIVE_VARIABLES if (root := os.environ.get(name))
    }
    return any(
        path in onedrive_roots
        or _SYNCHRONISED_DIRECTORY_NAMES.fullmatch(path.name)
        or any(os.path.exists(path / marker) for marker in _SYNCHRONISATION_MARKERS)
        for path in (directory, *directory.parents)
    )
