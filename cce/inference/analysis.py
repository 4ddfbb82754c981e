"""A model on one grid: its components and their uncertainty, as arrays."""

from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np

from cce.core.arrays import Array
from cce.core.grid import Grid, fraction_labels, widths_and_total
from cce.core.integrals import components, with_total
from cce.core.note import Note
from cce.core.process import LevelRange
from cce.inference.draws.bootstrap import Draws
from cce.inference.hypotheses.wald import Cells
from cce.inference.intervals.degrees import Degrees
from cce.inference.intervals.estimates import Estimates
from cce.inference.kinds.few_draws import for_ties
from cce.inference.kinds.registry import NoErrors
from cce.inference.model import Model
from cce.inference.notes import draw_notes, raise_warnings
from cce.inference.sandwich.covariance import Covariance
from cce.runtime.work import Job


class Analysis:
    """Results have K + 1 rows, the fractions' means and then the Average, unless noted."""

    def __init__(self, model: Model, grid: Grid) -> None:
        self.model, self.grid, self.edges = model, grid, np.array(grid)
        self.sample, self.process, self.terms = model.sample, model.process, model.terms
        self.diagnostics = model.diagnostics
        self.has_errors = not isinstance(model.uncertainty, NoErrors)
        self.fractions, self.widths = fraction_labels(grid), widths_and_total(grid)[:, None]
        self.level_range = LevelRange.of(model.process)
        self.degrees = Degrees(model.sample, model.process, self.edges)
        self._refuse_uncovered()
        with self.working():
            parts = components(model.process, self.edges)
            noise = self.diagnostics.rounding(np.eye(len(self.terms))) * self.widths[:-1]
            self.components = np.where(np.abs(parts) <= noise / 10, 0.0, parts)  # (K, q)
            self.means = with_total(self.components) / self.widths
            self.tied = np.zeros(len(self.fractions), bool)
            if self.has_errors:
                self.tied = self.diagnostics.on_mass_points(self.edges)
            self.uncertainty = model.uncertainty
            if self.tied.any():
                self.uncertainty = for_ties(model.uncertainty, model.on_ties, model.sample)

    def working(self) -> AbstractContextManager[Job]:
        """The user's threads, with no progress bar."""
        return self.model.resources.job()

    @cached_property
    def covariance(self) -> Covariance:
        """Of the components. Any draws run now, and warn of their failures."""
        with self.working():
            covariance = self.uncertainty.covariance(self.degrees)
        raise_warnings(self.notes_on(covariance))
        return covariance

    def notes_on(self, source: Covariance | Draws) -> list[Note]:
        """The draws behind it, if any, that failed or stopped short."""
        draws = getattr(source, "draws", source)
        if not isinstance(draws, Draws):
            return []
        return list(draw_notes(draws, self.fractions, ~np.isnan(self.components[:, 0])))

    @cached_property
    def se(self) -> Array:
        """The standard errors of ``means``."""
        return self.standard_errors(np.eye(len(self.terms)))

    @cached_property
    def coefficients(self) -> Estimates:
        """The coefficient table. Its degrees of freedom are found when first needed."""
        return self.estimates(np.eye(len(self.terms)))

    def estimates(self, contrasts: Array) -> Estimates:
        """For m contrasts of the terms, (K + 1, m) each."""
        se = self.standard_errors(contrasts)
        with self.working():
            return self.covariance.estimates(self.means @ contrasts.T, se, contrasts)

    def standard_errors(self, contrasts: Array) -> Array:
        """(K + 1, m). Zero where only rounding error is left, and NaN where there is none."""
        with self.working():
            se = np.sqrt(self.covariance.variances(contrasts)) / self.widths
            return self.screened(se, self.means @ contrasts.T, contrasts)

    def screened(self, se: Array, estimate: Array, contrasts: Array) -> Array:
        """Standard errors, less those that the data cannot support."""
        if not self.has_errors:
            return se
        se = np.where(se <= self.diagnostics.rounding(contrasts), 0.0, se)
        unsupported = np.isnan(estimate) | self.diagnostics.rests_on_one_row(contrasts)
        return np.where(unsupported, np.nan, se)

    def joint(self, columns: list[int]) -> Array:
        """The covariance of these terms' means, by fraction and then by term."""
        se = self.se[:-1, columns].ravel()
        with self.working():
            matrix = self.covariance.joint(np.eye(len(self.terms))[columns])
        # Rows whose standard error was screened become zero, or NaN, along with it.
        scale = np.sign(se) / np.repeat(self.widths[:-1], len(columns))
        matrix *= scale
        matrix *= scale[:, None]
        return matrix

    def cells(self, columns: list[int]) -> Cells:
        """What a test of these terms needs, in the order of ``joint``."""
        estimate, df = (x[:-1, columns].ravel() for x in (self.means, self.coefficients.df))
        names = [f"{self.terms[j]} in {fraction}" for fraction in self.fractions for j in columns]
        unpooled = np.empty((0, len(names)))
        return Cells(names, estimate, self.joint(columns), df, self.covariance.max_df, unpooled)

    def _refuse_uncovered(self) -> None:
        identified = LevelRange(self.level_range.identified, self.level_range.identified)
        uncovered = np.isnan(self.level_range.stretch(self.edges)) & ~np.isnan(
            identified.stretch(self.edges)
        )
        if uncovered.any():
            low, high = self.level_range.known
            raise ValueError(
                f"The grid's fraction {self.fractions[int(uncovered.argmax())]} lies outside this "
                f"backend's levels, {low:g} to {high:g}. Use wider end fractions, a smaller step, "
                "or backend='exact'."
            )
