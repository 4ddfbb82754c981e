"""From the curves of people who are alike to one curve for all the rows, under each scenario.

That evaluates every row's curve at many levels, so the process is first cut into *cells*, and
replaced by its mean over each. That keeps the mean of every fraction and of the whole exact.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from cce.core.arrays import LONG_ROUNDING, Array, blocks, median
from cce.core.coordinates import robust_scale
from cce.core.note import Note, NoteKind
from cce.core.phrases import Figure
from cce.inference.analysis import Analysis
from cce.inference.draws.draws import COARSE_LEVELS
from cce.inference.draws.normal import cells_for
from cce.inference.quantities.curves import OverRows, Target, as_shares
from cce.inference.quantities.mixture import (
    Bins,
    Scale,
    Sensitivity,
    is_marginal,
    mixture,
    of_like_people,
)
from cce.quantiles.integrals import (
    Components,
    FittedQuantiles,
    Integrals,
    components,
    integrate,
    unchanged,
)
from cce.quantiles.process import QuantileProcess
from cce.runtime.lazy import lazy
from cce.runtime.work import current_job, in_batches, thread_map
from cce.samples.capabilities import Capability
from cce.samples.sample import PanelSample
from cce.samples.sampling import Estimated
from cce.samples.within import average_effect, within_fit
from cce.simplex.merging import merge_rows

# The estimate takes as many cells as give this many fitted values, and no fewer than the second.
_VALUES, _LEAST_CELLS = 3 * 10**7, 400
# For its derivatives, each cell of a normal draw is split so as to give this many, or into so many.
_SLOPES, _MOST_PARTS = 10**6, 32
# The step for the slope of a transform, as a share of the outcome's spread.
_STEP = 1e-4

_PAST_THE_IDENTIFIED = NoteKind(
    "From {fraction} up, the fractions of everyone are not estimable: some rows' outcomes past "
    "the identified levels could fall in them."
)


class _Scenario:
    """The distinct design rows of some people, and the bins for their fitted quantiles."""

    def __init__(self, analysis: Analysis, targets: Target) -> None:
        self._analysis, self._among = analysis, targets.among
        self._target = targets
        X = targets.X if targets.among is None else targets.X[targets.among]
        self.rows, _, _, self._row_of = merge_rows(X, np.zeros(len(X)), np.ones(len(X)))

    def shares(self, weights: Array) -> Array:
        own = weights if self._among is None else weights[self._among]
        return np.bincount(self._row_of, as_shares(own), len(self.rows))

    def in_its_units(self, steps: QuantileProcess, weights: Array) -> QuantileProcess:
        """In a panel, some of the rows take their own units' mean effect, and not everyone's."""
        panel = self._analysis.model.as_given
        if self._among is None or not isinstance(panel, PanelSample):
            return steps
        effects = within_fit(panel.X, panel.y, weights, panel.unit)[0]
        shift = self._target.shares(weights) @ effects[panel.unit]
        shift -= average_effect(effects, weights, panel.unit)
        return QuantileProcess(steps.knots, steps.values + shift * panel.coordinates.constant)

    def influences(self, own: Array) -> Callable[[slice], Array]:
        """From a block of the sample's rows to their influences on the mean of ``own``."""
        weights = self._analysis.sample.weights
        among = slice(None) if self._among is None else self._among
        place = np.full(len(weights), -1)
        place[among] = self._row_of
        centred = (own - self.shares(weights) @ own) * (weights.sum() / weights[among].sum())
        padded = np.vstack([centred, np.zeros(own.shape[1])])
        return lambda rows: padded[place[rows]]

    @lazy
    def bins(self) -> Bins:
        return Bins.around(
            self._analysis.model.process, self.rows, self._analysis.diagnostics.on_plane
        )


