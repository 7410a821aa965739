"""The dashboard's response times on long runs and a large store, relative to small ones."""

import shutil
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import stored_runs
import zmq

from jjswitch.daemon.dashboard.server import start_dashboard
from jjswitch.records.store import Store


def main() -> None:
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        browser = (
            stack.enter_context(stored_runs.launch_chromium()) if stored_runs.CHROMIUM else None
        )
        if not browser:
            print("There is no Chromium, so the page itself is not timed.")
        _measure_dashboard(
            directory, stored_runs.add_long_curve, 100, browser
        )  # Warm up the caches.
        for title, fill_store, *sizes in (
            ("a run of 100,000 bursts against 1,000", stored_runs.add_long_curve, 1000, 100_000),
            ("ten million ramps against a million", stored_runs.add_long_ramps, 10**6, 10**7),
            ("a store of 2,000 runs against 20", _add_runs, 20, 2000),
        ):
            print(f"Dashboard: {title}")
            baseline, measurements = (
                _measure_dashboard(directory, fill_store, size, browser) for size in sizes
            )
            for name, value in measurements.items():
                print(
                    f"  {name}: x {value / baseline[name]:.1f} ({value:.0f} against "
                    f"{baseline[name]:.0f})"
                )


def _add_runs(store: Store, run_count: int) -> None:
    stored_runs.add_long_curve(store, 1000)
    stored_runs.repeat_last_run(store, run_count - 1)


def _measure_dashboard(
    directory: Path, fill_store: Callable, size: int, browser: Any
) -> dict[str, float]:
    data_directory = directory / "data"
    shutil.rmtree(data_directory, ignore_errors=True)
    with Store(data_directory) as store:
        fill_store(store, size)
    with _serve_dashboard(data_directory) as url:
        measurements = {
            "first answer, ms": _measure_milliseconds(lambda: _request_update(url)),
            "each update, ms": statistics.median(
                _measure_milliseconds(lambda: _request_update(url)) for _ in range(9)
            ),
            "each update, kB": _request_update(url) / 1000,
        }
    if browser:
        draw_ms, zoom_ms = zip(
            *(_time_page_load(data_directory, browser) for _ in range(3)), strict=True
        )
        measurements["page drawn, ms"] = statistics.median(draw_ms)
        measurements["zoom redrawn, ms"] = statistics.median(zoom_ms)
    return measurements


def _time_page_load(data_directory: Path, browser: Any) -> tuple[float, float]:
    """Return the milliseconds to draw the page from a new server, and to redraw a zoom."""
    with _serve_dashboard(data_directory) as url, closing(browser.new_page()) as page:
        start_time = time.perf_counter()
        page.goto(f"{url}#run=1")
        page.locator("#runs tr").first.wait_for(timeout=120_000)  # This list is drawn last.
        draw_ms = 1000 * (time.perf_counter() - start_time)
        return draw_ms, statistics.median(
            page.evaluate(_ZOOM_SCRIPT, 240 + step) for step in range(3)
        )


_ZOOM_SCRIPT = """async (low) => {
  const start = performance.now();
  await Plotly.relayout("curve", { "xaxis.range": [low, 260] });
  return performance.now() - start;
}"""


@contextmanager
def _serve_dashboard(data_directory: Path) -> Iterator[str]:
    with zmq.Context.instance().socket(zmq.PUB) as idle_publisher:
        idle_publisher.bind("tcp://127.0.0.1:*")
        endpoint = idle_publisher.last_endpoint.decode()
        with start_dashboard(data_directory, endpoint, endpoint, 0, None) as url:
            yield url


def _request_update(url: str) -> int:
    """Send the requests of one page update, and return the responses' size in bytes."""
    size = 0
    for endpoint in ("status", "run?run=1", "runs"):
        with closing(HTTPConnection(urlsplit(url).netloc)) as connection:
            connection.request("GET", f"/api/{endpoint}")
            size += len(connection.getresponse().read())
    return size


def _measure_milliseconds(action: Callable[[], object]) -> float:
    start_time = time.perf_counter()
    action()
    return 1000 * (time.perf_counter() - start_time)
