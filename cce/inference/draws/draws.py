"""What a source of draws gives."""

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

# Draws that miss a fraction are the extreme ones, so an SE from the rest would be too small.
_LEAST_SHARE = 0.95
# A summary over the rows takes a process in few cells, since each costs a pass.
_TAILS = np.array([0.0001, 0.0005, 0.002, 0.005])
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
    """Curves that depend on the rows' weights as well as on the process."""

    @property
    def parts(self) -> Components:
        """(K, r) in the sample."""

    @property
    def covariance(self) -> Array:
        """(K r, K r), if the model's own formula allows for the weights."""

    @property
    def rounding_of_parts(self) -> Array:
        """(K r,) the size of their rounding errors."""

    def drawn(self, refit: Any, weights: Array) -> Components:
        """From what the model's own source of draws has fitted under these weights.

        That is a process in steps, between ``COARSE_LEVELS`` and the grid's edges; or the
        projection's (K + 1, q) coefficients.
        """


@dataclass(frozen=True, eq=False)
class Draws:
    """The components of m curves in each draw that did not fail; NaN where one stopped short."""

    parts: Components  # (draws, K, m)
    scatter: ReplicateVariance
    failures: tuple[str, ...] = ()
    has_percentiles: bool = True  # see ``SamplingDesign``
    are_given: bool = False  # by a survey, so that there can be no more of them
    is_normal: bool = False  # from the sandwich, and so no better known than it is

    def __len__(self) -> int:
        return len(self.parts.net)

    @property
    def noun(self) -> str:
        """What they are called."""
        return _noun(self.are_given, self.is_normal)

    @property
    def for_each(self) -> int:
        """How many there are for each of ``draws=``; 0 if a survey gave them."""
        return 0 if self.are_given else NORMAL_DRAWS_EACH if self.is_normal else 1

    def variance(self, values: Array, estimate: Array) -> Array:
        """The variance of a statistic whose draws run along the first axis."""
        count = (~np.isnan(values)).sum(axis=0)
        squares = np.square(self.scatter.deviations(values, estimate)).sum(axis=0)
        enough = (count >= _LEAST_SHARE * len(values)) & (count >= 2)
        return squares * (len(values) - 1) / np.where(enough, count - 1, np.nan)

    def failure_notes(self) -> list[Note]:
        """Of the draws that failed."""
        if not self.failures:
            return []
        failed, error = len(self.failures), self.failures[0]
        return [_FAILED.note(failed=failed, total=failed + len(self), noun=self.noun, error=error)]

    def shortfall_notes(self, fractions: list[str], is_estimable: Array) -> list[Note]:
        """Of the draws that stopped short of a fraction which the sample itself reaches."""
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
    return "replicate weights" if are_given else "normal draws" if are_normal else "bootstrap draws"


def gathered(results: Sequence[Components | str], sampling: SamplingDesign) -> Draws:
    """From each reweighted draw's components, or the reason why it failed."""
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
    sample: Sample, count: int, seed: int, one: Callable[[int, Array], Components | str]
) -> Draws:
    """``one(number, weights)`` for each of the bootstrap's draws, on the job's threads."""
    reweighting, seeds = sample.reweighting(), np.random.SeedSequence(seed).spawn(count)

    def attempt(number: int) -> Components | str:
        current_job().advance(1 / count)
        try:
            return one(number, reweighting.draw(number, np.random.default_rng(seeds[number])))
        except SolverError as error:
            return f"SolverError: {error}"

    return gathered(thread_map(attempt, range(count)), sample.sampling)


class DrawSource(Protocol):
    """Makes the draws of one model. Its two kinds of words are those of a ``Analytic``."""

    description: str
    label: str

    def of_curves(self, edges: Array, curves: Curves) -> Draws:
        """For curves that the process alone gives."""

    def of_rows(self, edges: Array, curves: OfRows) -> Draws:
        """For curves that also depend on the rows' weights."""
