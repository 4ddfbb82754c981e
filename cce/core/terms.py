"""The names of coefficients: as the formula has them, as a reader sees them, and as users ask."""

import ast
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from operator import eq, ge, gt, le, lt
from typing import Any

from cce.core.options import as_dict, quoted, suggestion

TIMES = " \N{MULTIPLICATION SIGN} "
MOST_LISTED, _MOST_LEVELS_NAMED = 20, 4
_RELATIONS = {"<": lt, "<=": le, ">": gt, ">=": ge, "==": eq}


@dataclass(frozen=True)
class Part:
    """One variable of a term.

    Attributes
    ----------
    variable : as in the formula, such as "C(health, contr.treatment('good'))".
    shown : such as "health".
    column : the one column of the data that it is made from, or "".
    level : such as "poor", or "" if the variable is a single number.
    """

    variable: str
    shown: str
    column: str
    level: str = ""

    def is_called(self, name: str) -> bool:
        """Whether the name is that of the variable or of its column."""
        return name == self.column or _bare(name) in (_bare(self.variable), _bare(self.shown))


@dataclass(frozen=True)
class Term:
    """A column of a table. One that is no coefficient has only a name.

    Attributes
    ----------
    name : as in ``coef()``, unless the user has given it a label.
    parts : the variables whose product it is.
    group : the variables of the formula's term that made it, as "health" makes several.
    """

    name: str
    parts: tuple[Part, ...] = ()
    group: tuple[Part, ...] = ()

    @property
    def readable(self) -> str:
        """Such as "health: poor"."""
        texts = (f"{part.shown}: {part.level}" if part.level else part.shown for part in self.parts)
        return TIMES.join(texts) or self.name


def readable_names(terms: Sequence[Term]) -> list[str]:
    """Terms that would read alike keep the formula's names."""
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
    """Each term of the formula but the Intercept, and the positions of its coefficients."""
    found: dict[Term, list[int]] = {}
    for j, term in enumerate(terms):
        if term.group:
            name = ":".join(part.variable for part in term.group)
            found.setdefault(Term(name, term.group, term.group), []).append(j)
    return found


def find_terms(asked: str | Sequence[str], terms: Sequence[Term]) -> list[int]:
    """The positions that one name, or each of several, stands for."""
    found = []
    for name in [asked] if isinstance(asked, str) else asked:
        if not (positions := matching(name, terms)):
            known = [term.name for term in terms]
            hint = suggestion(name, [*known, *(p.shown for term in terms for p in term.parts)])
            raise ValueError(f"There is no term {name!r}.{hint} The terms are {quoted(known)}.")
        found += positions
    return found


def matching(name: str, terms: Sequence[Term]) -> list[int]:
    """By a coefficient's name, else by that of a term of the formula, else by its variables'."""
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
        if found := [j for j, term in enumerate(terms) if is_match(term)]:
            return found
    return _by_level(name, terms)


def _by_level(condition: str, terms: Sequence[Term]) -> list[int]:
    """For such as "year < 2013", the coefficients of those levels: their interactions, if any."""
    if not (found := re.fullmatch(r"(.+?)\s*([<>]=?|==)\s*([-+]?\d+\.?\d*)", condition.strip())):
        return []
    name, holds, bound = found[1], _RELATIONS[found[2]], float(found[3])

    def meets(part: Part) -> bool:
        with suppress(ValueError):
            return part.is_called(name) and holds(float(part.level), bound)
        return False

    places = [j for j, term in enumerate(terms) if any(map(meets, term.parts))]
    most = max((len(terms[j].parts) for j in places), default=0)
    return [j for j in places if len(terms[j].parts) == most]


def relabelled(terms: Sequence[Term], labels: Mapping[str, str]) -> list[Term]:
    """A label for one coefficient replaces its name. One for a variable keeps the levels."""
    result = list(terms)
    for old, label in labels.items():
        is_variable = any(part.is_called(old) for term in terms for part in term.parts)
        found = matching(old, terms) if is_variable else find_terms(old, terms)
        variables = {part.variable for j in found for part in terms[j].group}
        for j, term in enumerate(result):
            if found == [j] and not (is_variable and old.casefold() == str(label).casefold()):
                result[j] = Term(str(label))
            elif is_variable:
                parts = tuple(_renamed(p, old, str(label), len(variables)) for p in term.parts)
                changed = replace(term, parts=parts)
                name = str(label) if found == [j] else changed.readable
                result[j] = replace(changed, name=name) if j in found else changed
            elif j in found:
                levels = ", ".join(part.level for part in term.parts if part.level)
                result[j] = Term(f"{label}: {levels}")
    return result


