"""Checks of units and their fixed effects, whether they stand after the bar or among the terms."""

from contextlib import suppress

import numpy as np
import pandas as pd

from cce.core.arrays import USERS_ROUNDING, Array
from cce.core.note import Note, NoteKind
from cce.core.phrases import Names
from cce.core.terms import formula_terms
from cce.design.formula.periods import is_time
from cce.exceptions import FewRowsWarning, SolverError
from cce.inference.single_fit import SingleFit
from cce.samples.within import FixedEffects

# Dummies bias the fractions from so many levels, with fewer than so many rows to each.
_MANY_LEVELS, _SHORT_LEVEL = 20, 30
# Nickell's bias is about 1.5 / T for T rows to a unit, and is not mentioned from this many.
_LONG_UNITS = 50
# A column is the outcome's lag if it is so in this share of the first so many pairs of rows in
# which the outcome changes.
_FOLLOWS, _PAIRS = 0.8, 2000
# Errors are serial from this correlation, if it is so many standard errors, in about so many rows.
_SERIAL, _CLEAR, _ROWS = 0.2, 3.0, 30_000
# A treatment is kept, once taken up, if that holds in this share of the units.
_KEPT = 0.95

_SHORT_DUMMIES = NoteKind(
    "{factor} has only {rows:.3g} rows to a level, which biases the outer fractions towards the "
    "Average.",
    FewRowsWarning,
    "{cure}",
)
_LAGGED_OUTCOME = NoteKind(
    "{lag} is an earlier outcome, so with {rows:.0f} rows to a unit the fixed effects bias all the "
    "estimates (Nickell's bias).",
    FewRowsWarning,
    "Leave out the lag, or use cluster= for the '|'.",
)
_STAGGERED = NoteKind(
    "Units start treatment at different dates. If its effect varies by date or over time, two-way "
    "fixed effects can be biased, even in sign (Goodman-Bacon 2021).",
    advice="Compare one cohort at a time with those never treated.",
)
_SERIAL_ERRORS = NoteKind(
    "A unit's errors are correlated over time, which biases the outer fractions.",
    advice="Use wider fractions.",
)
_OWN_EFFECTS = NoteKind.defining("A group has its own rows' fixed effects.")
_AVERAGE_UNIT = NoteKind(
    "Every row is taken to be in the unit whose {fitted} is average{group}. That is not the mean "
    "of {outcome} over the units.",
    advice="For that mean, use cluster={unit!r} for the '|'.",
)


def short_dummies(fit: SingleFit) -> list[Note]:
    """A level's dummy is fitted to each of its few rows, which biases their quantiles inwards."""
    design, analysis = fit
    terms, must_switch = design.encoder.named, not analysis.model.traits.absorbs_effects
    if len(formula_terms(terms)) < 2 or analysis.grid[1] - analysis.grid[0] == 1 or design.groups:
        return []
    for term, columns in formula_terms(terms).items():
        rows, (part, *others) = design.sample.size / (len(columns) + 1), term.group
        is_large = not others and len(columns) + 1 >= _MANY_LEVELS
        if is_large and terms[columns[0]].parts[0].level and rows < _SHORT_LEVEL:
            name = part.column or part.variable
            sets = " + ".join([*design.effects, name if name.isidentifier() else f"`{name}`"])
            also = ', with backend="projection"' if must_switch and design.effects else ""
            also = ", with horizon=" if must_switch and design.sample.is_censored else also
            cure = f"Write '| {sets}' in its place{also}."
            if design.sample.has_link:  # It cannot absorb fixed effects.
                cure = (
                    "Rely on the Average, with grid=1. Or for differences by fraction, write "
                    f"'| {sets}' in its place, and backend='projection' in place of family=."
                )
            return [_SHORT_DUMMIES.note(factor=Names.of(part.variable), rows=rows, cure=cure)]
    return []


def lagged_outcome(fit: SingleFit) -> list[Note]:
    """Beside fixed effects. It is known by the formula, or as a column that follows the outcome."""
    design, sample = fit.design, fit.design.sample
    if not design.panel:
        return []
    unit = design.rows.in_data_order(sample.effects.codes[0])
    if (rows := len(unit) / (unit.max() + 1)) >= _LONG_UNITS:
        return []
    names, order = list(design.own_lags), np.argsort(unit, kind="stable")
    pairs = np.column_stack([order[:-1], order[1:]])[np.diff(unit[order]) == 0][:_PAIRS]
    pairs = design.rows.in_data_order(np.arange(len(unit)))[pairs].T
    pairs = pairs[:, np.not_equal(*sample.y[pairs])]  # anything steady follows a steady outcome
    for earlier, later in (pairs, pairs[::-1]) if pairs.size else ():
        is_same = np.isclose(sample.X[later], sample.y[earlier, None], USERS_ROUNDING, 0)
        moves = np.ptp(sample.X[later], axis=0) > 0
        names += np.compress(moves & (is_same.mean(0) > _FOLLOWS), fit.analysis.terms).tolist()
    if not names:
        return []
    return [_LAGGED_OUTCOME.note(lag=Names.of(names[0]), rows=rows)]


