"""What each plot draws. Importing this module loads matplotlib.

Most plots have the quantile levels across, in percent, and draw each fraction's estimate at the
fraction's middle. K counts the fractions, and m the columns of a sheet. ``handles`` maps each entry
of a legend to its artist. "The paper" is the one that CITATION.cff cites.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import cycle, pairwise
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from cce.core.arrays import Array
from cce.core.terms import Term, readable_names
from cce.quantiles.grid import Grid
from cce.report.canvas import NO_INTERVAL, Canvas, Look, mark_edges, plain, set_title, wrapped
from cce.report.numbers import WEAK
from cce.report.sheet import Sheet, Sheets

_TICK_EMS = 14


class Shown(NamedTuple):
    """The columns of a result that are to be plotted, with the intervals that were asked for.

    ``limits`` holds the lower and the upper limits of the main sheet, at the confidence ``level``.
    """

    sheets: Sheets
    grid: Grid
    limits: Sequence[Array]
    level: float
    simultaneous: bool

    @property
    def sheet(self) -> Sheet:
        """The main sheet, which holds the result's own columns."""
        return self.sheets.main

    @property
    def ends(self) -> list[Array]:
        """The lower and the upper limits of the fractions, without the totals, each (K, m)."""
        return [limit[: len(self.grid) - 1] for limit in self.limits]

    @property
    def interval(self) -> str:
        """The name of the interval, such as "95% interval", for a legend or an axis."""
        kind = "simultaneous interval" if self.simultaneous else "interval"
        return f"{100 * self.level:g}% {kind}"


def coefficients(shown: Shown, canvas: Canvas) -> Array:
    """Draw the paper's Figure 2: a panel for each column, with the totals as horizontal lines."""
    sheet, grid = shown.sheet, shown.grid
    axes = canvas.panels(len(sheet.terms))
    K = len(grid) - 1
    handles = {}
    for j, (ax, name) in enumerate(zip(axes, readable_names(sheet.terms), strict=True)):
        estimate, ends = sheet.estimate[:, j], [end[:, j] for end in shown.ends]
        points = _draw_points(ax, _middles(grid), estimate[:K], ends, 0)
        handles[f"Estimate, {shown.interval}" if sheet.has_errors else "Estimate"] = points
        for k, (row, value) in enumerate(zip(sheet.rows[K:], estimate[K:], strict=True)):
            if np.isfinite(value):
                colour, line = Look.of(2 + 4 * k).colour, ("--", ":")[k]
                handles[row] = ax.axhline(value, color=colour, ls=line, lw=1.3)
        _finish_panel(ax, name, grid, canvas, estimate, ends, _null(sheet.terms[j], [sheet]))
    return canvas.finish(axes, _x_label(sheet), sheet.quantity, handles)


def models(
    terms: list[Term], sheets: Mapping[str, Sheet], grid: Grid, level: float, canvas: Canvas
) -> Array:
    """Draw a panel for each term, with the models side by side in each fraction."""
    axes = canvas.panels(len(terms))
    places = _dodged(grid, len(sheets), 0.6)
    # Each model's array stacks its estimates, its lower limits and its upper limits.
    values = {
        name: np.array([sheet.estimate, *sheet.values.interval(level)])[:, : len(grid)]
        for name, sheet in sheets.items()
        if sheet.terms
    }
    handles = dict.fromkeys(values)
    K = len(grid) - 1
    for ax, term, title in zip(axes, terms, readable_names(terms), strict=True):
        drawn = []
        for k, (name, sheet) in enumerate(sheets.items()):
            if term.name in sheet.columns:
                series = values[name][..., sheet.columns.index(term.name)]
                drawn.append(series)
                handles[name] = _draw_points(ax, places[k], series[0, :K], series[1:, :K], k)
                if _has_average(sheet):
                    handles |= _draw_average(ax, series[0, K], k)
        estimates = np.hstack(drawn)[0]
        ends = list(np.hstack([series[1:, :K] for series in drawn]))
        _finish_panel(ax, title, grid, canvas, estimates, ends, _null(term, sheets.values()))
    quantities = {sheet.quantity for sheet in sheets.values()}
    quantity = quantities.pop() if len(quantities) == 1 else "Estimate"
    return canvas.finish(axes, _x_label(*sheets.values()), quantity, handles)


