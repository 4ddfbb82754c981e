"""Percentile limits from bootstrap draws, and the p-values that agree with them.

A limit follows the draws on its own side of the estimate, so it allows for skew and for the kinks
that ties make. Its distance from the estimate, its *arm*, is then stretched by the ratio of
Student's quantile to the normal's, which allows for few rows. (This arm is not a treatment arm.)

There are B draws of r curves, and the m columns of a table are contrasts of those curves.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from cce.core.arrays import LONG_ROUNDING, TINY, Array, blocks
from cce.core.note import Note, NoteKind
from cce.exceptions import FewDrawsWarning, warn
from cce.inference.intervals.estimates import Estimates

# This many bisections find a p-value to about twelve digits.
_BISECTIONS = 48

_EXTRAPOLATED_LIMITS = NoteKind(
    "These limits lie beyond the most extreme of {count:,} {noun}, and are extrapolated.",
    advice="{cure}",
)
_EXTRAPOLATED_P_VALUES = NoteKind.defining(
    "The p-values come from the percentile limits; with {count:,} draws, those below {least:.2g} "
    "are extrapolated.",
    "P-values below {least:.2g} are extrapolated from the draws.",
)


def one_sided_variance(shifts: Array) -> Array:
    """Return the variance that draws would have if they spread both ways as they do above zero.

    ``shifts`` holds the draws less the estimate, with the draws along the first axis.
    """
    return 2 * np.square(np.maximum(shifts, 0)).mean(axis=0)


def combined(values: Array, contrasts: Any) -> Array:
    """Return ``values @ contrasts.T`` along the last axis, where the contrasts may be sparse."""
    flat = contrasts @ values.reshape(-1, values.shape[-1]).T
    return flat.T.reshape(*values.shape[:-1], -1)


@dataclass(frozen=True, eq=False)
class PercentileEstimates(Estimates):
    """A (rows, m) table of estimates with percentile limits, from ``draws @ contrasts.T``.

    Attributes
    ----------
    draws : one or two (B, rows, r) arrays, with NaN where a draw stopped short of a fraction. If
        there are two, the first gives the lower limits and the second the upper.
    contrasts : (m, r), dense or sparse.
    inflation : the factor by which the draws' variance is too small.
    noun : what the draws are called in notes.
    draws_per_request : how many draws are made for each one that ``draws=`` asks for. It is 0 if
        they are a survey's replicate weights.
    """

    draws: Sequence[Array]
    contrasts: Any
    inflation: float
    noun: str = "bootstrap draws"
    draws_per_request: int = 1

    @property
    def p_value(self) -> Array:
        """The least alpha at which the 1 - alpha interval leaves out zero."""
        p_values = np.empty(self.se.shape)
        for block, (lower, upper) in self._arms():
            estimate = self.estimate[:, block]
            facing_zero = replace(lower, gaps=np.where(estimate > 0, lower.gaps, upper.gaps))
            p_values[:, block] = 2 * facing_zero.tail_beyond(np.abs(estimate))
        return p_values

    def limits(self, probability: float | Array) -> tuple[Array, Array]:
        """Return the percentile limits, and warn if they lie beyond the most extreme draw."""
        for caveat in self.limit_caveats(float(np.max(probability))):
            warn(str(caveat), FewDrawsWarning)
        t = stdtrit(self.df, probability)
        low, high = np.empty((2, *self.se.shape))
        for block, (lower, upper) in self._arms():
            low[:, block] = self.estimate[:, block] - lower.length(t[:, block])
            high[:, block] = self.estimate[:, block] + upper.length(t[:, block])
        return self._bounded(low, high)

    def columns(self, kept: Sequence[int]) -> "PercentileEstimates":
        """Return the estimates of the ``kept`` columns only, in that order."""
        return replace(super().columns(kept), contrasts=self.contrasts[list(kept)])

    def last_row(self) -> "PercentileEstimates":
        """Return the estimates and draws of the last row only, which is usually the Average."""
        return replace(super().last_row(), draws=[version[:, -1:] for version in self.draws])

    def limit_caveats(self, probability: float) -> list[Note]:
        """Return a note, with the number of draws needed, if these limits are extrapolated."""
        needed = math.ceil(1 / (1 - probability) - LONG_ROUNDING) - 1
        if needed <= len(self.draws[0]):
            return []
        if self.draws_per_request > 1:
            needed = math.ceil((needed + 1) / self.draws_per_request)
        cure = f"Use draws={needed} or more."
        if not self.draws_per_request:  # The user cannot ask for more replicate weights.
            cure = f"They need {needed} replicate weights: use a lower level."
        return [_EXTRAPOLATED_LIMITS.note(count=len(self.draws[0]), noun=self.noun, cure=cure)]

    def p_value_caveats(self) -> list[Note]:
        """Return a note of the size below which p-values are extrapolated."""
        count = len(self.draws[0])
        return [_EXTRAPOLATED_P_VALUES.note(count=count, least=2 / (count + 1))]

    def shifts(self, block: slice = slice(None), version: int = 0) -> Array:
        """Return the (B, rows, columns) draws less the estimate, scaled up for ``inflation``.

        ``block`` picks the columns, and ``version`` picks one of the arrays in ``draws``.
        """
        values = combined(self.draws[version], self.contrasts[block])
        return (values - self.estimate[:, block]) * self.inflation**0.5

    def _arms(self) -> Iterator[tuple[slice, tuple["_Arm", "_Arm"]]]:
        """Yield each block of columns, with how far its draws lie below and above the estimates."""
        se = self._usable_se
        for block in blocks(0, se.shape[1], self.draws[0][..., 0].size):
            shifts = [self.shifts(block, version) for version in range(len(self.draws))]
            reached = np.maximum((~np.isnan(shifts[0])).sum(axis=0), 1)
            lower, upper = (
                _Arm(-np.sort(inward, axis=0), reached, se[:, block], self.df[:, block])
                for inward in (shifts[0], -shifts[-1])
            )
            yield block, (lower, upper)


@dataclass(frozen=True, eq=False)
class _Arm:
    """The distance from each estimate to its limit on one side, as a function of Student's t."""

    gaps: Array  # (B, ...) how far each draw lies on this side, the farthest first and NaN last
    count: Array  # the number of draws that are not NaN
    se: Array
    df: Array

    def length(self, t: Array) -> Array:
        """Return the arm's length at t. Past the farthest draw, it grows linearly in t."""
        last, at_last, slope = self._farthest()
        return np.where(t > last, at_last + slope * (t - last), self._within_draws(t))

    def tail_beyond(self, distance: Array) -> Array:
        """Return the tail probability at which the arm's length equals ``distance``."""
        last, at_last, slope = self._farthest()
        low, high = np.zeros(last.shape), last
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_short = self._within_draws(middle) < distance
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        t = np.where(distance > at_last, last + (distance - at_last) / slope, low)
        return stdtr(self.df, -t)

    def _farthest(self) -> tuple[Array, Array, Array]:
        """Return the t of the farthest draw, the arm's length there, and its slope beyond."""
        last = stdtrit(self.df, np.maximum(self.count / (self.count + 1), 0.6))
        at_last = self._within_draws(last)
        return last, at_last, np.maximum(at_last / last, self.se)

    def _within_draws(self, t: Array) -> Array:
        """Return the arm's length at a t that lies within the reach of the draws.

        Let p be the tail probability of t, and z the normal quantile with the same tail. The length
        is the gap of the (B + 1)p-th farthest draw, interpolated, times t / z.
        """
        tail = np.nan_to_num(stdtr(self.df, -t), nan=0.25)
        position = np.clip((self.count + 1) * tail - 1, 0, self.count - 1)
        before = position.astype(int)
        first, second = (
            np.take_along_axis(self.gaps, index[None], axis=0)[0]
            for index in (before, np.minimum(before + 1, self.count - 1))
        )
        gap = np.maximum(first + (position - before) * (second - first), 0.0)
        return gap * t / np.maximum(-ndtri(tail), TINY)
