"""Tests the figures of stored runs, and the plot data from which they are drawn."""

import sys
from xml.etree import ElementTree

import numpy as np
import pytest
import stored_runs
from stored_runs import MIDPOINT, WIDTH, build_point, compute_probability

from jjswitch import load
from jjswitch.analysis.curves.counts import UNUSED, Counts, build_burst_array
from jjswitch.analysis.curves.curve_set import Curves
from jjswitch.analysis.figures.canvas import BLUE, RED, save_figure
from jjswitch.analysis.figures.curve_panels import Trace, plot_traces
from jjswitch.analysis.figures.overview import build_overview
from jjswitch.analysis.figures.plot_data import build_plot_data, fit_drift
from jjswitch.analysis.reports.summary import Summary
from jjswitch.design import Caution, ModelFree, analyse, fit
from jjswitch.records.errors import InputError
from jjswitch.records.models import SweepAxis
from jjswitch.records.store import FitRange, Reader, Store
from jjswitch.records.units import format_quantity

# The numbers of the runs that the `reader` fixture stores, in order.
CURVE, SWEEP, IN_VOLTS, WITH_OUTLIER, FAILED, EMPTY, EMPTY_SWEEP, WANDERING, POLARITY_PAIR, MAP = (
    range(1, 11)
)
# A name with characters that are special in TeX and XML.
MARKUP_NAME = r"$\frac$ <b>&"


@pytest.fixture(scope="module")
def reader(tmp_path_factory):
    data_directory = tmp_path_factory.mktemp("data")
    with Store(data_directory) as store:
        stored_runs.add_curve(store, f"{MARKUP_NAME}\a", resistance=1e5, check_after=10)
        stored_runs.add_sweep(store, unit=MARKUP_NAME)
        stored_runs.add_curve(store, resistance=None)
        stored_runs.add_long_curve(store, 60, outlier_indices=[5])
        stored_runs.add_curve(store, midpoint=lambda _: 0.9)
        store.end_run(stored_runs.begin_run(store), "interrupted", "stopped by SIGINT", [], 0.0)
        stored_runs.begin_run(store, sweep=store.read_result(SWEEP).sweep)
        wander_options = {
            "information": 4000,
            "midpoint": lambda time: MIDPOINT + np.sin(time / 6) / 1e3,
        }
        stored_runs.add_curve(store, **wander_options)
        model_free = ModelFree(midpoint=0.2222, midpoint_error=1e-3, width=0.02, width_error=2e-3)
        shape_warning_fields = {
            "reported": ("model-free", model_free),
            "warnings": [Caution(code="shape", message="")],
        }
        pair = [
            build_point(0, {"polarity": -1}),
            build_point(1, {"polarity": 1}, **shape_warning_fields),
        ]
        stored_runs.add_points(store, pair)
        stored_runs.add_map(
            store,
            [1, 2],
            [3, 4, 5],
            names=("gate", MARKUP_NAME),
            both_polarities=True,
            point_count=9,
        )
        with Reader(data_directory) as store_reader:
            yield store_reader


def plot_run(reader, run, output, point=None, **options):
    return load(run, reader.data_directory, point=point).plot(output, **options)


def read_svg_text(path):
    texts = ElementTree.parse(path).iter("{http://www.w3.org/2000/svg}text")
    return "\n".join("".join(text.itertext()) for text in texts)


@pytest.fixture
def svg_text_renderer(reader, tmp_path):
    """A function that plots a run to an SVG file, and returns the text in that file."""

    def render_svg_text(run, **options):
        plot_run(reader, run, tmp_path / "figure.svg", **options)
        return read_svg_text(tmp_path / "figure.svg")

    return render_svg_text


def simulate_scan(heights, pulses, shifts=0.0):
    """Return the counts and the fit of a simulated scan, with the midpoint moved by `shifts`."""
    switches = np.random.default_rng(1).binomial(pulses, compute_probability(heights - shifts))
    counts = Counts.from_columns(heights, np.full(len(heights), pulses), switches, [])
    return counts, fit(*counts[:3])


@pytest.mark.parametrize(("name", "magic_bytes"), [("f.png", b"\x89PNG"), ("f.PDF", b"%PDF")])
def test_file_suffix_selects_format(reader, tmp_path, name, magic_bytes):
    plot_run(reader, CURVE, tmp_path / name)
    content = (tmp_path / name).read_bytes()
    assert content.startswith(magic_bytes)
    assert b"/Type3" not in content