def by_level(
    shown: Shown,
    canvas: Canvas,
    rows: list[int],
    variable: str,
    levels: list[str],
    estimated: list[str],
    references: list[str],
) -> Array:
    """Draw a factor's coefficients with its levels across, in a panel for each of ``rows``.

    ``rows`` are positions among the sheet's fractions and totals. ``levels`` lists the levels of
    the factor ``variable`` in order. The sheet has a column for each level in ``estimated``, and
    those in ``references`` are drawn at the value that stands for no effect.
    """
    sheet = shown.sheet
    places = _places_of_levels(levels, estimated, references)
    axes = canvas.panels(len(rows))
    x = np.array([places[level] for level in estimated])
    handles = {}
    at_null = [places[level] for level in references if level in places]
    for ax, k in zip(axes, rows, strict=True):
        ends = [limit[k] for limit in shown.limits]
        points = _draw_points(ax, x, sheet.estimate[k], ends, 0)
        handles[f"Estimate, {shown.interval}" if sheet.has_errors else "Estimate"] = points
        if at_null:
            style: dict[str, Any] = {"color": Look.of(2).colour, "ms": 5}
            (handles["Reference"],) = ax.plot(at_null, [sheet.null] * len(at_null), "D", **style)
        ax.axhline(sheet.null, color="0.8", lw=0.8, zorder=0)
        canvas.rescale(ax, sheet.estimate[k], ends)
        _mark_levels(ax, places)
        set_title(ax, sheet.rows[k])
    names = (part.shown for term in sheet.terms for part in term.parts if part.variable == variable)
    return canvas.finish(axes, next(names, ""), sheet.quantity, handles)


def _places_of_levels(
    levels: list[str], estimated: list[str], references: list[str]
) -> dict[str, float]:
    """Return the place of each of a factor's levels on the horizontal axis.

    Levels that are all numbers lie at their values, and a far reference is left out, such as the
    code for "never treated". Other levels are evenly spaced.
    """
    levels = [level for level in levels if level in (*estimated, *references)]
    values = dict(zip(levels, pd.to_numeric(levels, errors="coerce"), strict=True))
    estimated_values = np.array([values[level] for level in estimated])
    if np.isnan(list(values.values())).any() or not np.isfinite(estimated_values).all():
        return {level: float(k) for k, level in enumerate(levels)}
    reach = np.ptp(estimated_values) or np.inf
    return {level: x for level, x in values.items() if abs(x - estimated_values.mean()) < 2 * reach}


def _mark_levels(ax: Axes, places: dict[str, float]) -> None:
    """Put ticks on the horizontal axis: numbers if the levels lie at their values, else names."""
    if all(name == f"{x:g}" for name, x in places.items()):
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=all(x % 1 == 0 for x in places.values())))
        ax.ticklabel_format(axis="x", useOffset=False)
    else:
        ticks = [wrapped(name, _TICK_EMS) for name in places]
        ax.set_xticks(list(places.values()), ticks, size="small", rotation=30, ha="right")


def side_by_side(
    shown: Shown, canvas: Canvas, observed: Sequence[Sheet] = (), is_joined: bool = False
) -> Axes:
    """Draw the paper's Figure 3: the columns side by side in each fraction.

    The columns of ``observed`` follow the result's own, and have no intervals. If ``is_joined``, a
    line joins each column's points.
    """
    sheet = shown.sheet
    sheets = [sheet, *observed]
    axes = canvas.panels(1)
    handles = {}
    names = _distinct(readable_names([term for source in sheets for term in source.terms]))
    estimate = np.hstack([source.estimate[: len(shown.grid) - 1] for source in sheets])
    ends = np.full((2, *estimate.shape), np.nan)
    ends[..., : len(sheet.terms)] = shown.ends
    for j, x in enumerate(_dodged(shown.grid, len(names), 0.45 if is_joined else 0.6)):
        if is_joined:
            axes[0].plot(x, estimate[:, j], color=Look.of(j).colour, ls=Look.of(j).line, lw=1.2)
        handles[names[j]] = _draw_points(axes[0], x, estimate[:, j], ends[..., j], j)
    if _has_average(sheet):
        for j in range(len(sheet.terms)):
            handles |= _draw_average(axes[0], sheet.estimate[len(estimate), j], j)
    _finish_panel(axes[0], "", shown.grid, canvas, estimate, list(ends), sheet.null)
    quantity = f"{sheet.quantity}\n({shown.interval}s)" if sheet.has_errors else sheet.quantity
    return canvas.finish(axes, _x_label(sheet), quantity, handles)[0]


