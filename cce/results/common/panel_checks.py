"""Checks of units and their fixed effects, whether they stand after the bar or among the terms."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cce.core.arrays import USERS_ROUNDING
from cce.core.note import Note
from cce.core.terms import formula_terms
from cce.design.columns.frames import Frame
from cce.exceptions import CCEWarning, FewRowsWarning
from cce.results.common.single import SingleFit

# Dummies bias the fractions from so many levels, with fewer than so many rows to each.
_MANY_LEVELS, _SHORT_LEVEL = 20, 30
# Nickell's bias is about 1.5 / T for T rows to a unit, and is not mentioned from this many.
_LONG_UNITS = 50
# A column is the outcome's lag if it is so in this share of the first so many pairs of rows.
_FOLLOWS, _PAIRS = 0.8, 2000


def short_dummies(fit: SingleFit) -> list[Note]:
    """A level's dummy is fitted to each of its few rows, which biases their quantiles inwards."""
    design, analysis = fit
    terms, is_default = design.encoder.named, analysis.model.has_linear_quantiles
    if len(formula_terms(terms)) < 2 or analysis.grid[1] - analysis.grid[0] == 1 or design.groups:
        return []
    for term, columns in formula_terms(terms).items():
        rows, (part, *others) = design.sample.size / (len(columns) + 1), term.group
        is_large = not others and len(columns) + 1 >= _MANY_LEVELS
        if is_large and terms[columns[0]].parts[0].level and rows < _SHORT_LEVEL:
            name = part.column or part.variable
            sets = " + ".join([*design.effects, name if name.isidentifier() else f"`{name}`"])
            also = ', with backend="projection"' if is_default and design.effects else ""
            also = ", with horizon=" if is_default and design.sample.is_censored else also
            text = (
                f"{part.variable!r} has only {rows:.3g} rows to a level, which biases the outer "
                "fractions towards the Average."
            )
            return [Note(text, FewRowsWarning, f"Write '| {sets}' in its place{also}.")]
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
    for earlier, later in (pairs, pairs[::-1]):
        y, X = sample.y[earlier, None], sample.X[later]
        is_telling = (y != np.median(y)) | (np.median(y) != X)
        is_same = np.isclose(X, y, USERS_ROUNDING, 0) & is_telling
        names += np.compress(
            is_same.sum(0) > _FOLLOWS * is_telling.sum(0), fit.analysis.terms
        ).tolist()
    if not names:
        return []
    text = (
        f"{names[0]!r} is an earlier outcome, so with {rows:.0f} rows to a unit the fixed effects "
        "bias all the estimates (Nickell's bias)."
    )
    return [Note(text, FewRowsWarning, "Leave out the lag, or use cluster= for the '|'.")]


def unit_ignored(fit: SingleFit, newdata: Iterable[Any]) -> list[Note]:
    """If any of these frames names a unit."""
    design, name = fit.design, fit.design.sources.get("unit")
    if name is None or not any(name in (*f.names, *f.index.names) for f in map(Frame, newdata)):
        return []
    advice = f"For a unit's own, add its effects() to the means of {design.fitted_outcome}."
    return [
        Note(f"The {name!r} given is ignored: this is for the average unit.", CCEWarning, advice)
    ]


def of_the_average_unit(fit: SingleFit, is_grouped: bool) -> list[Note]:
    """Whose fixed effects a scenario has. Through a transform, they do not cancel."""
    if (design := fit.design).panel is None:
        return []
    if design.transform is None:
        return [Note.defining("A group has its own rows' fixed effects.")] * is_grouped
    text = (
        f"Every row is taken to be in the unit whose {design.fitted_outcome} is average"
        f"{' for its group' * is_grouped}. That is not the mean of {design.outcome} over the units."
    )
    cure = f"For that mean, use cluster={design.sources['unit']!r} for the '|'."
    return [Note(text, advice=cure)]
