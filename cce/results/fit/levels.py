"""One factor's coefficients by level, as an event study shows them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cce.core.arrays import Array
from cce.core.options import confidence_level, is_whole, quoted
from cce.core.terms import Part, Term, formula_terms, matching
from cce.design.matrix.encoder import Encoder
from cce.inference.analysis import Analysis
from cce.inference.intervals.estimates import simultaneous_probability
from cce.results.fit.coefficients import CoefficientTable


class ByLevel(NamedTuple):
    """A term of the formula with a coefficient for each level of one factor."""

    variable: str
    levels: list[str]  # in order
    columns: dict[str, int]  # of those that have a coefficient
    references: list[str]

    @classmethod
    def of(cls, encoder: Encoder, name: str) -> "ByLevel":
        """A factor's name stands for its ``i()``, or else for the one term that holds it."""
        terms, factors = encoder.named, encoder.levels
        found: dict[Term, tuple[Part, list[int]]] = {}
        exact = matching(name, terms)
        for whole, columns in formula_terms(terms).items():
            parts = [x for x in terms[columns[0]].parts if x.variable in factors]
            if named := [x for x in parts if x.is_called(name)] or parts * (columns[0] in exact):
                found[whole] = max(named, key=lambda x: len(factors[x.variable].names)), columns
        chosen = [x for x in found if x.name == name] or [x for x in found if x.name[:2] == "i("]
        if len(chosen := chosen or list(found)) != 1:
            each = (x for x in formula_terms(terms) if any(y.variable in factors for y in x.group))
            raise ValueError(
                f"plot_levels takes one categorical term, and {name!r} names {len(chosen)}. Those "
                f"of this fit are {quoted(x.name for x in each) or 'none: use C() or i()'}."
            )
        part, columns = found[chosen[0]]
        own = [x.level for j in columns for x in terms[j].parts if x.variable == part.variable]
        names, references = factors[part.variable]
        if len(set(own)) < len(own) or not set(own) <= set(names):
            raise ValueError(
                f"{chosen[0].name!r} has no single coefficient for each level. Use treatment "
                "contrasts, and cross the factor only with a number, as in i(year, treated)."
            )
        references = [level for level in references if level not in own]
        return cls(part.variable, names, dict(zip(own, columns, strict=True)), references)


def chosen_rows(asked: Any, fractions: list[str]) -> list[int]:
    """The places of those that ``fractions=`` names or numbers, and then of the Average."""
    if asked is None:
        return list(range(len(fractions) + 1))
    found = []
    for each in [asked] if np.ndim(asked) == 0 else asked:
        if is_whole(each) and -len(fractions) <= each < len(fractions):
            found.append(int(each) % len(fractions))
        elif each in fractions:
            found.append(fractions.index(each))
        elif each != "Average":
            raise ValueError(f"There is no fraction {each!r}. They are {quoted(fractions, 11)}.")
    return [*dict.fromkeys(found), len(fractions)]


def probabilities(table: CoefficientTable, columns: Sequence[int], level: float) -> Array:
    """(K + 1, 1) for limits that cover all these columns together, in each fraction."""
    analysis, m = table.fits[0].analysis, len(columns)
    joint = table.inference.covariance(list(columns)).reshape(-1, m, len(analysis.fractions), m)
    each = [joint[k, :, k] for k in range(len(joint))]
    if not analysis.fitted.fractions_add_up:  # the Average is a fit of its own
        whole = analysis.grid[0], analysis.grid[-1]
        fits = tuple(x._replace(analysis=Analysis(x.analysis.model, whole)) for x in table.fits)
        each.append(replace(table, fits=fits).inference.covariance(list(columns)))
    else:
        each.append(np.einsum("kilj,k,l->ij", joint, *[np.diff(analysis.edges)] * 2))
    return np.array([[simultaneous_probability(x, confidence_level(level))] for x in each])
