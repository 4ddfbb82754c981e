"""One table model, whatever the result and whatever the format."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import reduce
from operator import or_

_WHOLE_PART = re.compile(r"<?-?\d+")


@dataclass(frozen=True)
class Column:
    """A header and its cells, already written as text."""

    header: str
    cells: tuple[str, ...]

    @property
    def padding(self) -> list[str]:
        """For each right-aligned cell, characters whose width would line its decimal point up.

        They are those that other cells have after the point and this one lacks, since a star or
        a minus is not as wide as a digit.
        """
        tails = {
            cell: Counter(re.sub(r"\d", "0", cell[whole.end() :]))
            for cell in self.cells
            if (whole := _WHOLE_PART.match(cell))
        }
        most: Counter[str] = reduce(or_, tails.values(), Counter())
        return ["".join((most - tails.get(cell, most)).elements()) for cell in self.cells]


@dataclass(frozen=True)
class Page:
    """All that a format needs."""

    title: str
    facts: tuple[tuple[str, str], ...]
    stubs: tuple[Column, ...]  # row labels
    columns: tuple[Column, ...]
    rules: tuple[int, ...]  # the rows that have a line above them
    notes: tuple[str, ...]

    @property
    def footer(self) -> list[str]:
        """The facts and the notes, for formats that put both under the table."""
        return [" ".join(f"{name}: {value}." for name, value in self.facts), *self.notes]


def one_line(content: str) -> str:
    """With spaces for line breaks and other control characters."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", content)
