"""Fixed effects by least squares, with no matrix of dummies. ``unit`` numbers the units from 0."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from cce.core.arrays import Array
from cce.core.coordinates import triangular_factor
from cce.exceptions import SolverError
from cce.runtime.lazy import lazy
from cce.runtime.work import current_job, thread_map

# Conjugate gradients end when the equations are off by this share of a column's length.
_TOLERANCE, _MOST_STEPS = 1e-13, 20_000


class FixedEffects:
    """Takes sets of effects out of columns, by weighted least squares.

    The set with most levels is taken out exactly, by its means. That leaves equations for the
    levels of the others, which conjugate gradients solve, whether or not they have one solution.

    Attributes
    ----------
    codes : for each set, (n,) numbers from 0.
    totals : for each set, the weight of each level.
    needed : the sets that no finer one implies, from the one with most levels.
    """

    def __init__(self, codes: Sequence[Array], weights: Array) -> None:
        self.codes, self.weights = codes, weights
        self.totals, self.needed = [np.bincount(each, weights) for each in codes], list[int]()
        for j in sorted(range(len(codes)), key=lambda j: -len(self.totals[j])):
            if not any(lies_within(codes[k], codes[j]) for k in self.needed):
                self.needed.append(j)
        self._is_even = bool(np.ptp(weights) == 0 and weights[0] == 1)

    def sums(self, j: int, values: Array) -> Array:
        """The weighted sum of (n,) values in each level of a set."""
        return np.bincount(self.codes[j], values if self._is_even else values * self.weights)

    def absorb(self, columns: Array) -> None:
        """Turn (m, n) columns into their residuals, in place."""
        if len(self.needed) > 1:
            self._equations  # noqa: B018 (before the threads need them)
        thread_map(self.take_out, columns, light=columns.size < 10**6)

    def within(self, X: Array) -> Array:
        """The *within transformation* of an (n, q) design. The constant comes first, and stays."""
        columns = X.T.copy()
        self.absorb(columns[1:])
        return columns.T

    def take_out(self, values: Array) -> list[Array]:
        """``absorb`` for one column. It returns each set's effects; a needless set's are zero."""
        current_job().advance()
        found, (first, *others) = [np.zeros(len(each)) for each in self.totals], self.needed
        found[first] = self.sums(first, values) / self.totals[first]
        values -= found[first].take(self.codes[first])
        if not others:
            return found
        cross, operator, scale = self._equations
        left = self.sums(first, values) / self.totals[first]  # zero, but for rounding
        right = np.concatenate([self.sums(j, values) for j in others]) - left @ cross
        size = np.abs(values).max() or 1.0
        length = np.sqrt(self.weights @ np.square(values / size))
        solved, failed = (
            cg(
                operator,
                right * scale / size,
                rtol=0,
                atol=_TOLERANCE * length,
                maxiter=_MOST_STEPS,
            )
            if length
            else (np.zeros(len(scale)), 0)
        )
        if failed:
            raise SolverError(
                f"The fixed effects did not converge in {_MOST_STEPS:,} steps, because too few "
                "rows link their levels. Leave out a set, or merge its rare levels."
            )
        solved = solved * scale * size
        shift = left - cross @ solved / self.totals[first]
        ends = np.cumsum([len(found[j]) for j in others])[:-1]
        for j, own in zip([first, *others], [shift, *np.split(solved, ends)], strict=True):
            found[j] += own
            values -= own.take(self.codes[j])
        return found

    @property
    def are_identified(self) -> bool:
        """Whether rows link all the levels of each two sets, and none lies within another."""
        if len(self.needed) < len(self.codes):
            return False
        for j in range(1, len(self.codes)):
            for k in range(j):
                table = self._table(j, k)
                links = sparse.bmat([[None, table], [table.T, None]])
                if connected_components(links, directed=False)[0] > 1:
                    return False
        return True

    def _table(self, j: int, k: int) -> sparse.csr_array:
        """The weight in each pair of the two sets' levels."""
        return sparse.csr_array((np.array(self.weights), (self.codes[j], self.codes[k])))

    @lazy
    def _equations(self) -> tuple[sparse.csr_array, LinearOperator, Array]:
        first, *others = self.needed
        cross = sparse.hstack([self._table(first, j) for j in others], "csr")
        own = [
            [sparse.diags(self.totals[j]) if j == k else self._table(j, k) for k in others]
            for j in others
        ]
        scale = np.concatenate([self.totals[j] for j in others]) ** -0.5
        matrices = sparse.bmat(own, "csr"), cross, self.totals[first], scale
        return cross, _Schur(*matrices), scale


class _Schur(LinearOperator):  # type: ignore[misc]
    """The other sets' normal equations, once the first is taken out, scaled to a unit diagonal."""

    def __init__(self, own: sparse.csr_array, cross: sparse.csr_array, totals: Array, scale: Array):
        super().__init__(float, own.shape)
        self._own, self._cross, self._back = own, cross, cross.T
        self._totals, self._scale = totals, scale

    def _matvec(self, x: Array) -> Array:
        x = x.ravel() * self._scale
        return (self._own @ x - self._back @ (self._cross @ x / self._totals)) * self._scale


def lies_within(fine: Array, coarse: Array) -> bool:
    """Whether each level of the first has only one of the second."""
    one = np.empty(fine.max() + 1, coarse.dtype)
    one[fine] = coarse
    return bool((one[fine] == coarse).all())


def within_fit(X: Array, y: Array, weights: Array, unit: Array) -> tuple[Array, Array]:
    """Each unit's effect in the regression of y on X and the units, and the (n,) residuals.

    X starts with the constant. Its columns need not be independent within units.
    """
    effects, both = FixedEffects([unit], weights), np.vstack([X.T[1:], y])
    means = np.array([effects.take_out(column)[0] for column in both])
    factor = triangular_factor(both.T, np.zeros(len(both)), weights)
    scale = np.maximum(np.hypot.reduce(factor[:, :-1], axis=0), np.finfo(float).tiny)
    slopes = np.linalg.lstsq(factor[:, :-1] / scale, factor[:, -1], rcond=None)[0] / scale
    return means[-1] - slopes @ means[:-1], both[-1] - slopes @ both[:-1]


def average_effect(effects: Array, weights: Array, unit: Array) -> float:
    """That of the *average unit*, among which each counts by its rows' mean weight."""
    return float(np.average(effects, weights=np.bincount(unit, weights) / np.bincount(unit)))


def without_effects(y: Array, effects: Array, weights: Array, unit: Array) -> Array:
    """The outcomes that the rows would have in the average unit."""
    return y - (effects - average_effect(effects, weights, unit))[unit]
