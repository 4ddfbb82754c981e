"""The linear adjustment: a doubly robust estimate of a target population's marginal fractions.

Least squares' prediction for the target's mean row is a sum of the outcomes, with the *regression
weights* a (Kline 2011). Those weights are exact for whatever is linear in the terms, as a mean may
be. But a distribution is not, so a working model extrapolates, and the weights correct the model.
With g(q | x) the model's mean of max(q - y, 0), and x' the target's rows, that mean in the target
is

    G(q) = sum(a max(q - y, 0)) + mean(g(q | x')) - sum(a g(q | x)).

The last two terms are the *correction*. The slope of G is the distribution function. Here q is a
value of the outcome, and a *cut* is a q at which g is evaluated. In shapes, n is the number of
rows, and K the number of fractions. docs/scenarios.md has the method.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from cce.adjustment.working_model import WorkingModel
from cce.core.arrays import LONG_ROUNDING, ROUNDING, Array
from cce.core.note import Note
from cce.inference.analysis import Analysis
from cce.inference.quantities.averaged import Population
from cce.inference.quantities.curves import Target, TargetCurves
from cce.inference.quantities.mixture import Bins
from cce.projection.at_mean_row import LeastSquaresCurves
from cce.projection.first_stage.cells import LEVEL_NUDGE
from cce.projection.first_stage.subsample import Subsample
from cce.projection.model import TwoStageModel
from cce.projection.second_stage.least_squares import SecondStage, least_squares, regression_weights
from cce.projection.second_stage.pseudo_outcomes import pseudo_outcome
from cce.quantiles.integrals import Components, integrate, unchanged
from cce.quantiles.process import QuantileProcess
from cce.runtime.lazy import lazy
from cce.samples.capabilities import Capability

# The correction is exact at the edges of this many bins, and straight between them.
_BINS = 2**12
# The least or the greatest outcome is a floor or a ceiling if it holds this share of the rows.
_AT_A_BOUND = 0.02
# A floor or a ceiling must also hold at least this many rows.
_LEAST_ROWS_AT_AN_END = 5


def linear_population(
    analysis: Analysis, targets: Sequence[Target], back: Callable[[Array], Array] = unchanged
) -> TargetCurves:
    """Return each target's marginal fractions, under the formula as it is written."""
    if isinstance(analysis.model, TwoStageModel):
        return ProjectedPopulation(analysis.model.subsample, analysis, targets, back)
    return Population(analysis, targets, back)


class _Distribution(NamedTuple):
    """The estimated distribution of the outcome in one target."""

    curve: QuantileProcess  # the quantile function
    weights: Array | None  # (n,) the regression weights, or None if they need no correction
    ends: Array  # (2,) the least and greatest values, from the origin; the correction is zero there


class _Correction(NamedTuple):
    """The correction's part in the means of one target's K fractions.

    That part is ``loadings`` times the shortfalls g at the cuts.
    """

    cuts: Array  # (K + 3,) the quantiles at the edges, between the two ends
    loadings: Array  # (K, K + 3) the weight of each cut in each fraction
    of_target: Array  # (K,) the mean of the loadings times g, over the target's rows
    slopes: Array  # (K, 41 terms) the whole estimate's slopes in the working model's coefficients


