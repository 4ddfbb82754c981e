"""Peng and Huang's estimator for right-censored outcomes, on the simplex kernel.

The *plane* is the fitted quantile at level p. A row is *at risk* while its time is not below the
plane. Let g(p) be the weighted sum of the rows whose event lies below the plane. The estimating
equation says that dg/dp is the sum of the rows still at risk, over 1 - p.

The uncensored rows at risk sum to their total less g, so g runs straight for as long as the same
censored rows are at risk. Each straight *stretch* is one walk of the simplex solver over the
uncensored rows, with g as the right-hand side. With nothing censored, the result is the ordinary
quantile process.

There are q terms, and w is the padded length of the solver's vectors.
"""

from typing import NamedTuple

import numpy as np

from cce.core.arrays import Array
from cce.quantiles.process import QuantileProcess
from cce.simplex import state
from cce.simplex.compiled.jit import helper, kernel
from cce.simplex.compiled.vectors import add_scaled, dot, project
from cce.simplex.problem import Prepared
from cce.simplex.solve import join_trails, with_retries
from cce.simplex.state import DONE, POSITION, UNFINISHED, Basis, Log, Path, Problem, Windows
from cce.simplex.tolerances import AT_THE_END, NEAR_THE_END
from cce.simplex.walk import follow_path
from cce.simplex.walker import NO_PROBES, Trail, walker_at

# The walk starts here; below this level the process is taken to be flat.
_FIRST_LEVEL = 1e-7
# The kernel returns to Python after this many stretches, so that Ctrl-C is seen.
_STRETCHES_PER_CALL = 100
# A stretch spans at most this length of levels.
_STEP = 1e-3
# A stretch also spans at most this, divided by the square root of the number of rows.
_STEP_BY_ROWS = 0.1
# A stretch also spans at most this share of the levels that are left.
_STEP_OF_REST = 1 / 20
# A stretch that starts within this distance of level 1 runs to the end.
_LAST_STRETCH = 1e-4
# Times that differ by this share of their scale are equal but for rounding.
_SAME_TIME = 1e-10


class _RiskSet(NamedTuple):
    """The censored rows, and the current stretch, along which g(p) = origin + p * direction."""

    columns: Array  # (q, padded) the censored rows in working coordinates
    times: Array  # their censoring times, on the solver's scale
    weights: Array  # their weights, over the total weight of the uncensored rows
    fitted: Array  # (padded,) scratch space for their fitted quantiles, then their weights at risk
    total: Array  # (w,) the weighted sum of the uncensored rows
    origin: Array  # (w,)
    direction: Array  # (w,)
    end: Array  # (1,) the level at which the current stretch ends
    step: float  # the greatest length of a stretch


class PengHuangBackend:
    """The backend for censored outcomes, which ``Surv(time, event)`` selects."""

    name = "exact (Peng and Huang's estimator for censored outcomes)"
    estimator = "integrated censored quantile regression (Peng and Huang)"
    no_covariance = "the estimator for censored outcomes has no closed-form covariance"

    def __init__(self, event: Array) -> None:
        self._event = event

    def for_rows(self, kept: Array) -> "PengHuangBackend":
        """Return a backend for the rows where ``kept`` is True."""
        return PengHuangBackend(self._event[kept])

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """Estimate the quantile process, as far as the data identify it.

        The process ends where the estimating equation has no solution, or where it passes the
        longest time observed.
        """
        event = self._event
        shares = weights / weights[event].sum()
        step = min(_STEP, _STEP_BY_ROWS / weights.sum() ** 0.5)

        def solver(prepared: Prepared) -> QuantileProcess:
            risk = _initial_risk_set(prepared, X[~event], y[~event], shares[~event], step)
            return _walk_up(prepared, risk)

        process = with_retries(X[event], y[event], weights[event], solver)
        return (
            process if event.all() else _within_follow_up(process, weights @ X / weights.sum(), y)
        )


def _within_follow_up(process: QuantileProcess, mean_row: Array, y: Array) -> QuantileProcess:
    """End the process where the average row's quantile passes the longest time observed.

    The equation can still be solved past there, but only by extrapolating from the few rows whose
    events come early.
    """
    beyond = np.flatnonzero(process.values[1:] @ mean_row > y.max() + 10 * _SAME_TIME * np.ptp(y))
    if len(beyond) == 0:
        return process
    knots = process.knots[: beyond[0] + 2]
    return QuantileProcess(knots, process.values[: beyond[0] + 1], identified=(0.0, knots[-1]))


