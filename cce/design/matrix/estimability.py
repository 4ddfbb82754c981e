"""What fixed effects leave estimable. It is decided here alone, from one null space.

A *null vector* is a combination of the design's columns that the effects also give. A quantity is
estimable only if its own combination of the coefficients is orthogonal to every null vector.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cce.core.arrays import ROUNDING, Array
from cce.core.coordinates import triangular_factor
from cce.core.options import quoted
from cce.core.phrases import Names, Phrase, Terms
from cce.core.rank import TOLERANCE, aliased_columns, involved
from cce.core.terms import Term, formula_terms
from cce.samples.sample import Sample
from cce.samples.within import FixedEffects

# Of a null combination's standard deviation: what is less is rounding error, even in float32.
_ROUNDING = 1e-4


class Levels(NamedTuple):
    """A factor's, as text; and those that have no column, or would be left without one."""

    names: list[str]
    references: list[str]


class Confounded(NamedTuple):
    """The words for one null vector."""

    terms: list[str]
    sets: list[str]

    @property
    def reason(self) -> Phrase:
        """The clause that says which terms are confounded with which effects."""
        return Phrase(
            "{subject}{terms} is confounded with the fixed effects of {sets}",
            subject="" if len(self.terms) == 1 else "a combination of ",
            terms=Terms.of(self.terms),
            sets=Names.of(*self.sets),
        )

    def __str__(self) -> str:
        return str(self.reason)


class Obstacle(NamedTuple):
    """Which rows are not estimable, and why. With none, there is no reason."""

    rows: Array
    reason: Phrase | None


@dataclass(frozen=True, eq=False)
class Estimability:
    """For a design of q columns, with r null vectors. One column is left out for each.

    Attributes
    ----------
    kept : the columns that are fitted.
    absorbed : the names of those that are left out, but for reference levels.
    references : those levels, by their variable.
    unidentified : the names of fitted columns whose coefficients are arbitrary.
    null, centre : (q, r) and (r,), which give a row's ``coordinates``.
    """

    kept: list[int]
    absorbed: list[str]
    references: dict[str, str]
    unidentified: list[str]
    null: Array
    centre: Array
    words: list[Confounded]

    def coordinates(self, X: Array) -> Array:
        """(rows, r) along the null vectors, in standard deviations from the fitted rows' mean."""
        return X @ self.null - self.centre

    def obstacle(self, differences: Array) -> Obstacle:
        """To comparing rows whose (m, r) coordinates differ by so much."""
        is_along = np.abs(differences) > _ROUNDING
        found = [self.words[k] for k in np.flatnonzero(is_along.any(axis=0))]
        terms = list({term: None for each in found for term in each.terms})
        sets = list({name: None for each in found for name in each.sets})
        reason = Confounded(terms, sets).reason if found else None
        return Obstacle(np.asarray(is_along.any(axis=1)), reason)


def find_estimability(
    sample: Sample,
    within: Array,
    noise: Array,
    terms: Sequence[Term],
    factors: Mapping[str, Levels],
    sets: Mapping[str, Array],
) -> Estimability:
    """``within`` is X less the ``sets`` of effects, and ``noise`` the factor of X's rounding.

    A column that the effects absorb is left out, unless the user can simply remove its term. So is
    a factor's reference level, if they absorb the sum over its levels. Otherwise a coefficient
    would be arbitrary: that is an error, except among a spline's columns.
    """
    factor = _within_factor(sample, within, noise, len(sets) > 1)
    by_term = formula_terms(terms)
    interacting = {part.variable for term in by_term if len(term.group) > 1 for part in term.group}
    alone = {t: columns for t, columns in by_term.items() if t.group[0].variable not in interacting}
    if constant := [t.name for t, columns in alone.items() if not factor[:, columns].any()]:
        raise _absorbed(constant, list(sets))
    single = {columns[0] for columns in alone.values() if len(columns) == 1}
    order = [j for columns in by_term.values() for j in reversed(columns)]
    order.sort(key=lambda j: bool(_reference_in(terms[j], factors)))
    dropped, absorbed, references, unidentified = list[int](), [], {}, []
    vectors, words = np.zeros((len(terms), 0)), []
    for place, own in aliased_columns(factor[:, order], noise[:, order]):
        own[place], j = -1, order[place]
        tied = sorted({j, *(order[k] for k in involved(factor[:, order], noise[:, order], own))})
        null = np.zeros(len(terms))
        null[tied] = own[[order.index(k) for k in tied]]
        words.append(Confounded([terms[k].name for k in tied], _holding(sample, null, sets)))
        if len(tied) == 1:
            absorbed.append(terms[j].name)
        elif reference := _as_reference(terms, j, null, factors):
            references.update(reference)
        elif all(any(x.level and x.variable not in factors for x in terms[k].parts) for k in tied):
            absorbed.append(terms[j].name)
            unidentified += [terms[k].name for k in tied if k != j]
        else:
            raise _arbitrary(terms, tied, single, words[-1], list(sets))
        dropped.append(j)
        vectors = np.column_stack([vectors, null / (sample.X @ null).std()])
    kept = [j for j in range(len(terms)) if j not in dropped]
    absorbed = [term.name for term in terms if term.name in absorbed]
    centre = sample.weights @ sample.X @ vectors / sample.size
    return Estimability(kept, absorbed, references, unidentified, vectors, centre, words)


