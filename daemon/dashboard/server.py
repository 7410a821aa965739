"""The dashboard's HTTP server: static files and three JSON routes, on loopback only."""

import json
import logging
import os
import re
import socketserver
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib import resources
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

from jjswitch.records.errors import InputError

from .request_handlers import RequestHandlers
from .stream_monitor import StreamMonitor
from .views import Json

_log = logging.getLogger(__name__)

# Allow any port, so that SSH tunnels work. Reject other host names, to prevent DNS rebinding.
_LOOPBACK_HOST_PATTERN = re.compile(
    r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.ASCII | re.IGNORECASE
)
_INTEGER_PATTERN = re.compile(r"\d{1,9}", re.ASCII)
# `mimetypes` is not used: on Windows it reads the registry, which often has a wrong type for .js.
_CONTENT_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    # Plotly styles its charts inline, and makes its PNG downloads from blobs.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self' data: blob:; "
        "style-src 'self' 'unsafe-inline'; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


@contextmanager
def start_dashboard(
    data_directory: Path,
    status_endpoint: str,
    control_endpoint: str,
    port: int,
    key_path: Path | None,
) -> Iterator[str]:
    """Serve in a background thread while the context is open, and yield the page's URL."""
    monitor, files = StreamMonitor(status_endpoint, control_endpoint, key_path), _load_files()
    try:
        server = _Server(port, RequestHandlers(data_directory, monitor), files)
    except (OSError, OverflowError) as error:
        raise InputError(
            f"the dashboard cannot use port {port} ({error}). Choose another with --port, "
            "or give --port 0 for any free one"
        ) from None
    with server, monitor.run_in_background():
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}/"
        finally:
            server.shutdown()


def _load_files() -> dict[str, tuple[str, bytes]]:
    """Return the content type and the body of each static file, by URL path."""
    try:
        plotly = resources.files("plotly").joinpath("package_data", "plotly.min.js").read_bytes()
    except (ImportError, OSError):
        raise InputError("the dashboard needs plotly. Run `pip install plotly`") from None
    files = {"/plotly.min.js": (_CONTENT_TYPES[".js"], plotly)}
    for file in resources.files(__package__).joinpath("static").iterdir():
        if content_type := _CONTENT_TYPES.get(Path(file.name).suffix):
            files[f"/{file.name}".removesuffix("index.html")] = content_type, file.read_bytes()
    return files


class _Server(socketserver.ThreadingTCPServer):
    """HTTPServer is not the base class, since its host name lookup can stall on an offline PC."""

    daemon_threads = True
    request_queue_size = 32
    # On Windows this option would let two servers take one port.
    allow_reuse_address = os.name != "nt"

    def __init__(
        self, port: int, handlers: RequestHandlers, files: dict[str, tuple[str, bytes]]
    ) -> None:
        self.files = files
        self.routes: dict[str, tuple[Callable[..., Json], set[str]]] = {
            "/api/status": (handlers.get_status, set()),
            "/api/run": (handlers.get_run, {"run", "point"}),
            "/api/runs": (handlers.list_runs, {"newest"}),
        }
        super().__init__(("127.0.0.1", port), _Handler)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # Closing a browser tab causes an OSError.
            _log.exception("the dashboard could not answer")


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 30

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if not _LOOPBACK_HOST_PATTERN.fullmatch(",".join(self.headers.get_all("Host", []))):
            self._send_error_text(
                HTTPStatus.FORBIDDEN, "Open the dashboard at 127.0.0.1 or localhost."
            )
        elif path in self.server.files:
            self._send_body(HTTPStatus.OK, *self.server.files[path])
        elif path in self.server.routes:
            self._handle_api_request(*self.server.routes[path], dict(parse_qsl(query)))
        else:
            self._send_error_text(HTTPStatus.NOT_FOUND, "There is no such page.")

    def _handle_api_request(
        self, handler: Callable[..., Json], valid_keys: set[str], query: dict[str, str]
    ) -> None:
        if not (
            query.keys() <= valid_keys and all(map(_INTEGER_PATTERN.fullmatch, query.values()))
        ):
            self._send_error_text(
                HTTPStatus.BAD_REQUEST,
                f"The query parameters must be among {sorted(valid_keys)}, with integer values.",
            )
            return
        try:
            response = handler(**{name: int(value) for name, value in query.items()})
            body = json.dumps(response, allow_nan=False, separators=(",", ":"))
        except Exception as error:
            _log.exception("the dashboard could not answer %s", self.path)
            self._send_error_text(HTTPStatus.INTERNAL_SERVER_ERROR, f"{error!r:.300}")
        else:
            self._send_body(HTTPStatus.OK, "application/json", body.encode())

    def _send_error_text(self, status: HTTPStatus, message: str) -> None:
        self._send_body(status, "text/plain", message.encode())

    def _send_body(self, status: HTTPStatus, content_type: str, body: bytes) -> None:
        self.send_response(status)
        content_headers = {
            "Content-Type": f"{content_type}; charset=utf-8",
            "Content-Length": str(len(body)),
        }
        for name, value in (_HEADERS | content_headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        _log.debug(format, *args)
