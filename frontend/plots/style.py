"""Figures in the project's style, made without pyplot and saved as the same bytes every time.

matplotlib is slow to import, so import this module only when a figure is wanted.
"""

from __future__ import annotations

import contextlib
import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from ...designer.errors import InputError
from ..files.text import printable
from ..files.write import require_replaceable, write_one

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = COLOURS = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#cc79a7",
    "#56b4e9",
)
INK, GREY = "#1f2328", "#6e7781"

_STYLE: dict[str, Any] = {
    "font.size": 10,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "#e4e7eb",
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "svg.hashsalt": "superstable",  # Otherwise the ids in an SVG are random.
}
# Without the date and matplotlib's version, which would change the bytes.
_METADATA: dict[str, dict[str, Any]] = {
    "png": {"Software": "superstable"},
    "svg": {"Creator": None, "Date": None, "Format": None, "Type": None},
    "pdf": {"Creator": "superstable", "Producer": None, "CreationDate": None},
}
# Patterns that recognise our own figures. Our SVG has no metadata, which an editor would add.
_SIGNATURES = {
    "png": rb"\x89PNG.*tEXtSoftware\0superstable",
    "svg": rb'(?!.*<metadata)<\?xml(?=.*<g id="figure_1">).*stroke: #e4e7eb',
    "pdf": rb"%PDF.*/Creator \(superstable\)",
}


class _LiteralFigure(Figure):
    """A figure that draws its labels literally, never as mathtext or TeX."""

    def draw(self, renderer: Any) -> None:
        texts = self.findobj(Text)  # This also creates the ticks.
        every_axis = (axis for axes in self.axes for axis in (axes.xaxis, axes.yaxis))
        # A log axis writes its powers of ten as mathtext.
        powers = {
            tick.label1
            for axis in every_axis
            if axis.get_scale() != "linear"
            for tick in (*axis.majorTicks, *axis.minorTicks)
        }
        for text in texts:
            if text not in powers:
                text.set_parse_math(False)
                text.set_usetex(False)
                # XML cannot hold control characters, even escaped.
                text.set_text(printable(text.get_text(), lines=True))
        super().draw(renderer)


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Apply our style in place of the user's matplotlibrc, inside the `with` block only."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from", UserWarning)
        yield


def new_figure(rows: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure with `rows` axes above one another, which share their x axis."""
    with styled():
        figure = _LiteralFigure(figsize=(7.0, 1.6 + 2.0 * rows), dpi=120, layout="constrained")
        return figure, list(figure.subplots(rows, sharex=True, squeeze=False)[:, 0]) if rows else []


def figure_format(path: Path) -> str:
    """The format that the suffix names. Call it before long work, to refuse a wrong path early.

    A file that is there already must be a figure of ours.
    """
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _METADATA:
        raise InputError(f"{path}: is not a figure format; end the name in .png, .svg or .pdf")
    signature = re.compile(_SIGNATURES[kind], re.DOTALL)
    require_replaceable(path, "a figure", lambda data: bool(signature.match(data)))
    return kind


def figure_bytes(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    with styled():
        figure.savefig(buffer, format=kind, metadata=_METADATA[kind])
    return buffer.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    """Write PNG, SVG or PDF, by the suffix of `path`."""
    write_one(path, figure_bytes(figure, figure_format(path)))
