"""The usual first stage: quantile regression on two scales, *stacked* by check loss.

Stacking (Wolpert 1992; Breiman 1996) takes the weighted mean of several fits that has the least
loss. It is no worse than the better scale, and it does not jump where the two are nearly as good.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from cce.core.arrays import Array, Rows, over_rows
from cce.core.coordinates import working_coordinates
from cce.exceptions import SolverError
from cce.projection.first_stage.regressors.covariates import Covariates, Shift
from cce.projection.first_stage.scales import OwnScale
from cce.quantiles.integrals import unchanged
from cce.quantiles.process import QuantileProcess
from cce.runtime.lazy import lazy
from cce.simplex.solve import solve, solve_between

# From some rows, and any shift of their unit effects, to their (levels, rows) quantiles.
Predictor = Callable[[Rows, Shift | None], Array]

# Just past a level, where a breakpoint that lies on it cannot leave the choice to rounding error.
PLANE_NUDGE = 1e-8
# For more levels than this, or fewer rows times columns, the whole process is the quicker.
_MANY_LEVELS, _SMALL = 40, 250_000
# The weight in a stack is averaged over so many shifts of the loss's slope.
_SHIFTS = 16
FAILURES = SolverError, np.linalg.LinAlgError


class QuantileRegression:
    """Quantile regression on one scale, and on the expanded basis or the terms alone.

    A plane can run far past the outcomes in a few rows with extreme covariates, most of all on a
    scale that is mapped back by an exponential. So its quantiles are kept between the floor and the
    ceiling that give the least check loss.
    """

    def __init__(
        self, covariates: Covariates, scale: type[OwnScale], is_expanded: bool, importance: Array
    ) -> None:
        self._covariates, self._subsample = covariates, covariates.subsample
        self._scale = scale(self._subsample.y, self._subsample.weights)
        self._basis = covariates.basis if is_expanded else covariates.basis.without_added()
        self._loss_weights = self._subsample.weights * importance
        self._planes: dict[float, Array] = {}
        self._bounds: dict[float, tuple[float, float]] = {}

    def at(self, levels: Array) -> Predictor:
        """Return the predictor of the quantiles at levels inside (0, 1)."""
        if new := [p for p in levels.tolist() if p not in self._planes]:
            self._fit(new)
        planes = np.array([self._planes[p] for p in levels.tolist()])
        floors, ceilings = np.array([self._bounds[p] for p in levels.tolist()]).T[..., None]
        unbounded = self._predictor(planes)
        return lambda rows, shift: np.clip(unbounded(rows, shift), floors, ceilings)

    def _fit(self, levels: list[float]) -> None:
        planes, y = np.array(self._smoothed(np.array(levels))), self._subsample.y
        fitted = predicted(self._predictor(planes), self._subsample.rows)
        for level, plane, quantiles in zip(levels, planes, fitted, strict=True):
            floor = -best_ceiling(1 - level, -quantiles, -y, self._loss_weights)
            ceiling = best_ceiling(level, quantiles, y, self._loss_weights)
            # The two cross only if the plane is no better than a constant.
            bounds = (floor, ceiling) if floor <= ceiling else ((floor + ceiling) / 2,) * 2
            self._bounds[level], self._planes[level] = bounds, plane

    def _predictor(self, planes: Array) -> Predictor:
        return lambda rows, shift: self._scale.back(
            self._basis.fitted(planes, self._covariates.of(rows, shift))
        )

    def _smoothed(self, levels: Array) -> list[Array]:
        """The mean of the process over the window about each level."""
        reach = np.minimum(self._covariates.window, np.minimum(levels, 1 - levels) / 2)
        windows = np.column_stack([levels - reach, levels + reach])
        if len(levels) > _MANY_LEVELS or len(self._subsample.y) * self._basis.width < _SMALL:
            with suppress(*FAILURES):  # it can stop in a far tail, which no window needs
                return [_mean(self._process, window) for window in windows]
        processes = solve_between(*self._problem(), windows)
        return [_mean(each, window) for each, window in zip(processes, windows, strict=True)]

    @lazy
    def _process(self) -> QuantileProcess:
        return solve(*self._problem())

    def _problem(self) -> tuple[Array, Array, Array]:
        return (
            self._basis(self._subsample.X),
            self._scale.forward(self._subsample.y),
            self._subsample.weights,
        )


def _mean(process: QuantileProcess, window: Array) -> Array:
    lengths = np.diff(np.clip(process.knots, *window))
    return lengths @ process.values / lengths.sum()


def best_ceiling(level: float, quantiles: Array, y: Array, weights: Array) -> float:
    """Return the c, up to the top quantile, for which min(quantiles, c) has least check loss.

    As c falls past a row's quantile, the row gains 1 - level for each unit until c reaches its
    outcome, and from there it loses ``level``.
    """
    kinks = np.append(quantiles, np.minimum(y, quantiles))
    # The nudge settles a tie in the loss in favour of the higher ceiling.
    changes = np.append((1 - level - PLANE_NUDGE) * weights, -weights)
    order = np.argsort(-kinks)
    gains = np.cumsum(np.cumsum(changes[order])[:-1] * -np.diff(kinks[order]))
    return float(kinks[order[np.append(0, gains).argmax()]])


class Stacked:
    """The quantile regressions on two scales, weighted at each level.

    ``importance`` multiplies the check loss of each row of the subsample.
    """

    def __init__(
        self,
        covariates: Sequence[tuple[Covariates, type[OwnScale]]],
        is_expanded: bool,
        importance: Array,
    ) -> None:
        self._importance = importance
        self._fits = [QuantileRegression(*each, is_expanded, importance) for each in covariates]
        self._subsample, self._weights = covariates[0][0].subsample, dict[float, float]()
        self._to_ties = towards_ties(
            self._subsample.y, self._subsample.weights, covariates[0][0].window
        )

    def at(self, levels: Array) -> Predictor:
        """Return the predictor of the quantiles at levels inside (0, 1)."""
        first, second = (fit.at(levels) for fit in self._fits)
        if not self._weights.keys() >= set(levels.tolist()):
            both = [predicted(each, self._subsample.rows) for each in (first, second)]
            for level, *quantiles in zip(levels.tolist(), *both, strict=True):
                self._weights[level] = self._best_weight(level, *quantiles)
        weights = np.array([[self._weights[p]] for p in levels.tolist()])

        def of_rows(rows: Rows, shift: Shift | None) -> Array:
            found = first(rows, shift)
            return self._to_ties(found + weights * (second(rows, shift) - found))

        return of_rows

    def _best_weight(self, level: float, first: Array, second: Array) -> float:
        """That of the second, from 0 to 1. The loss is convex, with a kink for each row.

        Where it is nearly flat its minimum jumps about, so the weight is averaged (*bagged*) over
        the noise in its slope.
        """
        differs = first != second
        gap, weights = (second - first)[differs], self._subsample.weights[differs]
        kinks = (self._subsample.y - first)[differs] / gap
        gap *= self._importance[differs]
        rises = weights * np.abs(gap)
        slope = rises @ ((kinks <= 0) - np.where(gap > 0, level, 1 - level))
        order = np.flatnonzero((kinks > 0) & (kinks < 1))
        order = order[np.argsort(kinks[order])]
        slopes = slope + np.append(0, rises[order].cumsum())
        noise = np.hypot.reduce(gap * np.sqrt(weights), initial=0.0)
        noise *= np.sqrt(level * (1 - level) * self._subsample.weights.sum() / self._subsample.size)
        shifts = noise * np.linspace(-1, 1, _SHIFTS)
        return float(np.r_[0, kinks[order], 1][np.searchsorted(slopes, shifts)].mean())


def towards_ties(y: Array, weights: Array, window: float) -> Callable[[Array], Array]:
    """Moves fitted quantiles onto the values that many rows share, as true quantiles lie on them.

    A value whose mass fills k windows takes in 1 - 1 / k of the way to the middle of each gap.
    The map is continuous, so a small change in the fit moves no quantile far.
    """
    values, place = np.unique(y, return_inverse=True)
    shares = np.maximum(1 - 2 * window * weights.sum() / np.bincount(place, weights), 0) / 2
    if not shares.any():
        return unchanged
    gaps = np.diff(values, prepend=values[0], append=values[-1])
    ends = np.column_stack([values - shares * gaps[:-1], values + shares * gaps[1:]])
    matters = np.convolve(np.r_[1, shares, 1], np.ones(3), "valid") > 0
    return partial(_interpolated, ends[matters].ravel(), values[matters].repeat(2))


def _interpolated(knots: Array, heights: Array, at: Array) -> Array:
    return np.asarray(np.interp(at, knots, heights))


def predicted(predictor: Predictor, rows: Array) -> Array:
    """(levels, rows), a block at a time."""
    return np.hstack(over_rows(lambda block: predictor(rows[block], None), len(rows), 16))


def location_shift(W: Array, y: Array, weights: Array) -> QuantileProcess:
    """Least squares' plane, shifted by the quantiles of its residuals. It needs no solver."""
    coordinates = working_coordinates(W, weights)
    Z, shares = coordinates.design(W), weights / weights.sum()
    plane, one = (np.vstack([y, np.ones(len(y))]) * shares) @ Z
    shifts, place = np.unique(y - Z @ plane, return_inverse=True)
    reached = np.cumsum(np.bincount(place, weights))
    values = (plane + np.outer(shifts, one)) @ coordinates.to_original
    return QuantileProcess(np.append(0, reached / reached[-1]), values)


def whole_process(W: Array, y: Array, weights: Array, plain: int) -> QuantileProcess:
    """Regression quantiles that never fail, since the user did not choose their design.

    If the solver stops, it is given only the first ``plain`` columns. If it stops again, they are
    those of a location shift.
    """
    for width in dict.fromkeys([W.shape[1], plain]):
        with suppress(*FAILURES):
            found = solve(np.ascontiguousarray(W[:, :width]), y, weights)
            if unused := W.shape[1] - width:
                return QuantileProcess(found.knots, np.pad(found.values, [(0, 0), (0, unused)]))
            return found
    return location_shift(W, y, weights)
