"""One table model, whatever the result and whatever the format."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_
from typing import NamedTuple

from cce.core.note import Note
from cce.report.typesetting import broken, ems

_WHOLE_PART = re.compile(r"<?-?\d+")
# In ems: a header wraps at the width of its numbers, or at this if that is less.
_LEAST_HEADER = 7.0

# The argument of the exports.
Notes = bool | str | Sequence[str]


class Number(NamedTuple):
    """A value behind a cell, for a spreadsheet."""

    role: str  # such as "SE"; empty for the cell's main value
    value: float  # or an int, for a count, which is not lined up with the decimals
    decimals: int | None  # None for scientific notation


@dataclass(frozen=True)
class Cell:
    """Text, and the numbers that it shows."""

    text: str = ""
    numbers: tuple[Number, ...] = ()
    mark: str = ""  # a word that stands in its text, in place of an error


@dataclass(frozen=True)
class Column:
    """A header and its cells."""

    header: str
    cells: tuple[Cell, ...]

    @classmethod
    def of_labels(cls, header: str, labels: Sequence[str]) -> "Column":
        """With no numbers."""
        return cls(header, tuple(map(Cell, labels)))

    @property
    def texts(self) -> list[str]:
        """Of the cells."""
        return [cell.text for cell in self.cells]

    @property
    def padding(self) -> list[str]:
        """For each right-aligned cell, characters whose width would line its decimal point up.

        They are those that other cells have after the point and this one lacks, since a star or
        a minus is not as wide as a digit.
        """
        tails = {
            cell.text: Counter(re.sub(r"\d", "0", cell.text[whole.end() :]))
            for cell in self.cells
            if (whole := _WHOLE_PART.match(cell.text))
            and any(isinstance(number.value, float) for number in cell.numbers)
        }
        most: Counter[str] = reduce(or_, tails.values(), Counter())
        return ["".join((most - tails.get(text, most)).elements()) for text in self.texts]


@dataclass(frozen=True)
class Page:
    """All that a format needs."""

    title: str
    facts: Sequence[tuple[str, str]]
    stubs: Sequence[Column]  # row labels
    columns: Sequence[Column]
    rules: Sequence[int]  # the rows that have a line above them
    notes: Sequence[Note]
    readable: Mapping[str, str] = field(default_factory=dict)  # for the formula's names

    @property
    def rows(self) -> int:
        """How many there are."""
        return len(self.stubs[0].cells)

    @property
    def footer(self) -> list[str]:
        """The facts and the notes, for formats that put both under the table."""
        facts = " ".join(f"{name}: {value}." for name, value in self.facts)
        notes = list(map(str, self.notes))
        return [facts, *notes] if facts else notes

    def for_readers(self, repeats: bool = False) -> "Page":
        """With readable names. Without ``repeats``, an outer label stands only where it changes."""

        def name(text: str) -> str:
            return self.readable.get(text, text)

        stubs = [Column.of_labels(s.header, list(map(name, s.texts))) for s in self.stubs]
        if len(stubs) > 1 and not repeats:
            texts = stubs[0].texts
            firsts = [
                t if i in (0, *self.rules) or t != texts[i - 1] else "" for i, t in enumerate(texts)
            ]
            stubs[0] = Column.of_labels(stubs[0].header, firsts)
        columns = [replace(column, header=name(column.header)) for column in self.columns]
        facts = [
            (fact, re.sub(r"(^|(?<=; ))(.*?)(?= = )", lambda match: name(match[0]), value))
            for fact, value in self.facts
        ]
        return replace(self, facts=facts, stubs=stubs, columns=columns)

    def for_manuscript(self, caption: str | None, notes: Notes) -> "Page":
        """Without the advice to the analyst; or without any notes, but that data are simulated."""
        title = self.title if caption is None else str(caption)
        if notes:
            own = (
                [notes] if isinstance(notes, str) else notes if isinstance(notes, Sequence) else []
            )
            texts = [*(note.text for note in self.notes), *map(str, own)]
            return replace(self, title=title, notes=list(map(Note, texts)))
        if ("Data", "simulated") in self.facts and "simulat" not in title.casefold():
            title += " (simulated data)"
        return replace(self, title=title, facts=(), notes=())

    def width(self, column: Column, wrap: float) -> float:
        """In ems of print, if row labels wrap at ``wrap``."""
        if any(column is stub for stub in self.stubs):
            return min(max(map(ems, [column.header, *column.texts])), wrap)
        numbers = max(map(ems, map(str.__add__, column.texts, column.padding)))
        return max(numbers, *map(ems, broken(column.header, max(numbers, _LEAST_HEADER))))

    def panels(self, width: Callable[[Column], float], room: float) -> list[list[Column]]:
        """The columns in as few and as even groups as fit, each beside the stubs."""
        widths = [width(column) for column in self.columns]

        def filled(limit: float) -> list[list[Column]]:
            panels: list[list[Column]] = []
            used = limit
            for column, size in zip(self.columns, widths, strict=True):
                if not panels or used + size > limit:
                    panels.append([])
                    used = 0
                panels[-1].append(column)
                used += size
            return panels

        room -= sum(map(width, self.stubs))
        fewest = len(filled(room))
        tighter = (filled(room * percent / 100) for percent in range(50, 101, 2))
        return next(panels for panels in tighter if len(panels) == fewest)
