"""Runs the tutorials in a Jupyter kernel. The flux map runs in meter/test_parameter.py."""

import json
from pathlib import Path

import nbformat
from assertions import TIMEOUT_SECONDS
from nbclient import NotebookClient
from pytest import approx

TUTORIALS = Path(__file__).parents[1] / "docs" / "tutorials"


def run_tutorial(name, directory, expression):
    """Run a tutorial. Return its number of figures, and the final value of `expression`."""
    notebook = nbformat.read(TUTORIALS / f"{name}.ipynb", 4)
    notebook.cells.append(
        nbformat.v4.new_code_cell(f"import json; print(json.dumps({expression}))")
    )
    NotebookClient(
        notebook, timeout=TIMEOUT_SECONDS, resources={"metadata": {"path": directory}}
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    figure_count = sum("image/png" in output.get("data", {}) for output in outputs)
    return figure_count, json.loads(outputs[-1].text)


def test_first_curve_tutorial_gives_the_same_curve_faster_with_ramps(tmp_path):
    expression = "[[p.midpoint, p.width, p.instrument_time] for p in (by_pulses, by_ramps)]"
    figure_count, (pulses, ramps) = run_tutorial("first-curve", tmp_path, expression)
    assert figure_count == 2
    for midpoint, width, _ in (pulses, ramps):
        assert (midpoint, width) == (approx(0.25085, abs=5e-4), approx(0.01284, rel=0.08))
    assert ramps[2] < pulses[2] / 2


def test_temperature_tutorial_recovers_the_junction_parameters(tmp_path):
    expression = (
        "[series.critical_current, series.plateau_capacitance, series.crossover_temperature, "
        "[warning.code for warning in series.warnings]]"
    )
    figure_count, actual = run_tutorial("temperature-series", tmp_path, expression)
    assert figure_count == 2
    expected = [approx(1e-6, rel=0.007), approx(300e-15, rel=0.2), approx(0.08, rel=0.05)]
    assert actual == [*expected, ["tunnelling"]]
