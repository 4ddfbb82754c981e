"""A model on one grid: its components and their uncertainty, as arrays."""

from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property

import numpy as np

from cce.arrays import Array
from cce.grid import Grid, fraction_labels, widths_and_total
from cce.inference.bootstrap import BootstrapCovariance, Draws
from cce.inference.covariance import Covariance
from cce.inference.diagnostics import on_mass_points
from cce.inference.intervals import Estimates
from cce.integrals import components, with_total
from cce.process import Coverage
from cce.results.model import Model
from cce.runtime.work import Job


class Analysis:
    """Results have K + 1 rows, the fractions' means and then the Average, unless noted."""

    def __init__(self, model: Model, grid: Grid) -> None:
        self.model, self.grid, self.edges = model, grid, np.array(grid)
        self.fractions, self.terms = fraction_labels(grid), model.design.encoder.terms
        self.widths = widths_and_total(grid)[:, None]
        self.coverage = Coverage.of(model.process)
        self._refuse_uncovered()
        self.draws: Draws | None = None
        self.covariance: Covariance | None = None
        if model.se == "bootstrap":
            assert model.bootstrap is not None
            self.draws = model.bootstrap(self.edges)
            self.covariance = BootstrapCovariance(self.draws)
        with self.working():
            parts = components(model.process, self.edges)
            noise = self.rounding(np.eye(len(self.terms))) * self.widths[:-1]
            self.components = np.where(np.abs(parts) <= noise / 10, 0.0, parts)  # (K, q)
            self.means = with_total(self.components) / self.widths
            if model.source is not None:
                self.covariance = model.source(self.edges)
            self.se = self.standard_errors(np.eye(len(self.terms)))
            self.tied = np.zeros(len(self.fractions), bool)
            if model.checks is not None:
                self.tied = on_mass_points(
                    model.design.sample, model.process, self.edges, model.floor
                )

    def working(self) -> AbstractContextManager[Job]:
        """The user's threads, with no progress bar."""
        return self.model.resources.job()

    @cached_property
    def coefficients(self) -> Estimates:
        """The coefficient table. Its degrees of freedom are found when first needed."""
        return self.estimates(np.eye(len(self.terms)))

    def estimates(self, contrasts: Array) -> Estimates:
        """For m contrasts of the terms, (K + 1, m) each."""
        with self.working():
            se = self.standard_errors(contrasts)
            if self.covariance is None:
                return Estimates(self.means @ contrasts.T, se, se)
            found = self.covariance.estimates(self.means @ contrasts.T, se, contrasts)
            return replace(found, df=np.where(se > 0, found.df, np.nan))

    def standard_errors(self, contrasts: Array) -> Array:
        """(K + 1, m). Zero where only rounding error is left, and NaN where there is none."""
        means = self.means @ contrasts.T
        if self.covariance is None:
            return np.full(means.shape, np.nan)
        return self.screened(
            np.sqrt(self.covariance.variances(contrasts)) / self.widths, means, contrasts
        )

    def screened(self, se: Array, estimate: Array, contrasts: Array) -> Array:
        """Standard errors, less those that the data cannot support."""
        se = np.where(se <= self.rounding(contrasts), 0.0, se)
        return np.where(np.isnan(estimate) | self.rests_on_one_row(contrasts), np.nan, se)

    def rounding(self, contrasts: Array) -> Array:
        """(m,) the size of rounding error in each contrast."""
        rows = self.model.design.sample.coordinates.rows(contrasts)
        return self.model.floor * np.hypot.reduce(rows, axis=1)

    def rests_on_one_row(self, contrasts: Array) -> Array:
        """(m,) whether a contrast depends on a row that is fitted exactly at every level."""
        assert self.model.checks is not None
        lone = self.model.checks.support.lone
        rows = self.model.design.sample.coordinates.rows(contrasts)
        scale = np.outer(np.hypot.reduce(rows, axis=1), np.hypot.reduce(lone, axis=1))
        return (np.abs(rows @ lone.T) > 1e-4 * scale).any(axis=1)

    def joint(self, columns: list[int]) -> Array:
        """The covariance of these terms' means, by fraction and then by term."""
        se = self.se[:-1, columns].ravel()
        if self.covariance is None:
            return np.full((len(se), len(se)), np.nan)
        with self.working():
            matrix = self.covariance.joint(np.eye(len(self.terms))[columns])
        # Rows whose standard error was screened become zero, or NaN, along with it.
        scale = np.sign(se) / np.repeat(self.widths[:-1], len(columns))
        matrix *= scale
        matrix *= scale[:, None]
        return matrix

    def _refuse_uncovered(self) -> None:
        identified = Coverage(self.coverage.identified, self.coverage.identified)
        uncovered = np.isnan(self.coverage.stretch(self.edges)) & ~np.isnan(
            identified.stretch(self.edges)
        )
        if uncovered.any():
            low, high = self.coverage.known
            raise ValueError(
                f"The grid's fraction {self.fractions[int(uncovered.argmax())]} lies outside this "
                f"backend's levels, {low:g} to {high:g}. Use wider end fractions, a smaller step, "
                "or backend='exact'."
            )
