"""Builds the keys of the source state file. All spellings of one source give the same key."""

import importlib.util
import os
from importlib.machinery import PathFinder
from pathlib import Path

from jjswitch.drivers.visa.address import normalize_address


def build_visa_key(address: str, set_command: str) -> str:
    """The command is part of the key, since it selects the instrument's channel."""
    return " ".join([normalize_address(address), *set_command.upper().split()])


def build_python_key(reference: str, config_directory: Path) -> str:
    """Return "file.py:name" or "module:name" with the file's resolved path. It imports nothing.

    A module that has no file keeps its name.
    """
    location, _, function_name = reference.rpartition(":")
    if location.endswith(".py"):
        path: Path | None = config_directory / location
    else:
        path = _find_module_file(location, config_directory)
    return f"{os.path.normcase(path.resolve())}:{function_name}" if path else reference


def _find_module_file(module_name: str, config_directory: Path) -> Path | None:
    """Search `sys.path` and then `config_directory`, in the order of the import."""
    package_name, *submodule_names = module_name.split(".")
    try:
        spec = importlib.util.find_spec(package_name)
    except ValueError:  # The name is empty, or the module was created without a spec.
        return None
    spec = spec or PathFinder.find_spec(package_name, [str(config_directory)])
    if spec and submodule_names and spec.submodule_search_locations:
        package_directory = next(iter(spec.submodule_search_locations))
        return Path(package_directory, *submodule_names).with_suffix(".py")
    return Path(spec.origin) if spec and spec.origin and spec.has_location else None
