"""A matplotlib figure that keeps its style when it is saved later, and shows itself in Jupyter."""

import io
from collections.abc import Sequence
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

STYLE: Any = {
    # Names and units are the user's text, so $ and \ must not be parsed as TeX.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.title_fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 1.4,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.35,
    "legend.columnspacing": 1.2,
    "axes.linewidth": 0.6,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.top": True,
    "ytick.right": True,
    # Journals reject Type 3 fonts, and the labels should stay editable as text.
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
}


class PaperFigure(Figure):
    annotations: Sequence[str] = ()
    """Caveats on the data, such as warning codes. They are set even if the title omits them."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with rc_context(STYLE):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """Return a PNG for Jupyter, which otherwise shows a Figure only once pyplot is loaded."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=150)
        return image.getvalue()
