"""One table model, whatever the result and whatever the format."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from cce.core.note import Fact, Note
from cce.core.phrases import Wording
from cce.report.typesetting import broken, ems

# Limits that stand on a row of their own have no point to line up.
_WHOLE_PART = re.compile(r"(\((?!.*,))?<?-?\d+")
_BRACKETED = re.compile(r"(.*?) (\(.*\))(.*)")
# In ems: a header wraps at the width of its numbers, or at this if that is less.
_LEAST_HEADER = 7.0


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
    mark: str = ""  # what a mark in its text stands for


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

        They are those that the widest tail, after a point, has and this one lacks, since a star or
        a minus is not as wide as a digit.
        """
        tails = {
            cell.text: Counter(re.sub(r"\d", "0", cell.text[whole.end() :]))
            for cell in self.cells
            if (whole := _WHOLE_PART.match(cell.text))
            and any(isinstance(number.value, float) for number in cell.numbers)
        }
        most = max(tails.values(), key=Counter.total, default=Counter[str]())
        own = (tails.get(text, most) for text in self.texts)
        return ["".join((most - tail).elements())[: most.total() - tail.total()] for tail in own]


@dataclass(frozen=True)
class Page:
    """All that a format needs."""

    title: str
    facts: Sequence[Fact]
    stubs: Sequence[Column]  # row labels
    columns: Sequence[Column]
    rules: Sequence[int]  # the rows that have a line above them
    notes: Sequence[Note]
    readable: Mapping[str, str] = field(default_factory=dict)  # for the formula's names
    is_folded: bool = False  # whether what is in brackets belongs on a row of its own
    beneath: frozenset[int] = frozenset()  # those rows, once it is unfolded

    @property
    def rows(self) -> int:
        """How many there are."""
        return len(self.stubs[0].cells)

    @property
    def lines_of_notes(self) -> list[str]:
        """For the screen: the cautions, and then the definitions."""
        return [
            str(note) for note in sorted(self.notes, key=lambda x: x.is_definition) if note.text
        ]

    @property
    def footer(self) -> list[str]:
        """The facts and the notes, for formats that put both under the table."""
        facts = " ".join(f"{fact.name}: {fact.value}." for fact in self.facts if fact.name)
        return [facts, *self.lines_of_notes] if facts else self.lines_of_notes

    def unfolded(self) -> "Page":
        """With each row's brackets beneath it, if the layout asks for that."""
        if not self.is_folded:
            return self
        rows: list[list[Cell]] = []
        rules, beneath = [], set()
        for i, row in enumerate(zip(*(c.cells for c in [*self.stubs, *self.columns]), strict=True)):
            if i in self.rules:
                rules.append(len(rows))
            labels = list(row[: len(self.stubs)])
            tops, bottoms = zip(*map(_halves, row[len(labels) :]), strict=True)
            rows.append([*labels, *tops])
            if any(cell.text for cell in bottoms):
                beneath.add(len(rows))
                rows.append([*[Cell()] * len(labels), *bottoms])
        headers = (column.header for column in [*self.stubs, *self.columns])
        whole = list(map(Column, headers, zip(*rows, strict=True)))
        stubs, columns = whole[: len(self.stubs)], whole[len(self.stubs) :]
        page = replace(self, stubs=stubs, columns=columns, rules=rules)
        return replace(page, is_folded=False, beneath=frozenset(beneath))

    def for_readers(self, repeats: bool = False) -> "Page":
        """With readable names. Without ``repeats``, an outer label stands only where it changes."""
        stubs = [Column.of_labels(s.header, list(map(self.name, s.texts))) for s in self.stubs]
        columns = [replace(column, header=self.name(column.header)) for column in self.columns]
        facts = [fact._replace(value=self.in_references(fact.value)) for fact in self.facts]
        notes = [self.with_readable_names(note) for note in self.notes]
        page = replace(self, facts=facts, stubs=stubs, columns=columns, notes=notes)
        return page if repeats else page.without_repeats().unfolded()

    def without_repeats(self) -> "Page":
        """An outer label stands only where it changes."""
        if len(self.stubs) == 1:
            return self
        texts = self.stubs[0].texts
        firsts = [
            t if i in (0, *self.rules) or t != texts[i - 1] else "" for i, t in enumerate(texts)
        ]
        stub = Column.of_labels(self.stubs[0].header, firsts)
        return replace(self, stubs=[stub, *self.stubs[1:]])

    def name(self, text: str) -> str:
        """The readable one for a name of the formula."""
        return self.readable.get(text, text)

    def with_readable_names(self, note: Note, in_print: bool = False) -> Note:
        """Return a note that names the terms as this page's readers see them."""
        return replace(note, wording=Wording(note.wording.labels, self.readable, in_print))

    def in_references(self, text: str) -> str:
        """Such as "C(sex) = male"."""
        names = "|".join(map(re.escape, sorted(self.readable, key=len, reverse=True)))
        return re.sub(rf"(^|(?<=[;:] ))({names})(?= = )", lambda match: self.name(match[0]), text)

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


def _halves(cell: Cell) -> tuple[Cell, Cell]:
    """From "1.2 (0.3)**" to "1.2**" and "(0.3)"."""
    if (match := _BRACKETED.fullmatch(cell.text)) is None:
        return cell, Cell()
    return replace(cell, text=match[1] + match[3]), Cell(match[2], cell.numbers[1:])