def _initial_risk_set(
    prepared: Prepared, X: Array, y: Array, weights: Array, step: float
) -> _RiskSet:
    """Return the risk set for the first stretch, in which every row is at risk.

    ``prepared`` is the linear program of the uncensored rows. X, y and the weights are those of the
    censored rows.

    A stretch is a range of levels over which the censored rows at risk are held fixed.
    """
    n, q = X.shape
    columns = np.zeros((q, state.padded(n)))
    columns[:, :n] = prepared.scaling.coordinates.rows(X).T
    total = state.vector(prepared.total)
    all_rows_total = state.vector(prepared.total + columns[:, :n] @ weights)
    # A row censored at the time of an event is still at risk for it.
    times = (y - X @ prepared.scaling.offset) / prepared.scaling.y_scale
    times += _SAME_TIME * (1 + np.abs(times))
    fitted = np.zeros(state.padded(n))
    end = np.array([_FIRST_LEVEL])
    return _RiskSet(columns, times, weights, fitted, total, 0 * total, all_rows_total, end, step)


def _walk_up(prepared: Prepared, risk: _RiskSet) -> QuantileProcess:
    """Follow the process up from the first level, until it reaches 1 or has no solution."""
    walker = walker_at(prepared, _FIRST_LEVEL * risk.direction[: len(risk.columns)], 0.01)
    if walker is None:
        raise ValueError(
            "No quantile is identified: the censored rows have covariates far outside those of "
            "the events. Remove terms, or restrict the data to where events were seen."
        )
    lowest = walker.coefficients
    trail = Trail(prepared, 1.0, upward=True)
    walker.basis.scalars[POSITION] = _FIRST_LEVEL
    walker.run(_walk_stretches, (risk, NO_PROBES), trail)
    return join_trails(
        lowest, [trail], 1.0 if walker.position > 1 - NEAR_THE_END else walker.position
    )


@kernel
def _walk_stretches(
    problem: Problem, basis: Basis, windows: Windows, log: Log, risk: _RiskSet, probes: Array
) -> int:
    """Walk up to ``_STRETCHES_PER_CALL`` stretches, and return the walk's status.

    A stretch is a range of levels over which the censored rows at risk are held fixed, so that one
    simplex walk solves the estimating equation. The pivots are written to ``log``.
    """
    for _ in range(_STRETCHES_PER_CALL):
        level = basis.scalars[POSITION]
        if level >= risk.end[0]:
            _start_stretch(risk, basis.value, level)
            basis.scalars[state.ROUNDING_ERROR] = np.inf
        end = risk.end[0]
        limit, no_rest = 1 - AT_THE_END, risk.end[:0]
        path = Path(risk.origin, risk.direction, end, limit, True, probes, 0.0, False, no_rest)
        status = follow_path(problem, basis, windows, log, path)
        if status != DONE or end >= 1 or basis.scalars[POSITION] < end:
            return status
    return UNFINISHED


@helper
def _start_stretch(risk: _RiskSet, plane: Array, level: float) -> None:
    """Find the censored rows at risk above a plane, and set the next stretch in ``risk``.

    A stretch is a range of levels p over which the solver's right-hand side g(p), the weighted sum
    of the rows whose event lies below the plane, is origin + p * direction. This sets that origin
    and direction, and the level at which the stretch ends.

    The stretch starts at ``level``, where the last one ended, so that g is continuous.
    """
    origin, direction, fitted = risk.origin, risk.direction, risk.fitted
    project(risk.columns, 0, len(risk.times), plane, len(risk.columns), fitted)
    for i in range(len(risk.times)):
        fitted[i] = risk.weights[i] * (risk.times[i] >= fitted[i])
    add_scaled(origin, level, direction)
    for k in range(len(risk.columns)):
        direction[k] = (risk.total[k] - origin[k] + dot(fitted, risk.columns[k])) / (1 - level)
    add_scaled(origin, -level, direction)
    step = min(risk.step, (1 - level) * _STEP_OF_REST)
    risk.end[0] = level + step if level < 1 - _LAST_STRETCH else 1.0
