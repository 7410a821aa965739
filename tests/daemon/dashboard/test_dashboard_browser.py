"""Tests of the dashboard's page in headless Chromium."""

import re
from contextlib import closing

import pytest
import stored_runs
from harness import ENDLESS_RUN, DaemonHarness
from playwright.sync_api import expect

from jjswitch.analysis.figures.canvas import get_series_style
from jjswitch.daemon.dashboard.server import start_dashboard
from jjswitch.records.models import SweepAxis
from jjswitch.records.store import Store

pytestmark = pytest.mark.skipif(
    not stored_runs.CHROMIUM, reason="there is no chromium on PATH, so the page is not tested"
)
expect.set_options(timeout=60_000)
MARKUP = '<img src="x"><b>'


@pytest.fixture(scope="module")
def browser():
    with stored_runs.launch_chromium() as chromium:
        yield chromium


@pytest.fixture
def page(browser):
    """Fails the test on a console error, or on a request beyond loopback."""
    errors, urls = [], []
    with closing(browser.new_page(viewport={"width": 1400, "height": 1000})) as browser_page:
        browser_page.on(
            "console", lambda message: message.type == "error" and errors.append(message.text)
        )
        browser_page.on("pageerror", lambda error: errors.append(error.message))
        browser_page.on("request", lambda request: urls.append(request.url))
        yield browser_page
    assert errors == []
    assert urls
    assert [url for url in urls if not re.match(r"(blob:)?http://127\.0\.0\.1:", url)] == []


@pytest.fixture
def harness(tmp_path):
    """Request this fixture before `page`, so that the page closes before its server does."""
    with DaemonHarness(tmp_path) as harness:
        yield harness


def test_page_tracks_run_across_daemon_crash_and_resume(harness, page):
    settings, stream = (ENDLESS_RUN, "simulator.speed=20"), harness.open_stream()
    endpoints = f"--status={harness.status_endpoint}", f"--control={harness.control_endpoint}"
    dashboard = harness.spawn_process("dashboard", "--port=0", *endpoints)
    daemon = harness.start_process("run", *settings)
    stream.wait_for_message("burst")

    page.goto(dashboard.stdout.readline().strip())
    state, midpoint, notice = (page.locator(name) for name in ("#state", "#midpoint", "#notice"))
    expect(state).to_have_text("measuring")
    expect(midpoint).to_have_text(re.compile(r"2\d\d\.?\d* ± [\d.]+ nA"))
    expect(midpoint).not_to_have_text(midpoint.inner_text())
    expect(page.locator("#time-left")).to_contain_text("left")
    for legend in ("Data", "95 % band", "Next heights"):
        expect(page.locator("#curve .legend")).to_contain_text(legend)
    expect(page.locator("#drift .point").first).to_be_attached()

    daemon.kill()
    daemon.wait()
    expect(notice).to_contain_text("Stale")
    expect(page.locator("#alarm")).to_contain_text("output on")
    expect(page.locator("#outcome")).to_have_text("interrupted")
    expect(page.locator("#active-run")).to_be_hidden()
    pulses = page.locator("#pulses").inner_text()

    harness.start_process("run", "--resume", *settings)
    expect(state).to_have_text("measuring")
    expect(notice).to_be_hidden()
    expect(page.locator("#alarm")).to_be_hidden()
    expect(page.locator("#pulses")).not_to_have_text(pulses)
    expect(page.locator("#no-history")).to_be_hidden()


