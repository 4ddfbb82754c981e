"""What is asked of an analytic covariance, and those that are sums of squared scores."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from scipy.linalg import block_diag, null_space

from cce.core.arrays import LONG_ROUNDING, Array, is_positive_definite
from cce.core.coordinates import Coordinates
from cce.core.note import Note, NoteKind
from cce.inference.fitted_grid import FittedGrid
from cce.inference.intervals.degrees import sandwich_df
from cce.quantiles.process import LEVEL_TOLERANCE, QuantileProcess
from cce.samples.sampling import Estimated

# A variance below this share of its matrix's trace is lost in rounding.
_LOST = 1e-14
CLIPPED = NoteKind(
    "The two-way covariance was not positive definite, so its eigenvalues were clipped. Standard "
    "errors can differ from other programs'.",
    brief="The two-way covariance was not positive definite, and was clipped.",
).note()


class Covariance(ABC):
    """The covariance of the components B_k, seen through (m, q) contrasts of the terms."""

    notes: Sequence[Note] = ()  # of any draws that failed, or of clipping

    def __init__(self, fitted: FittedGrid) -> None:
        self.fitted = fitted

    @abstractmethod
    def variances(self, contrasts: Array) -> Array:
        """(K + 1, m): for each fraction, then for their sum."""

    @abstractmethod
    def joint(self, contrasts: Array) -> Array:
        """(K m, K m), by fraction and then by contrast."""

    def df(self, contrasts: Array) -> Array:
        """(K + 1, m): the degrees of freedom of ``variances``."""
        return sandwich_df(self.fitted, contrasts)


@dataclass(frozen=True)
class Analytic:
    """A closed-form covariance of the components, on any grid."""

    description: str  # for the lines above a table,
    label: str  # and the same in a word or two, for a cell
    covariance: Callable[[FittedGrid], Covariance]
    holds_on_ties: bool = False
    influences: Callable[[Array], Any] | None = None  # ``Influences`` on any cells, if it has them


class SeenThroughContrasts(Protocol):
    """As a ``Covariance`` is."""

    def variances(self, contrasts: Array) -> Array: ...

    def joint(self, contrasts: Array) -> Array: ...


def variances_along(source: SeenThroughContrasts, contrasts: Array) -> Array:
    """(K + 1, m) for (m, q) contrasts; or for (K + 1, m, q), if each fraction has its own."""
    if contrasts.ndim == 2:
        return source.variances(contrasts)
    return np.array([source.variances(each)[k] for k, each in enumerate(contrasts)])


def joint_along(source: SeenThroughContrasts, contrasts: Array, coordinates: Coordinates) -> Array:
    """(K m, K m) for the same."""
    if contrasts.ndim == 2:
        return source.joint(contrasts)
    rows = block_diag(*map(coordinates.rows, contrasts[:-1]))
    return rows @ source.joint(coordinates.to_working.T) @ rows.T


def quadratic_forms(matrices: Array, contrasts: Array, coordinates: Coordinates) -> Array:
    """c'Vc for each matrix in working coordinates and each contrast; zero if lost in rounding."""
    rows = coordinates.rows(contrasts)
    square = np.einsum("ij,ij->i", rows, rows)
    result = np.array([np.einsum("ij,ij->i", rows @ matrix, rows) for matrix in matrices])
    noise = _LOST * np.outer(np.trace(matrices, axis1=1, axis2=2), square)
    return np.where(result > noise, result, 0.0)


