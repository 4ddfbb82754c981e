"""The names of coefficients: as the formula has them, as a reader sees them, and as users ask.

One coefficient may be "C(health)[T.poor]" in ``coef()``, "health: poor" in a manuscript, and just
"health" in a user's argument. So each is kept as a ``Term``, which knows the variables and levels
behind it. This module finds terms by any of those names, and applies the user's ``labels=``.

A *term of the formula*, such as ``C(health)``, may make several coefficients. A *variable* is a
column of the data, or an expression such as ``log(age)``.
"""

import ast
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from operator import eq, ge, gt, le, lt
from typing import Any

import pandas as pd

from cce.core.options import as_dict, quoted, suggestion

TIMES = " \N{MULTIPLICATION SIGN} "
# A message lists at most this many terms, and counts the rest.
MOST_LISTED = 20
# A factor with more levels than this in such a list is named once, as in "region[...]".
_MOST_LEVELS_NAMED = 4
_RELATIONS = {"<": lt, "<=": le, ">": gt, ">=": ge, "==": eq}
# A date is read only if its year comes first, since 01/02/2020 has two readings.
_YEAR_FIRST = re.compile(r"\d{4}([-/Qq].*)?")


@dataclass(frozen=True)
class Part:
    """One variable of a term.

    Attributes
    ----------
    variable : its text in the formula, such as "C(health, contr.treatment('good'))".
    shown : its name for a reader, such as "health".
    column : the one column of the data that it is made from, or "".
    level : the level that the term stands for, such as "poor"; or "" for a single number.
    """

    variable: str
    shown: str
    column: str
    level: str = ""

    def is_called(self, name: str) -> bool:
        """Return whether ``name`` is the name of the variable, or of its column."""
        return name == self.column or _bare(name) in (_bare(self.variable), _bare(self.shown))


@dataclass(frozen=True)
class Term:
    """A column of a table, usually a coefficient. Any other column has only a name.

    Attributes
    ----------
    name : the name in ``coef()``, unless the user has given the term a label.
    parts : the variables whose product it is, each at its level.
    group : the variables of the formula's term that made it. All the coefficients of "health" have
        the same group.
    """

    name: str
    parts: tuple[Part, ...] = ()
    group: tuple[Part, ...] = ()

    @property
    def readable(self) -> str:
        """The name for a reader, such as "health: poor"."""
        texts = (f"{part.shown}: {part.level}" if part.level else part.shown for part in self.parts)
        return TIMES.join(texts) or self.name


def readable_names(terms: Sequence[Term]) -> list[str]:
    """Return each term's readable name, or its name in the formula if two would read alike."""
    counts = Counter(readable for readable, _ in {(t.readable, t.name) for t in terms})
    return [term.readable if counts[term.readable] == 1 else term.name for term in terms]


def listed(terms: Iterable[str]) -> str:
    """Return the terms as a list in prose, with a factor's many levels named once."""
    return quoted(folded(terms), MOST_LISTED)


def folded(terms: Iterable[str]) -> list[str]:
    """Replace the many levels of one factor by a single name, so that they hide no other term."""
    by_variable: dict[str, list[str]] = {}
    for term in terms:
        by_variable.setdefault(re.sub(r"\[.*?\]|::[^:]*", "", term), []).append(term)
    return [
        name
        for variable, levels in by_variable.items()
        for name in (levels if len(levels) <= _MOST_LEVELS_NAMED else [f"{variable}[...]"])
    ]


def formula_terms(terms: Sequence[Term]) -> dict[Term, list[int]]:
    """Map each term of the formula, except the Intercept, to the positions of its coefficients."""
    positions: dict[Term, list[int]] = {}
    for j, term in enumerate(terms):
        if term.group:
            name = ":".join(part.variable for part in term.group)
            positions.setdefault(Term(name, term.group, term.group), []).append(j)
    return positions


def find_terms(asked: str | Sequence[str], terms: Sequence[Term]) -> list[int]:
    """Return the positions of the terms that one name, or each of several, stands for.

    A name that matches no term is an error.
    """
    positions = []
    for name in [asked] if isinstance(asked, str) else asked:
        if not (matches := matching(name, terms)):
            known = [term.name for term in terms]
            hint = suggestion(
                name, [*known, *(part.shown for term in terms for part in term.parts)]
            )
            raise ValueError(f"There is no term {name!r}.{hint} The terms are {quoted(known)}.")
        positions += matches
    return positions


