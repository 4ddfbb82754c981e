"""Several fits side by side."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from cce.core.grid import Grid
from cce.core.note import Note
from cce.core.options import quoted
from cce.core.terms import TIMES, Term, find_terms, matching, relabelled
from cce.report import layouts
from cce.report.sheet import Facts, Sheet
from cce.report.table import PathLike, Table, Tabular
from cce.results import views
from cce.results.fit import Fit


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
    named = relabelled(known, labels or {})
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
    shown = dict(zip((term.name for term in known), named, strict=True))
    sizes = [fit.nobs for fit in fits.values()]
    return Comparison(sheets, {name: shown[name] for name in wanted}, sizes, fits[first].grid)


def _reading(term: Term) -> tuple[str, ...]:
    """The same for x:g and g:x."""
    return tuple(sorted(term.readable.split(TIMES)))


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabular):
    """Fits side by side, from ``compare``."""

    _sheets: dict[str, Sheet]
    _terms: dict[str, Term]  # by the coefficient's name
    _sizes: list[int]
    _grid: Grid

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The columns of ``Fit.tidy`` and ``model``: each model's fractions, then its Average."""
        tables = [
            views.tidy_cells(sheet.values, self._grid, sheet.columns, level).assign(model=name)
            for name, sheet in self._chosen().items()
            if sheet.terms
        ]
        return pd.concat(tables, ignore_index=True)

    def summary(
        self,
        *,
        digits: int | None = None,
        brackets: str = "se",
        stars: bool = False,
        level: float = 0.95,
    ) -> Table:
        """Models across, each with its N and kind of standard error. See ``Fit.summary``."""
        kinds = [sheet.kind_of_error for sheet in self._sheets.values()]
        titles = dict.fromkeys(sheet.title for sheet in self._sheets.values())
        terms, rows = self._rows()
        return layouts.side_by_side(
            next(iter(titles)) if len(titles) == 1 else "Conditional compound expectations",
            self._facts(),
            terms,
            rows,
            {"N": self._sizes, "Standard errors": kinds},
            self._notes(),
            layouts.Style(digits, brackets, level, stars),
        )

    def plot(
        self,
        *,
        level: float = 0.95,
        scale: str = "linear",
        ax: Any = None,
        path: PathLike | None = None,
    ) -> Any:
        """A panel for each term, and a series for each model. See ``Fit.plot``."""
        from cce.report import plots

        axes = plots.models(*self._rows(), self._grid, level, plots.Canvas(ax, path, scale))
        return axes[0] if len(axes) == 1 else axes

    def _chosen(self) -> dict[str, Sheet]:
        return {
            model: sheet.keeping(
                [sheet.columns.index(n) for n in self._terms if n in sheet.columns]
            )
            for model, sheet in self._sheets.items()
        }

    def _rows(self) -> tuple[list[Term], dict[str, Sheet]]:
        """Coefficients of different models that read alike share their rows."""
        chosen, rows = self._chosen(), dict[tuple[str, ...], Term]()
        for term in self._terms.values():
            alike = rows.get(_reading(term), term)
            rows[_reading(term)] = min(alike, term, key=lambda each: len(each.name))
        for model, sheet in chosen.items():
            own = [self._terms[name] for name in sheet.columns]
            terms = [rows[_reading(term)] for term in own]
            if len({term.name for term in terms}) < len(terms):
                raise ValueError(f"Two terms of {model!r} read alike. Give one of them a label.")
            chosen[model] = replace(sheet, terms=terms)
        return list(rows.values()), chosen

    def _facts(self) -> Facts:
        """What all the models share is said once."""
        each = {model: sheet.facts for model, sheet in self._sheets.items()}
        shared = [
            f for f in next(iter(each.values())) if all(f in facts for facts in each.values())
        ]
        own = (
            (f"{fact[0]} ({model})", fact[1])
            for model, facts in each.items()
            for fact in facts
            if fact not in shared
        )
        return [*own, *shared]

    def _notes(self) -> list[Note]:
        holders: dict[Note, list[str]] = {}
        for model, sheet in self._sheets.items():
            for note in sheet.notes:
                holders.setdefault(note, []).append(model)
        return [
            note
            if len(models) == len(self._sheets)
            else replace(note, text=f"{quoted(models)}: {note.text}")
            for note, models in holders.items()
        ]