def contribution_bars(shown: Shown, canvas: Canvas) -> Axes:
    """Draw the contributions as bars with intervals, grouped by fraction."""
    sheet, grid = shown.sheet, shown.grid
    low, high = shown.ends
    names, shares = _names_of_shares(sheet), sheet.estimate[: len(low)]
    axes = canvas.panels(1, float(np.clip(shares.size / 7, 6.8, 12)))
    width = 85 * np.diff(grid) / len(names)
    handles = {}
    for j, x in enumerate(_dodged(grid, len(names), 0.85)):
        look = Look.of(j)
        fill = "0.3" if look.colour == "#000000" else look.colour
        style: dict[str, Any] = {"fc": fill, "ec": "black", "lw": 0.5}
        if j in sheet.weak:
            style = {"fc": "white", "ec": look.edge, "lw": 1.1}
        handles[names[j]] = axes[0].bar(x, shares[:, j], width, hatch=look.hatch, **style)
        axes[0].vlines(x, low[:, j], high[:, j], color="black", lw=0.8)
    _finish_panel(axes[0], "", grid, canvas, shares, [low])
    return canvas.finish(axes, _x_label(sheet), "Contribution (%)", handles)[0]


def concentration(shown: Shown, canvas: Canvas) -> Axes:
    """Draw the cumulative contributions, beside the line of equal shares."""
    sheet, grid = shown.sheet, shown.grid
    axes = canvas.panels(1)
    edges = 100 * np.array(grid)
    handles = {}
    curves = np.vstack([np.zeros(len(sheet.terms)), sheet.estimate[: len(grid) - 1].cumsum(axis=0)])
    for j, name in enumerate(_names_of_shares(sheet)):
        colour, marker, line, _ = Look.of(j)
        (handles[name],) = axes[0].plot(
            edges, curves[:, j], color=colour, ls=line, marker=marker, ms=4.5, mec="black", mew=0.5
        )
    equal = 100 * (edges - edges[0]) / np.ptp(edges)
    (handles["Equal shares"],) = axes[0].plot(edges, equal, color="0.7", lw=1, zorder=0)
    _finish_panel(axes[0], "", grid, canvas, curves, [])
    return canvas.finish(axes, _x_label(sheet), "Cumulative contribution (%)", handles)[0]


def concentration_bands(shown: Shown, canvas: Canvas) -> Axes:
    """Draw cumulative shares as curves with bands, beside the line of equal shares.

    The grid must start at level 0.
    """
    sheet, axes, handles = shown.sheet, canvas.panels(1), {}
    levels = 100 * np.array(shown.grid)
    origin = np.zeros(len(sheet.terms))
    curves, low, high = (np.vstack([origin, values]) for values in (sheet.estimate, *shown.ends))
    low, high = (np.where(np.isnan(limit), curves, limit) for limit in (low, high))
    for j, name in enumerate(_distinct(readable_names(sheet.terms))):
        if np.isfinite(curves[:, j]).all():
            look = Look.of(j)
            axes[0].fill_between(levels, low[:, j], high[:, j], color=look.colour, alpha=0.2, lw=0)
            (handles[name],) = axes[0].plot(levels, curves[:, j], color=look.edge, ls=look.line)
    (handles["Equal shares"],) = axes[0].plot(levels, levels, color="0.7", lw=1, zorder=0)
    axes[0].set(xlim=(0, 100), ylim=(0, 100))
    y_label = f"{sheet.quantity}\n({shown.interval}s)"
    return canvas.finish(axes, f"Percent of {sheet.formed_among}", y_label, handles)[0]


