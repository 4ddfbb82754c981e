"""The quantile regression LP in cvxpy, kept small by pooling rows. Only this imports cvxpy.

Rows far above a guessed plane are pooled into one row, and so are those far below (Portnoy and
Koenker's idea). If every pooled row is still on its side afterwards, the answer is the full LP's.
"""

import copy
import threading
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cce.core.arrays import TINY, Array, median
from cce.core.coordinates import robust_scale, working_coordinates
from cce.exceptions import SolverError
from cce.runtime.work import current_job
from cce.simplex.problem import prepare
from cce.simplex.starting import rough_plane
from cce.simplex.state import OUTCOME, WEIGHT
from cce.simplex.tolerances import TOLERANCES

# cvxpy keeps global state while it builds a problem.
CVXPY_LOCK = threading.Lock()
# Only the sign of a distant residual matters, so the solver is never shown one past this.
_CLIP = 1e4
_SLACK = 1e-9
# At an exact fit every residual is below this, and HiGHS can fail unless they are zero.
_ROUNDING = 1e-13
# The tie-breaker, in typical rows' weights: above the solver's tolerance, and far below a row.
_RHS_SHIFT = 1e-7
_ROUNDS = 200
_DEFAULTS: dict[str, dict[str, Any]] = {
    "HIGHS": {
        "primal_feasibility_tolerance": 1e-10,
        "dual_feasibility_tolerance": 1e-10,
        "presolve": "off",
    },
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 200_000},
}
# Those at which the penalised fixed effects are found.
_LEVELS = np.array([0.25, 0.5, 0.75])


def installed_solvers() -> list[str]:
    """The solvers that cvxpy can use here."""
    return list(cp.installed_solvers())