def checked_labels(labels: Any) -> dict[str, str]:
    """The user's argument."""
    return dict(as_dict("labels", labels, "{'age': 'Age'}", 'list(age = "Age")') or {})


@dataclass(frozen=True)
class Vocabulary:
    """All that the results of one fit can be asked to rename, so that one dict serves them all.

    Attributes
    ----------
    words : the data's columns, and the headings of tables.
    """

    outcome: str = ""
    terms: Sequence[Term] = ()
    words: frozenset[str] = frozenset()

    def relabelled(self, terms: Sequence[Term], labels: Mapping[str, str] | None) -> list[Term]:
        """A label for another result is passed over, and one that fits none is refused."""
        labels = checked_labels(labels)
        own = {old: new for old, new in labels.items() if _is_among(old, terms)}
        find_terms([old for old in labels if old not in own and not self._has(old)], terms)
        return [
            new if new != old or old.parts else Term(relabelled_condition(old.name, labels))
            for old, new in zip(terms, relabelled(terms, own), strict=True)
        ]

    def in_title(self, title: str, labels: Mapping[str, str] | None) -> str:
        """With any label for the outcome."""
        if not labels or self.outcome not in labels:
            return title
        place = rf"(?:^|(?<=ean )|(?<=of )|(?<=\()){re.escape(self.outcome)}(?=$|\)| by |, )"
        return re.sub(place, lambda _: str(labels[self.outcome]), title, count=1)

    def in_notes(self, labels: Mapping[str, str]) -> dict[str, str]:
        """For each name that a note may quote, or set equal to a level: what it has become."""
        own = {old: new for old, new in labels.items() if _is_among(old, self.terms)}
        names = {old: str(new) for old, new in labels.items() if old in self.words or old in own}
        for old, new in zip(self.terms, relabelled(self.terms, own), strict=True):
            if new.name != old.name or new.readable != old.readable:
                whole = ":".join(part.variable for part in old.group)
                label = TIMES.join(part.shown for part in new.parts) or new.name
                names = {whole: label, f"{whole}[...]": label} | names | {old.name: new.readable}
        return names

    def _has(self, name: str) -> bool:
        if name in self.words or name == self.outcome or _is_among(name, self.terms):
            return True
        return any(re.search(_condition(word), str(name)) for word in self.words)


def _is_among(name: str, terms: Sequence[Term]) -> bool:
    is_variable = isinstance(name, str) and any(p.is_called(name) for t in terms for p in t.parts)
    return is_variable or bool(matching(name, terms))


def _condition(column: str) -> str:
    """A pattern for the column's name in a group or a scenario, such as "sex = male"."""
    return rf"(?:^|(?<=, )|(?<=\()|(?<=Observed )){re.escape(str(column))}(?= = | changed)"


def relabelled_condition(name: str, labels: Mapping[str, str]) -> str:
    """Return the name of a group or a scenario, such as "sex = male", with its columns labelled."""
    pattern = "|".join(map(_condition, labels))
    return re.sub(pattern, lambda match: str(labels[match[0]]), name) if labels else name


def _renamed(part: Part, old: str, label: str, variables: int) -> Part:
    """A column behind several variables, as age is behind its powers, is renamed inside each."""
    if not part.is_called(old):
        return part
    inside = re.sub(rf"\b{re.escape(old)}\b", lambda _: label, part.shown)
    return replace(part, shown=inside if variables > 1 else label)


@lru_cache(maxsize=4096)
def _bare(name: str) -> str:
    with suppress(SyntaxError, ValueError):  # formulaic names code as Python would print it
        name = ast.unparse(ast.parse(name.strip(), mode="eval"))
    return "".join(name.split()).replace('"', "'").replace("`", "")


def with_offset(terms: Sequence[Term], columns: int) -> list[Term]:
    """For a design of so many columns, the last of which may be an offset."""
    offset = (Part("offset()", "offset", ""),)
    return [*terms, Term("offset()", offset, offset)][:columns]
