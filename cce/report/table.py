"""Tables, and results that show themselves as one."""

import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass

import pandas as pd

from cce.report.formats import html, latex, markdown, text
from cce.report.page import Page
from cce.runtime.version import Versioned


class Exportable(Versioned, ABC):
    """``str()`` gives plain text, and a notebook shows HTML."""

    @abstractmethod
    def _as_page(self) -> Page: ...

    def to_markdown(self) -> str:
        """A pipe table with its title and notes, for GitHub, Quarto and pandoc."""
        return markdown.render(self._as_page())

    def to_latex(self) -> str:
        """A ``table`` environment. It needs the package booktabs."""
        return latex.render(self._as_page())

    def to_html(self) -> str:
        """A self-contained HTML table, which also pastes into Word."""
        return html.render(self._as_page())

    def to_frame(self) -> pd.DataFrame:
        """The cells as they are shown, as text."""
        page = self._as_page()
        stubs = [pd.Index(stub.cells, name=stub.header) for stub in page.stubs]
        index = stubs[0] if len(stubs) == 1 else pd.MultiIndex.from_arrays(stubs)
        rows = list(zip(*(column.cells for column in page.columns), strict=True))
        return pd.DataFrame(rows, index, [column.header for column in page.columns])

    def __repr__(self) -> str:
        # A name that the console cannot show is escaped, so that the table still prints.
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return text.render(self._as_page()).encode(encoding, "backslashreplace").decode(encoding)

    def _repr_html_(self) -> str:
        return self.to_html()


@dataclass(frozen=True, repr=False)
class Table(Exportable):
    """A finished table."""

    _page: Page

    def _as_page(self) -> Page:
        return self._page


class Tabular(Exportable):
    """A result that shows itself as its default table."""

    @abstractmethod
    def summary(self) -> Table:
        """The table."""

    def _as_page(self) -> Page:
        return self.summary()._as_page()
