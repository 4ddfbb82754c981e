"""Choose a grid from a fitted process, by dynamic programming over candidate edges.

Each pair of candidates i < j bounds a possible fraction, which is given a cost. The chosen grid is
the chain of fractions, from the first candidate to the last, whose total cost is least. The
argument ``fractions`` is how many there must be.
"""

import numpy as np

from cce.core.arrays import ROUNDING, Array
from cce.inference.analysis import Analysis, Model
from cce.inference.infer import infer
from cce.inference.quantities.curves import Coefficients
from cce.inference.quantities.quantity import Means
from cce.quantiles.grid import ChosenGrid
from cce.quantiles.integrals import integrate


def best_approximation(model: Model, fractions: int, columns: list[int] | None) -> ChosenGrid:
    """Return the grid whose fraction means are nearest to the curve in mean square.

    The curve is the coefficient of the terms in ``columns``. If that is None, it is the fitted
    quantile, and the squared error is averaged over the rows. The squared error is a constant less
    the sum of integral^2 / width over the fractions, so that sum is maximised.
    """
    edges = _candidates(model, 1000)
    known_range = model.process.knots[[0, -1]]
    integrals = integrate(model.process, edges).net
    lengths = np.diff(np.clip(edges, *known_range))
    integrals = integrals - np.outer(lengths, integrals.sum(axis=0) / lengths.sum())
    integrals = (
        integrals @ model.sample.coordinates.to_working
        if columns is None
        else integrals[:, columns]
    )
    running = np.vstack([np.zeros(integrals.shape[1]), np.cumsum(integrals, axis=0)])
    width = np.clip(edges, *known_range) - np.clip(edges, *known_range)[:, None]
    squared_integral = np.array([((running - start) ** 2).sum(axis=1) for start in running])
    cost = np.where(width > 0, -squared_integral / np.where(width > 0, width, 1), np.inf)
    return ChosenGrid(edges[cheapest_cuts(cost, fractions)[0]].tolist())


def equal_precision(model: Model, fractions: int, column: int) -> ChosenGrid:
    """Return the grid over which one term's log standard errors vary least.

    For each of 200 target values, it finds the grid whose log standard errors are nearest to the
    target in sum of squares. The best of those grids is returned.
    """
    edges = _candidates(model, 100)
    curves = Coefficients(Analysis(model, tuple(edges.tolist())))
    lengths = np.diff(edges)
    covariance = infer([Means(curves, curves.rows[[column]])]).covariance([0]) * np.outer(
        lengths, lengths
    )
    usable = int(np.append(np.isnan(np.diag(covariance)), True).argmax())
    edges = edges[: usable + 1]
    # Running sums of the covariance give the variance of the integral between any two edges.
    sums = np.zeros((usable + 1, usable + 1))
    sums[1:, 1:] = covariance[:usable, :usable].cumsum(axis=0).cumsum(axis=1)
    variance = np.diag(sums) + np.diag(sums)[:, None] - 2 * sums
    width = edges - edges[:, None]
    valid = (width > 0) & (variance > ROUNDING * np.abs(sums).max())
    if not valid.any():
        raise ValueError("This term has no standard errors to equalise. Choose another term.")
    log_se = np.log(np.sqrt(np.where(valid, variance, 1)) / np.where(valid, width, 1))
    targets = np.linspace(log_se[valid].min(), log_se[valid].max(), 200)
    options = [
        cheapest_cuts(np.where(valid, (log_se - target) ** 2, np.inf), fractions)
        for target in targets
    ]
    return ChosenGrid(edges[min(options, key=lambda option: option[1])[0]].tolist())


def cheapest_cuts(cost: Array, fractions: int) -> tuple[list[int], float]:
    """Return the cheapest path from the first edge to the last, and its total cost.

    The path takes ``fractions`` steps, and a step from edge i to edge j costs ``cost[i, j]``. It is
    given as the positions of its edges.
    """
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


def _candidates(model: Model, steps: int) -> Array:
    """Return the candidate edges: the multiples of 1 / ``steps`` in the identified range.

    No inner edge lies in an end of the distribution that the backend cuts off.
    """
    process = model.process
    edges = np.arange(steps + 1) / steps
    edges = edges[(edges >= process.identified[0]) & (edges <= process.identified[1])]
    if len(edges) < 2:
        raise ValueError("Too little of the distribution is identified to choose a grid in it.")
    inside = (edges > process.knots[0]) & (edges < process.knots[-1])
    inside[[0, -1]] = True
    return edges[inside]
