"""Compound expectations at given covariate values, and differences between two profiles."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cce.core.arrays import Array
from cce.core.note import Note
from cce.core.options import counted, quoted
from cce.core.terms import Term
from cce.exceptions import CrossingWarning
from cce.inference.infer import estimate
from cce.inference.quantities.curves import Coefficients, ModelCurves
from cce.inference.quantities.quantity import Means
from cce.quantiles.grid import Grid
from cce.quantiles.integrals import FittedQuantiles
from cce.report.sheet import Sheet, Sheets
from cce.report.table import PathLike
from cce.results.common.checks import among_predictions
from cce.results.common.notes import Collector, collect, inferred, warned
from cce.results.common.panel_checks import unit_ignored
from cce.results.common.result import (
    fraction_columns,
    inference_columns,
)
from cce.results.common.sheets import kind_of_fraction, sheet_of
from cce.results.common.single import Fits, SingleFit, profile_curves
from cce.results.fit.coefficients import OfCoefficients
from cce.runtime.docstrings import documented

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Predicting(OfCoefficients):
    """The part of ``Fit`` that is given covariate values."""

    def quantiles(self, p: ArrayLike, *, at: Any = None) -> pd.DataFrame:
        """The coefficients of quantile regression, or the fitted quantiles.

        On the projection, both come from the least-squares plane through the rows' first-stage
        quantiles.

        Parameters
        ----------
        p : float or sequence of float
            Levels, from 0 to 1.
        at : frame or dict, optional
            Covariate values, whose quantiles to give in the outcome's own units.

        Returns
        -------
        DataFrame
            Levels down and terms across; or with ``at``, its rows down and levels across. NaN where
            the process does not reach.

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
            return _fitted_quantiles(self._fits, levels, at)
        values = self._mean_of(lambda each: each.model.process(levels))
        return pd.DataFrame(values, pd.Index(levels, name="p"), self._analysis.terms)

    @documented
    def predict(self, newdata: Any, *, rearrange: bool = False) -> pd.DataFrame:
        """The mean of each fraction, at given covariates.

        If a row's quantiles cross so far that a fraction's mean is below the one before, you get a
        ``CrossingWarning``, which ``rearrange`` mends.

        Parameters
        ----------
        newdata : frame or dict
            Covariate values, a row for each kind of person.
        {rearrange}

        Returns
        -------
        DataFrame
            A row for each row of ``newdata``, and a column for each fraction.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> fit.predict({"quit_smoking": [0, 1]}).round(1)
        fraction  0-50%  50-100%
        0          -3.3      7.3
        1          -1.9     11.0
        """
        found = _Predictions(self._fits, newdata, None, rearrange)
        fractions = pd.Index(self._analysis.fractions, name="fraction")
        return pd.DataFrame(estimate(found.quantities)[:-1].T, found.index, fractions)

    @documented
    def predictions(
        self, newdata: Any, *, level: float = 0.95, rearrange: bool = False, average: bool = False
    ) -> pd.DataFrame:
        """``predict`` as a tidy frame, with standard errors and intervals.

        Parameters
        ----------
        newdata : frame or dict
            Covariate values, a row for each kind of person.
        {level, rearrange}
        average : bool
            Follow each row's fractions by their Average.

        Returns
        -------
        DataFrame
            By row and then fraction. It has the columns of ``tidy()``, with ``row`` in place of
            ``term``, and ``crossing``.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> fit.predictions({"quit_smoking": 1})[["fraction", "estimate", "std_error"]].round(2)
          fraction  estimate  std_error
        0    0-50%     -1.94       0.49
        1  50-100%     10.99       0.56
        """
        found = _Predictions(self._fits, newdata, None, rearrange)
        return _tidy_profiles(self.grid, found, level, average)

    @documented
    def comparisons(
        self, a: Any, b: Any, *, level: float = 0.95, rearrange: bool = False, average: bool = False
    ) -> pd.DataFrame:
        """The difference between two kinds of person in each fraction's mean, with intervals.

        Parameters
        ----------
        a, b : frame or dict
            Covariate values, for ``a`` minus ``b`` row by row. Either may be a single row.
        {level, rearrange}
        average : bool
            Follow each row's fractions by their Average.

        Returns
        -------
        DataFrame
            As from ``predictions``.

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
        found = _Predictions(self._fits, a, b, rearrange)
        return _tidy_profiles(self.grid, found, level, average)

    @documented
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
        """Plot the predictions for several kinds of person side by side.

        Parameters
        ----------
        at : frame or dict
            Covariate values, a row for each series. A text index names them.
        {labels, level, rearrange, scale, ax, path}

        Returns
        -------
        Axes
            What was drawn on.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> ax = fit.plot_profiles({"quit_smoking": [0, 1]})
        """
        from cce.report import plots

        sheets = Sheets(profile_sheet(self._notes, at, None, rearrange)).select(None, labels)
        shown = plots.Shown(sheets, self.grid, sheets.own.values.interval(level), level, False)
        return plots.side_by_side(shown, plots.Canvas(ax, path, scale))


class _Predictions:
    """The means at the m rows of ``a``, less those at the rows of ``b`` if it is given.

    Attributes
    ----------
    quantities : one for each imputation.
    index : the rows' labels.
    crossing : (m,) whether a fraction's mean is below that of the one before.
    """

    def __init__(self, fits: Fits, a: Any, b: Any, rearrange: bool) -> None:
        self.quantities, crossing, estimates = [], [], []
        for fit in fits:
            designs, self.index = _encoded(fit, [a] if b is None else [a, b])
            curves: ModelCurves
            if fit.design.transform is None and not rearrange:
                curves, sides = Coefficients(fit.analysis), designs
            else:
                curves, sides = profile_curves(fit, designs, rearrange)
            self.quantities.append(Means(curves, sides[0] if b is None else sides[0] - sides[1]))
            means = [Means(curves, side) for side in sides]
            crossing += [each.crosses for each in means]
            estimates.append([each.estimate for each in means])
        self.crossing = np.any(crossing, axis=0)
        impossible = collect(among_predictions, fits, estimates)
        own = unit_ignored(fits[0], [a] if b is None else [a, b])
        if self.crossing.any():
            note = _crossing_note(self.index[self.crossing])
            # Sorting a curve would only move its impossible values.
            own.append(replace(note, advice="") if impossible else note)
        self.notes = impossible + warned(own)


def _fitted_quantiles(fits: Fits, levels: Array, at: Any) -> pd.DataFrame:
    """See ``Fit.quantiles``."""
    each, crosses, rising = [], [], np.argsort(levels)
    for fit in fits:
        X, index = fit.design.encoder.encode(at, "at")
        fitted = X @ fit.analysis.model.process(levels).T
        noise = fit.analysis.diagnostics.on_plane
        crosses.append((np.diff(fitted[:, rising]) < -noise).any(axis=1))
        is_known = ~np.isnan(fitted)
        back = FittedQuantiles(np.ones((1, 1)), fit.back)
        fitted[is_known] = back.at(fitted[is_known, None])[:, 0]
        each.append(fitted)
    notes = unit_ignored(fits[0], [at])
    if (crossing := np.any(crosses, axis=0)).any():
        rows = f"{counted(crossing.sum(), 'row')} ({quoted(index[crossing], 5)})"
        text = f"Fitted quantiles cross for {rows}: a higher level has a lower quantile."
        notes.append(Note(text, CrossingWarning, "Keep to covariate values well inside the data."))
    warned(notes)
    return pd.DataFrame(np.mean(each, axis=0), index, pd.Index(levels, name="p"))


def _encoded(fit: SingleFit, frames: list[Any]) -> tuple[list[Array], pd.Index]:
    """Their design rows, with a single row repeated to match the other's; and the labels."""
    sides = [fit.design.encoder.encode(frame) for frame in frames]
    if len({len(X) for X, _ in sides} - {1}) > 1:
        raise ValueError(
            f"The two profiles have {len(sides[0][0])} and {len(sides[1][0])} rows. Give them the "
            "same number of rows, or give one of them a single row."
        )
    index = max((labels for _, labels in sides), key=len)
    return [np.broadcast_to(X, (len(index), X.shape[1])) for X, _ in sides], index


