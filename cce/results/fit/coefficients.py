"""A fit's coefficients as DataFrames, and tests of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cce.core.arrays import Array
from cce.design.build import Design
from cce.inference.analysis import Analysis
from cce.inference.hypotheses.wald import WaldTest
from cce.inference.infer import Inference
from cce.inference.quantities.curves import Coefficients
from cce.inference.quantities.quantity import Means
from cce.projection.departure import MeanRegression
from cce.quantiles.grid import Grid
from cce.report.sheet import Sheets
from cce.results.common import hypotheses
from cce.results.common.notes import Collector, inferred
from cce.results.common.result import Answer, Result, cells
from cce.results.common.sheets import kind_of_fraction, sheet_of
from cce.results.common.single import SingleFit
from cce.results.contributions import Contributions
from cce.runtime.docstrings import documented
from cce.runtime.lazy import lazy

_NOT_POOLED = {
    "choose_grid": "Choose a grid from one of the fits, and pass it to this one's regrid.",
    "ranks": "A row's rank differs by imputation. Call ranks() on each of the fits.",
    "effects": "A unit's effect differs by imputation. Call effects() on each of the fits.",
    "check": "The model is checked on one data set. Call check() on each of the fits.",
}


@dataclass(frozen=True, eq=False, repr=False)
class OfCoefficients(Result):
    """The part of ``Fit`` that holds its state."""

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
        """How each term moves the mean of each fraction.

        Except on the projection, that holds only as far as the quantiles are linear in the terms.

        Returns
        -------
        DataFrame
            Fractions down, and terms across.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> fit.coef().round(1)
                  Intercept  quit_smoking
        fraction
        0-50%          -3.3           1.4
        50-100%         7.3           3.7
        """
        return self._by_fraction(self._mean_of(lambda each: each.means[:-1]))

    def se(self) -> pd.DataFrame:
        """The standard errors of ``coef()``.

        Returns
        -------
        DataFrame
            Fractions down, and terms across.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> fit.se().round(2)
                  Intercept  quit_smoking
        fraction
        0-50%          0.27          0.56
        50-100%        0.26          0.62
        """
        return self._by_fraction(self._coefficients.estimates.se[:-1])

    def components(self) -> pd.DataFrame:
        """``coef()`` times each fraction's width. They add up to the Average.

        Returns
        -------
        DataFrame
            Fractions down, and terms across.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> fit.components().round(2)
                  Intercept  quit_smoking
        fraction
        0-50%         -1.65          0.68
        50-100%        3.63          1.86
        """
        return self._by_fraction(self._mean_of(lambda each: each.parts.net))

    @documented
    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, with t statistics, p-values and intervals.

        Parameters
        ----------
        {level}

        Returns
        -------
        DataFrame
            A row for each fraction and term: ``fraction, lower, upper, term``, and ``estimate,
            std_error, statistic, df, p_value, conf_low, conf_high``.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> fit.tidy()[["fraction", "term", "estimate", "conf_low", "conf_high"]].round(1)
          fraction          term  estimate  conf_low  conf_high
        0    0-50%     Intercept      -3.3      -3.8       -2.8
        1    0-50%  quit_smoking       1.4       0.2        2.5
        2  50-100%     Intercept       7.3       6.7        7.8
        3  50-100%  quit_smoking       3.7       2.5        5.0
        """
        return self._tidy(level).iloc[: -len(self._analysis.terms)].copy()

    @documented
    def average(self, level: float = 0.95) -> pd.DataFrame:
        """Each term's effect on the mean over the whole grid.

        On the projection, with a grid from 0 to 1, this is least squares.

        Parameters
        ----------
        {level}

        Returns
        -------
        DataFrame
            A row for each term, with the columns of ``tidy``.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> fit.average()[["term", "estimate", "std_error"]].round(2)
                   term  estimate  std_error
        0     Intercept      1.98       0.22
        1  quit_smoking      2.54       0.49
        """
        table = self._tidy(level)
        return table.iloc[-len(self._analysis.terms) :].reset_index(drop=True)

    def vcov(self) -> pd.DataFrame:
        """The joint covariance of all of ``coef()``.

        Returns
        -------
        DataFrame
            Its rows and columns are indexed by (fraction, term).

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> fit.vcov().loc["50-100%", "50-100%"].round(2)
        term          Intercept  quit_smoking
        term
        Intercept          0.07         -0.07
        quit_smoking      -0.07          0.38
        """
        index = cells(self._analysis.fractions, self._analysis.terms)
        matrix = self._coefficients.covariance(list(range(len(self._analysis.terms))))
        return pd.DataFrame(matrix, index, index, copy=False)

    @documented
    def confint(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:  # type: ignore[override]
        """Confidence limits for ``coef()``.

        Parameters
        ----------
        {level, simultaneous}

        Returns
        -------
        DataFrame
            ``conf_low`` and ``conf_high``, indexed by (fraction, term).

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> fit.confint(simultaneous=True).loc["50-100%"].round(1)
                      conf_low  conf_high
        term
        Intercept          6.7        7.9
        quit_smoking       2.3        5.1
        """
        return super().confint(level, simultaneous=simultaneous)

    def test_constant(self, term: str | Sequence[str]) -> WaldTest:  # type: ignore[override]
        """Test that the effect of a term, or of each of several, is the same in every fraction.

        Parameters
        ----------
        term : str or sequence of str
            A coefficient, a term of the formula, or a column of the data.

        Returns
        -------
        WaldTest
            It prints itself, and has ``statistic``, ``df`` and ``p_value``.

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
        """Test that the effect of a term, or of each of several, is zero in every fraction.

        Parameters
        ----------
        term : str or sequence of str
            A coefficient, a term of the formula, or a column of the data.

        Returns
        -------
        WaldTest
            It prints itself, and has ``statistic``, ``df`` and ``p_value``.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> round(fit.test_zero("quit_smoking").statistic, 1)
        36.1
        """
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

        Returns
        -------
        WaldTest
            It prints itself, and has ``statistic``, ``df`` and ``p_value``.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> round(fit.wald("quit_smoking[50-100%] = quit_smoking[0-50%]").statistic, 2)
        12.7
        """
        return hypotheses.of_restrictions(self._coefficients, self._design.encoder.named, R, r)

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

    def _by_fraction(self, values: Array) -> pd.DataFrame:
        fractions = pd.Index(self._analysis.fractions, name="fraction")
        return pd.DataFrame(values.copy(), fractions, self._analysis.terms)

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
        table = self._answer(None).tidy(level)
        return table.assign(fmi=found.missing_information.ravel()) if len(self._fits) > 1 else table

    def _answer(self, what: str | None) -> Answer:
        return Answer.of(self._coefficients, self._design.encoder.named)

    def _sheets(self, what: str | None) -> Sheets:
        """The paper's Table 2; for "ols", with least squares beneath it."""
        outcome, terms = self._design.fitted_outcome, self._design.encoder.named
        title, own = f"Conditional compound expectation of {outcome}", kind_of_fraction(self._fits)
        sheet = sheet_of(self._notes, self._coefficients, title, terms, own, of_terms=True)
        if what == "ols":
            each = [MeanRegression(analysis) for _, analysis in self._fits]
            found = inferred(each).estimates
            notes = each[0].notes() + each[0].degrees_of_freedom(found.df)
            sheet = sheet.above(MeanRegression.label, found, notes)
        return Sheets(replace(sheet, quantity=f"Coefficient ({outcome})"))