def test_curve_is_plotted_against_current_and_name_is_not_parsed(reader, svg_text_renderer):
    estimate, svg_text = reader.read_result(CURVE).estimate, svg_text_renderer(CURVE)
    midpoint = format_quantity(estimate.midpoint / 1e5, "A", estimate.midpoint_error / 1e5)
    labels = ["Pulse current (µA)", "Pulse height (mV)", "Residual", "Not in the fit", "simulated"]
    for expected in (f"Midpoint {midpoint}", f"Run 1: {MARKUP_NAME}", *labels):
        assert expected in svg_text


@pytest.mark.parametrize(
    ("run", "point", "expected"),
    [
        (SWEEP, None, [f"Source ({MARKUP_NAME})", "Midpoint (nA)", "Width (nA)", "No estimate"]),
        (SWEEP, 1, ["point 1, source -0.25", "cloglog fit"]),
        (IN_VOLTS, None, ["Pulse height (mV)", "mV\nWidth"]),
        (WITH_OUTLIER, None, ["warnings: outlier", "Outliers, left out"]),
        (FAILED, None, ["No estimate", "failed: the junction never"]),
        (EMPTY, None, ["No data", "interrupted"]),
        (EMPTY_SWEEP, None, ["No data", "running"]),
        (WANDERING, None, ["Wander", "Midpoint (nA)", "Instrument time (s)", "000 pulses"]),
        (
            POLARITY_PAIR,
            None,
            ["Diode efficiency 5.26 ±", "positive\nmidpoint 222.2", "nA (model-free)", "negative"],
        ),
        (MAP, None, [f"{MARKUP_NAME} (V)", "gate (V)", "Positive", "Negative", "Efficiency error"]),
        ([CURVE, IN_VOLTS], None, ["Runs 1, 3", "Run 3\nmidpoint 25", "Pulse height (mV)"]),
    ],
)
def test_figure_contains_expected_labels(svg_text_renderer, run, point, expected):
    svg_text = svg_text_renderer(run, point=point)
    assert [phrase for phrase in expected if phrase not in svg_text] == []


def test_polarity_colour_is_independent_of_other_curves(reader):
    def get_line_colours(runs, point):
        lines = plot_run(reader, runs, None, point).axes[0].lines
        return [line.get_color() for line in lines]

    assert get_line_colours([POLARITY_PAIR, CURVE], 0) == [
        RED,
        BLUE,
    ]  # The pair's point 0 has negative polarity.
    first_colour, second_colour = get_line_colours([CURVE, WITH_OUTLIER], None)
    assert first_colour == BLUE
    assert second_colour not in (BLUE, RED)
    assert get_line_colours(POLARITY_PAIR, 0) == [RED]


@pytest.mark.parametrize(
    ("run", "name", "point", "message"),
    [
        (CURVE, "f.jpg", None, r"\.png, \.pdf or \.svg"),
        (CURVE, "no/f.png", None, "no directory"),
        (CURVE, "f.png", 2, "single curve"),
        (SWEEP, "f.png", 10**30, "points 0 to 4"),
        ([CURVE, SWEEP], "f.png", None, "run 1 is a single curve"),
        ([MAP, SWEEP], "f.png", None, "maps cannot be drawn over each other"),
    ],
)
def test_invalid_plot_request_is_rejected_without_writing_file(
    reader, tmp_path, run, name, point, message
):
    with pytest.raises(InputError, match=message):
        plot_run(reader, run, tmp_path / name, point=point)
    assert not list(tmp_path.iterdir())


def test_title_can_be_replaced_or_omitted(reader, run_cli):
    assert plot_run(reader, WITH_OUTLIER, None, title="Sample B").get_suptitle() == (
        "Sample B\nwarnings: outlier · simulated"
    )
    arguments = WITH_OUTLIER, "--data", reader.data_directory, "--output", "f.svg", "--no-title"
    status, _, stderr = run_cli("plot", *arguments)
    assert (status, stderr) == (0, "The figure does not say: warnings: outlier; simulated\n")
    assert "Run" not in read_svg_text("f.svg")
    assert "simulated" not in read_svg_text("f.svg")


def test_dot_size_increases_with_pulse_count(reader):
    counts = Counts.from_bursts(
        build_burst_array(reader.read_burst_rows(IN_VOLTS)), reader.read_fit_range(IN_VOLTS, 0)
    )
    pulses = build_plot_data(counts, reader.read_result(IN_VOLTS).estimate).dots["fitted"].pulses
    areas = plot_run(reader, IN_VOLTS, None).axes[0].collections[1].get_sizes()
    assert np.argsort(areas, kind="stable").tolist() == np.argsort(pulses, kind="stable").tolist()
    assert areas.max() > 3 * areas.min()


def test_figure_renders_in_notebook_without_pyplot(reader):
    figure = load(MAP, reader.data_directory).plot(against=MARKUP_NAME)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert "gate 2 V, positive" in [text.get_text() for text in figure.legends[0].texts]


