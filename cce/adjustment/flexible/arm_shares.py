"""The part of a target's distribution that one arm supplies, and each row's influence on it.

Under a scenario, a target's rows may fall into several arms. Those in one arm are that arm's
*share* of the target, an ``ArmShare``. The target's distribution is the sum of what its arm shares
supply. A plain ``shares`` array is something else: row weights, as parts of their total.

``population.py`` has the formula, and ``arm_model.py`` defines cuts, bins, chances, B and Z. In
shapes, n is the number of rows, K of fractions, J of cuts, and w of the arm model's columns.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cce.adjustment.flexible.arm_model import Arm, ArmModel, Evaluated
from cce.core.arrays import LONG_ROUNDING, Array, sum_over_rows
from cce.exceptions import SolverError
from cce.inference.quantities.curves import Target


class Correction(NamedTuple):
    """What an arm's model supplies to one arm share, under some weights of the rows.

    ``mean_row``, ``direction`` and ``planes`` are in the model's whitened coordinates.
    """

    model: ArmModel
    mean_row: Array  # (w,) the arm share's part of its target's mean row
    mean_chances: Array  # (J,) the arm share's part of its target's mean chances
    direction: Array  # (w,) a row's regression weight is Z @ direction, times its share of all rows
    moved: Array  # (J + 1,) the mass that the logits add to each bin
    loadings: Array  # (J, w) how the correction at each cut moves with that logit's score
    mean_score: Array  # (J,) the loadings times the sample's own score
    planes: Array  # (J, w) the least-squares coefficients of the arm's chances


class Influence(NamedTuple):
    """The influence of the rows on one arm share's part of a target's K components."""

    mean: Array  # (K,) that part, but for a constant
    # add(block, target_mean, evaluated, influences) adds a block's (K, rows) influences in place.
    # It takes the whole target's mean, and each arm's model as evaluated in that block.
    add: Callable[[slice, Array, Mapping[Arm, Evaluated], Array], None]


class ArmShare:
    """An arm's share of a target: the target's rows that a scenario puts in that arm.

    This base class serves a share that is just the arm's own rows, unchanged, and so needs no
    model.
    """

    def __init__(self, arm: Arm, target: Target, is_in: Array) -> None:
        self.arm, self.target, self.rows = arm, target, np.flatnonzero(is_in)
        self.pseudo, sample = arm.pseudo, arm.pseudo.sample
        among = slice(None) if target.among is None else target.among
        self._size = sample.weights[among].sum() / sample.size

    def regression_weights(self, weights: Array, correction: Correction | None) -> Array:
        """Return the (n,) weight of each row's outcome in this arm share's part of the target."""
        shares = np.zeros(len(weights))
        shares[self.rows] = self.target.shares(weights)[self.rows]
        return shares

    def masses(self, weights: Array, correction: Correction | None) -> Array:
        """Return the mass that this arm share puts at each of the sample's distinct outcomes."""
        return self.pseudo.masses(self.regression_weights(weights, correction))[1]

    def influence(self, quantiles: Array, correction: Correction | None) -> Influence:
        """Return the rows' influence on this arm share, given the target's K + 1 edge quantiles."""
        shares = self.target.shares(self.pseudo.sample.weights)[self.rows]
        mean = sum_over_rows(
            lambda chunk: self._winsorized(self.rows[chunk], quantiles) @ shares[chunk],
            len(shares),
            16,
        )

        def add(
            block: slice, target_mean: Array, _: Mapping[Arm, Evaluated], influences: Array
        ) -> None:
            rows = self._among(block)
            values = self._winsorized(rows, quantiles) - target_mean[:, None]
            influences[:, rows - block.start] += values / self._size

        return Influence(mean, add)

    def _winsorized(self, rows: Array, quantiles: Array) -> Array:
        """Return (K, rows): how far each outcome reaches into each fraction."""
        q = quantiles[:, None]
        return np.diff(q - self.pseudo.shortfall(rows, q), axis=0)

    def _among(self, block: slice) -> Array:
        """Return the indices of this arm share's rows that lie in a block of the sample."""
        return self.rows[slice(*np.searchsorted(self.rows, [block.start, block.stop]))]


