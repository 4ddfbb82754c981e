"""Fixed effects by least squares, with no matrix of dummies.

A *set* of fixed effects is a factor, with one effect for each of its *levels*. A panel has one set,
whose levels are its *units*, and ``unit`` holds each row's number among them, from 0. There are n
rows and q terms.
"""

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
_TOLERANCE = 1e-13
# They fail with an error if they have not ended after this many steps.
_MOST_STEPS = 20_000


class FixedEffects:
    """Sets of fixed effects, which can be taken out of columns by weighted least squares.

    The set with most levels is taken out exactly, by its means. That leaves equations for the
    levels of the others, which conjugate gradients solve, whether or not they have one solution.

    Attributes
    ----------
    codes : for each set, the (n,) numbers of the rows' levels, from 0.
    totals : for each set, the weight of each level.
    needed : the positions of the sets that no finer one implies, the one with most levels first.
    """

    def __init__(self, codes: Sequence[Array], weights: Array) -> None:
        self.codes, self.weights = codes, weights
        self.totals = [np.bincount(levels, weights) for levels in codes]
        self.needed = list[int]()
        for j in sorted(range(len(codes)), key=lambda j: -len(self.totals[j])):
            if not any(lies_within(codes[k], codes[j]) for k in self.needed):
                self.needed.append(j)
        self._is_even = bool(np.ptp(weights) == 0 and weights[0] == 1)

    def sums(self, j: int, values: Array) -> Array:
        """Return the weighted sum of (n,) values in each level of set j."""
        return np.bincount(self.codes[j], values if self._is_even else values * self.weights)

    def absorb(self, columns: Array) -> None:
        """Turn (m, n) columns into their residuals, in place."""
        if len(self.needed) > 1:
            self._equations  # noqa: B018 (built once here, before the threads need them)
        thread_map(self.take_out, columns, light=columns.size < 10**6)

    def within(self, X: Array) -> Array:
        """Return the *within transformation* of an (n, q) design: its columns' residuals.

        The constant comes first, and stays as it is.
        """
        columns = X.T.copy()
        self.absorb(columns[1:])
        return columns.T

    def take_out(self, values: Array) -> list[Array]:
        """Turn one (n,) column into its residuals in place, and return each set's effects.

        The effects of a set that is not in ``needed`` are zero.
        """
        current_job().advance()
        effects = [np.zeros(len(totals)) for totals in self.totals]
        first, *others = self.needed
        effects[first] = self.sums(first, values) / self.totals[first]
        values -= effects[first].take(self.codes[first])
        if not others:
            return effects
        cross, operator, scale = self._equations
        leftover = self.sums(first, values) / self.totals[first]  # zero, but for rounding
        right_side = np.concatenate([self.sums(j, values) for j in others]) - leftover @ cross
        size = np.abs(values).max() or 1.0
        length = np.sqrt(self.weights @ np.square(values / size))
        solved, failed = (
            cg(
                operator,
                right_side * scale / size,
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
        shift = leftover - cross @ solved / self.totals[first]
        ends = np.cumsum([len(effects[j]) for j in others])[:-1]
        for j, change in zip([first, *others], [shift, *np.split(solved, ends)], strict=True):
            effects[j] += change
            values -= change.take(self.codes[j])
        return effects

    @property
    def are_identified(self) -> bool:
        """Whether rows link all the levels of every two sets, and no set lies within another."""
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
        """Return the table of the weight in each pair of a level of set j and a level of set k."""
        return sparse.csr_array((np.array(self.weights), (self.codes[j], self.codes[k])))

    @lazy
    def _equations(self) -> tuple[sparse.csr_array, LinearOperator, Array]:
        """The equations for the other sets' effects, once the set with most levels is taken out.

        The tuple holds the table of that set's levels against the others', the ``_Schur`` operator,
        and the scale of each unknown.
        """
        first, *others = self.needed
        cross = sparse.hstack([self._table(first, j) for j in others], "csr")
        tables = [
            [sparse.diags(self.totals[j]) if j == k else self._table(j, k) for k in others]
            for j in others
        ]
        scale = np.concatenate([self.totals[j] for j in others]) ** -0.5
        matrices = sparse.bmat(tables, "csr"), cross, self.totals[first], scale
        return cross, _Schur(*matrices), scale


class _Schur(LinearOperator):  # type: ignore[misc]
    """The other sets' normal equations once the first set is taken out: a Schur complement.

    ``gram`` is the table of the other sets' levels against each other, ``cross`` is that of the
    first set's against theirs, and ``totals`` holds the weights of the first set's levels. Rows and
    columns are multiplied by ``scale``, which gives ``gram`` a unit diagonal.
    """

    def __init__(
        self, gram: sparse.csr_array, cross: sparse.csr_array, totals: Array, scale: Array
    ):
        super().__init__(float, gram.shape)
        self._gram, self._cross, self._back = gram, cross, cross.T
        self._totals, self._scale = totals, scale

    def _matvec(self, x: Array) -> Array:
        """Multiply x by the scaled normal equations of the other sets of fixed effects.

        The first set has been taken out of those equations, whose matrix is never formed.
        """
        x = x.ravel() * self._scale
        return (self._gram @ x - self._back @ (self._cross @ x / self._totals)) * self._scale


def lies_within(fine: Array, coarse: Array) -> bool:
    """Return whether each level of ``fine`` occurs with only one level of ``coarse``."""
    coarse_of = np.empty(fine.max() + 1, coarse.dtype)
    coarse_of[fine] = coarse
    return bool((coarse_of[fine] == coarse).all())


def within_fit(X: Array, y: Array, weights: Array, unit: Array) -> tuple[Array, Array]:
    """Regress y on X and the units, and return each unit's effect and the (n,) residuals.

    X starts with the constant. Its columns need not be independent within units.
    """
    effects = FixedEffects([unit], weights)
    columns = np.vstack([X.T[1:], y])
    means = np.array([effects.take_out(column)[0] for column in columns])
    factor = triangular_factor(columns.T, np.zeros(len(columns)), weights)
    scale = np.maximum(np.hypot.reduce(factor[:, :-1], axis=0), np.finfo(float).tiny)
    slopes = np.linalg.lstsq(factor[:, :-1] / scale, factor[:, -1], rcond=None)[0] / scale
    return means[-1] - slopes @ means[:-1], columns[-1] - slopes @ columns[:-1]


def average_effect(effects: Array, weights: Array, unit: Array) -> float:
    """Return the effect of the *average unit*: a mean that weights units by their mean weight."""
    return float(np.average(effects, weights=np.bincount(unit, weights) / np.bincount(unit)))


def without_effects(y: Array, effects: Array, weights: Array, unit: Array) -> Array:
    """Return the outcomes that the rows would have in the average unit."""
    return y - (effects - average_effect(effects, weights, unit))[unit]
