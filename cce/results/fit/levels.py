"""One factor's coefficients by level, as ``Fit.plot_levels`` shows them for an event study.

A level here is a factor's, except in the argument ``level``, which is a confidence level. K is the
number of fractions.
"""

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

    variable: str  # the factor
    levels: list[str]  # all its levels, in order
    columns: dict[str, int]  # the design's column for each level that has a coefficient
    references: list[str]  # the reference levels, which have none

    @classmethod
    def of(cls, encoder: Encoder, name: str) -> "ByLevel":
        """Find the one categorical term that ``name`` stands for, or raise an error.

        A factor's name stands for its ``i()`` term, or else for the one term that holds the factor.
        """
        terms, factors = encoder.named, encoder.levels
        candidates: dict[Term, tuple[Part, list[int]]] = {}
        exact = matching(name, terms)
        for formula_term, columns in formula_terms(terms).items():
            parts = [part for part in terms[columns[0]].parts if part.variable in factors]
            named = [part for part in parts if part.is_called(name)]
            if not named and columns[0] in exact:
                named = parts
            if named:
                largest = max(named, key=lambda part: len(factors[part.variable].names))
                candidates[formula_term] = largest, columns
        chosen = (
            [term for term in candidates if term.name == name]
            or [term for term in candidates if term.name[:2] == "i("]
            or list(candidates)
        )
        if len(chosen) != 1:
            categorical = (
                term
                for term in formula_terms(terms)
                if any(part.variable in factors for part in term.group)
            )
            raise ValueError(
                f"plot_levels takes one categorical term, and {name!r} names {len(chosen)}. Those "
                "of this fit are "
                f"{quoted(term.name for term in categorical) or 'none: use C() or i()'}."
            )
        factor, columns = candidates[chosen[0]]
        estimated = [
            part.level
            for j in columns
            for part in terms[j].parts
            if part.variable == factor.variable
        ]
        names, references = factors[factor.variable]
        if len(set(estimated)) < len(estimated) or not set(estimated) <= set(names):
            raise ValueError(
                f"{chosen[0].name!r} has no single coefficient for each level. Use treatment "
                "contrasts, and cross the factor only with a number, as in i(year, treated)."
            )
        references = [level for level in references if level not in estimated]
        return cls(factor.variable, names, dict(zip(estimated, columns, strict=True)), references)


def chosen_rows(asked: Any, fractions: list[str]) -> list[int]:
    """Return the rows of the fractions that ``asked`` names or numbers, and then the Average's."""
    if asked is None:
        return list(range(len(fractions) + 1))
    rows = []
    for fraction in [asked] if np.ndim(asked) == 0 else asked:
        if is_whole(fraction) and -len(fractions) <= fraction < len(fractions):
            rows.append(int(fraction) % len(fractions))
        elif fraction in fractions:
            rows.append(fractions.index(fraction))
        elif fraction != "Average":
            raise ValueError(
                f"There is no fraction {fraction!r}. They are {quoted(fractions, 11)}."
            )
    return [*dict.fromkeys(rows), len(fractions)]


def simultaneous_probabilities(
    table: CoefficientTable, columns: Sequence[int], level: float
) -> Array:
    """Return the (K + 1, 1) probabilities at which limits cover all these columns together.

    There is one for each fraction, and then one for the Average.
    """
    analysis = table.fits[0].analysis
    m = len(columns)
    joint = table.inference.covariance(list(columns)).reshape(-1, m, len(analysis.fractions), m)
    covariances = [joint[k, :, k] for k in range(len(joint))]
    if not analysis.fitted.fractions_add_up:  # The Average is then a fit of its own.
        whole = analysis.grid[0], analysis.grid[-1]
        fits = tuple(
            fit._replace(analysis=Analysis(fit.analysis.model, whole)) for fit in table.fits
        )
        covariances.append(replace(table, fits=fits).inference.covariance(list(columns)))
    else:
        covariances.append(np.einsum("kilj,k,l->ij", joint, *[np.diff(analysis.edges)] * 2))
    return np.array(
        [
            [simultaneous_probability(covariance, confidence_level(level))]
            for covariance in covariances
        ]
    )
