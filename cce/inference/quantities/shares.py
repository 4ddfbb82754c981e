"""Contributions: each fraction's percent of a curve. docs/methods.md has the reasons.

Let B_k be a curve's *component*: its integral over fraction k of K. A fraction's *size* is B_k for
signed shares, |B_k| for net ones, and the integral of the curve's absolute value for absolute ones.
The *whole* is the sum that is shared out. A *swing* is what a curve's change of sign inside a
fraction adds to that fraction's size, beyond |B_k|.

There are r curves, which are combined into the m columns of a table.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from cce.core.arrays import Array
from cce.core.note import Note, NoteKind
from cce.inference.quantities.curves import ModelCurves
from cce.inference.quantities.quantity import OfCurves
from cce.inference.sandwich.covariance import WinsorizedScores
from cce.quantiles.integrals import Components, contribution_shares
from cce.runtime.lazy import lazy

# A part of a curve is real, and not noise, beyond this many standard errors.
_CLEAR = 3.0
# Up to this t for the whole effect, an upper limit allows for all the noise in the other fractions.
_BORDERLINE = 2.5
# For a variance, a draw's whole is taken as at least this share of the estimate's whole.
_STEADY_WHOLE = 0.25
# For percentile limits, a draw's whole is taken as at least this share of the estimate's whole.
_LEAST_WHOLE = 0.01

_INCOMPLETE = NoteKind("Contributions need every fraction of the grid.", advice="Use regrid.")
_ZERO_WHOLE = NoteKind("A curve whose whole is zero has no contributions.")


class Shares(OfCurves):
    """The (K, m) contributions in percent, with plain percentile limits.

    ``kind`` is "absolute", "net" or "signed", as in ``contribution_shares``.
    """

    label = "Contribution (%)"
    rounding = 1e-9

    def __init__(self, curves: ModelCurves, kind: str, combination: Any = None) -> None:
        super().__init__(curves, combination)
        self.kind = kind
        if kind != "signed":
            self.bounds = (-100.0 if (self.combination < 0).sum() else 0.0, 100.0)

    def value(self, parts: Components) -> Array:
        """Return each fraction's percent of its curve's total, or NaN where that total is zero."""
        return np.where(self._is_zero, np.nan, contribution_shares(parts, self.kind))

    def df(self, of_means: Array) -> Array:
        """Return the smaller of each fraction's df and the Average's: a share rests on both."""
        return np.minimum(of_means[:-1], of_means[-1])

    def notes(self) -> list[Note]:
        """Return a note if a fraction is not estimable, or else the curves' own notes.

        Those follow one more if a curve's total is zero, so that it has no shares.
        """
        if np.isnan(self.curves.parts.net).any():
            return [_INCOMPLETE.note()]
        if self._is_zero.any():
            return [_ZERO_WHOLE.note(), *super().notes()]
        return super().notes()

    def signal(self, parts: Components) -> Array:
        """Return the (..., K, r) parts that are shared out, in a form that noise cannot inflate."""
        return parts.net

    @lazy
    def _is_zero(self) -> Array:
        """The (r,) flags for curves whose sizes add up to zero, but for rounding."""
        noise = self.curves.rounding(sparse.eye_array(len(self.curves.rows)))[-1]
        return np.abs(self.curves.parts.sizes(self.kind).sum(axis=0)) <= noise / 10


class _Whole(OfCurves):
    """The (1, m) whole of some shares, which is the sum of their ``signal`` over the fractions."""

    def __init__(self, shares: Shares) -> None:
        super().__init__(shares.curves, shares.combination)
        self._shares = shares

    def value(self, parts: Components) -> Array:
        """Return the total that the shares divide: the sum of the fractions' sizes, as one row."""
        return self._shares.signal(parts).sum(axis=-2, keepdims=True)

    @lazy
    def rounding(self) -> Array:
        """The (1, m) size of the floating-point error in the total, taken as the Average's."""
        return self.curves.rounding(self.combination)[-1:]

    def df(self, of_means: Array) -> Array:
        """Return the Average's degrees of freedom, which are the last row of ``of_means``."""
        return of_means[-1:]