def _crossing_note(labels: pd.Index) -> Note:
    return Note(
        f"Fitted quantiles cross for {counted(len(labels), 'row')} ({quoted(labels, 5)}): a "
        "fraction's mean is below that of the one before.",
        CrossingWarning,
        "Pass rearrange=True to sort each curve, or keep to covariate values well inside the data.",
    )


def profile_sheet(notes: Collector, at: Any, versus: Any, rearrange: bool) -> Sheet:
    """Predictions or comparisons, a column for each row."""
    design, predictions = notes.fits[0].design, _Predictions(notes.fits, at, versus, rearrange)
    title, columns = f"Mean {design.outcome} by fraction", design.encoder.describe_rows(at)
    if versus is not None:
        title = f"Difference in mean {design.outcome} by fraction"
        others = design.encoder.describe_rows(versus)
        pairs = np.broadcast(np.array(columns, object), np.array(others, object))
        columns = [f"({a}) - ({b})" for a, b in pairs]
    found, terms = inferred(predictions.quantities), list(map(Term, columns))
    sheet = sheet_of(notes, found, title, terms, predictions.notes + kind_of_fraction(notes.fits))
    return replace(sheet, quantity=f"Mean {design.outcome}")


def _tidy_profiles(grid: Grid, found: _Predictions, level: float, average: bool) -> pd.DataFrame:
    """K rows for each profile, and then its Average if that is wanted."""
    m, rows = len(found.index), len(grid) if average else len(grid) - 1
    columns = {"row": found.index.to_flat_index().repeat(rows)}
    columns |= {name: np.tile(labels[:rows], m) for name, labels in fraction_columns(grid).items()}
    for name, values in inference_columns(inferred(found.quantities).estimates, level).items():
        columns[name] = values[:rows].T.ravel()
    return pd.DataFrame(columns | {"crossing": found.crossing.repeat(rows)})
