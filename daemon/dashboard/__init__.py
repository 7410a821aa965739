"""A live, read-only web page. It has its own process, so that it cannot slow a measurement."""

import time
from collections.abc import Callable
from pathlib import Path

__all__ = ["serve_dashboard"]


def serve_dashboard(
    data_directory: Path,
    status_endpoint: str,
    control_endpoint: str,
    port: int,
    key_path: Path | None,
    on_ready: Callable[[str], None],
) -> None:
    """Serve the dashboard until KeyboardInterrupt.

    `port` 0 selects a free port. `on_ready` is called with the URL once the server listens.
    """
    from .server import start_dashboard

    with start_dashboard(data_directory, status_endpoint, control_endpoint, port, key_path) as url:
        on_ready(url)
        while True:
            time.sleep(0.2)