def _within_factor(sample: Sample, within: Array, noise: Array, is_iterated: bool) -> Array:
    """(q, q) that of what varies within units. A column with only rounding error left is zero."""
    sizes, whole = (np.einsum("ij,ij->j", each, each) / len(each) for each in (within, sample.X))
    varies = sizes > ROUNDING**2 * whole + np.square(noise).sum(axis=0)
    varies[0] = False  # the constant
    if is_iterated:
        varies &= sizes > TOLERANCE**2 * np.square(sample.coordinates.factor).sum(axis=0)
    factor = np.zeros((len(sizes), len(sizes)))
    if count := varies.sum():
        own = within.compress(varies, axis=1)
        factor[:count, varies] = triangular_factor(own, np.zeros(count), sample.weights)
    return factor


def _reference_in(term: Term, factors: Mapping[str, Levels]) -> dict[str, str]:
    """Its factors that are at their reference level."""
    own = (x for x in term.parts if x.variable in factors)
    return {x.variable: x.level for x in own if x.level in factors[x.variable].references}


def _as_reference(
    terms: Sequence[Term], j: int, null: Array, factors: Mapping[str, Levels]
) -> dict[str, str]:
    """If the null vector is the sum over one factor's levels, and column j has its reference."""
    for variable, level in _reference_in(terms[j], factors).items():
        rest = [x for x in terms[j].parts if x.variable != variable]
        is_sibling = [
            x.group == terms[j].group and [y for y in x.parts if y.variable != variable] == rest
            for x in terms
        ]
        if np.allclose(null, -1.0 * np.array(is_sibling), atol=_ROUNDING):
            return {variable: level}
    return {}


def _holding(sample: Sample, null: Array, sets: Mapping[str, Array]) -> list[str]:
    """The first set that gives this combination by itself; or else all of them."""
    values = sample.X @ null
    for name, codes in sets.items():
        FixedEffects([codes], sample.weights).take_out(left := values.copy())
        if left.std() < _ROUNDING * values.std():
            return [name]
    return list(sets)


def _absorbed(terms: list[str], sets: list[str]) -> ValueError:
    name = " + ".join(sets)
    why = f"is constant within each {name!r}" if len(sets) == 1 else f"varies only by {name!r}"
    return ValueError(
        f"{quoted(terms)} {why}, so the fixed effects absorb it. "
        f"Remove it, or drop '| {name}' and use cluster={sets[0]!r}."
        + " Instruments are not supported."
        * bool({*terms} & {*sets})
    )


def _arbitrary(
    terms: Sequence[Term], tied: list[int], single: set[int], words: Confounded, sets: list[str]
) -> ValueError:
    if culprits := [k for k in tied if k in single]:
        others = quoted(terms[k].name for k in tied if k != culprits[-1])
        return ValueError(
            f"Within each {' + '.join(sets)!r}, {terms[culprits[-1]].name!r} is a linear "
            f"combination of {others}. Remove it from the formula."
            + " For an event study's dummies, that gives the second reference period it needs."
            * (len(culprits) > 2)
        )
    cure = "Remove one of those terms."
    if len({terms[k].group for k in tied}) == 1:
        cure = (
            "A second reference level is needed, as in i(since, ref=[-1, -5]); or in an event "
            "study, units that are never treated."
        )
    return ValueError(f"The coefficients are not identified: {words}. {cure}")
