"""Creates and saves figures, with the colours, markers and title layout that they all share."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from textwrap import wrap
from typing import TYPE_CHECKING, Any, TypeAlias

from jjswitch.analysis.exports.file_output import write_output_file
from jjswitch.records.errors import InputError, make_printable
from jjswitch.records.extras import require_module

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .paper_figure import PaperFigure

ResultFigure: TypeAlias = "PaperFigure"
"""The type of every figure. It is a string, so that matplotlib is imported only when needed."""
ONE_COLUMN_INCHES, TWO_COLUMN_INCHES = 3.4, 7.0
"""The widths of a one-column and a two-column journal figure, in inches."""

BLUE, RED, GREY, BLACK = "#0072b2", "#d55e00", "#999999", "#1a1a1a"
MARKER_STYLE: dict[str, Any] = {"linestyle": "none", "markersize": 2.6, "markeredgewidth": 0.6}
# The colours are distinguishable with colour blindness, and the markers in greyscale print.
_COLOURS = (
    *(BLUE, RED, "#009e73", "#cc79a7", BLACK, "#56b4e9"),
    *("#882255", "#e69f00", "#999933", "#332288", GREY),
)
_MARKERS = "ov^D<>phPH*"
_SUFFIXES = (".png", ".pdf", ".svg")


def assign_style_indices(signs: Sequence[int]) -> list[int]:
    """Return a style index for each series, given the polarity sign of each.

    The first positive series gets index 0 and the first negative one index 1, so that a polarity
    has the same colour in every figure. Further series get 2, 3, and so on.
    """
    unused_indices = itertools.count(2)
    return [
        next(unused_indices) if sign in signs[:index] else int(sign < 0)
        for index, sign in enumerate(signs)
    ]


def get_series_style(style_index: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[style_index % len(_COLOURS)],
        "marker": _MARKERS[style_index % len(_MARKERS)],
    }


@contextmanager
def create_figure(
    title: str,
    annotations: Sequence[str] = (),
    *,
    height: float = 3.3,
    width: float = ONE_COLUMN_INCHES,
) -> Iterator[ResultFigure]:
    """Yield a figure to draw on, sized in inches. An empty `title` also omits the `annotations`."""
    require_module("matplotlib", "plot")
    from matplotlib import rc_context
    from matplotlib.text import Text

    from .paper_figure import STYLE, PaperFigure

    with rc_context(STYLE):
        characters_per_line = round(15 * width)
        heading = wrap(title, characters_per_line - 3, max_lines=2)
        heading += (
            wrap(" · ".join(annotations), characters_per_line + 1, max_lines=4) if heading else []
        )
        figure = PaperFigure(figsize=(width, height + 0.13 * len(heading)), layout="constrained")
        figure.annotations = annotations
        if heading:
            figure.suptitle("\n".join(heading), fontsize=7.5)
        yield figure
        for text in figure.findobj(Text):
            # A control character would make an SVG file invalid.
            text.set_text("\n".join(map(make_printable, text.get_text().split("\n"))))


@contextmanager
def create_and_save_figure(
    output: Path, title: str, *, height: float, width: float
) -> Iterator[ResultFigure]:
    """Yield a figure to draw on, and then save it to `output`."""
    with create_figure(title, height=height, width=width) as figure:
        yield figure
    save_figure(figure, output)


def get_figure_format(output: Path) -> str:
    """Return the format that the suffix of `output` names. Raises InputError if there is none."""
    if output.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{output}: a figure's name must end in .png, .pdf or .svg")
    return output.suffix.lower()[1:]


def save_figure(figure: "Figure", output: Path, *, overwrite: bool = False, dpi: int = 300) -> None:
    figure_format = get_figure_format(output)
    with write_output_file(output, overwrite=overwrite) as temporary_path:
        figure.savefig(temporary_path, format=figure_format, dpi=dpi)


def draw_centred_message(axes: "Axes", message: str) -> None:
    """Write `message` in red at the centre of `axes`."""
    axes.text(0.5, 0.5, message, transform=axes.transAxes, ha="center", va="center", color=RED)


def create_legend_marker(style: dict[str, Any], size: float = 3.2) -> Any:
    """Return a marker with this `style` and `size` that appears only in a legend."""
    from matplotlib.lines import Line2D

    marker = Line2D([], [], **MARKER_STYLE | style)
    marker.set_markersize(size)
    return marker
