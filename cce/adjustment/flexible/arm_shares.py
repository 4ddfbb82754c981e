"""The part of a target's distribution that one arm supplies, and each row's influence on it.

Under a scenario a target's rows may fall into several arms. Those in one arm are a *piece*.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cce.adjustment.flexible.arm_model import Arm, ArmModel, Evaluated
from cce.core.arrays import LONG_ROUNDING, Array, sum_over_rows
from cce.exceptions import SolverError
from cce.inference.quantities.curves import Target


class Correction(NamedTuple):
    """What an arm's model gives one piece, under some weights. Its q columns are whitened."""

    model: ArmModel
    mean_row: Array  # (q,) the piece's part of its target's
    mean_chances: Array  # (J,) likewise
    direction: Array  # (q,) times a fitted row and its share of all, it is the regression weight
    moved: Array  # (J + 1,) the mass that the logits add to each bin
    loadings: Array  # (J, w) how the correction at each cut moves with that logit's score
    mean_score: Array  # (J,) the loadings times the sample's own score
    planes: Array  # (J, q) least squares of the arm's chances


class Influence(NamedTuple):
    """Of the rows on a piece's part of K components."""

    mean: Array  # (K,) that part, but for a constant
    # For a block of rows, the whole target's mean and the arms' rows there, it adds to (K, rows).
    add: Callable[[slice, Array, Mapping[Arm, Evaluated], Array], None]


class ArmShare:
    """The arm's own rows, unchanged, which need no model."""

    def __init__(self, arm: Arm, target: Target, is_in: Array) -> None:
        self.arm, self.target, self.rows = arm, target, np.flatnonzero(is_in)
        self.pseudo, sample = arm.pseudo, arm.pseudo.sample
        among = slice(None) if target.among is None else target.among
        self._size = sample.weights[among].sum() / sample.size

    def regression_weights(self, weights: Array, found: Correction | None) -> Array:
        """Return the (n,) weight of each row's outcome in the piece's part of its target."""
        shares = np.zeros(len(weights))
        shares[self.rows] = self.target.shares(weights)[self.rows]
        return shares

    def masses(self, weights: Array, found: Correction | None) -> Array:
        """Return its masses at the sample's distinct outcomes."""
        return self.pseudo.masses(self.regression_weights(weights, found))[1]

    def influence(self, quantiles: Array, found: Correction | None) -> Influence:
        """For the target's K + 1 quantiles at the edges."""
        shares = self.target.shares(self.pseudo.sample.weights)[self.rows]
        mean = sum_over_rows(
            lambda x: self._winsorized(self.rows[x], quantiles) @ shares[x], len(shares), 16
        )

        def add(block: slice, whole: Array, _: Mapping[Arm, Evaluated], out: Array) -> None:
            rows = self._among(block)
            values = self._winsorized(rows, quantiles) - whole[:, None]
            out[:, rows - block.start] += values / self._size

        return Influence(mean, add)

    def _winsorized(self, rows: Array, quantiles: Array) -> Array:
        """(K, rows) how far each outcome reaches into each fraction."""
        q = quantiles[:, None]
        return np.diff(q - self.pseudo.shortfall(rows, q), axis=0)

    def _among(self, block: slice) -> Array:
        return self.rows[slice(*np.searchsorted(self.rows, [block.start, block.stop]))]


