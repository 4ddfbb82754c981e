"""One table model, whatever the result and whatever the format."""

import re
import sys
from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any

import pandas as pd

from cce.report import formats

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


@dataclass(frozen=True, repr=False)
class Table:
    """A finished table. ``str()`` gives plain text, and a notebook shows it as HTML."""

    _title: str
    _facts: tuple[tuple[str, str], ...]
    _stubs: tuple[Column, ...]  # row labels
    _columns: tuple[Column, ...]
    _rules: tuple[int, ...]  # the rows that have a line above them
    _notes: tuple[str, ...]

    def to_markdown(self) -> str:
        """A pipe table with its title and notes, for GitHub, Quarto and pandoc."""
        return formats.markdown(*self._parts)

    def to_latex(self) -> str:
        """A ``table`` environment. It needs the package booktabs."""
        return formats.latex(*self._parts)

    def to_html(self) -> str:
        """A self-contained HTML table, which also pastes into Word."""
        return formats.html(*self._parts)

    def to_frame(self) -> pd.DataFrame:
        """The cells as they are shown, as text."""
        stubs = [pd.Index(stub.cells, name=stub.header) for stub in self._stubs]
        index = stubs[0] if len(stubs) == 1 else pd.MultiIndex.from_arrays(stubs)
        rows = list(zip(*(column.cells for column in self._columns), strict=True))
        return pd.DataFrame(rows, index, [column.header for column in self._columns])

    def __repr__(self) -> str:
        # A name that the console cannot show is escaped, so that the table still prints.
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return formats.text(*self._parts).encode(encoding, "backslashreplace").decode(encoding)

    def _repr_html_(self) -> str:
        return self.to_html()

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self._title, self._facts, self._stubs, self._columns, self._rules, self._notes


class Tabular(ABC):
    """A result that shows itself as its default table."""

    @abstractmethod
    def summary(self) -> Table:
        """The table."""

    def to_markdown(self) -> str:
        """``summary().to_markdown()``."""
        return self.summary().to_markdown()

    def to_latex(self) -> str:
        """``summary().to_latex()``."""
        return self.summary().to_latex()

    def to_html(self) -> str:
        """``summary().to_html()``."""
        return self.summary().to_html()

    def to_frame(self) -> pd.DataFrame:
        """``summary().to_frame()``."""
        return self.summary().to_frame()

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.to_html()
