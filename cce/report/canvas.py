"""Where a plot is drawn and saved, and how its series and words look. This loads matplotlib."""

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

# Okabe and Ito's colours, dark and light in turn. Markers and hatches tell series apart in grey,
# and their cycles have another length, so that no look comes back before the 88th series.
_COLOURS = ("#000000", "#E69F00", "#0072B2", "#F0E442", "#009E73", "#56B4E9", "#D55E00", "#CC79A7")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">", "*", "h")
_LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_HATCHES = ("", "", "////", "....", "\\\\\\\\", "xxxx", "----", "oo", "||||", "++", "**")
_DPI = 300
# The label of hollow points among filled ones.
NO_INTERVAL = "No interval"
# A longer legend stands beside the plot.
_MOST_INSIDE = 3
# The longest lines of text.
_TITLE_EMS, _LEGEND_EMS, _AXIS_EMS = 24, 22, 30


class Look(NamedTuple):
    """Of one series."""

    colour: str
    marker: str
    line: Any
    hatch: str

    @property
    def edge(self) -> str:
        """Its colour as an outline on white, where yellow would not show."""
        return "#9A8F00" if self.colour == "#F0E442" else self.colour

    @classmethod
    def of(cls, number: int) -> "Look":
        """The look of the series with this number."""
        cycles: tuple[Any, ...] = (_COLOURS, _MARKERS, _LINES, _HATCHES)
        return cls(*(cycle[number % len(cycle)] for cycle in cycles))


@dataclass(frozen=True)
class Canvas:
    """The user's ``ax``, ``path`` and ``scale``."""

    ax: Any
    path: PathLike | None
    scale: str = "linear"

    def __post_init__(self) -> None:
        choice("scale", self.scale, ("linear", "log"))

    def suiting(self, *sheets: Sheet) -> "Canvas":
        """Ratios take a log scale, unless the user chose one."""
        are_ratios = all(sheet.null == 1 for sheet in sheets)
        return replace(self, scale="log") if are_ratios and self.scale is LINEAR else self

    def panels(self, count: int, inches: float = 6.8) -> Array:
        """The user's axes, or those of a new figure that is at least so many inches wide."""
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
        """A log scale that must reach zero is linear below the least estimate that is not zero."""
        sizes = np.abs(values[np.isfinite(values)])
        if self.scale == "linear" or not sizes.any():
            return
        if any((each <= 0).any() for each in (values, *limits)):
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

    def finish(self, axes: Array, across: str, up: str, key: Mapping[str, Any]) -> Array:
        """Label and save. The panels of our own figure share their labels and their legend."""
        figure, up = axes[0].figure, f"{up}, log scale" if self.scale == "log" else up
        up = "\n".join(wrapped(line, _AXIS_EMS) for line in up.split("\n"))
        if hollow := [line for ax in axes for line in ax.lines if line.get_label() == NO_INTERVAL]:
            key = {**key, NO_INTERVAL: hollow[0]}
        # A leading underscore would hide an entry.
        names = [" " * name.startswith("_") + wrapped(name, _LEGEND_EMS) for name in key]
        entries = list(key.values()), names
        style = {"frameon": False, "fontsize": "small"}
        for ax in axes:
            ax.spines[["top", "right"]].set_visible(False)
        if self.ax is None and len(axes) > 1:
            figure.supxlabel(plain(across), size="medium")
            figure.supylabel(up, size="medium")
            columns = min(len(key), 4 if max(map(len, key), default=0) <= _LEGEND_EMS * 1.5 else 2)
            if key:
                figure.legend(*entries, loc="outside upper center", ncols=columns, **style)
        else:
            for ax in axes:
                ax.set(xlabel=plain(across), ylabel=up)
            lines = sum(name.count("\n") + 1 for name in names)
            beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            if key:
                axes[0].legend(*entries, **style, **(beside if lines > _MOST_INSIDE else {}))
        return self.saved(axes)

    def saved(self, axes: Array) -> Array:
        """Write the axes' whole figure to any ``path``, and return the axes."""
        if self.path is not None:
            whole = getattr(axes[0].figure, "figure", axes[0].figure)
            whole.savefig(Path(self.path).expanduser(), dpi=_DPI, bbox_inches="tight")
        return axes


def mark_edges(ax: Axes, grid: Grid) -> None:
    """Make the horizontal axis run over the levels, in percent."""
    ax.set_xlim(-1, 101)
    if np.diff(grid).min() >= 0.06:
        ax.set_xticks(100 * np.array(grid), [f"{100 * edge:.3g}" for edge in grid])


def set_title(ax: Axes, name: str) -> None:
    """On as many lines as a panel needs."""
    ax.set_title(wrapped(name, _TITLE_EMS), size="medium")


def wrapped(text: str, ems: float) -> str:
    """``plain``, on lines no wider than this."""
    return "\n".join(map(plain, broken(text, ems)))


def plain(text: str) -> str:
    """So that neither matplotlib nor TeX reads it as code."""
    return tex(text) if plt.rcParams["text.usetex"] else one_line(text).replace("$", r"\$")
