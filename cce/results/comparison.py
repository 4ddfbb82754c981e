"""Several fits side by side."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import pandas as pd

from cce.core.note import Fact, Note
from cce.core.options import choice, quoted
from cce.core.terms import TIMES, Term, find_terms, matching, relabelled
from cce.quantiles.grid import Grid
from cce.report import layouts
from cce.report.sheet import Facts, Sheet
from cce.report.table import PathLike, Table, Tabular
from cce.results.common import views
from cce.results.fit.fit import Fit

T = TypeVar("T")
_REFERENCES = "Reference levels"


def side_by_side(
    fits: Mapping[str, Fit] | Sequence[Fit],
    terms: str | Sequence[str] | None,
    labels: Mapping[str, str] | None,
) -> "Comparison":
    """See ``compare``."""
    if isinstance(fits, list | tuple):
        fits = {f"Model {number}": fit for number, fit in enumerate(fits, start=1)}
    if not (isinstance(fits, Mapping) and fits and all(isinstance(f, Fit) for f in fits.values())):
        raise TypeError("compare needs a dict or a list of results of cce: {'Crude': fit, ...}.")
    if twice := [name for name, count in Counter(map(str, fits)).items() if count > 1]:
        raise ValueError(f"Two models are both named {quoted(twice)}. Give each a name of its own.")
    first, *_ = fits
    for name, fit in fits.items():
        if fit.grid != fits[first].grid:
            raise ValueError(f"{name!r} and {first!r} have different grids. Use regrid on one.")
    sheets = {str(name): fit._sheet() for name, fit in fits.items()}
    known = list({term.name: term for sheet in sheets.values() for term in sheet.terms}.values())
    relabelled(known, labels or {})  # a wrong label is refused now
    asked = [term.name for term in known] if terms is None else terms
    if not find_terms(asked, known):
        raise ValueError("There is nothing to show. Give at least one term.")
    # Each model is asked by itself, since one may call sex what another calls C(sex).
    wanted = dict.fromkeys(
        sheet.terms[j].name
        for name in ([asked] if isinstance(asked, str) else asked)
        for sheet in sheets.values()
        for j in matching(name, sheet.terms)
    )
    sizes = [fit.nobs for fit in fits.values()]
    return Comparison(sheets, known, list(wanted), dict(labels or {}), sizes, fits[first].grid)


def _reading(term: Term) -> tuple[str, ...]:
    """The same for x:g and g:x."""
    return tuple(sorted(term.readable.split(TIMES)))


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabular):
    """Fits side by side, from ``compare``."""

    _sheets: dict[str, Sheet]
    _known: list[Term]  # those of all the models
    _wanted: list[str]  # the coefficients to show
    _labels: dict[str, str]
    _sizes: list[int]
    _grid: Grid

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The columns of ``Fit.tidy`` and ``model``: each model's fractions, then its Average."""
        tables = [
            views.tidy_cells(sheet.values, self._grid, sheet.columns, level).assign(model=name)
            for name, sheet in self._chosen({term.name: term for term in self._known}).items()
            if sheet.terms
        ]
        return pd.concat(tables, ignore_index=True)

    def summary(
        self,
        *,
        layout: str = "wide",
        digits: int | None = None,
        brackets: str = "se",
        stars: bool = False,
        labels: Mapping[str, str] | None = None,
        level: float = 0.95,
    ) -> Table:
        """Models across; or with ``layout="terms"``, a block for each. See ``Fit.summary``."""
        titles = dict.fromkeys(sheet.title for sheet in self._sheets.values())
        title = next(iter(titles)) if len(titles) == 1 else "Conditional compound expectations"
        (terms, sheets), style = self._rows(labels), layouts.Style(digits, brackets, level, stars)
        if choice("layout", layout, ("wide", "terms")) == "terms":
            return layouts.models_by_term(title, self._facts(), sheets, self._notes(), style)
        kinds = [sheet.kind_of_error for sheet in sheets.values()]
        facts = [x._replace(brief="") if x.brief.startswith("N = ") else x for x in self._facts()]
        totals: dict[str, Sequence[int | str]] = {"N": self._sizes, "Standard errors": kinds}
        return layouts.side_by_side(title, facts, terms, sheets, totals, self._notes(), style)

    def plot(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        level: float = 0.95,
        scale: str = "linear",
        ax: Any = None,
        path: PathLike | None = None,
    ) -> Any:
        """A panel for each term, and a series for each model. See ``Fit.plot``."""
        from cce.report import plots

        axes = plots.models(*self._rows(labels), self._grid, level, plots.Canvas(ax, path, scale))
        return axes[0] if len(axes) == 1 else axes

    def _chosen(self, shown: Mapping[str, Term]) -> dict[str, Sheet]:
        """The wanted columns of each model, with these terms for the coefficients' names."""
        return {
            model: sheet.selected(
                [sheet.columns.index(name) for name in self._wanted if name in sheet.columns],
                [shown[name] for name in sheet.columns],
            )
            for model, sheet in self._sheets.items()
        }

    def _rows(self, labels: Mapping[str, str] | None) -> tuple[list[Term], dict[str, Sheet]]:
        """Coefficients of different models that read alike share their rows."""
        named = relabelled(self._known, self._labels | dict(labels or {}))
        shown = dict(zip((term.name for term in self._known), named, strict=True))
        rows = dict[tuple[str, ...], Term]()
        for term in (shown[name] for name in self._wanted):
            alike = rows.get(_reading(term), term)
            rows[_reading(term)] = min(alike, term, key=lambda each: len(each.name))
        chosen = self._chosen(shown | {name: rows[_reading(shown[name])] for name in self._wanted})
        for model, sheet in chosen.items():
            if len(set(sheet.columns)) < len(sheet.columns):
                raise ValueError(f"Two terms of {model!r} read alike. Give one of them a label.")
        return list(rows.values()), chosen

    def _facts(self) -> Facts:
        """What all the models share is said once. In print, so are the reference levels."""
        each = {model: sheet.facts for model, sheet in self._sheets.items()}
        holders = _holders(each)
        own = [
            Fact(f"{fact.name} ({model})", fact.value)
            for model, facts in each.items()
            for fact in facts
            if holders[fact]
        ]
        shared = [fact._replace(brief="") for fact, models in holders.items() if not models]
        briefs = {m: [x.brief for x in facts if x.name != _REFERENCES] for m, facts in each.items()}
        printed = [
            f"{brief} ({x})" if x else brief for brief, x in _holders(briefs).items() if brief
        ]
        levels = (fact.value.split("; ") for fact in holders if fact.name == _REFERENCES)
        if references := dict.fromkeys(level for some in levels for level in some):
            printed.append(f"{_REFERENCES}: {'; '.join(references)}")
        return [*own, *shared, *(Fact("", "", brief) for brief in printed)]

    def _notes(self) -> list[Note]:
        """On the screen each model has its own. In print, those that read alike are one."""
        each = {model: sheet.notes for model, sheet in self._sheets.items()}
        shown = [
            replace(note, text=f"{models}: {note.text}" if models else note.text, brief="")
            for note, models in _holders(each).items()
        ]
        briefs = {m: [(x.for_manuscript, x.is_definition) for x in each[m]] for m in each}
        return shown + [
            Note("", brief=f"{models}: {brief}" if models else brief, is_definition=is_definition)
            for (brief, is_definition), models in _holders(briefs).items()
            if brief
        ]


def _holders(each: Mapping[str, Sequence[T]]) -> dict[T, str]:
    """For each item, the models that have it; or "" if they all do."""
    holders: dict[T, list[str]] = {}
    for model, items in each.items():
        for item in dict.fromkeys(items):
            holders.setdefault(item, []).append(model)
    return {item: "" if len(x) == len(each) else ", ".join(x) for item, x in holders.items()}