def test_stored_runs_can_be_browsed_and_user_text_is_escaped(harness, page):
    with Store(harness.data_directory) as store:
        stored_runs.add_sweep(store, MARKUP, unit=MARKUP)
        stored_runs.end_run(store, stored_runs.begin_run(store, "no bursts"))
        stored_runs.add_curve(store, MARKUP, notes=MARKUP, information=300)
        stored_runs.repeat_last_run(store, 14)
        stored_runs.add_map(store, [1, 2], [3, 4, 5], names=(MARKUP, "flux"), both_polarities=True)
        store.add_job("request", MARKUP, {})
    page.goto(
        harness.enter_context(
            start_dashboard(
                harness.data_directory, harness.status_endpoint, harness.control_endpoint, 0, None
            )
        )
    )
    title = page.locator("#title")
    expect(title).to_have_text("Run 18")
    expect(page.locator("#queue")).to_contain_text(MARKUP)
    expect(page.locator("#sweep .ytitle")).to_have_text(f"{MARKUP} (V)")
    page.select_option("#layer", "Diode efficiency")
    expect(page.locator("#sweep .cbtitle")).to_have_text("Diode efficiency (%)")
    page.locator("#sweep .nsewdrag").click(position={"x": 20, "y": 20}, force=True)
    expect(page.locator(".point-caption").first).to_contain_text(f"point 7, {MARKUP} 2 V, flux 3 V")

    page.click("#older")
    page.click("#runs >> text=no bursts")
    expect(page.locator("#midpoint")).to_have_text("no estimate")
    page.fill("#go-to-run", "3")
    page.press("#go-to-run", "Enter")
    expect(title).to_have_text(f"Run 3: {MARKUP}")
    expect(page.locator("#notes")).to_have_text(MARKUP)

    page.click("#runs >> text=sweep of 5 points")
    expect(page.locator("#sweep .xtitle")).to_have_text(f"Source ({MARKUP})")
    page.locator("#sweep .point").first.click(force=True)
    expect(page.locator(".point-caption").first).to_have_text(f"at point 0, source -0.5 {MARKUP}")
    assert page.locator("main img").count() == 0

    page.hover("#curve")
    with page.expect_download():
        page.locator("#curve .modebar-btn").last.click()
    page.click("text=Follow the latest")
    expect(title).to_have_text("Run 18")

    page.set_viewport_size({"width": 340, "height": 700})
    fits_viewport_script = """() =>
        [...document.querySelectorAll("header *, .lists *, .tiles *, .main-svg")]
        .every((element) => element.getBoundingClientRect().right <= 340)"""
    page.wait_for_function(fits_viewport_script)


def test_ramps_and_polarities_render_at_phone_width(harness, page):
    setpoints = [{"flux": flux, "polarity": sign} for flux in (1, 2) for sign in (1, -1)]
    axes = [SweepAxis(parameter="source", unit="V", count=2, name="flux")]
    with Store(harness.data_directory) as store:
        for run_setpoints in (setpoints, setpoints[1::2]):
            stored_runs.add_points(
                store, [*map(stored_runs.build_point, range(4), run_setpoints)], axes
            )
        stored_runs.add_long_ramps(store, 500)
    page.set_viewport_size({"width": 340, "height": 700})
    url = harness.enter_context(
        start_dashboard(
            harness.data_directory, harness.status_endpoint, harness.control_endpoint, 0, None
        )
    )
    page.goto(url)
    expect(page.locator("#histogram .legend")).to_contain_text("500 ramps")
    expect(page.locator("#deviation")).to_contain_text("nA")
    expect(page.locator("#page")).to_have_text("1 to 3 of 3")
    assert "pulse" not in page.inner_text("main").lower()
    toolbar, chart = (page.locator(f"#curve{part}").bounding_box() for part in (" .modebar", ""))
    assert toolbar["y"] + toolbar["height"] <= chart["y"]

    colours_script = """() =>
        [curve.data[1].line.color, ...sweep.data.filter((trace) => trace.showlegend)
        .map((trace) => trace.marker.color)]"""
    positive, negative = (get_series_style(index)["color"] for index in (0, 1))
    for run, point, expected in ((1, 1, [negative, positive, negative]), (2, 0, [negative] * 2)):
        page.goto(f"{url}#run={run}&point={point}")
        expect(page.locator("#runs .selected a")).to_have_text(str(run))
        assert page.evaluate(colours_script) == expected