class PooledLP:
    """One data set, scaled as for the exact solver, and choosing among optima as it does."""

    def __init__(
        self, X: Array, y: Array, weights: Array, solver: str, options: Mapping[str, Any]
    ) -> None:
        self._solver, self._options = solver, _with_defaults(solver, options)
        prepared = prepare(X, y, weights, TOLERANCES[0])
        self._scaling = prepared.scaling
        columns, row_data = prepared.problem.columns, prepared.problem.row_data
        rhs_shift = prepared.problem.rhs_shift[: X.shape[1]]
        self._Z, self._y = columns[:-1, : len(row_data)].T, row_data[:, OUTCOME].copy()
        self._weights = row_data[:, WEIGHT] / np.median(row_data[:, WEIGHT])
        self._rhs_shift = _RHS_SHIFT * rhs_shift / (np.linalg.norm(rhs_shift) or 1.0)

    def solve(self, levels: Array, A: Array, c: Array, noncrossing: bool) -> Array:
        """Coefficients at increasing levels, subject to ``A @ b >= c`` at each."""
        scaling, coordinates = self._scaling, self._scaling.coordinates
        rows = coordinates.rows(A) * scaling.y_scale
        bounds = c - A @ scaling.offset
        lengths = np.maximum(np.linalg.norm(rows, axis=1), TINY)
        rows, bounds = rows / lengths[:, None], bounds / lengths

        planes = self._outward(levels)
        for j in np.flatnonzero((planes @ rows.T < bounds - _SLACK).any(axis=1)):
            start = planes[j] if j == 0 else planes[j - 1]
            planes[j] = self._verified(levels[[j]], start[None], sparse.csr_array(rows), bounds)[0]
        if noncrossing:
            planes = self._uncrossed(levels, planes, rows, bounds)

        values = scaling.coefficients(planes)
        # A bound on one coefficient holds to the solver's tolerance; make it hold to the digit.
        for row, bound in zip(A, c, strict=True):
            if len(terms := np.flatnonzero(row)) == 1:
                values[values @ row < bound, terms[0]] = bound / row[terms[0]] + 0.0
        return values

    def _outward(self, levels: Array) -> Array:
        """Each level alone, from the middle out, so that the last ones suggest the next."""
        middle, q = len(levels) // 2, self._Z.shape[1]
        planes, free = np.zeros((len(levels), q)), (sparse.csr_array((0, q)), np.empty(0))
        for j in [*range(middle, len(levels)), *range(middle - 1, -1, -1)]:
            back = -1 if j > middle else 1
            if j == middle:
                guess = rough_plane(self._Z, self._y, self._weights, levels[j])
            elif abs(j - middle) > 1:
                guess = 2 * planes[j + back] - planes[j + 2 * back]
            else:
                guess = planes[middle]
            if np.abs(guess).max() > _CLIP:  # after an outlier, extrapolation means nothing
                guess = planes[j + back]
            planes[j] = self._verified(levels[[j]], guess[None], *free)[0]
            current_job().advance(1 / len(levels))
        return planes

    def _uncrossed(self, levels: Array, planes: Array, rows: Array, bounds: Array) -> Array:
        """All levels as one LP, to which the rows where quantiles cross are added until none do."""
        count, q = planes.shape
        observed = np.unique(self._Z, axis=0)
        G, h = sparse.kron(sparse.eye(count), rows, format="csr"), np.tile(bounds, count)
        steps = sparse.eye(count - 1, count, 1, format="csr") - sparse.eye(count - 1, count)
        for _ in range(_ROUNDS):
            added = []
            for j, step in enumerate(np.diff(planes, axis=0)):
                rise = observed @ step
                if rise.min() < -_SLACK * (1 + np.abs(planes[j]).max()):
                    worst = np.argsort(rise)[: 4 * q]
                    added.append(sparse.kron(steps[[j]], observed[worst]))
            if not added:
                return planes
            G = sparse.vstack([G, *added], format="csr")
            h = np.append(h, np.zeros(G.shape[0] - len(h)))
            planes = self._verified(levels, planes, G, h)
        raise SolverError(f"cvxpy's {self._solver} left quantiles crossing. Try another solver.")

    def _verified(self, levels: Array, guesses: Array, G: Any, h: Array) -> Array:
        """The full LP's optimum for these levels together, subject to ``G @ planes.flat >= h``."""
        n, q = self._Z.shape
        kept, clip = int(8 * q + 2 * (n * q) ** 0.5), _CLIP
        if len(levels) > 1:
            kept = kept // 3 + q
        active = np.zeros((len(levels), n), bool)
        for _ in range(_ROUNDS):
            current_job().advance()
            exact = self._y - guesses @ self._Z.T
            residual, distance = np.clip(exact, -clip, clip), np.abs(exact)
            nearest = np.partition(distance, min(kept, n - 1), axis=1)[:, [min(kept, n - 1)]]
            active |= distance <= nearest + _SLACK
            scale = clip / _CLIP
            room = (h - G @ guesses.ravel()) / scale
            moves = self._pooled(levels, residual / scale, active, G, room)
            if moves is None:
                kept *= 2
                continue
            moves = scale * moves
            after = (residual - moves @ self._Z.T) * np.sign(residual)
            if (after[distance > clip] < clip / 2).any():  # the plane is heading for an outlier
                guesses, clip = guesses + moves, clip * 100
                continue
            wrong = ~active & (after < 0)
            if not wrong.any():
                if scale > 1 and np.abs(moves).max() > _CLIP:  # polish it at full precision
                    guesses = guesses + moves
                    clip = max(np.abs(moves).max() / _CLIP, _CLIP)
                    continue
                return guesses + moves
            few = wrong.sum(axis=1) <= kept
            active[few] |= wrong[few]
            kept *= 1 if few.all() else 2
        raise SolverError(f"cvxpy's {self._solver} did not settle at {_named(levels)}.")

    def _pooled(
        self, levels: Array, residual: Array, active: Array, G: Any, room: Array
    ) -> Array | None:
        """Solve the dual LP on the active rows and two pools. Its multipliers move the planes.

        None if more rows must be active, as when these leave out a rare level.
        """
        parts, costs, low, high = [], [], [], []
        for level, r, own in zip(levels, residual, active, strict=True):
            pools = np.array([~own & (r > 0), ~own & (r <= 0)]) * self._weights
            pools = pools[pools.any(axis=1)]
            mass = pools.sum(axis=1)
            parts.append(np.vstack([self._Z[own], pools @ self._Z / mass[:, None]]).T)
            costs.append(np.append(r[own], pools @ r / mass))
            weights = np.append(self._weights[own], mass)
            low.append((level - 1) * weights)
            high.append(level * weights)
        matrix, cost = sparse.block_diag(parts, format="csr"), np.concatenate(costs)
        cost[np.abs(cost) < _ROUNDING] = 0.0
        with CVXPY_LOCK:
            scores = cp.Variable(len(cost), bounds=[np.concatenate(low), np.concatenate(high)])
            gain, total = cost @ scores, matrix @ scores
            if len(room):
                prices = cp.Variable(len(room), nonneg=True)
                gain, total = gain + room @ prices, total + G.T @ prices
            balance = total == -np.tile(self._rhs_shift, len(levels))
            problem = cp.Problem(cp.Maximize(gain), [balance])
            try:
                problem.solve(solver=self._solver, **copy.deepcopy(self._options))
                status = problem.status
            except (cp.SolverError, ValueError) as error:  # the latter for an unknown status
                status = str(error).partition(", opt_val")[0]
        if status == cp.INFEASIBLE and not active.all():
            return None
        if status != cp.OPTIMAL:
            impossible = len(room) > 0 and "unbounded" in status
            cure = "Try another solver or other solver_options, or backend='trapezoid'."
            raise SolverError(
                f"cvxpy's {self._solver} failed at {_named(levels)} (status: {status}). "
                + ("The constraints contradict each other: remove one." if impossible else cure)
            )
        return np.reshape(balance.dual_value, (len(levels), -1))


