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
from cce.results.common.notes import warn_of_cautions
from cce.results.common.result import chosen
from cce.results.common.single import SingleFit
from cce.results.contributions import Contributions, find_contributions
from cce.results.fit import grids
from cce.results.fit.predictions import (
    Predicting,
    profile_sheet,
)
from cce.results.fit.rows import OfOwnRows
from cce.results.scenarios import Question, Scenarios, find_scenarios
from cce.runtime.docstrings import documented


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
            values, or of the mean effect. The paper's tables use "net". A signed share may be
            negative, or pass 100. All three agree unless the curve changes sign.
        at : frame, optional
            Covariate values. Without it there is a column for each term.

        Returns
        -------
        Contributions
            It prints a table, and has ``estimate``, ``tidy`` and ``plot``.

        Notes
        -----
        With b(p) the coefficient at level p, and B_k its integral over fraction k, the share of
        that fraction is proportional to the integral of abs(b(p)) over it, to abs(B_k), or to B_k.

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

    @documented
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
        {set, versus, among, by}

        Returns
        -------
        Scenarios
            It prints a table, and has ``tidy``, ``plot`` and ``test_groups``.

        Notes
        -----
        These are fractions of the marginal distribution, F(y) = the mean of F(y | x) over the rows
        x of the scenario. The projection corrects a working model for F(y | x) by least squares'
        weights, so that its estimate is doubly robust.

        References
        ----------
        Chernozhukov, Fernández-Val and Melly (2013). Inference on counterfactual distributions.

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

    @documented
    def standardized(
        self,
        set: Scenario | None = None,
        versus: Scenario | None = None,
        *,
        among: Any = None,
        by: Any = None,
    ) -> Scenarios:
        """Each row's own fraction means, averaged over the rows used.

        This is how to read a model with interactions, splines or a transform.

        Parameters
        ----------
        {set, versus, among, by}

        Returns
        -------
        Scenarios
            It prints a table, and has ``tidy``, ``plot`` and ``test_groups``.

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
        """The same model on another grid, from the process already fitted.

        Parameters
        ----------
        grid : sequence of proportions, int or str
            The edges of the fractions, a number of equal fractions, or a name such as "deciles".

        Returns
        -------
        Fit
            A new one. This one is unchanged.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> fit.regrid([0, 0.9, 1]).coef().round(1)
                  Intercept  quit_smoking
        fraction
        0-90%           0.6           2.2
        90-100%        14.9           5.9
        """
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
            How many there should be.
        method : {"approximation", "precision"}
            The fractions whose means best approximate the quantile curve in mean square, or those
            that give ``term`` about equal standard errors.
        term : str, optional
            For "approximation", follow this term's coefficient instead of the fitted quantiles.

        Returns
        -------
        tuple of float
            The edges.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> fit.regrid(fit.choose_grid(3)).coef().index.tolist()
        ['0-16.1%', '16.1-73.5%', '73.5-100%']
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

    @documented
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
        {layout, digits, brackets, stars, terms, labels, level}
        at, versus : frame, optional
            Show ``predictions(at)``, or ``comparisons(at, versus)``, a column for each row. A text
            index names the columns.
        {rearrange, ols}

        Returns
        -------
        Table
            It prints itself, and has the exports, such as ``to_docx``.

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

    @documented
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
        {terms, labels, level, simultaneous, ols, scale, ax, path}

        Returns
        -------
        Axes or array of Axes
            One Axes if ``terms`` names one coefficient; otherwise one for each panel.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> ax = fit.plot("quit_smoking", labels={"quit_smoking": "Quit"})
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
