"""Compound expectations at given covariate values, and differences between two profiles."""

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
from cce.results.checks.collector import Collector, collect, warn_of
from cce.results.checks.estimable import where_estimable
from cce.results.checks.fitted_means import among_predictions
from cce.results.common.result import (
    fraction_columns,
    inference_columns,
)
from cce.results.common.sheets import average_notes, formed_among_notes, sheet_of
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
    quantities : one for each imputation.
    index : the rows' labels.
    crossing : (m,) whether a fraction's mean is below that of the one before.
    """

    def __init__(self, fits: Fits, a: Any, b: Any, rearrange: bool) -> None:
        self.quantities, crossing, estimates = [], [], []
        for fit in fits:
            encoder = fit.design.encoder
            designs, self.index = _encoded(fit, [a] if b is None else [a, b])
            designs, own = where_estimable(fit, [a] if b is None else [a, b], designs, rearrange)
            curves: ModelCurves
            if fit.to_means is unchanged and not rearrange and not encoder.offsets:
                curves, sides = Coefficients(fit.analysis), [encoder.split(x)[0] for x in designs]
            else:
                curves, sides = profile_curves(fit, designs, rearrange)
            self.quantities.append(Means(curves, sides[0] if b is None else sides[0] - sides[1]))
            pairs = zip(sides, designs, strict=True)
            means = [Means(curves, side) for side, X in pairs if not encoder.obstacle(X).reason]
            crossing += [each.crosses for each in means]
            estimates.append([each.estimate for each in means])
        self.crossing = np.any([np.zeros(len(self.index), bool), *crossing], axis=0)
        impossible = collect(among_predictions, fits, estimates)
        if self.crossing.any():
            rows = _rows(self.index[self.crossing])
            # Sorting a curve would only move its impossible values.
            can_sort = not impossible and fits[0].design.sample.can(Capability.REARRANGE)
            own.append(_CROSSING_MEANS.note(rows=rows, cure=_SORT if can_sort else ""))
        self.notes = impossible + own

    def reported(self, notes: Collector) -> Inference:
        """Return the means with their standard errors, after their warnings and the fit's."""
        warn_of(self.notes)
        inference = infer(self.quantities)
        notes.warn(inference)
        return inference


def fitted_quantiles(fits: Fits, levels: Array, at: Any) -> pd.DataFrame:
    """See ``Fit.quantiles``."""
    each, crosses, rising = [], [], np.argsort(levels)
    for fit in fits:
        X, index = fit.design.encoder.encode(at, "at")
        (X,), notes = where_estimable(fit, [at], [X])
        X, offset = fit.design.encoder.split(X)
        fitted = X @ fit.analysis.model.process(levels).T
        fitted += 0.0 if offset is None else offset[:, None]
        noise = fit.analysis.diagnostics.on_plane
        crosses.append((np.diff(fitted[:, rising]) < -noise).any(axis=1))
        is_known = ~np.isnan(fitted)
        back = FittedQuantiles(np.ones((1, 1)), fit.back)
        fitted[is_known] = back.at(fitted[is_known, None])[:, 0]
        each.append(fitted)
    if (crossing := np.any(crosses, axis=0)).any():
        notes.append(_CROSSING_QUANTILES.note(rows=_rows(index[crossing])))
    warn_of(notes)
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


def _rows(labels: pd.Index) -> Figure:
    return Figure(f"{counted(len(labels), 'row')} ({quoted(labels, 5)})")


def profile_sheet(notes: Collector, at: Any, versus: Any, rearrange: bool) -> Sheet:
    """Predictions or comparisons, a column for each row."""
    design, predictions = notes.fits[0].design, Predictions(notes.fits, at, versus, rearrange)
    title, columns = f"Mean {design.outcome} by fraction", design.encoder.describe_rows(at)
    if versus is not None:
        title = f"Difference in mean {design.outcome} by fraction"
        others = design.encoder.describe_rows(versus)
        pairs = np.broadcast(np.array(columns, object), np.array(others, object))
        columns = [f"({a}) - ({b})" for a, b in pairs]
    found, terms = predictions.reported(notes), list(map(Term, columns))
    own = predictions.notes + average_notes(found) + formed_among_notes(notes.fits)
    sheet = sheet_of(notes, found, title, terms, own)
    return replace(sheet, quantity=f"Mean {design.outcome}")


def tidy_profiles(
    notes: Collector, found: Predictions, level: float, average: bool
) -> pd.DataFrame:
    """K rows for each profile, and then its Average if that is wanted."""
    grid = notes.fits[0].analysis.grid
    m, rows = len(found.index), len(grid) if average else len(grid) - 1
    columns = {"row": found.index.to_flat_index().repeat(rows)}
    columns |= {name: np.tile(labels[:rows], m) for name, labels in fraction_columns(grid).items()}
    for name, values in inference_columns(found.reported(notes).estimates, level).items():
        columns[name] = values[:rows].T.ravel()
    return pd.DataFrame(columns | {"crossing": found.crossing.repeat(rows)})
