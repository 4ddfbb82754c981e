"""Least squares and the projection, set beside a fit that takes the quantiles to be linear.

The projection with that fit's own quantiles costs one pass over the rows. If they are linear, the
two estimate the same.
"""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from cce.core.arrays import Array
from cce.core.note import Note, NoteKind
from cce.core.phrases import Figure
from cce.inference.analysis import Analysis
from cce.inference.quantities.quantity import Quantity
from cce.projection.estimator import ProjectedGrid, project
from cce.projection.second_stage.least_squares import EVERY_ROW, SecondStage, least_squares
from cce.projection.second_stage.pseudo_outcomes import pseudo_outcome
from cce.quantiles.integrals import components, unchanged
from cce.runtime.lazy import lazy
from cce.samples.capabilities import Capability

# The two are compared over this many equal fractions, whatever the grid, and from so many rows.
_FRACTIONS, _LEAST_ROWS = 10, 200
# A term departs if its column differs by the first share of its size, and the difference is clear:
# in the projection's standard errors, the largest is over the second, or their root mean square
# over the third.
_MATERIAL, _CLEAR_IN_ONE, _CLEAR_IN_ALL = 0.1, 2.0, 1.0
# It departs grossly from this share, and this many standard errors.
_GROSS, _VERY_CLEAR = 0.25, 3.0
# A quantile goes to the higher of two outcomes from this share of the way. Half would leave one
# that lies just between them to rounding error.
_NEARLY_HALF = 0.5000123

_LEAST_SQUARES = NoteKind.defining(
    "Least squares fits the same terms to the {outcome}{errors}.{caveat}", brief=""
)
_DEGREES = NoteKind.defining("Least squares has the Average's degrees of freedom ({df} df).")


class MeanRegression(Quantity):
    """(1, q), with the sampling design's errors; for a panel, with its fixed effects."""

    label = "Least squares"
    has_sandwich = True

    def __init__(self, analysis: Analysis) -> None:
        analysis.sample.require(Capability.LEAST_SQUARES)
        self.analysis, self._sample = analysis, analysis.model.as_given

    @lazy
    def estimate(self) -> Array:
        return self._under(None).coefficients

    @property
    def design_rows(self) -> Array:
        return np.eye(len(self.analysis.terms))

    @property
    def rounding(self) -> Array:
        return self.analysis.diagnostics.rounding(self.design_rows)

    def df(self, of_means: Array) -> Array:
        """Those of the Average."""
        return of_means[-1:]

    def variances(self) -> Array:
        sample = self._sample
        ((factors, directions),) = self._under(None).influences(EVERY_ROW)
        influences = factors[:, None] * directions @ sample.coordinates.to_original
        found = sample.sampling.covariance_of(lambda w: self._under(w).coefficients[0], influences)
        return np.diag(found)[None]

    def _under(self, weights: Array | None) -> SecondStage:
        pseudo = pseudo_outcome(self._sample)
        return least_squares(self._sample, lambda rows: pseudo.outcome(rows)[None], weights)

    def notes(self) -> list[Note]:
        errors = ", with the design's sandwich standard errors"
        caveat = " It can differ from the Average where the quantiles are not linear in the terms."
        note = _LEAST_SQUARES.note(
            outcome="pseudo-observations" if self._sample.is_censored else "mean",
            errors=errors if self.analysis.has_errors else "",
            caveat=caveat if self.analysis.model.traits.assumes_linear_quantiles else "",
        )
        return [note]

    def degrees_of_freedom(self, df: Array) -> list[Note]:
        """Under a design for which other programs count them otherwise."""
        if np.isinf(self._sample.sampling.max_df) or not np.isfinite(df).any():
            return []
        ends = dict.fromkeys(f"{x:,.1f}" for x in (np.nanmin(df), np.nanmax(df)))
        return [_DEGREES.note(df=Figure(" to ".join(ends)))]


class Departure(NamedTuple):
    """Of one term."""

    term: int
    is_gross: bool


def departures(analysis: Analysis) -> list[Departure]:
    """The terms other than the Intercept that depart, the clearest first."""
    if analysis.sample.sampling.effective_size < _LEAST_ROWS:
        return []
    sample, edges = (
        analysis.sample,
        np.linspace(analysis.grid[0], analysis.grid[-1], _FRACTIONS + 1),
    )
    if len(edges) == len(analysis.edges) and np.allclose(edges, analysis.edges):
        edges, own = analysis.edges, analysis.means[:-1]
    else:
        own = components(analysis.model.process, edges) / np.diff(edges)[:, None]
    planes = analysis.model.process(edges)
    # Without ties, the nearest outcome is too near to be worth the search.
    is_tied = (
        analysis.errors.tied if analysis.has_errors else analysis.diagnostics.on_mass_points(edges)
    )
    moved = _to_nearest(sample.y) if is_tied.any() else unchanged
    regression = project(sample, edges, lambda rows, _: moved(planes @ sample.X[rows].T))
    means, terms = regression.means[:-1], np.eye(len(analysis.terms))
    gaps = np.abs(means - own)
    gaps[gaps <= 100 * analysis.diagnostics.rounding(terms)] = 0.0
    size = np.maximum(np.abs(means), np.abs(own)).sum(axis=0)
    share = gaps.sum(axis=0) / np.where(size > 0, size, np.inf)
    far = np.flatnonzero((share > _MATERIAL) & (np.array(analysis.terms) != "Intercept"))
    if len(far) == 0:
        return []
    errors = _errors(regression, terms[far])
    z = gaps[:, far] / np.where(errors > 0, errors, np.inf) / _caution(analysis)
    largest, typical = z.max(axis=0), np.sqrt(np.square(z).mean(axis=0))
    is_gross = (share[far] > _GROSS) & (largest > _VERY_CLEAR)
    return [
        Departure(int(far[k]), bool(is_gross[k]))
        for k in np.argsort(-typical)
        if largest[k] > _CLEAR_IN_ONE or typical[k] > _CLEAR_IN_ALL
    ]


def _to_nearest(y: Array) -> Callable[[Array], Array]:
    """A true quantile is a value that can occur, so fitted ones are moved to the nearest."""
    values = np.unique(y)
    bounds = values[:-1] + _NEARLY_HALF * np.diff(values)
    return lambda quantiles: values[np.searchsorted(bounds, quantiles)]


def _caution(analysis: Analysis) -> float:
    """More terms give noise more chances, and with few rows to each the fit follows that noise."""
    q = len(analysis.terms)
    return max(q / 4, 1) ** 0.12 * max(40 * q / analysis.sample.sampling.effective_size, 1) ** 0.3


def _errors(fitted: ProjectedGrid, contrasts: Array) -> Array:
    """(K, m) the standard errors, under the sampling design."""
    sampling, rows = fitted.sample.sampling, fitted.sample.coordinates.rows(contrasts)
    influences = islice(fitted.regression.influences(EVERY_ROW), len(fitted.edges) - 1)
    each = (sampling.mean_and_covariance(x[:, None] * (Z @ rows.T))[1] for x, Z in influences)
    return np.sqrt(list(map(np.diag, each)))