def test_map_assigns_each_midpoint_to_its_cell(reader):
    positive_midpoints = plot_run(reader, MAP, None).axes[0].collections[0].get_array().filled(0)
    assert positive_midpoints == pytest.approx(np.array([[200, 203, 204], [207, 208, 0]]))


def test_residuals_and_drift_account_for_miscounts():
    heights = np.tile(MIDPOINT + WIDTH * np.array([-5, -0.4, 0.4, 1.5]), 100)
    switches = np.random.default_rng(1).binomial(2000, 0.03 + 0.87 * compute_probability(heights))
    counts = Counts.from_columns(heights, np.full(400, 2000), switches, [])
    estimate = analyse(*counts[:3]).estimate
    plot_data, drift = build_plot_data(counts, estimate), fit_drift(counts, estimate)
    assert plot_data.plateaus == pytest.approx([0.03, 0.9], abs=0.003)
    assert abs(plot_data.dots["fitted"].residuals).max() < 3
    assert plot_data.out_of_view == 0
    assert 0.7 < np.sqrt(np.mean(((drift.midpoints - MIDPOINT) / drift.errors) ** 2)) < 1.3


def test_repeated_measurement_is_plotted_against_time(reader):
    points = reader.read_points(SWEEP)
    axis = SweepAxis(parameter="time", unit="", count=5, name="repeat")
    repeats = [point.model_copy(update={"at": {"repeat": point.point}}) for point in points]
    overview = build_overview({"": Curves(repeats, [axis])})
    (scale,), positions = overview.axes, overview.panels[0].groups[0].positions[:, 0]
    times = [burst.time for burst in reader.read_burst_rows(SWEEP, 2)]
    assert scale.format_label() == "Instrument time (s)"
    assert times[0] < positions[2] < times[-1]


def test_missing_matplotlib_raises_error_with_install_command(svg_text_renderer, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InputError, match="pip install matplotlib"):
        svg_text_renderer(CURVE)


def test_million_shots_give_small_svg_in_input_unit(tmp_path):
    counts, estimate = simulate_scan(np.linspace(0.23, 0.27, 1_000_000), 1)
    output = tmp_path / "fit.svg"
    trace = Trace(counts, Summary(estimate), "", None, 1)
    save_figure(plot_traces([trace], "", [], [], "kV"), output)
    assert output.stat().st_size < 200_000
    assert "Midpoint 0.2508" in read_svg_text(output)
    assert "Pulse height (kV)" in read_svg_text(output)


def test_pooling_preserves_counts_and_gives_calibrated_errors():
    counts, estimate = simulate_scan(MIDPOINT + WIDTH * np.linspace(-1.2, 0.6, 5000), 200)
    dots = build_plot_data(counts, estimate).dots["fitted"]
    assert dots.pulses.sum() == 1e6
    assert dots.fractions @ dots.pulses == pytest.approx(counts.switches.sum())
    z_scores = (dots.fractions - estimate.probability(dots.heights)) / (dots.below + dots.above) * 2
    assert dots.residuals == pytest.approx(z_scores, abs=0.2)
    assert 0.7 < dots.residuals.std() < 1.3


def test_distant_rows_are_hidden_only_if_they_match_curve():
    counts, estimate = simulate_scan(np.array([0.0, 0.1, 0.245, 0.25, 0.255, 0.4]), 100)
    assert build_plot_data(counts, estimate).out_of_view == 3
    counts.switches[1] = 1
    plot_data = build_plot_data(counts, estimate)
    assert (plot_data.out_of_view, plot_data.dots["fitted"].heights[0]) == (2, 0.1)
    assert plot_data.line.heights[0] < 0.1


def test_drift_fit_matches_true_drift_within_errors():
    shifts = np.linspace(-0.05, 0.05, 400) * WIDTH
    counts, estimate = simulate_scan(np.tile([0.2468, 0.2564], 200), 2000, shifts)
    drift = fit_drift(counts, estimate)
    true_midpoints = MIDPOINT + np.interp(drift.times, counts.times, shifts)
    assert len(true_midpoints) == 40
    assert np.ptp(true_midpoints) > 10 * drift.errors.max()
    assert 0.7 < np.sqrt(np.mean(((drift.midpoints - true_midpoints) / drift.errors) ** 2)) < 1.3


@pytest.mark.parametrize("fitted", [FitRange(), FitRange(3, 14), FitRange(0, 0)])
def test_figures_and_the_store_agree_on_which_bursts_were_used(reader, fitted):
    bursts = reader.read_burst_rows(CURVE)
    roles = Counts.from_bursts(build_burst_array(bursts), fitted).roles
    assert (roles != UNUSED).tolist() == list(map(fitted.includes_burst, bursts))