class _OfTheProcess(OverRows):
    """From the rows' fitted quantile functions."""

    is_linearised = True

    def __init__(
        self, analysis: Analysis, targets: Sequence[Target], back: Callable[[Array], Array]
    ) -> None:
        super().__init__(analysis, targets)
        self.has_covariance = analysis.errors.sandwich_holds
        self.back, self._scenarios = back, [_Scenario(analysis, each) for each in targets]

    @lazy
    def parts(self) -> Components:
        def exactly(each: _Scenario) -> Integrals:
            steps = self._in_cells(len(each.rows))
            return self._integrals(steps, each, self.analysis.sample.weights, is_rough=False)

        with self.analysis.working():
            return self._side_by_side(thread_map(exactly, self._scenarios))

    def drawn(self, refit: QuantileProcess, weights: Array) -> Components:
        """A draw is rougher than the estimate, and so is shifted by the error that this makes."""
        return Components(*np.subtract(self._roughly(refit, weights), self._roughness))

    @lazy
    def sandwich(self) -> Estimated:
        """By the delta method. A row acts through the process, and as one of those averaged."""
        analysis, sample = self.analysis, self.analysis.sample
        analytic, cells = analysis.errors.analytic, cells_for(analysis.edges, sample)
        assert analytic is not None and analytic.influences is not None
        scale = Scale(self.back, _STEP * robust_scale(sample.y - median(sample.y)))

        def linear(each: _Scenario) -> tuple[Array, Callable[[slice], Array]]:
            parts = int(np.clip(_SLOPES / len(each.rows) / len(cells), 1, _MOST_PARTS))
            places = np.arange((len(cells) - 1) * parts + 1) / parts
            knots = np.interp(places, range(len(cells)), cells)
            means = components(analysis.model.process, knots) / np.diff(knots)[:, None]
            slopes, own = self._sensitivity(QuantileProcess(knots, means), each, scale)
            by_cell = slopes.reshape(-1, parts, *slopes.shape[1:]).sum(axis=1)
            return by_cell / np.diff(cells)[:, None, None], each.influences(own)

        slopes, as_rows = zip(*thread_map(linear, self._scenarios), strict=True)
        loadings = np.stack(slopes, axis=2).reshape(len(cells) - 1, -1, sample.X.shape[1])
        by_process = analytic.influences(cells).on_sums(loadings)

        def whole(rows: slice) -> tuple[slice, Array]:
            found = by_process(rows)
            found += np.stack([each(rows) for each in as_rows], axis=-1).reshape(found.shape)
            return rows, found

        return sample.sampling.covariance(in_batches(whole, blocks(0, len(sample.y), 16), each=4))

    @abstractmethod
    def _sensitivity(self, steps: QuantileProcess, each: _Scenario, scale: Scale) -> Sensitivity:
        """Of one scenario's curve."""

    @lazy
    def _roughness(self) -> Array:
        analysis = self.analysis
        steps = integrate(
            analysis.model.process, np.union1d(analysis.edges, COARSE_LEVELS)
        ).as_steps()
        return np.nan_to_num(np.subtract(self._roughly(steps, analysis.sample.weights), self.parts))

    @abstractmethod
    def _integrals(
        self, steps: QuantileProcess, each: _Scenario, weights: Array, is_rough: bool
    ) -> Integrals:
        """Of one scenario's curve."""

    def _in_cells(self, rows: int) -> QuantileProcess:
        process, cells = self.analysis.model.process, max(_VALUES // rows, _LEAST_CELLS)
        if process.is_steps and len(process.values) <= cells:
            return process
        cells = min(cells, _LEAST_CELLS * len(process.values))
        # Narrow near the ends, where curves are steep.
        levels = np.sin(np.pi / 2 * (1 - np.cos(np.linspace(0, np.pi, cells))) / 2) ** 2
        return integrate(process, np.union1d(self.analysis.edges, levels)).as_steps()

    def _roughly(self, steps: QuantileProcess, weights: Array) -> Components:
        return self._side_by_side(
            self._integrals(steps, each, weights, is_rough=True) for each in self._scenarios
        )

    def _side_by_side(self, curves: Iterable[Integrals]) -> Components:
        parts = [each.components(self.analysis.edges) for each in curves]
        return Components(*np.concatenate(parts, axis=-1))


class Population(_OfTheProcess):
    """The quantile function of everyone, ranked together."""

    is_marginal = True

    def __init__(
        self, analysis: Analysis, targets: Sequence[Target], back: Callable[[Array], Array]
    ) -> None:
        analysis.sample.require(Capability.POPULATION)
        if analysis.model.process.identified[0] > 0:
            raise ValueError(
                "population() needs the lowest levels, which this backend does not identify. "
                "Use standardized()."
            )
        super().__init__(analysis, targets, back)

    def notes(self) -> list[Note]:
        lost = np.isnan(self.parts.net).any(axis=1) & ~np.isnan(self.analysis.parts.net[:, 0])
        if not lost.any():
            return []
        first = Figure(self.analysis.fractions[lost.argmax()])
        return [_PAST_THE_IDENTIFIED.note(fraction=first)]

    def _sensitivity(self, steps: QuantileProcess, each: _Scenario, scale: Scale) -> Sensitivity:
        edges, shares = self.analysis.edges, each.shares(self.analysis.sample.weights)
        curve = mixture(steps, each.rows, shares, each.bins.for_a_draw)
        # A value that lies on a cut, and so on a step of the curve, falls below it.
        cuts = curve(np.maximum(edges - LONG_ROUNDING, 0))[:, 0]
        cuts += self.analysis.diagnostics.on_plane
        cuts = np.select([edges == 0, edges == 1], [-np.inf, np.inf], cuts)
        return is_marginal(steps, each.rows, shares, cuts, scale)

    def _integrals(
        self, steps: QuantileProcess, each: _Scenario, weights: Array, is_rough: bool
    ) -> Integrals:
        bins = each.bins.for_a_draw if is_rough else each.bins
        curve = mixture(steps, each.rows, each.shares(weights), bins)
        return integrate(curve, self.analysis.edges, FittedQuantiles(np.ones((1, 1)), self.back))


class Standardized(_OfTheProcess):
    """The mean of the rows' own quantile functions."""

    def _in_cells(self, rows: int) -> QuantileProcess:
        return self.analysis.model.process if self.back is unchanged else super()._in_cells(rows)

    def _sensitivity(self, steps: QuantileProcess, each: _Scenario, scale: Scale) -> Sensitivity:
        shares = each.shares(self.analysis.sample.weights)
        return of_like_people(steps, each.rows, shares, self.analysis.edges, scale)

    def _integrals(
        self, steps: QuantileProcess, each: _Scenario, weights: Array, is_rough: bool
    ) -> Integrals:
        rows, shares, steps = each.rows, each.shares(weights), each.in_its_units(steps, weights)
        if self.back is unchanged:
            return integrate(steps, self.analysis.edges, FittedQuantiles((shares @ rows)[None]))
        heights = np.zeros(len(steps.values))
        for block in blocks(0, len(shares), len(heights)):
            current_job().advance()
            heights += FittedQuantiles(rows[block], self.back).at(steps.values) @ shares[block]
        curve = QuantileProcess(steps.knots, heights[:, None], identified=steps.identified)
        return integrate(curve, self.analysis.edges)
