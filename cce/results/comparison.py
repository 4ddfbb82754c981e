"""Several results side by side."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import pandas as pd

from cce.core.note import Fact, Note, NoteKind, reference_levels
from cce.core.options import LINEAR, choice, quoted
from cce.core.terms import TIMES, Term, Vocabulary, checked_labels, matching
from cce.report import layouts
from cce.report.sheet import Facts, Sheet
from cce.report.table import PathLike, Table, Tabular
from cce.results.common.result import Answer, Labels, Result, TermNames, chosen
from cce.runtime.docstrings import documented

T = TypeVar("T")


def side_by_side(
    fits: Mapping[str, Any] | Sequence[Any], terms: TermNames, labels: Labels
) -> "Comparison":
    """See ``compare``."""
    if isinstance(fits, list | tuple):
        fits = {f"Model {number}": fit for number, fit in enumerate(fits, start=1)}
    kinds = set(map(type, fits.values())) if isinstance(fits, Mapping) else set()
    if not (isinstance(fits, Mapping) and len(kinds) == 1 and issubclass(kinds.pop(), Result)):
        raise TypeError(
            "compare needs a dict or a list of results of cce, {'Crude': fit, ...}; or of other "
            "results that are all of one kind, such as those of population or of decompose."
        )
    if twice := [name for name, count in Counter(map(str, fits)).items() if count > 1]:
        raise ValueError(f"Two models are both named {quoted(twice)}. Give each a name of its own.")
    answers = {str(name): fit._reported(None) for name, fit in fits.items()}
    first, *_ = answers
    for name, answer in answers.items():
        if answer.grid != answers[first].grid:
            raise ValueError(f"{name!r} and {first!r} have different grids. Use regrid on one.")
    sheets = {str(name): fit._sheets(None).main for name, fit in fits.items()}
    known = list({term.name: term for sheet in sheets.values() for term in sheet.terms}.values())
    names = {x: t.name for a in answers.values() for x, t in zip(a.names, a.terms, strict=True)}
    asked = [term.name for term in known] if terms is None else terms
    asked = [names.get(name, name) for name in ([asked] if isinstance(asked, str) else asked)]
    chosen(asked, known)  # a wrong name is refused now
    # Each model is asked by itself, since one may call sex what another calls C(sex).
    wanted = dict.fromkeys(
        sheet.terms[j].name
        for name in asked
        for sheet in sheets.values()
        for j in matching(name, sheet.terms)
    )
    results = {str(name): fit for name, fit in fits.items()}
    found = Comparison(answers, sheets, known, list(wanted), checked_labels(labels), results)
    found._vocabulary.relabelled(known, labels)  # and so is a wrong label
    return found


def _reading(term: Term) -> tuple[str, ...]:
    """The same for x:g and g:x."""
    return tuple(sorted(term.readable.split(TIMES)))


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabular):
    """Results of one kind side by side, from ``compare``."""

    _answers: dict[str, Answer]
    _sheets: dict[str, Sheet]
    _known: list[Term]  # those of all the models
    _wanted: list[str]  # the coefficients to show
    _labels: dict[str, str]
    _results: dict[str, Result] = field(default_factory=dict)

    @documented
    def tidy(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """The numbers of all the models.

        Parameters
        ----------
        {level, exponentiate}

        Returns
        -------
        DataFrame
            Each result's ``tidy``, with ``model``. A fit's Average follows its fractions.

        Examples
        --------
        >>> from cce import cce, compare, datasets
        >>> nhefs = datasets.load_nhefs()
        >>> fits = [cce(f"weight_change ~ {x}", nhefs, 2) for x in ("sex", "sex + age")]
        >>> compare(fits, terms="sex").tidy()[["model", "fraction", "estimate"]].round(2).tail(2)
             model fraction  estimate
        4  Model 2  50-100%      0.04
        5  Model 2  Average      0.53
        """
        tables = [
            result._answer(result._what(exponentiate)).tidy(level, kept).assign(model=name)
            for name, result in self._results.items()
            if (kept := self._kept(self._sheets[name]))
        ]
        return pd.concat(tables, ignore_index=True)

    @documented
    def summary(
        self,
        *,
        layout: str = "wide",
        digits: int | None = None,
        brackets: str = "se",
        stars: bool = False,
        labels: Mapping[str, str] | None = None,
        level: float = 0.95,
        exponentiate: bool | None = None,
    ) -> Table:
        """The table of the models.

        Parameters
        ----------
        layout : {"wide", "terms"}
            Models across; or a block of terms for each model, with fractions across.
        {digits, brackets, stars, labels, level, exponentiate}

        Returns
        -------
        Table
            It prints itself, and has the exports, such as ``to_docx``.

        Examples
        --------
        >>> from cce import cce, compare, datasets
        >>> nhefs = datasets.load_nhefs()
        >>> fits = [cce(f"weight_change ~ {x}", nhefs, 2) for x in ("sex", "sex + age")]
        >>> compare(fits, terms="sex").summary(brackets="ci", digits=1).to_frame().head(3)
                                       Model 1          Model 2
        Term        Fraction
        sex[T.male] 0-50%      0.8 (-0.1, 1.8)   1.0 (0.0, 2.0)
                    50-100%   -0.1 (-1.1, 0.9)  0.0 (-0.9, 1.0)
                    Average    0.4 (-0.4, 1.1)  0.5 (-0.3, 1.3)
        """
        terms, sheets = self._rows(labels, exponentiate)
        style = layouts.Style(digits, brackets, level, stars)
        titles = {sheet.title for sheet in sheets.values()}
        title = next(iter(titles)) if len(titles) == 1 else "Conditional compound expectations"
        if choice("layout", layout, ("wide", "terms")) == "terms":
            return layouts.models_by_term(title, self._facts(sheets), sheets, _notes(sheets), style)
        kinds = [sheet.kind_of_error for sheet in sheets.values()]
        facts = [x._replace(brief="") if x.topic == "rows" else x for x in self._facts(sheets)]
        sizes = [
            x.inference.analysis.sample.size if x.inference else "" for x in self._answers.values()
        ]
        totals: dict[str, Sequence[int | str]] = {
            "N": sizes,
            "Standard errors": kinds,
        }
        return layouts.side_by_side(title, facts, terms, sheets, totals, _notes(sheets), style)

    @documented
    def plot(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        level: float = 0.95,
        exponentiate: bool | None = None,
        scale: str = LINEAR,
        ax: Any = None,
        path: PathLike | None = None,
    ) -> Any:
        """A panel for each term, and a series for each model.

        Parameters
        ----------
        {labels, level, exponentiate, scale, ax, path}

        Returns
        -------
        Axes or array of Axes
            One for each panel.

        Examples
        --------
        >>> from cce import cce, compare, datasets
        >>> nhefs = datasets.load_nhefs()
        >>> fits = [cce(f"weight_change ~ {x}", nhefs, 2) for x in ("sex", "sex + age")]
        >>> ax = compare(fits, terms="sex").plot()
        """
        from cce.report import plots

        grid = next(iter(self._answers.values())).grid
        terms, sheets = self._rows(labels, exponentiate)
        canvas = plots.Canvas(ax, path, scale).suiting(*sheets.values())
        axes = plots.models(terms, sheets, grid, level, canvas)
        return axes[0] if len(axes) == 1 else axes

    @property
    def _vocabulary(self) -> Vocabulary:
        each = [sheet.vocabulary for sheet in self._sheets.values()]
        words = frozenset(word for x in each for word in [x.outcome, *x.words])
        return Vocabulary("", [term for x in each for term in x.terms], words)

    def _kept(self, sheet: Sheet) -> list[int]:
        return [sheet.columns.index(name) for name in self._wanted if name in sheet.columns]

    def _rows(
        self, labels: Labels, exponentiate: bool | None
    ) -> tuple[list[Term], dict[str, Sheet]]:
        """Coefficients of different models that read alike share their rows."""
        labels = self._labels | checked_labels(labels)
        named = self._vocabulary.relabelled(self._known, labels)
        shown = dict(zip((term.name for term in self._known), named, strict=True))
        rows = dict[tuple[str, ...], Term]()
        for term in (shown[name] for name in self._wanted):
            alike = rows.get(_reading(term), term)
            rows[_reading(term)] = min(alike, term, key=lambda each: len(each.name))
        shown |= {name: rows[_reading(shown[name])] for name in self._wanted}
        sheets = self._sheets
        if exponentiate is not None:
            sheets = {k: x._sheets(x._what(exponentiate)).main for k, x in self._results.items()}
        sheets = {
            model: sheet.selected(
                self._kept(sheet), [shown[name] for name in sheet.columns], labels
            )
            for model, sheet in sheets.items()
        }
        for model, sheet in sheets.items():
            if len(set(sheet.columns)) < len(sheet.columns):
                raise ValueError(f"Two terms of {model!r} read alike. Give one of them a label.")
        return list(rows.values()), sheets

    def _facts(self, sheets: Mapping[str, Sheet]) -> Facts:
        """What all the models share is said once. In print, so are the reference levels."""
        each = {model: sheet.facts for model, sheet in sheets.items()}
        holders = _holders(each)
        own = [
            Fact(f"{fact.name} ({model})", fact.value)
            for model, facts in each.items()
            for fact in facts
            if holders[fact]
        ]
        shared = [fact._replace(brief="") for fact, models in holders.items() if not models]
        briefs = {
            model: [Fact("", "", x.brief, x.topic) for x in facts if x.topic != "reference levels"]
            for model, facts in each.items()
        }
        printed = [
            fact._replace(brief=f"{fact.brief} ({x})") if x else fact
            for fact, x in _holders(briefs).items()
            if fact.brief
        ]
        shown = {part.variable: part.shown for x in self._vocabulary.terms for part in x.parts}
        references: dict[tuple[str, str], tuple[str, str]] = {}
        for name, level in (each for fact in holders for each in fact.levels):
            references.setdefault((shown.get(name, name), level), (name, level))
        if references:
            printed.append(Fact("", "", reference_levels(references.values()).brief))
        return [*own, *shared, *printed]


def _notes(sheets: Mapping[str, Sheet]) -> list[Note]:
    """On the screen each model has its own. In print, those that read alike are one."""
    on_screen: dict[object, tuple[Note, list[str]]] = {}
    in_print: dict[object, tuple[Note, list[str]]] = {}
    for model, sheet in sheets.items():
        for note in sheet.notes:
            full = replace(note, kind=replace(note.kind, brief=""))
            on_screen.setdefault((str(note), note.category), (full, []))[1].append(model)
            template = note.kind.text if note.kind.brief is None else note.kind.brief
            brief = replace(note, kind=NoteKind("", None, "", template, note.is_definition))
            in_print.setdefault(note.for_manuscript, (brief, []))[1].append(model)
    return [
        note
        if set(models) == set(sheets)
        else replace(note, models=", ".join(dict.fromkeys(models)))
        for note, models in [*on_screen.values(), *in_print.values()]
    ]


def _holders(each: Mapping[str, Sequence[T]]) -> dict[T, str]:
    """For each item, the models that have it; or "" if they all do."""
    holders: dict[T, list[str]] = {}
    for model, items in each.items():
        for item in dict.fromkeys(items):
            holders.setdefault(item, []).append(model)
    return {item: "" if len(x) == len(each) else ", ".join(x) for item, x in holders.items()}