class ProjectedPopulation(LeastSquaresCurves):
    """The linear adjustment on the projection: each target's marginal quantile function."""

    is_marginal = True

    def __init__(
        self,
        subsample: Subsample,
        analysis: Analysis,
        targets: Sequence[Target],
        back: Callable[[Array], Array],
    ) -> None:
        super().__init__(analysis, targets, back)
        self._sample.require(Capability.POPULATION)
        if not self._sample.coordinates.constant.any():
            raise ValueError("population() on the projection needs an Intercept. Leave out '- 1'.")
        self._subsample, self._pseudo = subsample, pseudo_outcome(self._sample)
        values, rows = self._pseudo.masses(self._sample.sampling.counts)
        self._values = values - self._pseudo.origin
        self._is_tied = rows > 1.5
        least = max(_AT_A_BOUND * self._sample.size, _LEAST_ROWS_AT_AN_END)
        self._is_bounded = (rows[[0, -1]] >= least) | (values[[0, -1]] >= self._sample.horizon)
        rows = np.abs(rows)  # Pseudo-observations can give a time a negative mass.
        centre = _weighted_median(self._values, rows)
        distances = np.abs(self._values - centre)
        scale = _weighted_median(distances, rows * (distances > 0)) or 1.0
        self._bins = Bins(centre, scale, _BINS)

    def notes(self) -> list[Note]:
        """Return no notes, since this estimate does not use the fit's first stage."""
        return []

    def drawn(self, refit: Array, weights: Array) -> Components:
        """Return the (K, r) integrals of the targets' quantile functions over the fractions.

        Each target's distribution is estimated under these weights of the rows. ``refit`` is
        unused.
        """
        distributions = (
            self._in_sample if weights is self._sample.weights else self._distributions(weights)
        )
        edges = self.analysis.edges
        parts = [
            integrate(distribution.curve, edges).components(edges) for distribution in distributions
        ]
        return Components(*np.concatenate(parts, axis=-1))

    @lazy
    def _in_sample(self) -> list[_Distribution]:
        """Each target's distribution under the sample's own weights."""
        return self._distributions(self._sample.weights)

    @lazy
    def _model(self) -> WorkingModel:
        """The working model of the outcome given the covariates, under the sample's weights."""
        return self._fit_model(self._sample.weights)

    def _fit_model(self, weights: Array) -> WorkingModel:
        """Fit the working model of the outcome given the covariates, under these weights."""
        return WorkingModel(self._pseudo, self._subsample, weights)

    def _distributions(self, weights: Array) -> list[_Distribution]:
        """Estimate each target's distribution under these weights of the rows."""
        sample, distributions = self._sample, []
        mean_rows = np.array([target.mean_row(weights) for target in self.targets])
        model = cache(
            lambda: self._model if weights is sample.weights else self._fit_model(weights)
        )
        by_target = regression_weights(sample, weights, mean_rows)
        for target, a in zip(self.targets, by_target, strict=True):
            shares, values = target.shares(weights), self._values
            mass, correction = self._pseudo.masses(a)[1], np.zeros(len(values))
            if is_modelled := not _is_as_observed(target, shares, sample.X, a):
                tallies = model().tallies(target.X, shares, self._bins)
                tallies -= model().tallies(sample.X, a, self._bins)
                values, mass, correction = self._corrected(mass, tallies)
            curve = _quantile_function(values, mass, correction, self._pseudo.origin)
            distributions.append(_Distribution(curve, a if is_modelled else None, values[[0, -1]]))
        return distributions

    def _corrected(self, mass: Array, tallies: Array) -> tuple[Array, Array, Array]:
        """Return the values that a quantile may take, their masses, and the correction at each.

        ``mass`` is the regression weight at each observed value. ``tallies`` are the working
        model's for the target, less those for the weighted sample.

        The values are the observed ones, and wherever those are neither tied nor bounded, the bins'
        edges too. A straight line is taken from the correction, to make it zero at both ends: a
        model that reaches below a floor must not put anyone there.
        """
        observed, edges, centre = self._values, self._bins.edges, self._bins.centre
        below, moments = tallies.cumsum(axis=0)[: len(edges)].T
        at_edges = (edges - centre) * below - moments
        reached = edges[np.abs(at_edges) > LONG_ROUNDING * self._bins.scale]
        extremes = [*observed[[0, -1]], *reached[:1], *reached[-1:]]
        ends = np.where(self._is_bounded, observed[[0, -1]], [min(extremes), max(extremes)])
        mean = mass @ observed
        ends = np.array([min(ends[0], mean), max(ends[1], mean)])
        is_tied, after = np.pad(self._is_tied, 1), np.searchsorted(observed, edges)
        is_untied = ~(is_tied[after] | is_tied[after + 1]) | (after == 0) | (after == len(observed))
        added = np.union1d(ends, edges[is_untied & (edges > ends[0]) & (edges < ends[1])])
        added = added[
            observed[np.minimum(np.searchsorted(observed, added), len(mass) - 1)] != added
        ]
        places = np.searchsorted(observed, added)
        values, mass = np.insert(observed, places, added), np.insert(mass, places, 0.0)
        correction = np.interp(values, edges, at_edges, 0.0, 0.0)
        return values, mass, correction - np.interp(values, ends, correction[[0, -1]])

    @lazy
    def _corrections(self) -> dict[int, _Correction]:
        """The correction of each target that needs one, by the target's index."""
        corrections, sample = {}, self._sample
        for j, (target, distribution) in enumerate(zip(self.targets, self._in_sample, strict=True)):
            if distribution.weights is None:
                continue
            low, high = distribution.ends
            inner = np.clip(self._quantiles(j)[:, 0] - self._pseudo.origin, low, high)
            inner = np.select(
                [self.analysis.edges == 0, self.analysis.edges == 1], [low, high], inner
            )
            along = (inner - low) / ((high - low) or 1.0)
            pinned = np.column_stack([along - 1, np.eye(len(inner)), -along])
            loadings = np.diff(pinned, axis=0) / self._widths
            # A value that lies on a cut falls below it, whatever the rounding.
            cuts = np.array([low, *inner, high]) + LONG_ROUNDING * self._bins.scale
            sums, slopes = self._model.sum_of_shortfalls(
                target.X, target.shares(sample.weights), cuts
            )
            slopes -= self._model.sum_of_shortfalls(sample.X, distribution.weights, cuts)[1]
            corrections[j] = _Correction(cuts, loadings, loadings @ sums, -loadings @ slopes)
        return corrections

    def _quantiles(self, j: int) -> Array:
        """Return the (K + 1, 1) quantiles of target j at the edges."""
        return self._in_sample[j].curve(np.minimum(self.analysis.edges + LEVEL_NUDGE, 1))

    def _regressions(self) -> Sequence[SecondStage]:
        """Regress psi + g on the terms for each target, where psi is the pseudo-outcome.

        g is the working model's correction for that target, if it has one: a combination of the
        model's means of max(c - y, 0) given x, at some cuts c. The result has one regression for
        each target.
        """

        def outcomes(quantiles: Array, correction: _Correction | None, rows: slice) -> Array:
            pseudo_outcomes = self._pseudo.of_fractions(rows, quantiles, self.analysis.edges)
            if correction is not None:
                pseudo_outcomes += correction.loadings @ self._model.shortfalls(
                    self._sample.X[rows], correction.cuts
                )
            return pseudo_outcomes

        by_target = (
            (self._quantiles(j), self._corrections.get(j)) for j in range(len(self.targets))
        )
        return [least_squares(self._sample, partial(outcomes, *given)) for given in by_target]

    def _target_member_influences(self, j: int, X: Array) -> Array | float:
        """Return the (K, rows) influence of rows X on target j, through the model's correction.

        The correction averages the working model's predictions over the target's rows, so each of
        those rows moves it. The result is 0 if the target has no correction.
        """
        if (correction := self._corrections.get(j)) is None:
            return 0.0
        return correction.of_target[:, None] - correction.loadings @ self._model.shortfalls(
            X, correction.cuts
        )

    def _add_nuisance_influences(self, rows: slice, influences: Array) -> None:
        """Add the rows' influences through the working model's coefficients, in place.

        ``influences`` is (K, r, rows). Only the targets that have a correction change.
        """
        if corrections := self._corrections:
            through = self._model.influences(
                rows, np.vstack([correction.slopes for correction in corrections.values()])
            )
            influences[:, list(corrections)] += through.reshape(
                len(corrections), len(influences), -1
            ).swapaxes(0, 1)