class ModelledArmShare(ArmShare):
    """An arm's share of a target whose rows take their distribution from the arm's model."""

    def regression_weights(self, weights: Array, correction: Correction | None) -> Array:
        """Return the (n,) weight of each row's outcome in this arm's part of the target's mean.

        They are the weights that least squares on the arm's model implies at the target's mean row,
        given the rows' own ``weights``. Rows of other arms get zero.
        """
        assert correction is not None
        rows, a = self.arm.rows, np.zeros(len(weights))
        a[rows] = correction.model.Z @ correction.direction * (weights[rows] / weights.sum())
        return a

    def masses(self, weights: Array, correction: Correction | None) -> Array:
        """Return the mass at each distinct outcome: the weighted rows', plus the model's shift.

        The mass that the arm's model moves into a bin is spread over the outcomes in that bin.
        """
        assert correction is not None
        return (
            super().masses(weights, correction)
            + correction.moved[correction.model.bins] * correction.model.within
        )

    def sums(self, model: ArmModel, weights: Array) -> tuple[Array, Array]:
        """Return this arm share's parts of the target's mean row, and of its mean chances.

        The first is (w,). The second is (J, 1 + w), with slopes, as in ``_chances_and_slopes``.
        """
        X, shares = self.target.X, self.target.shares(weights)[self.rows]

        def mean_row(block: slice) -> Array:
            return shares[block] @ model.whitened(model.columns(X[self.rows[block]]))

        def of_block(block: slice) -> Array:
            B = model.columns(X[self.rows[block]])
            return _chances_and_slopes(model.chances(B), B, shares[block])

        return sum_over_rows(mean_row, len(shares), 16), sum_over_rows(of_block, len(shares), 32)

    def influence(self, quantiles: Array, correction: Correction | None) -> Influence:
        """Return the rows' influence on this arm share, given the target's K + 1 edge quantiles.

        A row acts as one of the target's rows. It also acts as one of the arm's, in three ways:
        through its residual, through the spread of the outcomes within its bin, and through the
        logits' coefficients.
        """
        assert correction is not None
        arm, model, pseudo, sample = self.arm, correction.model, self.pseudo, self.pseudo.sample
        values, place = pseudo.distinct
        shares = sample.weights[arm.rows]
        lows, highs = quantiles[:-1, None], quantiles[1:, None]
        seen = np.flatnonzero(model.within)
        in_bins = np.array(
            [
                np.bincount(
                    model.bins[seen], model.within[seen] * (values[seen].clip(low, high) - low)
                )
                for low, high in np.hstack([lows, highs])
            ]
        )
        # The model's mean is linear in the chances, with these (K, J) slopes.
        by_chance = -np.diff(in_bins, axis=1)
        plane = sum_over_rows(
            lambda chunk: (
                self._winsorized(arm.rows[chunk], quantiles) * shares[chunk] @ model.Z[chunk]
            ),
            len(shares),
            16,
        )
        plane = plane / shares.sum() - by_chance @ correction.planes
        added = correction.moved / model.masses * (sample.size / pseudo.weights[arm.rows].sum())
        centre = by_chance @ correction.mean_score * model.scale

        def add(
            block: slice, target_mean: Array, evaluated: Mapping[Arm, Evaluated], influences: Array
        ) -> None:
            rows = self._among(block)
            B = model.columns(self.target.X[rows])
            predicted = by_chance @ model.chances(B) + plane @ model.whitened(B).T
            influences[:, rows - block.start] += (predicted - target_mean[:, None]) / self._size

            places, B, chances, residuals = evaluated[arm]
            rows, Z = arm.rows[places], model.Z[places]
            as_arm_row = self._winsorized(rows, quantiles) - by_chance @ chances - plane @ Z.T
            as_arm_row *= Z @ correction.direction
            bins, stands_for = model.bins[place[rows]], pseudo.weights[rows] / sample.weights[rows]
            spread = np.clip(sample.y[rows], lows, highs) - lows - in_bins[:, bins]
            as_arm_row += spread * (added[bins] * stands_for)
            as_arm_row += (
                by_chance * (sample.size * model.scale) @ (residuals * (correction.loadings @ B))
            )
            influences[:, rows - block.start] += as_arm_row
            influences -= centre[:, None]

        return Influence(by_chance @ correction.mean_chances + plane @ correction.mean_row, add)


def corrections(
    model: ArmModel, arm_shares: Sequence[ModelledArmShare], weights: Array
) -> list[Correction]:
    """Return the correction for each of the arm shares that one model serves.

    The logits are not refitted. They take one Newton step under these weights.
    """
    arm = model.arm
    mean_rows, of_targets = zip(
        *(arm_share.sums(model, weights) for arm_share in arm_shares), strict=True
    )
    shares = weights[arm.rows] / weights.sum()
    gram = (model.Z.T * shares) @ model.Z
    if np.linalg.eigvalsh(gram)[0] <= LONG_ROUNDING * shares.sum():
        raise SolverError("the rows that are left cannot tell the terms apart")
    directions = np.linalg.solve(gram, np.transpose(mean_rows)).T

    def of_block(block: slice) -> Array:
        places, B, chances, residuals = model.evaluated(block)
        block_shares, Z = shares[places], model.Z[places]
        weighted_chances = [
            _chances_and_slopes(chances, B, a) for a in directions @ Z.T * block_shares
        ]
        return np.hstack(
            [(chances * block_shares) @ Z, (residuals * block_shares) @ B.T, *weighted_chances]
        )

    sums, width = sum_over_rows(of_block, len(weights), 16), of_targets[0].shape[1]
    planes, score, of_fitted = np.hsplit(sums, np.cumsum([len(gram), width - 1]))
    planes = np.linalg.solve(gram, planes.T).T
    score = score * weights.sum()
    by_arm_share = []
    for k, of_arm in enumerate(np.hsplit(of_fitted, len(arm_shares))):
        gap = of_targets[k] - of_arm
        loadings = np.einsum("jkl,jl->jk", model.fit.inverses, gap[:, 1:])
        change = gap[:, 0] + (loadings * (model.scale * score - model.fit.penalties)).sum(axis=1)
        moved = np.diff(change, prepend=0, append=0)
        mean_score = (loadings * score).sum(axis=1)
        parts = mean_rows[k], of_targets[k][:, 0], directions[k], moved, loadings, mean_score
        by_arm_share.append(Correction(model, *parts, planes))
    return by_arm_share


def _chances_and_slopes(chances: Array, B: Array, weights: Array) -> Array:
    """Return the weighted sum of the chances at each cut, beside its slopes.

    The result is (J, 1 + w). The slopes are in the coefficients of that cut's logit.
    """
    weighted = chances * weights
    return np.column_stack([weighted.sum(axis=1), (weighted * (1 - chances)) @ B.T])
