"""Choosing a grid from a fitted process, by dynamic programming over candidate edges."""

import numpy as np

from cce.core.arrays import ROUNDING, Array
from cce.inference.analysis import Analysis, Model
from cce.inference.infer import infer
from cce.inference.quantities.curves import Coefficients
from cce.inference.quantities.quantity import Means
from cce.quantiles.grid import ChosenGrid
from cce.quantiles.integrals import integrate


def best_approximation(model: Model, fractions: int, columns: list[int] | None) -> ChosenGrid:
    """The fractions whose means are nearest the curve in mean square.

    The curve is these terms' coefficient, or else the fitted quantile, averaged over the rows.
    The squared error is a constant less the sum of integral^2 / width, so that is maximised.
    """
    edges, known = _candidates(model, 1000), model.process.knots[[0, -1]]
    cells, lengths = integrate(model.process, edges).net, np.diff(np.clip(edges, *known))
    cells = cells - np.outer(lengths, cells.sum(axis=0) / lengths.sum())
    cells = cells @ model.sample.coordinates.to_working if columns is None else cells[:, columns]
    running = np.vstack([np.zeros(cells.shape[1]), np.cumsum(cells, axis=0)])
    width = np.clip(edges, *known) - np.clip(edges, *known)[:, None]
    square = np.array([((running - start) ** 2).sum(axis=1) for start in running])
    cost = np.where(width > 0, -square / np.where(width > 0, width, 1), np.inf)
    return ChosenGrid(edges[cheapest_cuts(cost, fractions)[0]].tolist())


def equal_precision(model: Model, fractions: int, column: int) -> ChosenGrid:
    """The fractions over which one term's log standard errors vary least."""
    edges = _candidates(model, 100)
    curves = Coefficients(Analysis(model, tuple(edges.tolist())))
    lengths = np.diff(edges)
    covariance = infer([Means(curves, curves.rows[[column]])]).covariance([0]) * np.outer(
        lengths, lengths
    )
    usable = int(np.append(np.isnan(np.diag(covariance)), True).argmax())
    edges, sums = edges[: usable + 1], np.zeros((usable + 1, usable + 1))
    sums[1:, 1:] = covariance[:usable, :usable].cumsum(axis=0).cumsum(axis=1)
    variance = np.diag(sums) + np.diag(sums)[:, None] - 2 * sums
    width = edges - edges[:, None]
    valid = (width > 0) & (variance > ROUNDING * np.abs(sums).max())
    if not valid.any():
        raise ValueError("This term has no standard errors to equalise. Choose another term.")
    log_se = np.log(np.sqrt(np.where(valid, variance, 1)) / np.where(valid, width, 1))
    targets = np.linspace(log_se[valid].min(), log_se[valid].max(), 200)
    options = [
        cheapest_cuts(np.where(valid, (log_se - t) ** 2, np.inf), fractions) for t in targets
    ]
    return ChosenGrid(edges[min(options, key=lambda option: option[1])[0]].tolist())


def cheapest_cuts(cost: Array, fractions: int) -> tuple[list[int], float]:
    """The cheapest path from the first edge to the last; a step from i to j costs cost[i, j]."""
    best, choices = cost[0], []
    for _ in range(fractions - 1):
        totals = best[:, None] + cost
        choices.append(totals.argmin(axis=0))
        best = totals.min(axis=0)
    if not np.isfinite(best[-1]):
        raise ValueError(f"The process does not support {fractions} fractions. Ask for fewer.")
    cuts = [len(cost) - 1]
    for choice in reversed(choices):
        cuts.append(int(choice[cuts[-1]]))
    return [0, *reversed(cuts)], float(best[-1])


def _candidates(model: Model, cells: int) -> Array:
    """Evenly spaced edges over the identified range, none in an end that the backend cuts."""
    process, edges = model.process, np.arange(cells + 1) / cells
    edges = edges[(edges >= process.identified[0]) & (edges <= process.identified[1])]
    if len(edges) < 2:
        raise ValueError("Too little of the distribution is identified to choose a grid in it.")
    inside = (edges > process.knots[0]) & (edges < process.knots[-1])
    inside[[0, -1]] = True
    return edges[inside]
