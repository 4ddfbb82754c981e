"""A model whose fractions come from least squares on pseudo-outcomes."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, cast

import numpy as np

from cce.core.arrays import Array, over_rows, sum_over_rows
from cce.core.coordinates import working_coordinates
from cce.core.note import Note
from cce.core.terms import Term
from cce.inference.analysis import Model
from cce.inference.diagnostics import Diagnostics
from cce.inference.draws.draws import Draws, OfRows, under_each_weighting
from cce.inference.draws.normal import NormalDraws
from cce.inference.fitted_grid import FittedGrid
from cce.inference.sandwich.covariance import Analytic, Covariance, Sandwich, Scores
from cce.inference.standard_errors import ErrorOptions, Offer
from cce.projection.averaged import standardized
from cce.projection.cells import SortedOutcomes
from cce.projection.everyone import ProjectedPopulation
from cce.projection.first_stage import FirstStage
from cce.projection.least_squares import EVERY_ROW, LeastSquares, Ordinary, Within, least_squares
from cce.projection.pseudo_outcomes import pseudo_outcome
from cce.projection.quantile_regression import whole_process
from cce.projection.subsample import Subsample, subsample
from cce.quantiles.integrals import Components, Curves, integrate, with_total
from cce.quantiles.process import QuantileProcess
from cce.runtime.lazy import lazy
from cce.runtime.work import Resources
from cce.samples.absorbed import AbsorbedSample
from cce.samples.sample import Sample
from cce.samples.sampling import IndependentRows


class Quantiles(NamedTuple):
    """Functions from a block of rows to (K + 1, rows) guesses at the edges."""

    own: Callable[[slice], Array]  # beside a heap, as many follow at lower levels, and at higher
    shifted: Sequence[Callable[[slice], Array]] = ()  # with fixed effects, at a level -/+ its noise


# The sandwich takes the first stage as known, which fails where a guess may jump on or off a heap.
# So the *doubt*, this share of the change in the pseudo-outcomes between guesses at levels below
# and above each edge, counts as noise of its own. It adds up to zero over all the fractions.
_DOUBT = 0.2


@dataclass(frozen=True, eq=False, kw_only=True)
class ProjectedGrid(FittedGrid):
    """Its process is the fractions' coefficients, as steps."""

    regression: LeastSquares
    doubt: LeastSquares | None
    bias: Array  # (K, q) what may be left of it, of either sign

    @lazy
    def scores(self) -> list[Array] | None:  # type: ignore[override]
        is_absorbed = isinstance(self.sample, AbsorbedSample)
        return list(_Scores(self, self.regression)) if is_absorbed else None


def project(sample: Sample, edges: Array, quantiles: Quantiles) -> ProjectedGrid:
    """The estimator: least squares of each fraction's pseudo-outcome on the terms."""
    outcomes, intercept, pull = _pseudo_outcomes(sample, edges, quantiles)
    found, *doubt = (least_squares(sample, each) for each in outcomes)
    # The pull of noisy fixed effects is undone only to first order. So a *bias* as large as the
    # pull is allowed for, and its square adds to the variance. It cancels in the Average.
    bias = np.zeros(found.coefficients.shape)
    if quantiles.shifted:
        bias = cast(Within, found).coefficients_of(pull)
    process, residuals = (
        QuantileProcess(edges, found.coefficients + intercept),
        found.residuals(EVERY_ROW),
    )
    return ProjectedGrid(
        sample,
        process,
        edges,
        residuals,
        regression=found,
        doubt=next(iter(doubt), None),
        bias=bias,
    )


def _pseudo_outcomes(
    sample: Sample, edges: Array, quantiles: Quantiles
) -> tuple[Array, Array, Array]:
    """(1, K, n) from their origin, or (2, K, n) with the doubt; and (q,) what restores it.

    Last comes the (K, n) pull of noisy fixed effects, which has been taken out of them.
    """
    pseudo, has_doubt = pseudo_outcome(sample), len(quantiles.own(slice(1))) > len(edges)
    outcomes = np.empty((1 + has_doubt, len(edges) - 1, len(sample.y)))
    pull = np.empty(outcomes.shape[1:] if quantiles.shifted else 0)

    def fill(rows: slice) -> None:
        guesses = np.split(quantiles.own(rows), 3 if has_doubt else 1)
        own, *nearby = (pseudo.of_fractions(rows, x, edges) for x in guesses)
        if quantiles.shifted:  # twice the noise has twice the pull, which shows how much to undo
            low, high = (pseudo.of_fractions(rows, x(rows), edges) for x in quantiles.shifted)
            pull[:, rows] = (low + high) / 2 - own
            own -= pull[:, rows]
        outcomes[0, :, rows] = own
        if nearby:
            outcomes[1, :, rows] = _DOUBT * (nearby[1] - nearby[0])

    over_rows(fill, len(sample.y), len(edges))
    return outcomes, pseudo.origin * sample.coordinates.constant, pull


