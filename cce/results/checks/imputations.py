"""Checks that the fits to several imputed data sets can be pooled.

A *recipe* is how one variable of the formula is computed. Its *memory* holds what it learnt from
the data, such as a spline's knots or the centre of ``scale()``.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from cce.core.note import Note, NoteKind
from cce.core.phrases import Figure, Names, Terms
from cce.exceptions import SuspectValuesWarning
from cce.inference.single_fit import Fits

_UNEQUAL_ROWS = NoteKind(
    "The imputations do not all have {usual:,} rows: {others}.",
    SuspectValuesWarning,
    "If one is the incomplete original, leave it out: it inflates the standard errors.",
)
_LEARNT_AFRESH = NoteKind(
    "{variable} was learnt afresh from each imputation, so its pooled coefficients and their tests "
    "mix different meanings. Predictions do not.",
    SuspectValuesWarning,
    "{cure}",
)


def other_rows(fits: Fits) -> list[Note]:
    """Return a note if the imputations differ in their numbers of rows.

    A stacked file often holds the incomplete original too, which has fewer usable rows.
    """
    sizes = [fit.design.sample.size for fit in fits]
    usual = max(sizes, key=lambda size: (Counter(sizes)[size], size))
    if not (odd := [f"fit {k} has {n:,}" for k, n in enumerate(sizes, start=1) if n != usual]):
        return []
    return [_UNEQUAL_ROWS.note(usual=usual, others=Figure(", ".join(odd[:5])))]


def other_meanings(fits: Fits) -> list[Note]:
    """Return a note for each variable whose coefficients mean different things by imputation.

    A spline or a scale that is learnt from each data set gives each its own coefficients.
    """
    notes = []
    for recipes in zip(*(fit.design.encoder.recipes for fit in fits), strict=True):
        learnt = [_learnt_numbers(recipe.memory) for recipe in recipes]
        if any(
            len(numbers) != len(learnt[0]) or not np.allclose(numbers, learnt[0], 1e-9, 0)
            for numbers in learnt
        ):
            terms = fits[0].design.encoder.named
            variable = recipes[0].bound.text
            affected = tuple(
                term.name for term in terms if any(part.variable == variable for part in term.parts)
            )
            notes.append(
                _LEARNT_AFRESH.note(
                    variable=Names.of(variable),
                    terms=Terms(affected),
                    cure=_advice_on_fixed_numbers(recipes),
                )
            )
    return notes


def _learnt_numbers(learnt: Any) -> list[float]:
    """Return all the numbers in a recipe's memory as one list, but for its levels and labels."""
    if isinstance(learnt, dict):
        kept = (
            entry
            for key, entry in learnt.items()
            if "levels" not in str(key) and "labels" not in str(key)
        )
        return [number for entry in kept for number in _learnt_numbers(entry)]
    try:
        return np.nan_to_num(np.asarray(learnt, float)).ravel().tolist()
    except (TypeError, ValueError):
        return []


def _advice_on_fixed_numbers(recipes: Sequence[Any]) -> str:
    """Return advice on how to write a variable so that it learns nothing from the data.

    For a spline, it gives the first imputation's inner knots, and boundary knots that cover them
    all.
    """
    knot_sets = []
    for state in (state for recipe in recipes for state in recipe.memory.values()):
        if (
            isinstance(state, dict)
            and (knots := state.get("spline", state).get("knots")) is not None
        ):
            knot_sets.append(np.unique(knots))
    if not knot_sets:
        return "Write it with fixed numbers, such as I((x - 50) / 10) or poly(x, 2, raw=TRUE)."
    low, high = (
        min(knot_set[0] for knot_set in knot_sets),
        max(knot_set[-1] for knot_set in knot_sets),
    )
    scale = 10 ** np.floor(np.log10(high - low) - 2)  # The ends are rounded outwards.
    inner = ", ".join(f"{knot:.6g}" for knot in knot_sets[0][1:-1])
    ends = f"{np.floor(low / scale) * scale:.10g}, {np.ceil(high / scale) * scale:.10g}"
    return f"In place of df, give it knots=c({inner}), Boundary.knots=c({ends})."