def _is_as_observed(target: Target, shares: Array, X: Array, weights: Array) -> bool:
    """Return whether the regression weights just pick out the target's own rows, unchanged."""
    if np.abs(weights - shares).sum() > LONG_ROUNDING:
        return False
    return target.X is X or bool((target.X == X).all(axis=1)[shares > 0].all())


def _quantile_function(
    values: Array, mass: Array, correction: Array, origin: float
) -> QuantileProcess:
    """Return the quantile function that follows from the greatest convex function below G.

    Any distribution's G is at least 0, and at least q less the mean. Holding G to those bounds
    keeps the mean. Isotonic regression of its slopes then makes the distribution function rise.
    """
    is_last = np.append(np.diff(values) > 0, True)  # Subtracting the origin can make two equal.
    mean, below = mass @ values, mass.cumsum()[is_last][:-1]
    values, correction = values[is_last], correction[is_last]
    steps = np.diff(values)
    shortfall = np.append(0, np.cumsum(below * steps))
    least = np.maximum(values - mean, 0) - shortfall
    correction = np.where(least > correction + ROUNDING * np.ptp(values), least, correction)
    if len(steps):
        below = isotonic_regression(below + np.diff(correction) / steps, weights=steps).x
    knots = np.concatenate([[0.0], np.clip(below, 0, 1), [1.0]])
    kept = np.diff(knots) > 0
    return QuantileProcess(np.append(0.0, knots[1:][kept]), values[kept, None] + origin)


def _weighted_median(values: Array, mass: Array) -> float:
    order = np.argsort(values, kind="stable")
    reached = np.cumsum(mass[order])
    return float(values[order[np.searchsorted(reached[:-1], (0.5 + LEVEL_NUDGE) * reached[-1])]])
