"""The result of ``cce``: numbers as DataFrames, tests, tables and plots."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cce.core.arrays import Array
from cce.core.options import check_cells, choice, whole_number
from cce.core.terms import find_terms
from cce.design.build import Design
from cce.design.matrix.fitted_rows import Scenario
from cce.inference.analysis import Analysis, Model
from cce.inference.hypotheses.wald import WaldTest
from cce.inference.infer import Inference, estimate
from cce.inference.quantities.curves import Coefficients
from cce.inference.quantities.means import Means
from cce.projection.departure import MeanRegression
from cce.quantiles.grid import Grid, GridLike, as_grid
from cce.report import layouts
from cce.report.sheet import Sheet
from cce.report.table import PathLike, Table, Tabular
from cce.results.check import Check, check_model
from cce.results.common import hypotheses, views
from cce.results.common.notes import Collector, inferred, warn_of_cautions
from cce.results.common.sheets import kind_of_fraction, sheet_of
from cce.results.common.single import SingleFit
from cce.results.contributions import Contributions, find_contributions
from cce.results.fit import grids
from cce.results.fit.predictions import Predictions, fitted_quantiles, profile_sheet, tidy_profiles
from cce.results.fit.rows import effect_frame, rank_frame
from cce.results.scenarios import Question, Scenarios, find_scenarios
from cce.runtime.lazy import lazy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOT_POOLED = {
    "choose_grid": "Choose a grid from one of the fits, and pass it to this one's regrid.",
    "ranks": "A row's rank differs by imputation. Call ranks() on each of the fits.",
    "effects": "A unit's effect differs by imputation. Call effects() on each of the fits.",
    "check": "The model is checked on one data set. Call check() on each of the fits.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Tabular):
    """A fitted conditional compound expectation, from ``cce``: K fractions by q terms.

    It is immutable, and every method returns a fresh object. ``print(fit)`` shows ``summary()``.
    Fractions are labelled like "90-100%". A term may be named by its coefficient ("sex[T.male]"),
    by a term of the formula, or by the column that it is made from ("sex").
    """

    _fits: tuple[SingleFit, ...]
    _contributions: dict[str, Contributions] = field(default_factory=dict)

    @property
    def formula(self) -> str:
        """The formula as given."""
        return self._design.formula

    @property
    def grid(self) -> Grid:
        """The K + 1 edges of the fractions."""
        return self._analysis.grid

    @property
    def nobs(self) -> int:
        """The number of rows used; with ``freq_weights``, the sum of their counts."""
        return self._design.sample.size

    def coef(self) -> pd.DataFrame:
        """K by q: how each term moves the mean of each fraction.

        Except on the projection, that holds only as far as the quantiles are linear in the terms.
        """
        return views.by_fraction(self._analysis, self._mean_of(lambda each: each.means[:-1]))

    def se(self) -> pd.DataFrame:
        """K by q: the standard errors of ``coef()``."""
        return views.by_fraction(self._analysis, self._coefficients.estimates.se[:-1])

    def components(self) -> pd.DataFrame:
        """K by q: ``coef()`` times each fraction's width. They add up to the Average."""
        return views.by_fraction(self._analysis, self._mean_of(lambda each: each.parts.net))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """K q rows, by fraction and then term, with t statistics, p-values and intervals.

        The columns are ``fraction, lower, upper, term, estimate, std_error, statistic, df, p_value,
        conf_low, conf_high``.
        """
        return self._tidy(level).iloc[: -len(self._analysis.terms)].copy()

    def average(self, level: float = 0.95) -> pd.DataFrame:
        """q rows like those of ``tidy()``, for the mean over the whole grid."""
        table = self._tidy(level)
        return table.iloc[-len(self._analysis.terms) :].reset_index(drop=True)

    def vcov(self) -> pd.DataFrame:
        """The joint covariance of all of ``coef()``, indexed by (fraction, term)."""
        cells = views.cells(self._analysis.fractions, self._analysis.terms)
        matrix = self._coefficients.covariance(list(range(len(self._analysis.terms))))
        return pd.DataFrame(matrix, cells, cells, copy=False)

    def confint(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """``conf_low`` and ``conf_high`` for ``coef()``, indexed by (fraction, term).

        With ``simultaneous``, the K intervals of each term cover together at this level.
        """
        analysis = self._analysis
        limits = self._coefficients.limits(level, simultaneous, range(len(analysis.terms)))
        return views.limit_frame(limits, views.cells(analysis.fractions, analysis.terms))

    def quantiles(self, p: ArrayLike, *, at: Any = None) -> pd.DataFrame:
        """The regression quantile coefficients at levels ``p``; NaN where there are none.

        With ``at``, the fitted quantiles themselves, in the outcome's own units: a row for each of
        its rows, and a column for each level. On the projection, both come from the least-squares
        plane through the rows' first-stage quantiles.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("los ~ comorbidities", datasets.load_support())
        >>> fit.quantiles([0.5, 0.9], at={"comorbidities": [0, 3]}).round(1)
        p   0.5   0.9
        0  13.0  45.0
        1  10.0  32.5
        """
        levels = np.atleast_1d(np.asarray(p, dtype=float))
        if levels.ndim != 1 or not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"p must hold levels between 0 and 1, such as 0.5; got {p!r}.")
        if at is not None:
            return fitted_quantiles(self._fits, levels, at)
        values = self._mean_of(lambda each: each.model.process(levels))
        return pd.DataFrame(values, pd.Index(levels, name="p"), self._analysis.terms)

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

    def predict(self, newdata: Any, *, rearrange: bool = False) -> pd.DataFrame:
        """The mean of each fraction: a row for each row of ``newdata``, and K columns.

        If a row's quantiles cross so far that a fraction's mean is below the one before, you get a
        ``CrossingWarning``. ``rearrange`` sorts each fitted quantile curve first, which mends that.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> fit.predict({"quit_smoking": [0, 1]}).round(1)
        fraction  0-50%  50-100%
        0          -3.3      7.3
        1          -1.9     11.0
        """
        found = Predictions(self._fits, newdata, None, rearrange)
        fractions = pd.Index(self._analysis.fractions, name="fraction")
        return pd.DataFrame(estimate(found.quantities)[:-1].T, found.index, fractions)

    def predictions(
        self, newdata: Any, *, level: float = 0.95, rearrange: bool = False, average: bool = False
    ) -> pd.DataFrame:
        """``predict`` as a tidy frame, by row and then fraction, with SEs and intervals.

        It has the columns of ``tidy()``, with ``row`` in place of ``term``, and ``crossing``. With
        ``average``, each row's fractions are followed by their Average.
        """
        found = Predictions(self._fits, newdata, None, rearrange)
        return tidy_profiles(self.grid, found, level, average)

    def comparisons(
        self, a: Any, b: Any, *, level: float = 0.95, rearrange: bool = False, average: bool = False
    ) -> pd.DataFrame:
        """Like ``predictions``, for ``a`` minus ``b`` row by row. Either may be a single row.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> found = fit.comparisons({"quit_smoking": 1}, {"quit_smoking": 0})
        >>> found[["fraction", "estimate", "conf_low", "conf_high"]].round(1)
          fraction  estimate  conf_low  conf_high
        0    0-50%       1.4       0.2        2.5
        1  50-100%       3.7       2.5        5.0
        """
        found = Predictions(self._fits, a, b, rearrange)
        return tidy_profiles(self.grid, found, level, average)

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
        by : column name, optional
            Do the same for each of its levels, and test whether they differ.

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

    def ranks(self) -> pd.DataFrame:
        """Each row's ``rank`` among its like, from 0 to 1, and its ``fraction``.

        The rank is the share of the levels at which the row lies above its fitted quantile. Levels
        at which it lies on it, as tied rows do, count half. The index is that of the rows used.
        With censoring, a row that has only a lower bound has that in ``at_least``, and no rank.

        Examples
        --------
        >>> from cce import cce
        >>> cce("y ~ 1", {"y": [5, 1, 5, 9]}, grid=2, se="none").ranks()
            rank fraction
        0  0.500    0-50%
        1  0.125    0-50%
        2  0.500    0-50%
        3  0.875  50-100%
        """
        return rank_frame(*self._alone("ranks"))

    def effects(self) -> pd.DataFrame:
        """A panel's units, by label: each one's ``effect``, and its number of ``rows``.

        An effect is how far the unit lies above the average unit, on the fitted scale.

        Examples
        --------
        >>> from cce import cce
        >>> visits = {"id": list("aaabbbb"), "y": [1, 2, 3, 5, 6, 6, 7]}
        >>> cce("y ~ 1 | id", visits, grid=1).effects()
            effect  rows
        id
        a     -2.0     3
        b      2.0     4
        """
        return effect_frame(*self._alone("effects"))

    def check(self) -> Check:
        """Test whether each fraction holds its share of the rows, along each covariate.

        A ``MisfitWarning`` names any covariate that needs a spline or an interaction.
        """
        return check_model(*self._alone("check"))

    def test_constant(self, term: str | Sequence[str]) -> WaldTest:
        """Test that the effect of a term, or of each of several, is the same in every fraction.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> print(fit.test_constant("quit_smoking"))
        Wald test that the effect of quit_smoking is the same in every fraction
        F = 12.70 on 1 and 63.1 df, p = 0.000704 (Wald statistic 12.70)
        """
        return hypotheses.of_terms(
            self._coefficients, self._design.encoder.named, term, constant=True
        )

    def test_zero(self, term: str | Sequence[str]) -> WaldTest:
        """Test that the effect of a term, or of each of several, is zero in every fraction."""
        return hypotheses.of_terms(
            self._coefficients, self._design.encoder.named, term, constant=False
        )

    def wald(self, R: ArrayLike | str | Sequence[str], r: ArrayLike = 0) -> WaldTest:
        """Test linear restrictions on the coefficients.

        Parameters
        ----------
        R : str, list of str, or matrix
            Equations among cells, each written as ``term[fraction]`` or ``term[Average]``. A factor
            makes an equation for each level. A matrix tests ``R @ b == r``, where b holds the K q
            estimates in the order of ``tidy()``.
        r : number or array
            For a matrix.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> round(fit.wald("quit_smoking[50-100%] = quit_smoking[0-50%]").statistic, 2)
        12.7
        """
        return hypotheses.of_restrictions(self._coefficients, self._design.encoder.named, R, r)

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

    def summary(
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
        if at is not None:
            sheet = profile_sheet(self._notes, at, versus, rearrange)
        elif versus is not None or rearrange:
            raise ValueError("versus= and rearrange= apply to predictions: give at= too.")
        else:
            sheet = self._sheet(ols)
        sheet, style = sheet.select(terms, labels), layouts.Style(digits, brackets, level, stars)
        if choice("layout", layout, ("wide", "long", "terms")) == "wide":
            return layouts.wide([sheet], style)
        return (layouts.long if layout == "long" else layouts.by_term)(sheet, style)

    def plot(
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

        whole = self._sheet(ols)
        sheet, canvas = whole.select(terms, labels), plots.Canvas(ax, path, scale)
        columns = find_terms(whole.columns if terms is None else terms, whole.terms)
        limits = self._coefficients.limits(level, simultaneous, columns)
        interval = plots.interval_name(level, simultaneous)
        axes = plots.coefficients(sheet, self.grid, limits, interval, canvas)
        one = isinstance(terms, str) or (ax is not None and np.ndim(ax) == 0)
        return axes[0] if one and len(axes) == 1 else axes

    def plot_profiles(
        self,
        at: Any,
        *,
        labels: Mapping[str, str] | None = None,
        level: float = 0.95,
        rearrange: bool = False,
        scale: str = "linear",
        ax: "Axes | None" = None,
        path: PathLike | None = None,
    ) -> "Axes":
        """Plot the predictions for the rows of ``at`` side by side. See ``plot``."""
        from cce.report import plots

        sheet = profile_sheet(self._notes, at, None, rearrange).select(None, labels)
        return plots.profiles([sheet], self.grid, level, plots.Canvas(ax, path, scale))

    @classmethod
    def _on_grid(cls, models: Iterable[tuple[Design, Model]], grid: Grid) -> Self:
        """Integrate over a grid, and warn of what needs action."""
        fit = cls(tuple(SingleFit(design, Analysis(model, grid)) for design, model in models))
        warn_of_cautions([analysis for _, analysis in fit._fits])
        fit._notes.impossible_means  # noqa: B018 (they are warned of now)
        if not any(analysis.errors.is_deferred for _, analysis in fit._fits):
            fit._coefficients  # noqa: B018 (any draws run now, and any failure shows)
        return fit

    @property
    def _design(self) -> Design:
        return self._fits[0].design

    @property
    def _analysis(self) -> Analysis:
        return self._fits[0].analysis

    @lazy
    def _coefficients(self) -> Inference:
        return inferred([Means(Coefficients(analysis)) for _, analysis in self._fits])

    @lazy
    def _notes(self) -> Collector:
        return Collector(self._fits)

    def _mean_of(self, function: Callable[[Analysis], Array]) -> Array:
        return np.mean([function(analysis) for _, analysis in self._fits], axis=0)

    def _alone(self, result: str) -> SingleFit:
        """For a result that cannot be pooled."""
        if len(self._fits) > 1:
            raise ValueError(_NOT_POOLED[result])
        return self._fits[0]

    def _tidy(self, level: float) -> pd.DataFrame:
        """(K + 1) q rows: each fraction's terms, then the Average's."""
        found, _ = self._coefficients, self._notes.misfit
        table = views.tidy_cells(found.estimates, self.grid, self._analysis.terms, level)
        return table.assign(fmi=found.missing_information.ravel()) if len(self._fits) > 1 else table

    def _sheet(self, ols: bool = False) -> Sheet:
        """The paper's Table 2."""
        outcome, terms = self._design.fitted_outcome, self._design.encoder.named
        title, own = f"Conditional compound expectation of {outcome}", kind_of_fraction(self._fits)
        sheet = sheet_of(self._notes, self._coefficients, title, terms, own, of_terms=True)
        if ols:
            each = [MeanRegression(analysis) for _, analysis in self._fits]
            sheet = sheet.above(MeanRegression.label, inferred(each).estimates, each[0].notes())
        return replace(sheet, quantity=f"Coefficient ({outcome})")