def _with_defaults(solver: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The user's options win, also those that cvxpy lets them nest."""
    nested = options.get("highs_options", {})
    return {k: v for k, v in _DEFAULTS.get(solver, {}).items() if k not in nested} | dict(options)


def _named(levels: Array) -> str:
    if len(levels) > 1:
        return f"levels {levels[0]:g} to {levels[-1]:g} together"
    return f"level {levels[0]:g}"


def penalised_effects(X: Array, y: Array, weights: Array, unit: Array, penalty: float) -> Array:
    """Koenker's (2004) fixed effects: the units' multipliers in a sparse dual program."""
    weights, centred = weights / weights.mean(), y - median(y)
    Z, scale = working_coordinates(X, weights).design(X), robust_scale(centred)
    members = sparse.csc_array((np.ones(len(y)), unit, np.arange(len(y) + 1)))
    limit = penalty / 2 * np.bincount(unit, weights) / np.bincount(unit)
    bounds = [np.outer(weights, _LEVELS - side) / len(_LEVELS) for side in (1, 0)]
    with CVXPY_LOCK:
        scores = cp.Variable((len(y), len(_LEVELS)), bounds=bounds)
        by_row, shrinkage = cp.sum(scores, axis=1), cp.Variable(len(limit), bounds=[-limit, limit])
        balance = members @ by_row == shrinkage
        problem = cp.Problem(cp.Maximize(centred / scale @ by_row), [Z.T @ scores == 0, balance])
        try:
            problem.solve(solver="HIGHS")
        except (cp.SolverError, ValueError) as error:
            raise SolverError(f"HiGHS failed on Koenker's program: {error}") from None
    if problem.status != cp.OPTIMAL:
        raise SolverError(f"HiGHS left Koenker's program {problem.status}. Rescale the outcome.")
    return scale * np.asarray(balance.dual_value)