class _Scores:
    """See ``Scores``. A fraction's are those of least squares, times its width."""

    def __init__(
        self, fitted: FittedGrid, regression: LeastSquares, held: list[Array] | None = None
    ) -> None:
        self._fitted, self._regression, self._held = fitted, regression, held
        self.coordinates = fitted.sample.coordinates

    def __iter__(self) -> Iterator[Array]:
        if self._held:
            yield from self._held
            return
        sampling, widths = self._fitted.sample.sampling, np.diff(self._fitted.edges)
        influences = self._regression.influences(EVERY_ROW)
        for (factors, directions), width in zip(influences, widths, strict=True):
            yield sampling.scores(factors * width, directions)


class _OfRegression(Sandwich):
    """Independent rows need no scores held: one pass serves all the fractions."""

    def __init__(self, fitted: FittedGrid, regression: LeastSquares) -> None:
        self._regression = regression
        held = fitted.scores if regression is cast(ProjectedGrid, fitted).regression else None
        super().__init__(fitted, _Scores(fitted, regression, held))

    def _of_each_fraction(self, scores: Scores) -> Array:
        sample, widths = self.fitted.sample, np.diff(self.fitted.edges)[:, None]
        sampling, (n, q) = sample.sampling, sample.X.shape
        is_plain = type(sampling) is IndependentRows and type(self._regression) is Ordinary
        if not is_plain:
            return super()._of_each_fraction(scores)
        factors = cast(IndependentRows, sampling).score_factors

        def of_block(rows: slice) -> Array:
            Z = sample.coordinates.columns(sample.X[rows])
            squares = np.square(
                with_total(self._regression.residuals(rows) * widths) * factors[rows]
            )
            return np.hstack([squares @ (Z[j:] * Z[j]).T for j in range(q)])

        found, (i, j) = np.empty((len(widths) + 1, q, q)), np.triu_indices(q)
        found[:, i, j] = found[:, j, i] = sum_over_rows(of_block, n, min(q, 16))
        return found * sampling.correction


class _Sandwich(Covariance):
    """That of least squares, plus that of any doubt, and any bias."""

    def __init__(self, fitted: FittedGrid) -> None:
        super().__init__(fitted)
        both = cast(ProjectedGrid, fitted).regression, cast(ProjectedGrid, fitted).doubt
        self._parts = [_OfRegression(fitted, each) for each in both if each]
        self._bias = cast(ProjectedGrid, fitted).bias * np.diff(fitted.edges)[:, None]

    def variances(self, contrasts: Array) -> Array:
        squares = np.square(with_total(self._bias @ contrasts.T))
        return reduce(np.add, (each.variances(contrasts) for each in self._parts), squares)

    def joint(self, contrasts: Array) -> Array:
        found = reduce(np.add, (each.joint(contrasts) for each in self._parts))
        bias = self._bias @ contrasts.T
        return found + np.outer(bias, bias) if bias.any() else found


_SANDWICH = Analytic("asymptotic (sandwich)", "asymptotic", _Sandwich, holds_on_ties=True)


class _ByLeastSquares(Model):
    """Its subclasses supply the first stage."""

    backend_name = "projection (least squares for each fraction's mean)"
    has_linear_quantiles = False

    def __init__(
        self, sample: Sample, terms: list[str], errors: ErrorOptions, resources: Resources
    ) -> None:
        sample.require("projection")
        self.as_given, self.sample, self.resources = sample, sample, resources
        self.terms, self._latest = terms, list[ProjectedGrid]()
        refits = _Reweighted(self, errors.draws, errors.seed)
        self.se, self.offer = errors.se, Offer(refits)
        if errors.wants_analytic(sample):
            normal = NormalDraws(self.on_grid, _Sandwich, errors.draws, errors.seed)
            self.offer = Offer(refits, _SANDWICH, normal)

    @lazy
    def subsample(self) -> Subsample:
        """The rows that its quantile regressions are fitted to."""
        return subsample(self.sample)

    @abstractmethod
    def quantiles_at(self, edges: Array) -> Quantiles:
        """The first stage's."""

    def on_grid(self, edges: Array) -> ProjectedGrid:
        """It holds K numbers for each row, so only the latest is kept."""
        for each in self._latest:
            if each.edges.tolist() == edges.tolist():
                return each
        with self.resources.job():
            found = project(self.sample, edges, self.quantiles_at(edges))
        self._latest = [found]
        return found

    def averaged(self, of_everyone: bool) -> Callable[..., Any]:
        return ProjectedPopulation if of_everyone else standardized


