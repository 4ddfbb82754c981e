"""Compound expectations at given covariate values, and differences between two profiles."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cce.core.arrays import ROUNDING, Array
from cce.core.integrals import Curves, FittedQuantiles, components, unchanged, with_total
from cce.core.note import Note
from cce.core.options import counted, quoted
from cce.design.build import Design
from cce.exceptions import CrossingWarning
from cce.inference.analysis import Analysis
from cce.inference.intervals.estimates import Estimates
from cce.inference.kinds.uncertainty import Uncertainty


@dataclass(frozen=True, eq=False)
class Profiles:
    """Estimates, (K + 1, m), for m rows of covariates."""

    estimates: Estimates
    index: pd.Index
    crossing: Array  # (m,) whether a fraction's mean is below that of the one before
    uncertainty: Uncertainty  # the kind behind the standard errors
    notes: list[Note]


def distinct_rows(X: Array) -> tuple[Array, Array]:
    """The distinct complete rows of X, and each row's place among them; -1 if it is missing."""
    complete = ~np.isnan(X).any(axis=1)
    distinct, places = np.unique(X[complete], axis=0, return_inverse=True)
    place = np.full(len(X), -1)
    place[complete] = places.ravel()
    return distinct, place


def spread(values: Array, place: Array) -> Array:
    """From distinct rows, on the last axis, back to all rows."""
    return np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan)], axis=-1)[..., place]


def selection(places: Array, distinct: int) -> Any:
    """A sparse matrix that picks the rows ``places[0]``, less the rows ``places[1]`` if any."""
    side, column = np.nonzero(places >= 0)
    entries = (1.0 - 2 * side, (column, places[side, column]))
    return sparse.csr_array(entries, (places.shape[1], distinct))


def fitted_curves(design: Design, rows: Array, rearrange: bool = False) -> Curves:
    """The quantile curves of these design rows, on the outcome's own scale."""
    back = design.transform.inverse.get() if design.transform else unchanged
    return FittedQuantiles(rows, back, rearrange)


def evaluate_profiles(
    design: Design, analysis: Analysis, a: Any, b: Any, *, rearrange: bool, intervals: bool
) -> Profiles:
    """The means at the rows of ``a``, less those at the rows of ``b`` if it is given."""
    sides = [design.encoder.encode(side) for side in (a, b) if side is not None]
    sizes = {len(X) for X, _ in sides}
    if len(sizes - {1}) > 1:
        raise ValueError(
            f"The two profiles have {len(sides[0][0])} and {len(sides[1][0])} rows. Give them the "
            "same number of rows, or give one of them a single row."
        )
    index = max((labels for _, labels in sides), key=len)
    stacked = np.vstack([np.broadcast_to(X, (len(index), X.shape[1])) for X, _ in sides])
    rows, place = distinct_rows(stacked)
    places = place.reshape(len(sides), len(index))

    def combined(values: Array) -> Array:
        first = spread(values, places[0])
        return first if b is None else first - spread(values, places[1])

    curves = fitted_curves(design, rows, rearrange)
    linear = design.transform is None and not rearrange
    with analysis.working():
        parts = (
            analysis.components @ rows.T
            if linear
            else components(analysis.process, analysis.edges, curves)
        )
    means = with_total(parts) / analysis.widths
    crosses = crossing_rows(analysis, rows, means)
    crossing = np.asarray(np.append(crosses, False)[places].any(axis=0))
    notes = [_crossing_note(index[crossing])] if crossing.any() else []

    estimate, contrasts = combined(means), combined(rows.T).T
    kind = analysis.uncertainty if linear else analysis.uncertainty.for_draws()
    if not (intervals and analysis.has_errors and (places >= 0).all(axis=0).any()):
        return Profiles(Estimates.without_errors(estimate), index, crossing, kind, notes)
    distinct, place = distinct_rows(contrasts)
    if linear:
        found = replace(analysis.estimates(distinct).columns(place.tolist()), estimate=estimate)
        return Profiles(found, index, crossing, kind, notes)
    draws = kind.draws(analysis.edges, curves)
    values = with_total(draws.net) / analysis.widths
    se = np.sqrt(draws.variance(combined(values)))
    se = analysis.screened(
        np.where(se <= ROUNDING * np.abs(estimate), 0.0, se), estimate, contrasts
    )
    with analysis.working():
        df = spread(analysis.degrees.of_bootstrap(distinct, curves.inverse), place)
    found = draws.estimates(estimate, se, df, values, selection(places, len(rows)))
    return Profiles(found, index, crossing, kind, [*notes, *analysis.notes_on(draws)])


def crossing_rows(analysis: Analysis, rows: Array, means: Array) -> Array:
    """(m,) whether any of a design row's (K + 1, m) fraction means is below the one before."""
    rises = np.nan_to_num(np.diff(means[:-1], axis=0))
    return np.asarray((rises < -analysis.diagnostics.rounding(rows)).any(axis=0))


def _crossing_note(labels: pd.Index) -> Note:
    return Note(
        f"Fitted quantiles cross for {counted(len(labels), 'row')} ({quoted(labels, 5)}): a "
        "fraction's mean is below that of the one before.",
        CrossingWarning,
        "Pass rearrange=True to sort each curve, or keep to covariate values well inside the data.",
    )