def quantile_curve(
    shown: Shown, canvas: Canvas, quantile: Callable[[Array], Array], contributions: Array
) -> Axes:
    """Draw the paper's Figure 1: one sample's quantile function, and each fraction's mean.

    The (K,) ``contributions``, in percent, are written above their fractions.
    """
    grid = shown.grid
    means, mean = shown.sheet.estimate[:-1, 0], shown.sheet.estimate[-1, 0]
    # The levels are dense in the tails, where the curve is steep.
    levels = np.sin(np.linspace(0.01, np.pi / 2 - 0.01, 1500)) ** 2
    levels = np.union1d(levels, np.clip(grid, levels[0], levels[-1]))
    curve = quantile(levels)
    axes, edges = canvas.panels(1), 100 * np.array(grid)
    ax = axes[0]
    for (low, high), shade in zip(pairwise(grid), cycle(("0.88", "0.7"))):
        inside = (levels >= low) & (levels <= high)
        ax.fill_between(100 * levels[inside], curve[inside], color=shade, lw=0)
    handles = {
        "Quantile function": ax.plot(100 * levels, curve, color="black", lw=1.8)[0],
        "Mean of the fraction": ax.hlines(means, edges[:-1], edges[1:], Look.of(2).colour, "--"),
    }
    if shown.sheet.has_errors:
        low, high = np.hstack(shown.ends).T
        handles[shown.interval] = ax.vlines(_middles(grid), low, high, Look.of(2).colour, lw=1.2)
    if np.isfinite(mean):
        handles["Mean"] = ax.axhline(mean, color=Look.of(6).colour, ls="-.", lw=1)
    above = {"transform": ax.get_xaxis_transform(), "ha": "center", "va": "bottom", "size": "small"}
    for x, width, share in zip(_middles(grid), np.diff(grid), contributions, strict=True):
        if np.isfinite(share) and width >= 0.045:
            ax.text(x, 1.01, plain(f"{share:.0f}%"), **above)
    if np.isfinite(contributions).any():
        ax.set_title("Contribution of each fraction", size="small", pad=18)
    _finish_panel(ax, "", grid, canvas, means, [curve])
    return canvas.finish(axes, _x_label(shown.sheet), shown.sheet.quantity, handles)[0]


def shares_by_group(shares: pd.DataFrame, grid: Grid, canvas: Canvas) -> Array:
    """Draw stacked bars of each group's rows by fraction, against lines at the grid's edges."""
    names = list(shares.index.unique(0))
    axes = canvas.panels(len(names))
    edges = 100 * np.array(grid)
    handles = {}
    shades = plt.get_cmap("Blues")(np.linspace(0.1, 0.8, len(grid) - 1))
    for ax, name in zip(axes, names, strict=True):
        table = shares.xs(name)
        tops, places = edges[0] + table.cumsum(axis=1), np.arange(len(table))
        for fraction, shade in zip(table, shades, strict=True):
            bottom = tops[fraction] - table[fraction]
            bars = ax.bar(places, table[fraction], 0.75, bottom, color=shade, ec="white", lw=1)
            if fraction in shares.columns[[0, -1]]:
                handles[f"Fraction {fraction}"] = bars
        handles["Expected edges"] = ax.hlines(edges, -0.5, len(table) - 0.5, "black", ":", lw=0.6)
        ticks = [wrapped(label, _TICK_EMS) for label in table.index]
        ax.set_xticks(places, ticks, size="small", rotation=25, ha="right")
        set_title(ax, name)
    return canvas.finish(axes, "Group of rows", "Rows, stacked by fraction (%)", handles)


def balance(
    tidy: pd.DataFrame, histograms: Mapping[str, Array], edges: Array, scored: str, canvas: Canvas
) -> Array:
    """Draw the standardized differences by term, beside each arm's propensity scores.

    ``histograms`` holds each arm's counts of scores in the bins that ``edges`` bound. ``scored``
    names what the scores are the probability of.
    """
    differences, scores = axes = canvas.panels(2, inches=9.0)
    numbers = {name: j for j, name in enumerate(histograms)}
    terms = tidy.term[tidy.arm == tidy.arm.iloc[0]].tolist()
    differences.axvline(0, color="0.6", lw=0.8)
    for j, (name, arm) in enumerate(tidy.groupby("arm", sort=False)):
        look, places = Look.of(numbers[str(name)]), np.arange(len(terms)) + 0.2 * j - 0.1
        for when, fill in (("before", "white"), ("after", look.colour)):
            style = {"marker": look.marker, "mec": look.edge, "mfc": fill, "ms": 5, "ls": ""}
            differences.plot(arm[f"smd_{when}"], places, label=plain(f"{name}, {when}"), **style)
    differences.set_yticks(range(len(terms)), [plain(term) for term in terms], size="small")
    differences.set_ylim(len(terms) - 0.5, -0.5)
    differences.set_xlabel("Standardized difference from the target")
    for name, counts in histograms.items():
        look = Look.of(numbers[name])
        style = {"fc": (look.colour, 0.35), "ec": look.edge, "ls": look.line, "lw": 1.2}
        scores.stairs(counts, edges, fill=True, label=plain(name), **style)
    scores.set(xlabel=plain(f"Propensity score for {scored}"), ylabel="Rows, log scale")
    scores.set_yscale("symlog", linthresh=1, linscale=0.3)
    scores.yaxis.set_major_formatter("{x:,.0f}")
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2}
        ax.legend(frameon=False, fontsize="small", **above)
    if canvas.ax is None:
        differences.figure.set_figheight(max(4.2, 1.4 + 0.22 * len(terms)))
    return canvas.saved(axes)