class ProjectionModel(_ByLeastSquares):
    """With the first-stage quantiles, for the fractions of people who are alike."""

    def __init__(
        self, sample: Sample, terms: Sequence[Term], errors: ErrorOptions, resources: Resources
    ) -> None:
        super().__init__(sample, [term.name for term in terms], errors, resources)
        with resources.job("Fitting"):
            self.first_stage = FirstStage(sample, terms)
            if isinstance(sample, AbsorbedSample):
                mean = least_squares(sample, np.array([pseudo_outcome(sample).outcome(EVERY_ROW)]))
                self.mean = cast(Within, mean)
                plane = QuantileProcess([0, 1], mean.coefficients)
                y = sample.X @ mean.coefficients[0] + mean.residuals(EVERY_ROW)[0]
                self.diagnostics = Diagnostics(replace(sample, y=y), plane)
            else:
                self.diagnostics = Diagnostics(sample, self.first_stage.rough_median())

    @lazy
    def process(self) -> QuantileProcess:  # type: ignore[override]
        """The least-squares plane through the first-stage quantiles."""
        with self.resources.job("Fitting"):
            return self.first_stage.on_the_terms()

    def notes(self, edges: Array) -> list[Note]:
        return self.first_stage.point_mass_notes(edges) if self.se != "none" else []

    def cautions(self, edges: Array) -> list[Note]:
        return self.first_stage.notes(edges)

    @property
    def subsample(self) -> Subsample:  # type: ignore[override]
        return self.first_stage.some

    @lazy
    def quantile_fit(self) -> tuple[Sample, QuantileProcess]:
        """The first stage's design and its process, which is now fitted to all the rows."""
        sample, first_stage = self.sample, self.first_stage
        W = first_stage.design(EVERY_ROW)
        process = (
            first_stage.process
            if len(first_stage.some.y) == len(sample.y)
            else whole_process(W, sample.y, sample.weights, len(first_stage.covariates.basis.kept))
        )
        return Sample(W, sample.y, working_coordinates(W, sample.weights), sample.sampling), process

    def quantiles_at(self, edges: Array) -> Quantiles:
        nearby = self.first_stage.nearby(edges)
        own = self.first_stage.at(edges, None if nearby is None else np.append(edges, nearby))
        shifts = (-1, 1) if isinstance(self.sample, AbsorbedSample) else ()
        at_edges = self.first_stage.at(edges)
        shifted = [lambda rows, shift=shift: at_edges(rows, shift) for shift in shifts]
        return Quantiles(lambda rows: own(rows, 0.0), shifted)


class TwoGroupsModel(_ByLeastSquares):
    """For a decomposition, whose fractions are of everyone: each group's own quantiles serve.

    The design starts with the constant and the indicator of the second group.
    """

    def __init__(
        self, sample: Sample, terms: list[str], errors: ErrorOptions, resources: Resources
    ) -> None:
        super().__init__(sample, terms, errors, resources)
        self._group, self._weights = sample.X[:, 1].astype(np.intp), pseudo_outcome(sample).weights
        self._outcomes = [SortedOutcomes(sample.y, self._group == g) for g in (0, 1)]
        medians = np.zeros(len(terms))
        medians[:2] = np.diff(self._own(np.array([0.5]))[0], prepend=0)
        self.process = QuantileProcess([0, 1], [medians])
        self.diagnostics = Diagnostics(sample, self.process)

    def _own(self, levels: Array) -> Array:
        """(levels, 2)"""
        return np.column_stack([x.quantiles(levels, self._weights) for x in self._outcomes])

    def quantiles_at(self, edges: Array) -> Quantiles:
        own = self._own(edges)
        return Quantiles(lambda rows: own.take(self._group[rows], axis=1))


class _Reweighted:
    """A ``DrawSource`` that repeats least squares under other weights, with one first stage."""

    def __init__(self, model: _ByLeastSquares, count: int, seed: int) -> None:
        sampling = model.sample.sampling
        self._model, self._count, self._seed = model, sampling.count_draws(count), seed
        self.description = sampling.describe_draws(self._count, seed)
        self.label = sampling.draws_label

    def of_curves(self, edges: Array, curves: Curves) -> Draws:
        """See ``DrawSource``."""
        return self._each(edges, lambda steps, _: integrate(steps, edges, curves).components(edges))

    def of_rows(self, edges: Array, curves: OfRows) -> Draws:
        """See ``DrawSource``."""
        return self._each(edges, curves.drawn)

    def _each(self, edges: Array, drawn: Callable[[QuantileProcess, Array], Components]) -> Draws:
        model, sample, bias = self._model, self._model.sample, self._model.on_grid(edges).bias

        def one(number: int, weights: Array) -> Components:
            # The doubt and the bias take each sign in turn, to be uncorrelated with the rest.
            signs = np.array([1.0, (-1) ** number])[: len(outcomes)]
            found = least_squares(
                sample, lambda x: np.tensordot(signs, outcomes[..., x], 1), weights
            )
            steps = found.coefficients + intercept + (-1) ** (number // 2) * bias
            return drawn(QuantileProcess(edges, steps), weights)

        with model.resources.job("Bootstrap"):
            outcomes, intercept, _ = _pseudo_outcomes(sample, edges, model.quantiles_at(edges))
            if len(outcomes) > 1:
                outcomes[1] = least_squares(sample, outcomes[1]).residuals(EVERY_ROW)
            return under_each_weighting(sample, self._count, self._seed, one)
