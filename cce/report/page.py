"""One model of a table, whatever the result and whatever the format.

A ``Page`` holds cells whose text is already written. A *stub* is a column of row labels, and a
*rule* is a horizontal line. *Facts* are the named lines about the fit, which the screen shows above
the table. A table that is too wide is split into *panels*, each of which repeats the stubs.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from cce.core.note import Fact, Note
from cce.core.phrases import Wording
from cce.report.typesetting import broken, ems

# This matches a cell's number up to its decimal point. It does not match "(low, high)", since
# limits that stand on a row of their own have no point to line up.
_WHOLE_PART = re.compile(r"(\((?!.*,))?<?-?\d+")
_BRACKETED = re.compile(r"(.*?) (\(.*\))(.*)")
# A header wraps at the width of its numbers, or at this many ems if the numbers are narrower.
_LEAST_HEADER = 7.0
# This follows the name of a row whose units are not those of the table.
IN_UNITS = " (in units of "


class Number(NamedTuple):
    """A value behind a cell, for a spreadsheet."""

    role: str  # such as "SE"; empty for the cell's main value
    value: float  # or an int, for a count, which is not lined up with the decimals
    decimals: int | None  # None for scientific notation


@dataclass(frozen=True)
class Cell:
    """The text of one cell of a table, and the numbers that it shows."""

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
        """Return a column of text, with no numbers behind its cells."""
        return cls(header, tuple(map(Cell, labels)))

    @property
    def texts(self) -> list[str]:
        return [cell.text for cell in self.cells]

    @property
    def padding(self) -> list[str]:
        """The characters whose width, added after each right-aligned cell, lines the points up.

        A cell's *tail* is its text from the decimal point on. Its padding is the characters that
        the longest tail has and its own lacks. A count would not do, since a star or a minus is not
        as wide as a digit.
        """
        tails = {
            cell.text: Counter(re.sub(r"\d", "0", cell.text[whole.end() :]))
            for cell in self.cells
            if (whole := _WHOLE_PART.match(cell.text))
            and any(isinstance(number.value, float) for number in cell.numbers)
        }
        longest = max(tails.values(), key=Counter.total, default=Counter[str]())
        cell_tails = (tails.get(text, longest) for text in self.texts)
        return [
            "".join((longest - tail).elements())[: longest.total() - tail.total()]
            for tail in cell_tails
        ]


@dataclass(frozen=True)
class Page:
    """A table with its title, facts and notes: all that an output format needs."""

    title: str
    facts: Sequence[Fact]
    stubs: Sequence[Column]  # row labels
    columns: Sequence[Column]
    rules: Sequence[int]  # the rows that have a line above them
    notes: Sequence[Note]
    readable: Mapping[str, str] = field(default_factory=dict)  # by the formula's names
    is_folded: bool = False  # whether what is in brackets belongs on a row of its own
    beneath: frozenset[int] = frozenset()  # those rows, once it is unfolded

    @property
    def rows(self) -> int:
        """The number of rows, not counting the header."""
        return len(self.stubs[0].cells)

    @property
    def lines_of_notes(self) -> list[str]:
        """The notes as the screen shows them: first the cautions, and then the definitions."""
        return [
            str(note)
            for note in sorted(self.notes, key=lambda note: note.is_definition)
            if note.text
        ]

    @property
    def footer(self) -> list[str]:
        """The facts and the notes, for formats that put both under the table."""
        facts = " ".join(f"{fact.name}: {fact.value}." for fact in self.facts if fact.name)
        return [facts, *self.lines_of_notes] if facts else self.lines_of_notes

    def unfolded(self) -> "Page":
        """Return the page with each row's brackets on a row beneath, if ``is_folded`` asks."""
        if not self.is_folded:
            return self
        rows: list[list[Cell]] = []
        rules, beneath = [], set()
        for i, row in enumerate(
            zip(*(column.cells for column in [*self.stubs, *self.columns]), strict=True)
        ):
            if i in self.rules:
                rules.append(len(rows))
            labels = list(row[: len(self.stubs)])
            tops, bottoms = zip(*map(_split_off_brackets, row[len(labels) :]), strict=True)
            rows.append([*labels, *tops])
            if any(cell.text for cell in bottoms):
                beneath.add(len(rows))
                rows.append([*[Cell()] * len(labels), *bottoms])
        headers = (column.header for column in [*self.stubs, *self.columns])
        all_columns = list(map(Column, headers, zip(*rows, strict=True)))
        stubs, columns = all_columns[: len(self.stubs)], all_columns[len(self.stubs) :]
        page = replace(self, stubs=stubs, columns=columns, rules=rules)
        return replace(page, is_folded=False, beneath=frozenset(beneath))

    def for_readers(self, repeats: bool = False) -> "Page":
        """Return the page with readable names in its labels, headers, facts and notes.

        Unless ``repeats``, an outer label stands only where it changes, and the page is unfolded.
        """
        stubs = [
            Column.of_labels(stub.header, list(map(self.name, stub.texts))) for stub in self.stubs
        ]
        columns = [replace(column, header=self.name(column.header)) for column in self.columns]
        facts = [fact._replace(value=self.in_references(fact.value)) for fact in self.facts]
        notes = [self.with_readable_names(note) for note in self.notes]
        page = replace(self, facts=facts, stubs=stubs, columns=columns, notes=notes)
        return page if repeats else page.without_repeats().unfolded()

    def without_repeats(self) -> "Page":
        """Return the page with each label of the outer stub shown only where it changes.

        A label is also shown again below a rule. A page with only one stub is returned as it is.
        """
        if len(self.stubs) == 1:
            return self
        texts = self.stubs[0].texts
        firsts = [
            text if i in (0, *self.rules) or text != texts[i - 1] else ""
            for i, text in enumerate(texts)
        ]
        stub = Column.of_labels(self.stubs[0].header, firsts)
        return replace(self, stubs=[stub, *self.stubs[1:]])

    def name(self, text: str) -> str:
        """Return the readable name for a name of the formula, and any other text as it is."""
        return self.readable.get(text, text)

    def with_readable_names(self, note: Note, in_print: bool = False) -> Note:
        """Return a note that names the terms as this page's readers see them."""
        return replace(note, wording=Wording(note.wording.labels, self.readable, in_print))

    def in_references(self, text: str) -> str:
        """Return the text with readable names in its reference levels, such as "C(sex) = male"."""
        names = "|".join(map(re.escape, sorted(self.readable, key=len, reverse=True)))
        return re.sub(rf"(^|(?<=[;:] ))({names})(?= = )", lambda match: self.name(match[0]), text)

    def width(self, column: Column, wrap: float) -> float:
        """Return a column's width in ems of print, if row labels wrap at ``wrap`` ems."""
        if any(column is stub for stub in self.stubs):
            return min(max(map(ems, [column.header, *column.texts])), wrap)
        numbers = max(map(ems, map(str.__add__, column.texts, column.padding)))
        return max(numbers, *map(ems, broken(column.header, max(numbers, _LEAST_HEADER))))

    def panels(self, width: Callable[[Column], float], room: float) -> list[list[Column]]:
        """Split the columns into as few and as even panels as fit, each beside the stubs.

        ``width`` measures a column, and ``room`` is the width of the page in the same units.
        """
        widths = [width(column) for column in self.columns]

        def filled(limit: float) -> list[list[Column]]:
            """Return the panels that result from filling each in turn up to this width."""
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


def _split_off_brackets(cell: Cell) -> tuple[Cell, Cell]:
    """Split a cell such as "1.2 (0.3)**" into "1.2**" and "(0.3)"."""
    if (match := _BRACKETED.fullmatch(cell.text)) is None:
        return cell, Cell()
    return replace(cell, text=match[1] + match[3]), Cell(match[2], cell.numbers[1:])
