"""Checks that the fits to several imputed data sets can be pooled."""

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
    """A stacked file holds the incomplete original too, whose rows are fewer."""
    sizes = [fit.design.sample.size for fit in fits]
    usual = max(sizes, key=lambda size: (Counter(sizes)[size], size))
    if not (odd := [f"fit {k} has {n:,}" for k, n in enumerate(sizes, start=1) if n != usual]):
        return []
    return [_UNEQUAL_ROWS.note(usual=usual, others=Figure(", ".join(odd[:5])))]


def other_meanings(fits: Fits) -> list[Note]:
    """A spline or a scale that is learnt from each data set gives each its own coefficients."""
    notes = []
    for recipes in zip(*(fit.design.encoder.recipes for fit in fits), strict=True):
        learnt = [_numbers(recipe.memory) for recipe in recipes]
        if any(len(x) != len(learnt[0]) or not np.allclose(x, learnt[0], 1e-9, 0) for x in learnt):
            named, variable = fits[0].design.encoder.named, recipes[0].bound.text
            own = tuple(x.name for x in named if any(p.variable == variable for p in x.parts))
            notes.append(
                _LEARNT_AFRESH.note(
                    variable=Names.of(variable), terms=Terms(own), cure=_fixed(recipes)
                )
            )
    return notes


def _numbers(learnt: Any) -> list[float]:
    """All that it holds, but for labels."""
    if isinstance(learnt, dict):
        kept = (
            x for key, x in learnt.items() if "levels" not in str(key) and "labels" not in str(key)
        )
        return [number for each in kept for number in _numbers(each)]
    try:
        return np.nan_to_num(np.asarray(learnt, float)).ravel().tolist()
    except (TypeError, ValueError):
        return []


def _fixed(recipes: Sequence[Any]) -> str:
    """How to write it so that it learns nothing."""
    each = []
    for state in (state for recipe in recipes for state in recipe.memory.values()):
        if (
            isinstance(state, dict)
            and (knots := state.get("spline", state).get("knots")) is not None
        ):
            each.append(np.unique(knots))
    if not each:
        return "Write it with fixed numbers, such as I((x - 50) / 10) or poly(x, 2, raw=TRUE)."
    low, high = min(x[0] for x in each), max(x[-1] for x in each)
    scale = 10 ** np.floor(np.log10(high - low) - 2)  # the ends are rounded outwards
    inner = ", ".join(f"{knot:.6g}" for knot in each[0][1:-1])
    ends = f"{np.floor(low / scale) * scale:.10g}, {np.ceil(high / scale) * scale:.10g}"
    return f"In place of df, give it knots=c({inner}), Boundary.knots=c({ends})."
