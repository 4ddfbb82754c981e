"""Predict the fractions' means at given covariate values, and compare two such predictions.

A *profile* is one row of covariate values. There are m profiles and K fractions. ``fits`` has one
fit for each imputation.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.note import NoteKind
from cce.core.options import counted, quoted
from cce.core.phrases import Figure
from cce.core.terms import Term
from cce.exceptions import CrossingWarning
from cce.inference.infer import Inference, infer
from cce.inference.quantities.curves import Coefficients, ModelCurves
from cce.inference.quantities.quantity import Means
from cce.inference.single_fit import Fits, SingleFit
from cce.quantiles.integrals import FittedQuantiles, unchanged
from cce.report.sheet import Sheet
from cce.results.checks.collector import Collector, collect, merged, warn_of
from cce.results.checks.estimable import where_estimable
from cce.results.checks.fitted_means import among_predictions
from cce.results.common.result import (
    fraction_columns,
    inference_columns,
)
from cce.results.common.sheets import (
    average_notes,
    formed_among_notes,
    profile_notes,
    sheet_of,
)
from cce.results.common.single import profile_curves
from cce.samples.capabilities import Capability

_CROSSING_MEANS = NoteKind(
    "Fitted quantiles cross for {rows}: a fraction's mean is below that of the one before.",
    CrossingWarning,
    "{cure}",
)
_SORT = "Pass rearrange=True to sort each curve, or keep to covariate values well inside the data."
_CROSSING_QUANTILES = NoteKind(
    "Fitted quantiles cross for {rows}: a higher level has a lower quantile.",
    CrossingWarning,
    "Keep to covariate values well inside the data.",
)


class Predictions:
    """The means at the m rows of ``a``, less those at the rows of ``b`` if it is given.

    Attributes
    ----------
    quantities : the means to be estimated, with an entry for each imputation.
    index : the rows' labels.
    crossing : (m,) whether a fraction's mean is below that of the one before.
    notes : the notes on impossible means, on rows that are not estimable, and on crossing.
    """

    def __init__(self, fits: Fits, a: Any, b: Any, rearrange: bool) -> None:
        self.quantities = []
        crossing, estimates, not_estimable = [], [], []
        for fit in fits:
            encoder = fit.design.encoder
            designs, self.index = _encoded(fit, [a] if b is None else [a, b])
            designs, row_notes = where_estimable(
                fit, [a] if b is None else [a, b], designs, rearrange
            )
            not_estimable.append(row_notes)
            curves: ModelCurves
            if fit.to_means is unchanged and not rearrange and not encoder.offsets:
                curves = Coefficients(fit.analysis)
                sides = [encoder.split(X)[0] for X in designs]
            else:
                curves, sides = profile_curves(fit, designs, rearrange)
            self.quantities.append(Means(curves, sides[0] if b is None else sides[0] - sides[1]))
            pairs = zip(sides, designs, strict=True)
            means = [Means(curves, side) for side, X in pairs if not encoder.obstacle(X).reason]
            crossing += [side_means.crosses for side_means in means]
            estimates.append([side_means.estimate for side_means in means])
        self.crossing = np.any([np.zeros(len(self.index), bool), *crossing], axis=0)
        row_notes = merged(not_estimable)
        impossible = collect(among_predictions, fits, estimates)
        if self.crossing.any():
            rows = _rows(self.index[self.crossing])
            # Sorting a curve would only move its impossible values.
            can_sort = not impossible and fits[0].design.sample.can(Capability.REARRANGE)
            row_notes.append(_CROSSING_MEANS.note(rows=rows, cure=_SORT if can_sort else ""))
        self.notes = impossible + row_notes

    def reported(self, collector: Collector) -> Inference:
        """Return the means with their standard errors, after their warnings and the fit's."""
        warn_of(self.notes)
        inference = infer(self.quantities)
        collector.warn(inference)
        return inference