class ModelledArmShare(ArmShare):
    """Rows that take their distribution from the arm's model."""

    def regression_weights(self, weights: Array, found: Correction | None) -> Array:
        assert found is not None
        rows, a = self.arm.rows, np.zeros(len(weights))
        a[rows] = found.model.Z @ found.direction * (weights[rows] / weights.sum())
        return a

    def masses(self, weights: Array, found: Correction | None) -> Array:
        assert found is not None
        return super().masses(weights, found) + found.moved[found.model.bins] * found.model.within

    def sums(self, model: ArmModel, weights: Array) -> tuple[Array, Array]:
        """Its part of its target's mean row, and of the ``_chances_and_slopes``."""
        X, shares = self.target.X, self.target.shares(weights)[self.rows]

        def mean_row(block: slice) -> Array:
            return shares[block] @ model.whitened(model.columns(X[self.rows[block]]))

        def of_block(block: slice) -> Array:
            B = model.columns(X[self.rows[block]])
            return _chances_and_slopes(model.chances(B), B, shares[block])

        return sum_over_rows(mean_row, len(shares), 16), sum_over_rows(of_block, len(shares), 32)

    def influence(self, quantiles: Array, found: Correction | None) -> Influence:
        """A row acts as one of the target's; and as one of the arm's, in three ways.

        Those are through its residual, through the spread of the outcomes within its bin, and
        through the logits' coefficients.
        """
        assert found is not None
        arm, model, pseudo, sample = self.arm, found.model, self.pseudo, self.pseudo.sample
        (values, place), shares = pseudo.distinct, sample.weights[arm.rows]
        lows, highs = quantiles[:-1, None], quantiles[1:, None]
        seen = np.flatnonzero(model.within)
        in_bins = np.array(
            [
                np.bincount(model.bins[seen], model.within[seen] * (values[seen].clip(*x) - x[0]))
                for x in np.hstack([lows, highs])
            ]
        )
        by_chance = -np.diff(in_bins, axis=1)  # (K, J) the model's mean is linear in the chances
        plane = sum_over_rows(
            lambda x: self._winsorized(arm.rows[x], quantiles) * shares[x] @ model.Z[x],
            len(shares),
            16,
        )
        plane = plane / shares.sum() - by_chance @ found.planes
        added = found.moved / model.masses * (sample.size / pseudo.weights[arm.rows].sum())
        centre = by_chance @ found.mean_score * model.scale

        def add(block: slice, whole: Array, each: Mapping[Arm, Evaluated], out: Array) -> None:
            rows = self._among(block)
            B = model.columns(self.target.X[rows])
            own = by_chance @ model.chances(B) + plane @ model.whitened(B).T
            out[:, rows - block.start] += (own - whole[:, None]) / self._size

            places, B, chances, residuals = each[arm]
            rows, Z = arm.rows[places], model.Z[places]
            own = self._winsorized(rows, quantiles) - by_chance @ chances - plane @ Z.T
            own *= Z @ found.direction
            bins, stands_for = model.bins[place[rows]], pseudo.weights[rows] / sample.weights[rows]
            spread = np.clip(sample.y[rows], lows, highs) - lows - in_bins[:, bins]
            own += spread * (added[bins] * stands_for)
            own += by_chance * (sample.size * model.scale) @ (residuals * (found.loadings @ B))
            out[:, rows - block.start] += own
            out -= centre[:, None]

        return Influence(by_chance @ found.mean_chances + plane @ found.mean_row, add)


def corrections(
    model: ArmModel, pieces: Sequence[ModelledArmShare], weights: Array
) -> list[Correction]:
    """For the pieces that one arm serves. The logits take a Newton step under these weights."""
    arm, (mean_rows, of_targets) = (
        model.arm,
        zip(*(x.sums(model, weights) for x in pieces), strict=True),
    )
    shares = weights[arm.rows] / weights.sum()
    gram = (model.Z.T * shares) @ model.Z
    if np.linalg.eigvalsh(gram)[0] <= LONG_ROUNDING * shares.sum():
        raise SolverError("the rows that are left cannot tell the terms apart")
    directions = np.linalg.solve(gram, np.transpose(mean_rows)).T

    def of_block(block: slice) -> Array:
        places, B, chances, residuals = model.evaluated(block)
        own, Z = shares[places], model.Z[places]
        each = [_chances_and_slopes(chances, B, a) for a in directions @ Z.T * own]
        return np.hstack([(chances * own) @ Z, (residuals * own) @ B.T, *each])

    sums, width = sum_over_rows(of_block, len(weights), 16), of_targets[0].shape[1]
    planes, score, of_fitted = np.hsplit(sums, np.cumsum([len(gram), width - 1]))
    planes, score, found = np.linalg.solve(gram, planes.T).T, score * weights.sum(), []
    for k, own in enumerate(np.hsplit(of_fitted, len(pieces))):
        gap = of_targets[k] - own
        loadings = np.einsum("jkl,jl->jk", model.fit.inverses, gap[:, 1:])
        change = gap[:, 0] + (loadings * (model.scale * score - model.fit.penalties)).sum(axis=1)
        moved, mean_score = np.diff(change, prepend=0, append=0), (loadings * score).sum(axis=1)
        parts = mean_rows[k], of_targets[k][:, 0], directions[k], moved, loadings, mean_score
        found.append(Correction(model, *parts, planes))
    return found


def _chances_and_slopes(chances: Array, B: Array, weights: Array) -> Array:
    """(J, 1 + w): their weighted sum at each cut, and its slopes in that logit's coefficients."""
    weighted = chances * weights
    return np.column_stack([weighted.sum(axis=1), (weighted * (1 - chances)) @ B.T])
