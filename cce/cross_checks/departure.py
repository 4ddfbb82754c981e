"""Least squares and the projection, set beside a fit that takes the quantiles to be linear.

If the quantiles are not linear in the terms, such a fit can be biased. The projection does not need
them to be, and if they are, the two estimate the same thing. So a term *departs* where the two
clearly differ. The projection here uses the fit's own quantiles, and so costs only one pass over
the rows. docs/methods.md has the rule, under "Against the projection".

In shapes, K is the number of fractions, and q the number of terms.
"""

from collections.abc import Callable
from itertools import islice

import numpy as np

from cce.core.arrays import Array
from cce.core.note import Note, NoteKind
from cce.core.phrases import RangeOverColumns, Terms
from cce.inference.analysis import Analysis
from cce.inference.quantities.quantity import Quantity
from cce.projection.estimator import ProjectedGrid, project
from cce.projection.second_stage.least_squares import EVERY_ROW, SecondStage, least_squares
from cce.projection.second_stage.pseudo_outcomes import pseudo_outcome
from cce.quantiles.integrals import components, unchanged
from cce.runtime.lazy import lazy
from cce.samples.capabilities import Capability

# The fit and the projection are compared over this many equal fractions, whatever the grid.
_FRACTIONS = 10
# A fit with fewer effective rows than this is not compared.
_LEAST_ROWS = 200
# A term departs if its coefficients differ by over this share of their size, and clearly so.
_MATERIAL = 0.1
# A difference is clear if, in one fraction, it is over this many of the projection's errors.
_CLEAR_IN_ONE = 2.0
# It is also clear if its root mean square over the fractions is over this many standard errors.
_CLEAR_IN_ALL = 1.0
# A fitted quantile between two outcomes is moved to the higher from this share of the way up. With
# exactly a half, rounding error would decide for a quantile that lies midway.
_NEARLY_HALF = 0.5000123

_LEAST_SQUARES = NoteKind.defining(
    "Least squares fits the same terms to the {outcome}{errors}.{caveat}", brief=""
)
_DEGREES = NoteKind.defining("Least squares has the Average's degrees of freedom ({df} df).")


class MeanRegression(Quantity):
    """The (1, q) least-squares coefficients, with the sampling design's standard errors.

    For a panel, the regression has the fixed effects too.
    """

    label = "Least squares"
    has_sandwich = True

    def __init__(self, analysis: Analysis) -> None:
        analysis.sample.require(Capability.LEAST_SQUARES)
        self.analysis, self._sample = analysis, analysis.model.sample_as_given

    @lazy
    def estimate(self) -> Array:
        """The (1, q) coefficients of the weighted least-squares regression of the outcome."""
        return self._regression(None).coefficients

    @property
    def design_rows(self) -> Array:
        """The (q, q) identity matrix, since each column of the table is a single coefficient."""
        return np.eye(len(self.analysis.terms))

    @property
    def rounding(self) -> Array:
        """The (q,) size of the floating-point error in each coefficient."""
        return self.analysis.diagnostics.rounding(self.design_rows)

    def df(self, of_means: Array) -> Array:
        """Return the Average's degrees of freedom, which are the last row of ``of_means``."""
        return of_means[-1:]

    def variances(self) -> Array:
        """Return the (1, q) variances of the coefficients, under the sampling design."""
        sample = self._sample
        ((factors, directions),) = self._regression(None).influences(EVERY_ROW)
        influences = factors[:, None] * directions @ sample.coordinates.to_original
        covariance = sample.sampling.covariance_of(
            lambda weights: self._regression(weights).coefficients[0], influences
        )
        return np.diag(covariance)[None]

    def _regression(self, weights: Array | None) -> SecondStage:
        """Regress the outcome on the terms under these weights, or the sample's own if None."""
        pseudo = pseudo_outcome(self._sample)
        return least_squares(self._sample, lambda rows: pseudo.outcome(rows)[None], weights)

    def notes(self) -> list[Note]:
        """Return the one note that says what the least-squares row of a table is.

        It names the standard errors, if there are any. If the fit takes the quantiles to be linear,
        it adds that least squares can differ from the Average.
        """
        errors = ", with the design's sandwich standard errors"
        caveat = " It can differ from the Average where the quantiles are not linear in the terms."
        note = _LEAST_SQUARES.note(
            outcome="pseudo-observations" if self._sample.is_censored else "mean",
            errors=errors if self.analysis.has_errors else "",
            caveat=caveat if self.analysis.model.traits.assumes_linear_quantiles else "",
        )
        return [note]

    def degrees_of_freedom(self, df: Array) -> list[Note]:
        """Return a note that gives the degrees of freedom, if the design bounds them.

        Other programs count them differently under such a design.
        """
        if np.isinf(self._sample.sampling.max_df) or not np.isfinite(df).any():
            return []
        known = [
            pair for pair in zip(self.analysis.terms, df[0], strict=True) if np.isfinite(pair[1])
        ]
        terms = Terms.of(name for name, _ in known)
        return [_DEGREES.note(df=RangeOverColumns(tuple(known)), terms=terms)]


