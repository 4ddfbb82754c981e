"""A log link's predicted means, averaged over the rows: for scenarios, and for each term.

Under a log link the mean prediction over a population is not the prediction at its mean row, so
every row is predicted. A *target* is such a population, given as design rows and any offsets.

There are q terms, K fractions and r targets. A *curve* is one target's K + 1 mean predictions: one
for each fraction, and then one for the whole grid.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cce.core.arrays import FARTHEST_LOG, Array, sum_over_rows
from cce.core.terms import Term, formula_terms
from cce.inference.analysis import Analysis
from cce.inference.quantities.curves import Combined, Target, TargetCurves
from cce.projection.at_mean_row import row_blocks
from cce.projection.estimator import ProjectedGrid
from cce.quantiles.integrals import Components, unchanged
from cce.runtime.lazy import lazy
from cce.runtime.work import in_batches
from cce.samples.sampling import Estimated


class Standardized(TargetCurves):
    """The mean of exp(x'b + offset) over each target's rows.

    The Average comes from the GLM of the outcome itself.
    """

    has_covariance = True

    def __init__(
        self, analysis: Analysis, targets: Sequence[Target], back: Callable[[Array], Array]
    ) -> None:
        super().__init__(analysis, targets)
        self._sample = analysis.sample

    @lazy
    def parts(self) -> Components:
        """The (K, r) integrals of each target's mean prediction over each fraction."""
        with self.analysis.working():
            return self.drawn(self.analysis.fitted.means, self._sample.weights)

    def drawn(self, refit: Array, weights: Array) -> Components:
        """Return each target's weighted mean of exp(x'b + offset), times the fractions' widths.

        ``refit`` holds a draw's coefficients b, and ``weights`` its weights of the rows.
        """
        net = self._averaged(refit, weights, lambda weighted_means, _: weighted_means.sum(axis=1)).T
        return Components(*[net * self.analysis.widths] * 2)

    @lazy
    def slopes(self) -> Array:  # type: ignore[override]
        """The (K + 1, r, q) derivatives of the mean predictions in the coefficients."""
        with self.analysis.working():
            by_target = self._averaged(self.analysis.fitted.means, self._sample.weights, np.matmul)
        return np.nan_to_num(by_target).swapaxes(0, 1)

    @lazy
    def sandwich(self) -> Estimated:
        """The covariance of the targets' fraction integrals, from the rows' influences."""
        return self._sample.sampling.covariance(self._influences())

    def _design(self, j: int, rows: slice) -> tuple[Array, Array | float]:
        """Return some design rows of target j, and their offsets."""
        X, _, offset = self.targets[j]
        return X[rows], 0.0 if offset is None else offset[rows]

    def _averaged(
        self, coefficients: Array, weights: Array, summed: Callable[[Array, Array], Array]
    ) -> Array:
        """Return, for each target, the total of ``summed`` over the blocks of its rows.

        ``summed`` takes a block's (K + 1, rows) predicted means, each times its row's share of the
        target, and the block's design rows.
        """

        def target_total(j: int) -> Array:
            def block_total(rows: slice) -> Array:
                X, offset = self._design(j, rows)
                return summed(np.exp(coefficients @ X.T + offset) * shares[rows], X)

            shares = self.targets[j].shares(weights)
            return sum_over_rows(block_total, len(shares), 16)

        return np.array([target_total(j) for j in range(len(self.targets))])

    def _influences(self) -> Iterator[tuple[slice, Array]]:
        """Yield each block of rows, with its (rows, (K + 1) r) influences on the components.

        A row acts on the coefficients, and also as a member of a target.
        """
        fitted, sample, means = self.analysis.fitted, self._sample, self.means()
        assert isinstance(fitted, ProjectedGrid)
        slopes = list(map(sample.coordinates.rows, self.slopes))
        target_shares = [
            sample.weights @ (target.shares(sample.weights) > 0) / sample.size
            for target in self.targets
        ]

        def block_influences(rows: slice) -> tuple[slice, Array]:
            by_outcome = zip(slopes, fitted.regression.influences(rows), strict=True)
            influences = np.array([slope @ Z.T * factors for slope, (factors, Z) in by_outcome])
            for j, (_, among, _) in enumerate(self.targets):
                X, offset = self._design(j, rows)
                as_member = (
                    np.nan_to_num(np.exp(fitted.means @ X.T + offset) - means[:, [j]])
                    / target_shares[j]
                )
                influences[:, j] += as_member if among is None else as_member * among[rows]
            influences *= self.analysis.widths[..., None]
            return rows, influences.reshape(-1, influences.shape[-1]).T

        return in_batches(block_influences, row_blocks(sample), per_thread=4)


class _UnitChanges(Standardized):
    """Two curves for each column of the design: with the column raised by one, and before that.

    An indicator rises from zero, with the other levels of its factor at zero too. The Intercept's
    first curve is that of the reference row. A term whose predictions would be absurdly large or
    small gets NaN.

    Attributes
    ----------
    differences : (q, 2 q) the combination of the curves that gives each column's effect.
    """

    def __init__(self, analysis: Analysis, terms: Sequence[Term]) -> None:
        sample, q = analysis.sample, len(terms)
        super().__init__(analysis, [Target(sample.X, None, sample.offset)] * (2 * q), unchanged)
        # The design of curve j is X * kept[j] + added[j].
        self._kept = np.ones((2 * q, q))
        self._added = np.kron(np.eye(q), [[1.0], [0.0]])
        for columns in formula_terms(terms).values():
            if np.isin(sample.X[:, columns], [0, 1]).all():
                for j in columns:
                    self._kept[2 * j : 2 * j + 2, columns] = 0.0
        self.differences = np.kron(np.eye(q), [1.0, -1.0])
        if not terms[0].group:
            self._kept[0] = self.differences[0, 1] = 0.0
        # A prediction can overflow. For example, with a calendar year among the terms, the
        # reference row lies two thousand years away.
        steps = self.rows * (self._kept - 1) + self._added
        logs = np.nan_to_num(analysis.fitted.means) @ steps.T
        is_far = (np.abs(logs) > FARTHEST_LOG).any(axis=0).reshape(q, 2).any(axis=1)
        self._kept[is_far.repeat(2)], self._added[is_far.repeat(2)] = 1.0, 0.0
        self.differences[is_far] = np.nan
        self.rows = self.rows * self._kept + self._added

    def _design(self, j: int, rows: slice) -> tuple[Array, Array | float]:
        """Return some design rows as curve j changes them, and their offsets.

        One column may be raised by one, or set to a fixed value.
        """
        X, offset = super()._design(j, rows)
        return X * self._kept[j] + self._added[j], offset


def differences_by_term(analysis: Analysis, terms: Sequence[Term]) -> Combined:
    """Return what one more unit of each term adds to the predicted means, averaged over rows."""
    curves = _UnitChanges(analysis, terms)
    return Combined(curves, curves.differences)
