"""The result of ``cce``: what leads on to other results, and its table and plot."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from cce.core.options import check_cells, choice, whole_number
from cce.core.terms import find_terms
from cce.design.build import Design
from cce.design.matrix.fitted_rows import Scenario
from cce.inference.analysis import Analysis, Model
from cce.quantiles.grid import Grid, GridLike, as_grid
from cce.report import layouts
from cce.report.sheet import Sheets
from cce.report.table import PathLike, Table
from cce.results.common import hypotheses
from cce.results.common.habits import chosen
from cce.results.common.notes import warn_of_cautions
from cce.results.common.single import SingleFit
from cce.results.contributions import Contributions, find_contributions
from cce.results.fit import grids
from cce.results.fit.predictions import (
    Predicting,
    profile_sheet,
)
from cce.results.fit.rows import OfOwnRows
from cce.results.scenarios import Question, Scenarios, find_scenarios


class Fit(Predicting, OfOwnRows):
    """A fitted conditional compound expectation, from ``cce``: K fractions by q terms.

    It is immutable, and every method returns a fresh object. ``print(fit)`` shows ``summary()``.
    Fractions are labelled like "90-100%". A term may be named by its coefficient ("sex[T.male]"),
    by a term of the formula, or by the column that it is made from ("sex").
    """

    def contributions(self, *, kind: str = "absolute", at: Any = None) -> Contributions:
        """The percent that each fraction contributes, with intervals from draws.

        Parameters
        ----------
        kind : {"absolute", "net", "signed"}
            Shares of the integral of the curve's absolute value, of the components' absolute
            values, or of the mean effect. A signed share may be negative, or pass 100. All three
            agree unless the curve changes sign.
        at : frame, optional
            Covariate values. Without it there is a column for each term.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> fit.contributions().estimate.round()
                  Intercept  quit_smoking
        fraction
        0-50%          35.0          29.0
        50-100%        65.0          71.0
        """
        if at is not None:
            return find_contributions(self._notes, kind, at)
        if kind not in self._contributions:
            self._contributions[kind] = find_contributions(self._notes, kind, None)
        return self._contributions[kind]

    def population(
        self,
        set: Scenario | None = None,
        versus: Scenario | None = None,
        *,
        among: Any = None,
        by: Any = None,
    ) -> Scenarios:
        """The fractions of everyone, ranked together by outcome, as the model implies them.

        Parameters
        ----------
        set : dict, optional
            A scenario: for each column to change in all the rows used, its new value, or a
            function of those rows as a pandas frame. Left out, the rows are as observed.
        versus : dict, optional
            A scenario to subtract. ``{}`` stands for the rows as observed.
        among : column name, array or function of the frame, optional
            True for the rows to average over, such as the treated. The fit still uses all rows.
        by : column name, list of names, array or function of the frame, optional
            Do the same for each level, or each combination of levels, and test whether they differ.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking + age", datasets.load_nhefs(), grid=[0, 0.9, 1])
        >>> effect = fit.population({"quit_smoking": 1}, {"quit_smoking": 0})
        >>> effect.tidy()[["fraction", "estimate"]].round(1)
          fraction  estimate
        0    0-90%       2.7
        1  90-100%       7.1
        2  Average       3.2
        """
        asked = Question("population", set, versus, among, by)
        return find_scenarios(self._notes, asked)

    def standardized(
        self,
        set: Scenario | None = None,
        versus: Scenario | None = None,
        *,
        among: Any = None,
        by: Any = None,
    ) -> Scenarios:
        """Each row's own fraction means, averaged over the rows used.

        This is how to read a model with interactions, splines or a transform. The arguments are
        those of ``population``.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ ns(age, 3)", datasets.load_nhefs(), grid=2)
        >>> older = fit.standardized({"age": lambda d: d.age + 10}, versus={})
        >>> older.tidy().estimate.round(1).tolist()
        [-2.0, -1.9, -1.9]
        """
        asked = Question("standardized", set, versus, among, by)
        return find_scenarios(self._notes, asked)

    def regrid(self, grid: GridLike) -> "Fit":
        """The same model on another grid, from the process already fitted."""
        edges = as_grid(grid)
        check_cells(len(edges) - 1, len(self._analysis.terms))
        return self._on_grid([(design, each.model) for design, each in self._fits], edges)

    def choose_grid(
        self, fractions: int, *, method: str = "approximation", term: str | None = None
    ) -> Grid:
        """Propose a grid for ``regrid``.

        Parameters
        ----------
        fractions : int
        method : {"approximation", "precision"}
            The fractions whose means best approximate the quantile curve in mean square, or those
            that give ``term`` about equal standard errors.
        term : str, optional
            For "approximation", follow this term's coefficient instead of the fitted quantiles.
        """
        model = self._alone("choose_grid").analysis.model
        fractions = whole_number("fractions", fractions, 1)
        columns = None if term is None else find_terms(term, self._design.encoder.named)
        if choice("method", method, ("approximation", "precision")) == "approximation":
            return grids.best_approximation(model, fractions, columns)
        if columns is None or len(columns) != 1:
            raise ValueError("method='precision' needs term=, the name of a single coefficient.")
        hypotheses.require_standard_errors(self._analysis)
        return grids.equal_precision(model, fractions, columns[0])

    def summary(  # type: ignore[override]
        self,
        *,
        layout: str = "wide",
        digits: int | None = None,
        brackets: str = "se",
        stars: bool = False,
        terms: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        level: float = 0.95,
        at: Any = None,
        versus: Any = None,
        rearrange: bool = False,
        ols: bool = False,
    ) -> Table:
        """A table of the coefficients, or of predictions.

        Parameters
        ----------
        layout : {"wide", "long", "terms"}
            Fractions down and terms across; a line for each, with t, p and the interval; or terms
            down and fractions across, with errors beneath and a line for each term left out.
        digits : int, optional
            Decimal places. Left out, they are chosen for each term.
        brackets : {"se", "ci", "none"}
            What goes with each estimate. A dagger marks one that its standard error makes look
            significant, though it is not.
        stars : bool
            Mark p-values below 0.05, 0.01 and 0.001.
        terms : str or sequence of str, optional
            The columns to show, in this order.
        labels : mapping, optional
            New names for terms, such as ``{"Intercept": "Reference"}``. One for a factor with
            several coefficients goes before each level.
        level : float
            The level of the intervals.
        at, versus : frame, optional
            Show ``predictions(at)``, or ``comparisons(at, versus)``, a column for each row. A text
            index names the columns.
        rearrange : bool
            As in ``predict``.
        ols : bool
            Add least squares under the Average, with standard errors for the same design.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> fit.summary(brackets="ci", digits=1, labels={"Intercept": "Smokers"}).to_frame()
                            Smokers    quit_smoking
        Fraction
        0-50%     -3.3 (-3.8, -2.8)  1.4 (0.2, 2.5)
        50-100%      7.3 (6.7, 7.8)  3.7 (2.5, 5.0)
        Average      2.0 (1.6, 2.4)  2.5 (1.6, 3.5)
        """
        if ols and at is not None:
            raise ValueError("ols=True applies to coefficients: leave out at=.")
        if at is None and (versus is not None or rearrange):
            raise ValueError("versus= and rearrange= apply to predictions: give at= too.")
        style = layouts.Style(digits, brackets, level, stars)
        if at is None:
            return self._table("ols" if ols else None, terms, labels, layout, style)
        sheet = profile_sheet(self._notes, at, versus, rearrange)
        return layouts.laid_out(
            Sheets(sheet).select(chosen(terms, sheet.terms), labels), layout, style
        )

    def plot(  # type: ignore[override]
        self,
        terms: str | Sequence[str] | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        ols: bool = False,
        scale: str = "linear",
        ax: Any = None,
        path: PathLike | None = None,
    ) -> Any:
        """Plot coefficients by fraction, with intervals and the Average as a line.

        Parameters
        ----------
        terms, labels, level, ols
            As in ``summary``.
        simultaneous : bool
            As in ``confint``.
        scale : {"linear", "log"}
            "log" shows every fraction where the top one would flatten the rest. If there are zeros
            or negative values, it is linear near zero.
        ax : Axes or array of them, optional
            One for each panel.
        path : str or path, optional
            A file in which to save the figure. Its ending gives the format.

        Returns
        -------
        Axes or array of Axes
            One Axes if ``terms`` names one coefficient; otherwise one for each panel.
        """
        from cce.report import plots

        shown = self._shown("ols" if ols else None, terms, labels, level, simultaneous)
        axes = plots.coefficients(shown, plots.Canvas(ax, path, scale))
        one = isinstance(terms, str) or (ax is not None and np.ndim(ax) == 0)
        return axes[0] if one and len(axes) == 1 else axes

    @classmethod
    def _on_grid(cls, models: Iterable[tuple[Design, Model]], grid: Grid) -> Self:
        """Integrate over a grid, and warn of what needs action."""
        fit = cls(tuple(SingleFit(design, Analysis(model, grid)) for design, model in models))
        warn_of_cautions([analysis for _, analysis in fit._fits])
        fit._notes.of_the_study, fit._notes.impossible_means  # noqa: B018 (they are warned of now)
        if not any(analysis.errors.is_deferred for _, analysis in fit._fits):
            fit._coefficients  # noqa: B018 (any draws run now, and any failure shows)
        return fit
