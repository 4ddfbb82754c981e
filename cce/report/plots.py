"""Plots, in black and grey so that they survive printing. Importing this loads matplotlib."""

import math
from itertools import cycle, pairwise
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from cce.core.arrays import Array
from cce.core.grid import Grid
from cce.report.sheet import Sheet

_MARKERS = ("o", "s", "^", "D", "v", "P")
_FILLS = ("black", "white", "0.6")
_LINES = ("-", "--", "-.", ":")
_BARS = (
    ("0.25", ""),
    ("0.85", ""),
    ("white", "////"),
    ("0.55", ""),
    ("white", "...."),
    ("0.85", "xx"),
)


def coefficients(sheet: Sheet, grid: Grid, level: float, ax: Any) -> Array:
    """The paper's Figure 2: a panel for each column."""
    count = len(sheet.columns)
    axes = _panels(count) if ax is None else np.ravel(ax)
    if len(axes) != count:
        raise ValueError(
            f"ax holds {len(axes)} axes for {count} terms. Give one for each, or choose the terms."
        )
    low, high = sheet.inference().interval(level)
    for j, (panel, name) in enumerate(zip(axes, sheet.columns, strict=True)):
        estimate = sheet.estimate[:, j]
        points = _points(panel, _middles(grid), estimate[:-1], low[:-1, j], high[:-1, j], 0)
        has_intervals = np.isfinite(low[:, j]).any()
        key = {f"Estimate, {100 * level:g}% interval" if has_intervals else "Estimate": points}
        if np.isfinite(estimate[-1]):
            key[sheet.rows[-1]] = panel.axhline(estimate[-1], color="0.35", ls="--", lw=1)
        limits = panel.get_ylim()
        panel.axhline(0, color="0.8", lw=0.8, zorder=0)
        panel.set(ylim=limits, title=_plain(name))
        _finish(panel, grid, sheet.quantity)
        if j == 0:
            _legend(panel, list(key.values()), list(key))
    return axes


def profiles(sheet: Sheet, grid: Grid, level: float, ax: Axes | None) -> Axes:
    """The paper's Figure 3: the columns side by side in each fraction."""
    ax = _one(ax)
    low, high = sheet.inference().interval(level)
    handles = [
        _points(ax, x, sheet.estimate[:-1, j], low[:-1, j], high[:-1, j], j)
        for j, x in enumerate(_dodged(grid, len(sheet.columns), 0.6))
    ]
    _legend(ax, handles, sheet.columns)
    return _finish(ax, grid, sheet.quantity)


def contribution_bars(sheet: Sheet, grid: Grid, ax: Axes | None) -> Axes:
    """Grouped bars with 95% intervals."""
    ax, count = _one(ax), len(sheet.columns)
    low, high = sheet.inference().interval(0.95)
    width, handles = 85 * np.diff(grid) / count, []
    for j, (x, (fill, hatch)) in enumerate(zip(_dodged(grid, count, 0.85), cycle(_BARS))):
        handles.append(
            ax.bar(x, sheet.estimate[:, j], width, fc=fill, ec="black", lw=0.6, hatch=hatch)
        )
        ax.vlines(x, low[:, j], high[:, j], color="black", lw=0.9)
    _legend(ax, handles, sheet.columns)
    return _finish(ax, grid, "Contribution (%)")


def concentration(sheet: Sheet, grid: Grid, ax: Axes | None) -> Axes:
    """Cumulative contributions against the population, beside the line of equal shares."""
    ax, edges = _one(ax), 100 * np.array(grid)
    handles = []
    for column, line, marker in zip(sheet.estimate.T, cycle(_LINES), cycle(_MARKERS)):
        curve = np.append(0, np.cumsum(column))
        handles += ax.plot(edges, curve, color="black", ls=line, lw=1.2, marker=marker, ms=3.5)
    handles += ax.plot(edges[[0, -1]], [0, 100], color="0.7", lw=1, zorder=0)
    _legend(ax, handles, [*sheet.columns, "Equal shares"])
    return _finish(ax, grid, "Cumulative contribution (%)")


def quantile_curve(
    levels: Array,
    curve: Array,
    grid: Grid,
    means: Array,
    contributions: Array,
    mean: float,
    name: str,
    ax: Axes | None,
) -> Axes:
    """The paper's Figure 1."""
    ax = _one(ax)
    for (low, high), shade in zip(pairwise(grid), cycle(("0.88", "0.7"))):
        inside = (levels >= low) & (levels <= high)
        ax.fill_between(100 * levels[inside], curve[inside], color=shade, lw=0)
    edges = 100 * np.array(grid)
    key = {
        "Quantile function": ax.plot(100 * levels, curve, color="black", lw=1.8)[0],
        "Mean of the fraction": ax.hlines(means, edges[:-1], edges[1:], "black", "--", lw=1),
    }
    if np.isfinite(mean):
        key["Mean"] = ax.axhline(mean, color="black", ls="-.", lw=0.8)
    for x, width, share in zip(_middles(grid), np.diff(grid), contributions, strict=True):
        if np.isfinite(share) and width >= 0.045:
            ax.text(
                x,
                1.01,
                f"{share:.0f}%",
                transform=ax.get_xaxis_transform(),
                ha="center",
                va="bottom",
                size="small",
            )
    if np.isfinite(contributions).any():
        ax.set_title("Contribution of each fraction", size="small", pad=18)
    _legend(ax, list(key.values()), list(key))
    return _finish(ax, grid, name)


def _panels(count: int) -> Array:
    across = min(count, 2 if count <= 4 else 3)
    down = math.ceil(count / across)
    figure = plt.figure(figsize=(max(4.2 * across, 6), max(3.1 * down, 4)), layout="constrained")
    return np.array([figure.add_subplot(down, across, j + 1) for j in range(count)])


def _one(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6.8, 4.2), layout="constrained")[1] if ax is None else ax


def _middles(grid: Grid) -> Array:
    return 50 * (np.array(grid[:-1]) + grid[1:])


def _dodged(grid: Grid, count: int, spread: float) -> list[Array]:
    """For each of several series, its place inside each fraction."""
    return [
        _middles(grid) + 100 * spread * np.diff(grid) * ((j + 0.5) / count - 0.5)
        for j in range(count)
    ]


def _points(ax: Axes, x: Array, y: Array, low: Array, high: Array, style: int) -> Any:
    return ax.errorbar(
        x,
        y,
        [y - low, high - y] if np.isfinite(low).any() else None,
        fmt=_MARKERS[style % len(_MARKERS)],
        mfc=_FILLS[style % len(_FILLS)],
        color="black",
        ms=4.5,
        lw=1,
        capsize=2.5,
    )


def _legend(ax: Axes, handles: list[Any], names: list[str]) -> None:
    # A leading underscore would hide the entry.
    names = [" " * name.startswith("_") + _plain(name) for name in names]
    ax.legend(handles, names, frameon=False, fontsize="small")


def _finish(ax: Axes, grid: Grid, quantity: str) -> Axes:
    ax.set(xlim=(-1, 101), xlabel="Fraction of the population (%)", ylabel=_plain(quantity))
    if np.diff(grid).min() >= 0.06:
        ax.set_xticks(100 * np.array(grid), [f"{100 * edge:.3g}" for edge in grid])
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _plain(name: str) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return name.replace("$", r"\$")