def departures(analysis: Analysis) -> list[int]:
    """Return the columns whose coefficients differ from the projection's, the clearest first.

    The projection is least squares on pseudo-outcomes, which estimates the same fraction means
    without taking the quantiles to be linear. A term is returned if the gap between the two is
    large both beside its coefficients and in standard errors. A small sample gives an empty list.

    The Intercept is never among them.
    """
    if analysis.sample.sampling.effective_size < _LEAST_ROWS:
        return []
    sample = analysis.sample
    edges = np.linspace(analysis.grid[0], analysis.grid[-1], _FRACTIONS + 1)
    if len(edges) == len(analysis.edges) and np.allclose(edges, analysis.edges):
        edges, fit_means = analysis.edges, analysis.means[:-1]
    else:
        fit_means = components(analysis.model.process, edges) / np.diff(edges)[:, None]
    planes = analysis.model.process(edges)
    # Without ties, the nearest outcome is too near to be worth the search.
    is_tied = (
        analysis.errors.tied if analysis.has_errors else analysis.diagnostics.on_mass_points(edges)
    )
    snap = _to_nearest_outcome(sample.y) if is_tied.any() else unchanged
    regression = project(sample, edges, lambda rows, _: snap(planes @ sample.X[rows].T))
    projected_means, unit_contrasts = regression.means[:-1], np.eye(len(analysis.terms))
    gaps = np.abs(projected_means - fit_means)
    gaps[gaps <= 100 * analysis.diagnostics.rounding(unit_contrasts)] = 0.0
    size = np.maximum(np.abs(projected_means), np.abs(fit_means)).sum(axis=0)
    share = gaps.sum(axis=0) / np.where(size > 0, size, np.inf)
    material = np.flatnonzero((share > _MATERIAL) & (np.array(analysis.terms) != "Intercept"))
    if len(material) == 0:
        return []
    errors = _standard_errors(regression, unit_contrasts[material])
    z = gaps[:, material] / np.where(errors > 0, errors, np.inf) / _threshold_factor(analysis)
    largest, typical = z.max(axis=0), np.sqrt(np.square(z).mean(axis=0))
    return [
        int(material[k])
        for k in np.argsort(-typical)
        if largest[k] > _CLEAR_IN_ONE or typical[k] > _CLEAR_IN_ALL
    ]


def _to_nearest_outcome(y: Array) -> Callable[[Array], Array]:
    """Return a function that moves fitted quantiles to the nearest observed outcome.

    A true quantile is a value that can occur, which a fitted one need not be.
    """
    values = np.unique(y)
    bounds = values[:-1] + _NEARLY_HALF * np.diff(values)
    return lambda quantiles: values[np.searchsorted(bounds, quantiles)]


def _threshold_factor(analysis: Analysis) -> float:
    """Return the factor, at least 1, by which the thresholds in standard errors are raised.

    More terms give noise more chances. With few rows to each term, the fit also follows that noise.
    """
    q = len(analysis.terms)
    return max(q / 4, 1) ** 0.12 * max(40 * q / analysis.sample.sampling.effective_size, 1) ** 0.3


def _standard_errors(fitted: ProjectedGrid, contrasts: Array) -> Array:
    """Return the (K, m) standard errors of m contrasts, under the sampling design."""
    sampling, rows = fitted.sample.sampling, fitted.sample.coordinates.rows(contrasts)
    influences = islice(fitted.regression.influences(EVERY_ROW), len(fitted.edges) - 1)
    covariances = (
        sampling.mean_and_covariance(factors[:, None] * (Z @ rows.T))[1]
        for factors, Z in influences
    )
    return np.sqrt(list(map(np.diag, covariances)))