def matching(name: str, terms: Sequence[Term]) -> list[int]:
    """Return the positions of the terms that a name stands for, or an empty list.

    The first reading that matches wins. The name is tried as that of a coefficient or of a term of
    the formula, then as a readable name, then as the names of a term's variables, and last as a
    condition on levels such as "year < 2013".
    """
    if not isinstance(name, str):
        return []
    bare, pieces = _bare(name), [piece.strip() for piece in re.split(r":(?![^(\[]*[)\]])", name)]

    def group(term: Term) -> str:
        if term.group:
            return ":".join(part.variable for part in term.group)
        return "1" if term.name == "Intercept" else ""

    def has_these_variables(term: Term) -> bool:
        if len(term.parts) != len(pieces):
            return len(term.group) == 1 and term.group[0].is_called(name)
        return all(any(part.is_called(piece) for piece in pieces) for part in term.parts)

    for is_match in (
        lambda term: term.name == name,
        lambda term: name != "" and group(term) == name,
        lambda term: _bare(term.name) == bare,  # as typed, whatever the spacing and quoting
        lambda term: bare != "" and _bare(group(term)) == bare,
        lambda term: term.readable == name,
        has_these_variables,
    ):
        if positions := [j for j, term in enumerate(terms) if is_match(term)]:
            return positions
    return _by_level(name, terms)


def _by_level(condition: str, terms: Sequence[Term]) -> list[int]:
    """Return the positions of the coefficients whose levels meet a condition like "year < 2013".

    The bound is a number, or a date or period such as 2020-12-01 or 2020Q1. If some of the
    coefficients are interactions, only those of the highest order are returned.
    """
    if not (match := re.fullmatch(r"(.+?)\s*([<>]=?|==)\s*(['\"]?)(.+)\3", condition.strip())):
        return []
    name, relation, bound = match[1], match[2], match[4]

    def meets(part: Part) -> bool:
        if not part.is_called(name):
            return False
        with suppress(ValueError):
            return bool(_RELATIONS[relation](float(part.level), float(bound)))
        return date_meets(part.level, relation, bound)

    positions = [j for j, term in enumerate(terms) if any(map(meets, term.parts))]
    highest_order = max((len(terms[j].parts) for j in positions), default=0)
    return [j for j in positions if len(terms[j].parts) == highest_order]


def date_meets(level: str, relation: str, bound: str) -> bool:
    """Return whether a level and a bound are both dates or periods, in a relation such as "<".

    The level is taken at its start, and only as precisely as the bound is written. So every day of
    December is equal to "2020-12".
    """
    if _YEAR_FIRST.fullmatch(level) and _YEAR_FIRST.fullmatch(bound):
        with suppress(ValueError):
            period = pd.Period(bound)
            return bool(_RELATIONS[relation](pd.Period(level).asfreq(period.freq, "start"), period))
    return False


def relabelled(terms: Sequence[Term], labels: Mapping[str, str]) -> list[Term]:
    """Return the terms with the user's labels applied.

    A label for one coefficient replaces its name. A label for a variable keeps the levels, so that
    "health: poor" may become "Self-rated health: poor".
    """
    labelled = list(terms)
    for old, label in labels.items():
        is_variable = any(part.is_called(old) for term in terms for part in term.parts)
        matches = matching(old, terms) if is_variable else find_terms(old, terms)
        variables = {part.variable for j in matches for part in terms[j].group}
        for j, term in enumerate(labelled):
            if matches == [j] and not (is_variable and old.casefold() == str(label).casefold()):
                labelled[j] = Term(str(label))
            elif is_variable:
                parts = tuple(
                    _renamed(part, old, str(label), len(variables)) for part in term.parts
                )
                changed = replace(term, parts=parts)
                name = str(label) if matches == [j] else changed.readable
                labelled[j] = replace(changed, name=name) if j in matches else changed
            elif j in matches:
                levels = ", ".join(part.level for part in term.parts if part.level)
                labelled[j] = Term(f"{label}: {levels}")
    return labelled


def checked_labels(labels: Any) -> dict[str, str]:
    """Check the user's ``labels=``, and return it as a dict, which is empty for None."""
    return dict(as_dict("labels", labels, "{'age': 'Age'}", 'list(age = "Age")') or {})