class SignedShares(Shares):
    """The signed shares 100 B_k / sum(B), whose percentile limits are Fieller's."""

    def whole(self) -> _Whole:
        """Return the total that is shared out, as a quantity that can be tested against zero."""
        return _Whole(self)

    def value(self, parts: Components) -> Array:
        """Return the shares 100 B_k / sum(B), with a draw's total kept from nearing zero."""
        return self._ratios(parts, _STEADY_WHOLE)

    def for_limits(self, parts: Components) -> list[Array]:
        """Return the draws' shares for percentile limits, with totals only just kept from zero."""
        return [self._ratios(parts, _LEAST_WHOLE)]

    def _ratios(self, parts: Components, least: float) -> Array:
        """Return the shares, with a draw's whole kept to at least ``least`` of the estimate's.

        A draw whose whole has changed sign lies far out. Without this floor its shares would change
        sign too, and come back from there.
        """
        whole = np.where(self._is_zero, np.nan, self.curves.parts.net.sum(axis=0))
        return 100 * parts.net / whole / np.maximum(parts.net.sum(-2, keepdims=True) / whole, least)


class UnsignedShares(Shares):
    """Absolute or net shares, whose limits allow for the noise that adds to an absolute value."""

    def whole(self) -> _Whole | None:
        """Return the total that is shared out, as a quantity that can be tested against zero."""
        return _Whole(self)

    def signal(self, parts: Components) -> Array:
        """Return each component times its presumed sign, plus any clear swing in its fraction."""
        sign, has_swing = self._signs_and_swings
        return sign * parts.net + has_swing * self._swings(parts)

    def for_limits(self, parts: Components) -> list[Array]:
        """Return the draws for the lower limits, and those for the upper limits.

        Noise in a fraction's own size raises its share, so for the lower limit a draw's size may
        count as below zero. Noise in the other fractions lowers its share, so for the upper limit
        that noise is taken out of the total.
        """
        sizes, signal = parts.sizes(self.kind), self.signal(parts)
        total = np.where(self._is_zero, np.nan, sizes.sum(axis=-2, keepdims=True))
        total[total == 0] = np.nan
        reversed_part = np.maximum(-parts.net * np.sign(self.curves.parts.net), 0)
        lowest = np.minimum(sizes - 2 * reversed_part, signal)
        whole = self.signal(self.curves.parts).sum(axis=0)
        variance = self.curves.draws.variance(signal.sum(axis=-2), whole)
        part_taken_out = np.minimum(
            _BORDERLINE**2 * variance / np.where(whole > 0, whole, np.nan) ** 2, 1
        )
        noise_in_others = (sizes - signal).sum(axis=-2, keepdims=True) - (sizes - signal)
        least_total = np.maximum(
            total - np.nan_to_num(part_taken_out) * noise_in_others, _LEAST_WHOLE * whole
        )
        return [100 * lowest / total, 100 * sizes / np.where(least_total > 0, least_total, np.nan)]

    def _swings(self, parts: Components) -> Array:
        """Return how far each fraction's size exceeds the absolute value of its component."""
        return parts.sizes(self.kind) - np.abs(parts.net)

    @lazy
    def _signs_and_swings(self) -> tuple[Array, Array]:
        """The (K, r) presumed signs of the components, and (K, r) flags for clear swings.

        A component has the sign of the components' sum, unless it clearly has the other.
        """
        parts, draws = self.curves.parts, self.curves.draws
        is_clear = np.abs(parts.net) > _CLEAR * np.sqrt(draws.variance(draws.parts.net, parts.net))
        sign = np.sign(np.where(is_clear, parts.net, parts.net.sum(axis=0)))
        swings = self._swings(parts)
        squares = np.square(np.nan_to_num(self._swings(draws.parts) - swings))
        has_swing = swings > _CLEAR * np.sqrt(draws.scatter.inflation * squares.mean(axis=0))
        return np.where(sign == 0, 1.0, sign), has_swing


class OneSampleShares(UnsignedShares):
    """Absolute shares of a sample with no covariates, which have the delta method's sandwich."""

    has_sandwich = True

    def whole(self) -> None:
        """Return None, since the outcomes' mean size is never mere noise and needs no test."""

    def variances(self) -> Array:
        """Return the (K, 1) delta-method variances of the shares, under the sampling design."""
        return np.vstack(
            [self.analysis.sample.sampling.cross_product(scores) for scores in self._scores()]
        )

    def joint(self, columns: list[int]) -> Array:
        """Return the (K, K) delta-method covariance of the shares, under the sampling design."""
        return self.analysis.sample.sampling.cross_product(np.hstack(list(self._scores())))

    def _scores(self) -> Iterator[Array]:
        """Yield the PSUs' scores for each fraction's share, by the delta method."""
        scores = WinsorizedScores(
            self.analysis.model.process, self.analysis.fitted, is_absolute=True
        )
        total, of_total = self.curves.parts.absolute.sum(), sum(scores)
        for of_fraction, share in zip(scores, self.estimate, strict=True):
            yield (100 * of_fraction - share * of_total) / total
