"""A log link's predicted means, averaged over the rows: for scenarios, and for each term."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cce.core.arrays import FARTHEST_LOG, Array, sum_over_rows
from cce.core.terms import Term, formula_terms
from cce.inference.analysis import Analysis
from cce.inference.quantities.curves import Combined, OverRows, Target
from cce.projection.at_mean_row import row_blocks
from cce.projection.estimator import ProjectedGrid
from cce.quantiles.integrals import Components, unchanged
from cce.runtime.lazy import lazy
from cce.runtime.work import in_batches
from cce.samples.sampling import Estimated


class Standardized(OverRows):
    """The mean of exp(x'b + offset) over each target's rows. Its Average is the GLM's own."""

    has_covariance = True

    def __init__(
        self, analysis: Analysis, targets: Sequence[Target], back: Callable[[Array], Array]
    ) -> None:
        super().__init__(analysis, targets)
        self._sample = analysis.sample

    @lazy
    def parts(self) -> Components:
        with self.analysis.working():
            return self.drawn(self.analysis.fitted.means, self._sample.weights)

    def drawn(self, refit: Array, weights: Array) -> Components:
        net = self._averaged(refit, weights, lambda own, _: own.sum(axis=1)).T
        return Components(*[net * self.analysis.widths] * 2)

    @lazy
    def slopes(self) -> Array:  # type: ignore[override]
        with self.analysis.working():
            found = self._averaged(self.analysis.fitted.means, self._sample.weights, np.matmul)
        return np.nan_to_num(found).swapaxes(0, 1)

    @lazy
    def sandwich(self) -> Estimated:
        return self._sample.sampling.covariance(self._influences())

    def _design(self, j: int, rows: slice) -> tuple[Array, Array | float]:
        """Some rows of a target, and their offsets."""
        X, _, offset = self.targets[j]
        return X[rows], 0.0 if offset is None else offset[rows]

    def _averaged(
        self, coefficients: Array, weights: Array, summed: Callable[[Array, Array], Array]
    ) -> Array:
        """For each target: the total of ``summed``, from some rows' weighted means and design."""

        def of_target(j: int) -> Array:
            def of_block(rows: slice) -> Array:
                X, offset = self._design(j, rows)
                return summed(np.exp(coefficients @ X.T + offset) * shares[rows], X)

            shares = self.targets[j].shares(weights)
            return sum_over_rows(of_block, len(shares), 16)

        return np.array([of_target(j) for j in range(len(self.targets))])

    def _influences(self) -> Iterator[tuple[slice, Array]]:
        """(rows, (K + 1) r) in blocks. A row acts on the coefficients, and as one of a target."""
        fitted, sample, means = self.analysis.fitted, self._sample, self.means()
        assert isinstance(fitted, ProjectedGrid)
        slopes = list(map(sample.coordinates.rows, self.slopes))
        sizes = [
            sample.weights @ (x.shares(sample.weights) > 0) / sample.size for x in self.targets
        ]

        def of_rows(rows: slice) -> tuple[slice, Array]:
            each = zip(slopes, fitted.regression.influences(rows), strict=True)
            found = np.array([own @ Z.T * factors for own, (factors, Z) in each])
            for j, (_, among, _) in enumerate(self.targets):
                X, offset = self._design(j, rows)
                own = np.nan_to_num(np.exp(fitted.means @ X.T + offset) - means[:, [j]]) / sizes[j]
                found[:, j] += own if among is None else own * among[rows]
            found *= self.analysis.widths[..., None]
            return rows, found.reshape(-1, found.shape[-1]).T

        return in_batches(of_rows, row_blocks(sample), each=4)


class _TermsChanged(Standardized):
    """For each column, two curves: with it raised by one, and before that.

    An indicator rises from zero, with the other levels of its factor at zero too. The Intercept's
    first curve is that of the reference row. A term whose curves are out of reach gets NaN.
    """

    def __init__(self, analysis: Analysis, terms: Sequence[Term]) -> None:
        sample, q = analysis.sample, len(terms)
        super().__init__(analysis, [Target(sample.X, None, sample.offset)] * (2 * q), unchanged)
        self._kept, self._added = np.ones((2 * q, q)), np.kron(np.eye(q), [[1.0], [0.0]])
        for columns in formula_terms(terms).values():
            for j in columns if np.isin(sample.X[:, columns], [0, 1]).all() else []:
                self._kept[2 * j : 2 * j + 2, columns] = 0.0
        self.differences = np.kron(np.eye(q), [1.0, -1.0])
        if not terms[0].group:
            self._kept[0] = self.differences[0, 1] = 0.0
        # With a calendar year among the terms, the reference row lies two thousand years away.
        steps = self.rows * (self._kept - 1) + self._added
        logs = np.nan_to_num(analysis.fitted.means) @ steps.T
        is_far = (np.abs(logs) > FARTHEST_LOG).any(axis=0).reshape(q, 2).any(axis=1)
        self._kept[is_far.repeat(2)], self._added[is_far.repeat(2)] = 1.0, 0.0
        self.differences[is_far] = np.nan
        self.rows = self.rows * self._kept + self._added

    def _design(self, j: int, rows: slice) -> tuple[Array, Array | float]:
        X, offset = super()._design(j, rows)
        return X * self._kept[j] + self._added[j], offset


def differences_by_term(analysis: Analysis, terms: Sequence[Term]) -> Combined:
    """What one more unit of each term adds to the predicted means, on average over the rows."""
    curves = _TermsChanged(analysis, terms)
    return Combined(curves, curves.differences)