@dataclass(frozen=True)
class Vocabulary:
    """The names that the results of one fit can be asked to relabel.

    With these, one dict of labels serves all the results, though each shows only some of the names.

    Attributes
    ----------
    outcome : the outcome's name.
    terms : the fit's coefficients.
    words : the data's columns, and the headings of tables.
    """

    outcome: str = ""
    terms: Sequence[Term] = ()
    words: frozenset[str] = frozenset()

    def relabelled(self, terms: Sequence[Term], labels: Mapping[str, str] | None) -> list[Term]:
        """Return one result's terms with the labels applied.

        A label that belongs to another result of the fit is passed over. A label that fits no
        result is an error.
        """
        labels = checked_labels(labels)
        applicable = {old: new for old, new in labels.items() if _is_among(old, terms)}
        find_terms([old for old in labels if old not in applicable and not self._has(old)], terms)
        return [
            new if new != old or old.parts else Term(relabelled_condition(old.name, labels))
            for old, new in zip(terms, relabelled(terms, applicable), strict=True)
        ]

    def in_title(self, title: str, labels: Mapping[str, str] | None) -> str:
        """Return a title with the outcome's name replaced by its label, if it has one."""
        if not labels or self.outcome not in labels:
            return title
        pattern = rf"(?:^|(?<=ean )|(?<=of )|(?<=\()){re.escape(self.outcome)}(?=$|\)| by |, )"
        return re.sub(pattern, lambda _: str(labels[self.outcome]), title, count=1)

    def in_notes(self, labels: Mapping[str, str]) -> dict[str, str]:
        """Map each name that a note may quote, or set equal to a level, to its label."""
        term_labels = {old: new for old, new in labels.items() if _is_among(old, self.terms)}
        names = {
            old: str(new) for old, new in labels.items() if old in self.words or old in term_labels
        }
        for old, new in zip(self.terms, relabelled(self.terms, term_labels), strict=True):
            if new.name != old.name or new.readable != old.readable:
                formula_term = ":".join(part.variable for part in old.group)
                label = TIMES.join(part.shown for part in new.parts) or new.name
                names = (
                    {formula_term: label, f"{formula_term}[...]": label}
                    | names
                    | {old.name: new.readable}
                )
        return names

    def _has(self, name: str) -> bool:
        """Return whether any result of the fit could show this name."""
        if name in self.words or name == self.outcome or _is_among(name, self.terms):
            return True
        return any(re.search(_condition(word), str(name)) for word in self.words)


def _is_among(name: str, terms: Sequence[Term]) -> bool:
    """Return whether a name stands for any of the terms, or for one of their variables."""
    is_variable = isinstance(name, str) and any(p.is_called(name) for t in terms for p in t.parts)
    return is_variable or bool(matching(name, terms))


def _condition(column: str) -> str:
    """Return a pattern for a column's name in a group or a scenario, such as "sex = male"."""
    return rf"(?:^|(?<=, )|(?<=\()|(?<=Observed )){re.escape(str(column))}(?= = | changed)"


def relabelled_condition(name: str, labels: Mapping[str, str]) -> str:
    """Return the name of a group or a scenario, such as "sex = male", with its columns labelled."""
    pattern = "|".join(map(_condition, labels))
    return re.sub(pattern, lambda match: str(labels[match[0]]), name) if labels else name


def _renamed(part: Part, old: str, label: str, variables: int) -> Part:
    """Return the part with its new label if it is called ``old``, and otherwise unchanged.

    ``variables`` counts the variables that ``old`` stands for. A column behind several, as age is
    behind its powers, is renamed inside each, so that they can still be told apart.
    """
    if not part.is_called(old):
        return part
    inside = re.sub(rf"\b{re.escape(old)}\b", lambda _: label, part.shown)
    return replace(part, shown=inside if variables > 1 else label)


@lru_cache(maxsize=4096)
def _bare(name: str) -> str:
    """Return a name in a standard form, so that spacing and quoting do not affect a match."""
    with suppress(SyntaxError, ValueError):  # formulaic names code as Python would print it
        name = ast.unparse(ast.parse(name.strip(), mode="eval"))
    return "".join(name.split()).replace('"', "'").replace("`", "")


def with_offset(terms: Sequence[Term], columns: int) -> list[Term]:
    """Return the terms, followed by one for the offset if the design has a further column.

    ``columns`` is the number of columns in the design.
    """
    offset = (Part("offset()", "offset", ""),)
    return [*terms, Term("offset()", offset, offset)][:columns]
