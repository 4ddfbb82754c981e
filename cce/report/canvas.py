"""Where a plot is drawn and saved, and how its series and words look.

Importing this module loads matplotlib. Widths of text are in ems (see typesetting.py).
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, MaxNLocator, NullFormatter, NullLocator

from cce.core.arrays import ROUNDING, Array
from cce.core.options import LINEAR, choice
from cce.quantiles.grid import Grid
from cce.report.sheet import Sheet
from cce.report.table import PathLike
from cce.report.typesetting import broken, one_line, tex

# The colours are Okabe and Ito's, dark and light in turn. Markers and hatches tell series apart in
# grey. Their cycles have another length than the colours', so that the first 88 looks all differ.
_COLOURS = ("#000000", "#E69F00", "#0072B2", "#F0E442", "#009E73", "#56B4E9", "#D55E00", "#CC79A7")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">", "*", "h")
_LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_HATCHES = ("", "", "////", "....", "\\\\\\\\", "xxxx", "----", "oo", "||||", "++", "**")
_DPI = 300
# The legend gives this label to hollow points that stand among filled ones.
NO_INTERVAL = "No interval"
# A legend of more lines than this stands beside the plot.
_MOST_INSIDE = 3
# A panel's title, an entry of the legend and the vertical axis's label wrap at these widths.
_TITLE_EMS, _LEGEND_EMS, _AXIS_EMS = 24, 22, 30


class Look(NamedTuple):
    """The colour, marker, line style and hatch of one series."""

    colour: str
    marker: str
    line: Any
    hatch: str

    @property
    def edge(self) -> str:
        """The colour for an outline on white. Yellow is darkened, since it would not show."""
        return "#9A8F00" if self.colour == "#F0E442" else self.colour

    @classmethod
    def of(cls, number: int) -> "Look":
        """Return the look of the series with this number, counted from zero."""
        cycles: tuple[Any, ...] = (_COLOURS, _MARKERS, _LINES, _HATCHES)
        return cls(*(cycle[number % len(cycle)] for cycle in cycles))


@dataclass(frozen=True)
class Canvas:
    """The user's ``ax``, ``path`` and ``scale``: where to draw and save, and on what scale."""

    ax: Any
    path: PathLike | None
    scale: str = "linear"

    def __post_init__(self) -> None:
        choice("scale", self.scale, ("linear", "log"))

    def with_scale_for(self, *sheets: Sheet) -> "Canvas":
        """Return the canvas, on a log scale if all sheets hold ratios and no scale was chosen."""
        are_ratios = all(sheet.null == 1 for sheet in sheets)
        return replace(self, scale="log") if are_ratios and self.scale is LINEAR else self

    def panels(self, count: int, inches: float = 6.8) -> Array:
        """Return a flat array of ``count`` axes: the user's, or else those of a new figure.

        A new figure is at least ``inches`` wide.
        """
        if self.ax is not None:
            if np.size(self.ax) != count:
                raise ValueError(
                    f"ax holds {np.size(self.ax)} axes for {count} panels. Give one for each."
                )
            return np.ravel(self.ax)
        across = min(count, 2 if count <= 4 else 3)
        down = math.ceil(count / across)
        size = (max(3.6 * across, inches), max(2.7 * down + 0.6, 4.2))
        figure = plt.figure(figsize=size, layout="constrained")
        return np.array([figure.add_subplot(down, across, j + 1) for j in range(count)])

    def rescale(self, ax: Axes, values: Array, limits: Iterable[Array] = ()) -> None:
        """Put the vertical axis on a log scale, if one was asked for.

        ``values`` are the estimates drawn, and ``limits`` the ends of their intervals. If any of
        them is zero or negative, the scale is linear below the least estimate that is not zero.
        """
        sizes = np.abs(values[np.isfinite(values)])
        if self.scale == "linear" or not sizes.any():
            return
        if any((drawn <= 0).any() for drawn in (values, *limits)):
            least = max(sizes[sizes > ROUNDING * sizes.max()].min(), sizes.max() / 1e4)
            ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=0.6)
        else:
            ax.set_yscale("log")
        ax.autoscale_view()
        low, high = ax.get_ylim()
        if sum(low <= tick <= high for tick in ax.get_yticks()) < 2:  # within one power of ten
            ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
            ax.yaxis.set_minor_locator(NullLocator())
        ax.yaxis.set_major_formatter(lambda y, _: Formatter.fix_minus(f"{y:g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())

    def finish(self, axes: Array, x_label: str, y_label: str, handles: Mapping[str, Any]) -> Array:
        """Label the axes, add the legend, save the figure, and return the axes.

        ``handles`` maps each entry of the legend to its artist. The panels of a figure that we made
        share their labels and their legend.
        """
        figure = axes[0].figure
        if self.scale == "log":
            y_label = f"{y_label}, log scale"
        y_label = "\n".join(wrapped(line, _AXIS_EMS) for line in y_label.split("\n"))
        if hollow := [line for ax in axes for line in ax.lines if line.get_label() == NO_INTERVAL]:
            handles = {**handles, NO_INTERVAL: hollow[0]}
        # A leading underscore would hide an entry.
        names = [
            (" " if name.startswith("_") else "") + wrapped(name, _LEGEND_EMS) for name in handles
        ]
        entries = list(handles.values()), names
        style = {"frameon": False, "fontsize": "small"}
        for ax in axes:
            ax.spines[["top", "right"]].set_visible(False)
        if self.ax is None and len(axes) > 1:
            figure.supxlabel(plain(x_label), size="medium")
            figure.supylabel(y_label, size="medium")
            columns = min(
                len(handles), 4 if max(map(len, handles), default=0) <= _LEGEND_EMS * 1.5 else 2
            )
            if handles:
                figure.legend(*entries, loc="outside upper center", ncols=columns, **style)
        else:
            for ax in axes:
                ax.set(xlabel=plain(x_label), ylabel=y_label)
            lines = sum(name.count("\n") + 1 for name in names)
            beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            if handles:
                axes[0].legend(*entries, **style, **(beside if lines > _MOST_INSIDE else {}))
        return self.saved(axes)

    def saved(self, axes: Array) -> Array:
        """Write the axes' whole figure to ``path``, if there is one, and return the axes."""
        if self.path is not None:
            whole = getattr(axes[0].figure, "figure", axes[0].figure)
            whole.savefig(Path(self.path).expanduser(), dpi=_DPI, bbox_inches="tight")
        return axes


def mark_edges(ax: Axes, grid: Grid) -> None:
    """Make the horizontal axis run over the quantile levels, in percent.

    The ticks are put at the edges of the grid, unless they would be too close together.
    """
    ax.set_xlim(-1, 101)
    if np.diff(grid).min() >= 0.06:
        ax.set_xticks(100 * np.array(grid), [f"{100 * edge:.3g}" for edge in grid])


def set_title(ax: Axes, name: str) -> None:
    """Give a panel its title, on as many lines as the title needs."""
    ax.set_title(wrapped(name, _TITLE_EMS), size="medium")


def wrapped(text: str, ems: float) -> str:
    """Return the text escaped as by ``plain``, on lines that are at most ``ems`` wide."""
    return "\n".join(map(plain, broken(text, ems)))


def plain(text: str) -> str:
    """Return the text on one line, escaped so that neither matplotlib nor TeX reads it as code."""
    return tex(text) if plt.rcParams["text.usetex"] else one_line(text).replace("$", r"\$")