class Blocks:
    """The (q, q) covariance of each fraction, and of the whole grid, in working coordinates.

    Where the slopes' own covariance is positive definite, their variances are not clipped.
    """

    def __init__(self, each: Iterable[Estimated], coordinates: Coordinates) -> None:
        each, self._coordinates = list(each), coordinates
        slopes = null_space((coordinates.constant @ coordinates.to_working)[None])
        self._clipped = np.array([x.matrix for x in each])
        self._kept, self.notes = self._clipped.copy(), list[Note]()
        for k, own in ((k, x.unclipped) for k, x in enumerate(each) if x.unclipped is not None):
            is_valid = is_positive_definite(slopes.T @ own @ slopes)
            self._kept[k] = own if is_valid else self._kept[k]
            if (
                not is_valid
                or np.diag(coordinates.to_original.T @ own @ coordinates.to_original).min() < 0
            ):
                self.notes = [CLIPPED]

    def variances(self, contrasts: Array) -> Array:
        """See ``Covariance``."""
        found = quadratic_forms(self._kept, contrasts, self._coordinates)
        if found.all():
            return found
        return np.where(found, found, quadratic_forms(self._clipped, contrasts, self._coordinates))


class Scores(Protocol):
    """Scores are computed afresh on each pass, because all of them at once may not fit."""

    @property
    def coordinates(self) -> Coordinates:
        """The working coordinates."""

    def __iter__(self) -> Iterator[Array]:
        """For each fraction, (PSUs, q) scores in working coordinates."""


class Sandwich(Covariance):
    """Cov(B_k, B_l) is the cross-product of the scores of fractions k and l."""

    def __init__(self, fitted: FittedGrid, scores: Scores) -> None:
        super().__init__(fitted)
        self._scores, self._blocks = scores, Blocks(self._of_each(scores), scores.coordinates)
        self.notes = self._blocks.notes

    def _of_each(self, scores: Scores) -> Iterator[Estimated]:
        """Fraction, and then their sum."""
        total = np.zeros(1)
        for part in scores:
            yield self._estimated(part)
            total = total + part
        yield self._estimated(total)

    def variances(self, contrasts: Array) -> Array:
        return self._blocks.variances(contrasts)

    def joint(self, contrasts: Array) -> Array:
        rows = self._scores.coordinates.rows(contrasts)
        return self._estimated(np.hstack([part @ rows.T for part in self._scores])).matrix

    def _estimated(self, scores: Array) -> Estimated:
        return self.fitted.sample.sampling.estimated(scores)


@dataclass(frozen=True, eq=False)
class WinsorizedScores:
    """See ``Scores``. They are for the integrals of Q over the fractions, or of its size."""

    process: QuantileProcess
    fitted: FittedGrid
    is_absolute: bool = False

    @property
    def coordinates(self) -> Coordinates:
        return self.fitted.sample.coordinates

    def __iter__(self) -> Iterator[Array]:
        sample, process, edges = self.fitted.sample, self.process, self.fitted.edges
        # A jump on an edge counts half on each side, as in a regression.
        cuts = (process(edges) + process(np.minimum(edges + 3 * LEVEL_TOLERANCE, 1)))[:, 0] / 2
        Z = self.coordinates.design(sample.X)
        for low, high in pairwise(cuts):
            values = sample.clipped(low, high)
            if self.is_absolute and low < 0:
                values -= 2 * sample.clipped(low, min(high, 0))
            yield sample.sampling.scores(values - np.average(values, weights=sample.weights), Z)


def winsorized_covariance(process: QuantileProcess, fitted: FittedGrid) -> Sandwich:
    """Of the components."""
    return Sandwich(fitted, WinsorizedScores(process, fitted))


def covariance_root(covariance: Array, least: float, rounding: Array) -> Array:
    """R, with R'R the covariance. It moves smoothly with the data, whatever the cells' scales.

    An eigenvalue of the correlations below ``least`` is taken for rounding error, and so is a
    cell's standard deviation below its ``rounding``.
    """
    deviation = np.sqrt(np.maximum(np.diag(covariance), 0))
    # A cell that is fixed but for rounding has an arbitrary correlation, and must not spread it.
    varies = deviation > np.minimum(rounding, LONG_ROUNDING * deviation.max())
    scale = np.where(varies, deviation, np.inf)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (vectors * np.sqrt(np.where(values > least, values, 0))) @ vectors.T * deviation