def fitted_quantiles(fits: Fits, levels: Array, at: Any) -> pd.DataFrame:
    """Return the fitted quantiles in the outcome's own units, for ``Fit.quantiles``.

    The frame has the rows of ``at`` down and the quantile levels across. It is the mean over the
    imputations. Quantiles that cross get a warning.
    """
    by_imputation, crosses, not_estimable = [], [], []
    rising = np.argsort(levels)
    for fit in fits:
        X, index = fit.design.encoder.encode(at, "at")
        (X,), notes = where_estimable(fit, [at], [X])
        not_estimable.append(notes)
        X, offset = fit.design.encoder.split(X)
        fitted = X @ fit.analysis.model.process(levels).T
        fitted += 0.0 if offset is None else offset[:, None]
        noise = fit.analysis.diagnostics.on_plane
        crosses.append((np.diff(fitted[:, rising]) < -noise).any(axis=1))
        is_known = ~np.isnan(fitted)
        back = FittedQuantiles(np.ones((1, 1)), fit.back)
        fitted[is_known] = back.at(fitted[is_known, None])[:, 0]
        by_imputation.append(fitted)
    notes = merged(not_estimable)
    if (crossing := np.any(crosses, axis=0)).any():
        notes.append(_CROSSING_QUANTILES.note(rows=_rows(index[crossing])))
    warn_of(notes)
    return pd.DataFrame(np.mean(by_imputation, axis=0), index, pd.Index(levels, name="p"))


def _encoded(fit: SingleFit, frames: list[Any]) -> tuple[list[Array], pd.Index]:
    """Return the design rows of one or two frames, and the rows' labels.

    A frame with a single row is repeated to match the other.
    """
    sides = [fit.design.encoder.encode(frame) for frame in frames]
    if len({len(X) for X, _ in sides} - {1}) > 1:
        raise ValueError(
            f"The two profiles have {len(sides[0][0])} and {len(sides[1][0])} rows. Give them the "
            "same number of rows, or give one of them a single row."
        )
    index = max((labels for _, labels in sides), key=len)
    return [np.broadcast_to(X, (len(index), X.shape[1])) for X, _ in sides], index


def _rows(labels: pd.Index) -> Figure:
    """Return a count of the rows, with their first few labels, for a note."""
    return Figure(f"{counted(len(labels), 'row')} ({quoted(labels, 5)})")


def profile_sheet(collector: Collector, at: Any, versus: Any, rearrange: bool) -> Sheet:
    """Return the table of predictions, or of comparisons with ``versus``: a column for each row."""
    design = collector.fits[0].design
    predictions = Predictions(collector.fits, at, versus, rearrange)
    title = f"Mean {design.outcome} by fraction"
    columns = design.encoder.describe_rows(at)
    if versus is not None:
        title = f"Difference in mean {design.outcome} by fraction"
        others = design.encoder.describe_rows(versus)
        pairs = np.broadcast(np.array(columns, object), np.array(others, object))
        columns = [f"({a}) - ({b})" for a, b in pairs]
    inference = predictions.reported(collector)
    terms = list(map(Term, columns))
    result_notes = predictions.notes + average_notes(inference) + formed_among_notes(collector.fits)
    result_notes += profile_notes(design, *([at] if versus is None else [at, versus]))
    sheet = sheet_of(collector, inference, title, terms, result_notes)
    return replace(sheet, quantity=f"Mean {design.outcome}")


def tidy_profiles(
    collector: Collector, predictions: Predictions, level: float, average: bool
) -> pd.DataFrame:
    """Return a tidy frame with K rows for each profile, and then its Average if that is wanted."""
    grid = collector.fits[0].analysis.grid
    m = len(predictions.index)
    rows = len(grid) if average else len(grid) - 1
    columns = {"row": predictions.index.to_flat_index().repeat(rows)}
    columns |= {name: np.tile(labels[:rows], m) for name, labels in fraction_columns(grid).items()}
    for name, values in inference_columns(predictions.reported(collector).estimates, level).items():
        columns[name] = values[:rows].T.ravel()
    return pd.DataFrame(columns | {"crossing": predictions.crossing.repeat(rows)})