def _x_label(*sheets: Sheet) -> str:
    """Return the label of the horizontal axis, in the words of the table."""
    first, *others = {sheet.formed_among for sheet in sheets}
    return "Fraction (%)" if others else f"Fraction of {first} (%)"


def _names_of_shares(sheet: Sheet) -> list[str]:
    """Return the legend's name for each column of contributions, which says if it is weak."""
    names = enumerate(_distinct(readable_names(sheet.terms)))
    return [f"{name} ({WEAK}: no intervals)" if j in sheet.weak else name for j, name in names]


def _distinct(names: list[str]) -> list[str]:
    """Return the names, with its position added to any name that occurs more than once."""
    return [f"{name} ({j + 1})" if names.count(name) > 1 else name for j, name in enumerate(names)]


def _middles(grid: Grid) -> Array:
    """Return the (K,) middle of each fraction, in percent."""
    return 50 * (np.array(grid[:-1]) + grid[1:])


def _dodged(grid: Grid, count: int, spread: float) -> list[Array]:
    """Return, for each of ``count`` series, its (K,) places inside the fractions, in percent.

    Together the series take up the share ``spread`` of each fraction's width.
    """
    return [
        _middles(grid) + 100 * spread * np.diff(grid) * ((j + 0.5) / count - 0.5)
        for j in range(count)
    ]


def _draw_points(ax: Axes, x: Array, y: Array, ends: Sequence[Array] | Array, series: int) -> Any:
    """Draw one series of estimates with error bars, and return its artist for the legend.

    An estimate with no interval is hollow, so that it does not look the most precise.
    """
    low, high = ends
    look = Look.of(series)
    filled: dict[str, Any] = {"mfc": look.colour, "color": "black", "ms": 5, "mew": 0.6}
    hollow: dict[str, Any] = filled | {"mfc": "white", "mec": look.edge, "mew": 1.1}
    is_bare = np.isfinite(y) & ~np.isfinite(low)
    if not np.isfinite(low).any():
        return ax.errorbar(x, y, fmt=look.marker, **hollow)
    if is_bare.any():
        ax.plot(x[is_bare], y[is_bare], look.marker, label=NO_INTERVAL, **hollow)
    y = np.where(is_bare, np.nan, y)
    return ax.errorbar(x, y, [y - low, high - y], fmt=look.marker, lw=0.9, capsize=2, **filled)


def _has_average(sheet: Sheet) -> bool:
    """Return whether the sheet has an Average row to plot, which one of shares has not."""
    return sheet.totals > 0 and not sheet.is_of_shares


def _draw_average(ax: Axes, value: float, series: int) -> dict[str, Any]:
    """Draw a series' Average as a dashed line in its colour, and return the legend's entry.

    All the series share that one entry.
    """
    if not np.isfinite(value):
        return {}
    ax.axhline(value, color=Look.of(series).edge, ls="--", lw=1, zorder=1)
    return {"Average": Line2D([], [], color="0.3", ls="--", lw=1)}


def _null(term: Term, sheets: Iterable[Sheet]) -> float:
    """Return the value that stands for no effect in this term's panel: 1 for ratios, else 0.

    The Intercept of a table of ratios is a mean, and so gets 0.
    """
    return 0.0 if term.name == "Intercept" else min(sheet.null for sheet in sheets)


def _finish_panel(
    ax: Axes,
    title: str,
    grid: Grid,
    canvas: Canvas,
    values: Array,
    limits: Sequence[Array],
    null: float = 0.0,
) -> None:
    """Set a panel's scales and title, and draw its line of no effect.

    That line is at 1 for ratios. Otherwise it is at zero, and is drawn only if zero is in view.
    """
    line: dict[str, Any] = {"color": "0.8", "lw": 0.8, "zorder": 0}
    if null:
        ax.axhline(null, **line)
    canvas.rescale(ax, values, limits)
    if not null and (view := ax.get_ylim())[0] < 0 < view[1]:
        ax.axhline(0, **line)
    mark_edges(ax, grid)
    if title:
        set_title(ax, title)
