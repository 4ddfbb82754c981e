"""A model on one grid: its components, and its kind of standard error there."""

from contextlib import AbstractContextManager

import numpy as np

from cce.core.arrays import USERS_ROUNDING, Array
from cce.inference.draws.draws import DrawSource
from cce.inference.draws.normal import cells_for
from cce.inference.model import Model
from cce.inference.sandwich.covariance import Covariance
from cce.quantiles.grid import Grid, deciles, fraction_labels, widths_and_total
from cce.quantiles.integrals import Components, integrate, with_total
from cce.quantiles.process import LevelRange
from cce.runtime.lazy import lazy
from cce.runtime.work import Job

# Cells times terms. Past this, the root of their covariance takes longer than refits.
_MOST_CELLS = 6000
LEAST_ROWS = 10


class Analysis:
    """All the quantities of one fit rest on this."""

    def __init__(self, model: Model, grid: Grid) -> None:
        self.model, self.grid, self.edges = model, grid, np.array(grid)
        self.fitted = model.on_grid(self.edges)
        self.sample, self.process, self.terms = model.sample, self.fitted.process, model.terms
        self.diagnostics, self.uncertainty = model.diagnostics, model.uncertainty
        self.has_errors = model.uncertainty.draws is not None
        self.fractions, self.widths = fraction_labels(grid), widths_and_total(grid)[:, None]
        self.level_range = LevelRange.of(self.process)
        self._refuse_uncovered()
        with self.working():
            net, absolute = integrate(self.process, self.edges).components(self.edges)
            noise = self.diagnostics.rounding(np.eye(len(self.terms))) * self.widths[:-1]
            self.parts = Components(np.where(np.abs(net) <= noise / 10, 0.0, net), absolute)
            self.means = with_total(self.parts.net) / self.widths  # (K + 1, q)
            self.tied = np.zeros(len(self.fractions), bool)
            if self.has_errors and model.has_linear_quantiles:
                self.tied = self.diagnostics.on_mass_points(self.edges)
            if self.tied.any() and model.on_ties is not None:
                self.uncertainty = model.on_ties()

    def working(self) -> AbstractContextManager[Job]:
        """The user's threads, with no progress bar."""
        return self.model.resources.job()

    @lazy
    def covariance(self) -> Covariance:
        """Of the components, if the kind of standard error has a formula."""
        assert self.uncertainty.analytic is not None
        return self.uncertainty.analytic.covariance(self.fitted)

    @property
    def least_rows(self) -> int:
        """That a fraction should have."""
        return max(LEAST_ROWS, len(self.terms))

    @property
    def has_few_rows(self) -> Array:
        """(K,) allowing for any weights."""
        rows = self.sample.sampling.effective_size * np.diff(self.edges)
        return rows < self.least_rows - USERS_ROUNDING

    @lazy
    def draws(self) -> DrawSource:
        """Those that serve whatever the formula cannot."""
        kind = self.uncertainty
        assert kind.draws is not None
        return kind.normal if kind.normal and self.sandwich_holds else kind.draws

    @lazy
    def sandwich_holds(self) -> bool:
        """Whether it can stand in for refits. They move all levels, so ties off the grid count."""
        if self.uncertainty.normal is None or self.has_few_rows.any():
            return False
        if (len(cells_for(self.edges, self.sample)) - 1) * len(self.terms) > _MOST_CELLS:
            return False
        with self.working():
            if self.tied.any() or self.diagnostics.pinned(self.edges).any():
                return False
            if self.grid == deciles:  # ``tied`` has looked at all of them
                return True
            return not self.diagnostics.on_mass_points(np.array(deciles)).any()

    def _refuse_uncovered(self) -> None:
        identified = LevelRange(self.level_range.identified, self.level_range.identified)
        is_identified = ~np.isnan(identified.stretch(self.edges))
        if (uncovered := is_identified & np.isnan(self.level_range.stretch(self.edges))).any():
            low, high = self.level_range.known
            raise ValueError(
                f"The grid's fraction {self.fractions[int(uncovered.argmax())]} lies outside this "
                f"backend's levels, {low:g} to {high:g}. Use wider end fractions, a smaller step, "
                "or backend='exact'."
            )