def staggered_adoption(fit: SingleFit) -> list[Note]:
    """With effects for units and times: an indicator that units take up at different times."""
    unit, time = _unit_and_time(fit)
    if unit is None or time is None:
        return []
    design, count = fit.design, unit.max() + 1
    indicators = {
        term.name: column > 0
        for term, column in zip(design.encoder.named, design.sample.X.T, strict=True)
        if np.isin(column[:1000], [0, 1]).all() and np.isin(column, [0, 1]).all()
    }
    covariates = design.rows.covariates()
    for name in {x.column for term in design.encoder.named for x in term.parts if x.level}:
        if name in covariates and covariates[name].dtype == float:  # the time since an event
            indicators[name] = covariates[name].to_numpy() >= 0
    for is_on in indicators.values():
        last_off, first_on = np.full(count, -np.inf), np.full(count, np.inf)
        np.maximum.at(last_off, unit[~is_on], time[~is_on])
        np.minimum.at(first_on, unit[is_on], time[is_on])
        changes = np.isfinite(last_off) & np.isfinite(first_on)
        starts = changes & (last_off < first_on)
        if (
            starts.sum() > _KEPT * changes.sum()
            and last_off[starts].max() >= first_on[starts].min()
        ):
            return [_STAGGERED.note()]
    return []


def serial_errors(fit: SingleFit) -> list[Note]:
    """They look like part of a unit's effect. The rows are in order of time, if that is known."""
    design, analysis = fit
    if not design.panel or len(analysis.fractions) == 1 or np.isnan(analysis.means[-1]).any():
        return []
    sample, (unit, time) = design.sample, _unit_and_time(fit)
    unit = sample.effects.codes[0] if unit is None else unit
    time = np.arange(len(unit))[design.rows.order] if time is None else time
    rows = np.flatnonzero(unit <= (unit.max() + 1) * _ROWS / len(unit))
    rows = rows[np.lexsort([time[rows], unit[rows]])]
    codes = [np.unique(x[rows], return_inverse=True)[1] for x in sample.effects.codes]
    residuals = sample.y[rows] - sample.X[rows] @ analysis.means[-1]
    with analysis.working(), suppress(SolverError):
        FixedEffects(codes, np.ones(len(rows))).take_out(residuals)
        follows = (np.diff(unit[rows]) == 0) & (np.diff(time[rows]) > 0)
        if follows.sum() < 2 or residuals.std() <= analysis.diagnostics.on_plane:
            return []
        # Taking out a unit's mean leaves independent errors a correlation of -1 / (T - 1).
        expected = -len(np.unique(unit[rows])) / (np.diff(unit[rows]) == 0).sum()
        own = np.corrcoef(residuals[:-1][follows], residuals[1:][follows])[0, 1] - expected
        if own > max(_SERIAL, _CLEAR / follows.sum() ** 0.5):
            return [_SERIAL_ERRORS.note()]
    return []


def _unit_and_time(fit: SingleFit) -> tuple[Array | None, Array | None]:
    """(n,) numbers from 0, among the sets of effects and the factors of the terms; or None."""
    design, found = fit.design, dict[str, tuple[pd.Index, Array]]()
    if design.panel:
        each = zip(design.panel.labels, design.sample.effects.codes, strict=True)
        found = {str(labels.name): (labels, codes) for labels, codes in each}
    alone = {
        t.parts[0].column for t in design.encoder.named if len(t.parts) == 1 and t.parts[0].level
    }
    for name, column in design.rows.covariates().items() if alone else ():
        if name in alone and name not in found and column.iloc[:1000].nunique() < 500:
            codes, labels = pd.factorize(column, sort=column.dtype != object)
            found[name] = pd.Index(labels), codes
    times = [k for k, (labels, _) in found.items() if is_time(k, labels) and _has_order(labels)]
    times = times or [k for k in design.effects[1:2] if _has_order(found[k][0])]
    units = [codes for k, (_, codes) in found.items() if k not in times]
    unit = max(units, key=np.max, default=None)
    return unit, found[times[0]][1] if times else None


def _has_order(labels: pd.Index) -> bool:
    return labels.inferred_type not in ("string", "mixed", "mixed-integer", "boolean")


def average_unit_notes(fit: SingleFit, is_grouped: bool) -> list[Note]:
    """Whose fixed effects a scenario has. Through a transform, they do not cancel."""
    if (design := fit.design).panel is None:
        return []
    if design.transform is None:
        return [_OWN_EFFECTS.note()] * is_grouped
    note = _AVERAGE_UNIT.note(
        fitted=design.fitted_outcome,
        group=" for its group" * is_grouped,
        outcome=design.outcome,
        unit=design.sources.unit,
    )
    return [note]
