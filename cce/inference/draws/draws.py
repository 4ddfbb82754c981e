"""The draws that standard errors and percentile limits come from, and the interface of a source.

A *draw* is one more set of estimates: from a bootstrap refit, from a survey's replicate weights, or
from normal noise. It holds *components*, which are the integrals of m or r curves over K fractions.
There are q terms.

A draw *fails* if its fit raises an error. It *stops short* of a fraction if its process ends too
soon, as it can under censoring.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from cce.core.arrays import Array
from cce.core.note import Note, NoteKind
from cce.core.options import NORMAL_DRAWS_EACH
from cce.core.phrases import Figure
from cce.exceptions import FailedDrawsWarning, SolverError
from cce.quantiles.integrals import Components, Curves
from cce.runtime.work import current_job, thread_map
from cce.samples.reweighting import ReplicateVariance
from cce.samples.sample import Sample
from cce.samples.sampling import SamplingDesign

# A fraction has a standard error only if this share of the draws reach it. Those that stop short
# are the extreme ones, so a standard error from the rest would be too small.
_LEAST_SHARE = 0.95
# ``COARSE_LEVELS`` has extra levels at these distances from 0 and from 1.
_TAILS = np.array([0.0001, 0.0005, 0.002, 0.005])
# A summary over the rows takes a process as steps between these levels. They are few, because each
# step costs a pass over the rows.
COARSE_LEVELS = np.unique(
    [*np.arange(0, 101, 5) / 100, 0.01, 0.02, 0.98, 0.99, *_TAILS, *1 - _TAILS]
)

_FAILED = NoteKind(
    "{failed} of {total} {noun} failed and are left out. The first failed with {error}",
    FailedDrawsWarning,
)
_STOPPED_SHORT = NoteKind(
    "Of {total} {noun}, some stopped short of a fraction and are left out of it: {counts}. No "
    "standard error is given where over {most:.0%} did.",
    FailedDrawsWarning,
)


class OfRows(Protocol):
    """A set of r curves that depend on the rows' weights as well as on the process."""

    @property
    def parts(self) -> Components:
        """The (K, r) components of the curves in the sample itself."""

    @property
    def covariance(self) -> Array:
        """The (K r, K r) covariance of ``parts``, if the model's formula allows for the weights."""

    @property
    def rounding_of_parts(self) -> Array:
        """The (K r,) sizes of the rounding errors in ``parts``.

        The parts are the integrals of r curves over each of K fractions.
        """

    def drawn(self, refit: Any, weights: Array) -> Components:
        """Return the curves' components in one draw, which has these weights.

        ``refit`` is what the model's source of draws has fitted under the weights. For a backend it
        is a process in steps, between ``COARSE_LEVELS`` and the grid's edges. For the projection it
        is the (K + 1, q) coefficients.
        """


@dataclass(frozen=True, eq=False)
class Draws:
    """The components of m curves in each draw that did not fail; NaN where one stopped short."""

    parts: Components  # (draws, K, m)
    scatter: ReplicateVariance  # how the draws' spread becomes a variance
    failures: tuple[str, ...] = ()  # the reason for each draw that failed
    has_percentiles: bool = True  # whether they give percentile limits: see ``SamplingDesign``
    are_given: bool = False  # whether a survey supplied them, so that there can be no more
    is_normal: bool = False  # whether they come from the sandwich, and so are no better than it

    def __len__(self) -> int:
        return len(self.parts.net)

    @property
    def noun(self) -> str:
        """The name that notes give these draws, such as "bootstrap draws"."""
        return _noun(self.are_given, self.is_normal)

    @property
    def draws_per_request(self) -> int:
        """The number of draws for each one that ``draws=`` asks for; 0 if a survey gave them."""
        return 0 if self.are_given else NORMAL_DRAWS_EACH if self.is_normal else 1

    def variance(self, values: Array, estimate: Array) -> Array:
        """Return the variance of a statistic whose draws run along the first axis of ``values``.

        Draws that are NaN are left out. The variance is NaN where too few draws remain.
        """
        count = (~np.isnan(values)).sum(axis=0)
        squares = np.square(self.scatter.deviations(values, estimate)).sum(axis=0)
        enough = (count >= _LEAST_SHARE * len(values)) & (count >= 2)
        return squares * (len(values) - 1) / np.where(enough, count - 1, np.nan)

    def failure_notes(self) -> list[Note]:
        """Return a note that counts the draws which failed, if any did."""
        if not self.failures:
            return []
        failed, error = len(self.failures), self.failures[0]
        return [_FAILED.note(failed=failed, total=failed + len(self), noun=self.noun, error=error)]

    def shortfall_notes(self, fractions: list[str], is_estimable: Array) -> list[Note]:
        """Return a note on any draws that stopped short of a fraction which the sample reaches."""
        short = np.where(is_estimable, np.isnan(self.parts.net).any(axis=-1).sum(axis=0), 0)
        if not short.any():
            return []
        listed = ", ".join(f"{short[k]} for {fractions[k]}" for k in np.flatnonzero(short))
        too_many = len(self) - short.max() < _LEAST_SHARE * len(self)
        note = _STOPPED_SHORT.note(
            warns=too_many,
            total=len(self),
            noun=self.noun,
            counts=Figure(listed),
            most=1 - _LEAST_SHARE,
        )
        return [note]


def _noun(are_given: bool, are_normal: bool = False) -> str:
    """Return what notes call the draws: replicate weights, normal draws or bootstrap draws."""
    return "replicate weights" if are_given else "normal draws" if are_normal else "bootstrap draws"


def gathered(results: Sequence[Components | str], sampling: SamplingDesign) -> Draws:
    """Stack the components of reweighted fits into ``Draws``.

    Each result is a draw's components, or the reason why it failed. It is an error if fewer than
    two draws succeeded.
    """
    failures = tuple(result for result in results if isinstance(result, str))
    parts = [result for result in results if not isinstance(result, str)]
    if len(parts) < 2:
        raise SolverError(
            f"{len(failures)} of {len(results)} {_noun(not sampling.has_sandwich)} failed, which "
            f"leaves no standard errors. The first failed with {failures[0]}"
        )
    stacked = Components(*map(np.array, zip(*parts, strict=True)))
    scatter = sampling.scatter(np.array([not isinstance(result, str) for result in results]))
    return Draws(stacked, scatter, failures, sampling.has_percentiles, not sampling.has_sandwich)


def under_each_weighting(
    sample: Sample,
    count: int,
    seed: int,
    components_of_draw: Callable[[int, Array], Components | str],
) -> Draws:
    """Return the draws that a function gives under each of the bootstrap's sets of weights.

    ``components_of_draw(number, weights)`` returns one draw's components, or the reason why it
    failed. The calls run on the current job's threads.
    """
    reweighting = sample.reweighting()
    seeds = np.random.SeedSequence(seed).spawn(count)

    def attempt(number: int) -> Components | str:
        current_job().advance(1 / count)
        try:
            return components_of_draw(
                number, reweighting.draw(number, np.random.default_rng(seeds[number]))
            )
        except SolverError as error:
            return f"SolverError: {error}"

    return gathered(thread_map(attempt, range(count)), sample.sampling)


class DrawSource(Protocol):
    """The maker of one model's draws."""

    description: str  # for the lines above a table, as in an ``Analytic``
    label: str  # the same in a word or two, for a table's cell

    def of_curves(self, edges: Array, curves: Curves) -> Draws:
        """Return draws of curves that depend on the process alone."""

    def of_rows(self, edges: Array, curves: OfRows) -> Draws:
        """Return draws of curves that depend on the rows' weights as well as on the process."""
