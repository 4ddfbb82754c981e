"""Tables and their exports, results that show themselves as tables, and the notes for print."""

import io
import os
import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from cce.core.note import Note
from cce.report.formats import html, latex, markdown, text
from cce.report.page import IN_UNITS, Page
from cce.runtime.docstrings import documented
from cce.runtime.version import Versioned

PathLike = str | os.PathLike[str]

# This is the type of the exports' argument ``notes``.
Notes = bool | str | Sequence[str]


class Exportable(Versioned, ABC):
    """The base of anything that shows itself as a table, and can be exported as one.

    ``str()`` gives plain text, and a notebook shows HTML.
    """

    @abstractmethod
    def _as_page(self) -> Page:
        """Return the table as a ``Page``, the layout that every output format is written from."""
        ...

    @documented
    def to_latex(
        self,
        path: PathLike | None = None,
        *,
        caption: str | None = None,
        label: str | None = None,
        notes: Notes = True,
    ) -> str:
        """LaTeX that needs the package booktabs, split as needed to fit the page of an article.

        Greek letters and common signs work under pdfLaTeX. For other letters, a warning names the
        package or font that you need.

        Parameters
        ----------
        {path, caption}
        label : str, optional
            A name by which to refer to the table, such as "tab:costs".
        {notes}

        Returns
        -------
        str
            The text, which is also written to any ``path``, in UTF-8.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> latex = fit.to_latex(caption="Weight change (kg)", label="tab:weight")
        """
        return _saved(latex.render(self._manuscript(caption, notes), label), path)

    @documented
    def to_markdown(
        self,
        path: PathLike | None = None,
        *,
        caption: str | None = None,
        label: str | None = None,
        notes: Notes = True,
    ) -> str:
        """Return a pipe table, for GitHub, Quarto and pandoc.

        Parameters
        ----------
        {path, caption}
        label : str, optional
            A name by which Quarto can refer to the table, such as "tbl-costs".
        {notes}

        Returns
        -------
        str
            The text, which is also written to any ``path``, in UTF-8.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> text = fit.summary(brackets="ci").to_markdown(notes="Source: NHEFS.")
        """
        return _saved(markdown.render(self._manuscript(caption, notes), label), path)

    @documented
    def to_html(
        self,
        path: PathLike | None = None,
        *,
        caption: str | None = None,
        label: str | None = None,
        notes: Notes = True,
    ) -> str:
        """Return a self-contained HTML table.

        Parameters
        ----------
        {path, caption}
        label : str, optional
            The table's id.
        {notes}

        Returns
        -------
        str
            The text, which is also written to any ``path``.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> html = fit.to_html(caption="Weight change (kg)")
        """
        content = html.render(self._manuscript(caption, notes), label)
        # A fragment cannot name its encoding, so the file is ASCII.
        _saved(content.encode("ascii", "xmlcharrefreplace").decode(), path)
        return content

    @documented
    def to_docx(self, path: PathLike, *, caption: str | None = None, notes: Notes = True) -> None:
        """Write a Word document. A wide table turns the page, and a wider one is split into panels.

        Parameters
        ----------
        path : str or path
            The .docx file to write.
        {caption, notes}

        Returns
        -------
        None
            The table is in the file.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> fit.to_docx("table.docx", caption="Weight change (kg)")  # doctest: +SKIP
        """
        from cce.report.formats import word

        _write(word.write, self._manuscript(caption, notes), path, ".docx")

    @documented
    def to_excel(self, path: PathLike, *, caption: str | None = None, notes: Notes = True) -> None:
        """Write a workbook, with each number in a cell of its own, to full precision.

        Parameters
        ----------
        path : str or path
            The .xlsx file to write.
        {caption, notes}

        Returns
        -------
        None
            The table is in the file.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> fit.to_excel("table.xlsx", caption="Weight change (kg)")  # doctest: +SKIP
        """
        from cce.report.formats import excel

        page = self._manuscript(caption, notes, repeats=True)
        _write(excel.write, page, path, ".xlsx")

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as they are printed.

        Returns
        -------
        DataFrame
            Of text. For numbers, use the result's ``tidy``.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> fit.to_frame()
                     Intercept quit_smoking
        Fraction
        0-50%     -3.30 (0.27)  1.36 (0.56)
        50-100%    7.27 (0.26)  3.72 (0.62)
        Average    1.98 (0.22)  2.54 (0.49)
        """
        page = self._as_page().unfolded()
        stubs = [pd.Index(_without_units(stub.texts), name=stub.header) for stub in page.stubs]
        index = stubs[0] if len(stubs) == 1 else pd.MultiIndex.from_arrays(stubs)
        rows = list(zip(*(column.texts for column in page.columns), strict=True))
        return pd.DataFrame(rows, index, _without_units(column.header for column in page.columns))

    def __repr__(self) -> str:
        # A name that the console cannot show is escaped, so that the table still prints.
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return text.render(self._as_page()).encode(encoding, "backslashreplace").decode(encoding)

    def _repr_html_(self) -> str:
        return html.render(self._as_page().for_readers(), None)

    def _manuscript(self, caption: str | None, notes: Notes, repeats: bool = False) -> Page:
        """Return the page as the exports show it, with readable names and the notes for print."""
        return for_manuscript(self._as_page(), caption, notes).for_readers(repeats)


@dataclass(frozen=True, repr=False)
class Table(Exportable):
    """A finished table, from any result's ``summary``. The result has the same exports.

    It prints as plain text, and shows as HTML in a notebook. The exports are for a manuscript: they
    have readable names and brief notes. The formula, the seed and any advice stay on the screen.
    """

    _page: Page

    def _as_page(self) -> Page:
        """Return the finished layout, which every output format is written from."""
        return self._page


class Tabular(Exportable):
    """A result that shows itself as its default table."""

    @abstractmethod
    def summary(self) -> Table:
        """Return the result's default table."""

    def _as_page(self) -> Page:
        """Return the layout of the default ``summary`` table, for printing or export."""
        return self.summary()._as_page()


def _saved(content: str, path: PathLike | None) -> str:
    """Write the text to ``path``, if there is one, and return the text."""
    if path is not None:
        Path(path).expanduser().write_text(content, encoding="utf-8")
    return content


def _write(
    writer: Callable[[Page, BinaryIO], None], page: Page, path: PathLike, suffix: str
) -> None:
    """Check the file's suffix, and write the page to the file with a binary format's ``writer``.

    The file is touched only when its content is whole.
    """
    target, content = Path(path).expanduser(), io.BytesIO()
    if target.suffix.lower() != suffix:
        raise ValueError(
            f"The file's name must end in {suffix}, or it will not open; got {path!r}."
        )
    writer(page, content)
    target.write_bytes(content.getvalue())


def for_manuscript(page: Page, caption: str | None, notes: Notes) -> Page:
    """Return the page with its facts and notes rewritten for a journal's reader.

    They become a paragraph that describes the table, and one of cautions. Any notes of the user's
    own follow. If ``notes`` is false the page has none, but its title still says if data are
    simulated.
    """
    title = page.title if caption is None else str(caption)
    if not notes:
        is_simulated = any(fact[:2] == ("Data", "simulated") for fact in page.facts)
        if is_simulated and "simulat" not in title.casefold():
            title += " (simulated data)"
        return replace(page, title=title, facts=(), notes=())
    facts = [_with_readable_groups(page, fact.brief) + "." for fact in page.facts if fact.brief]
    printed = [page.with_readable_names(note, in_print=True) for note in page.notes]
    definitions = [note.for_manuscript for note in printed if note.is_definition]
    cautions = [note.for_manuscript for note in printed if not note.is_definition]
    user_notes = [notes] if isinstance(notes, str) else notes if isinstance(notes, Sequence) else []
    texts = [_paragraph(facts + definitions), _paragraph(cautions), *map(str, user_notes)]
    return replace(
        page, title=title, facts=(), notes=[Note.verbatim(text) for text in texts if text]
    )


def _with_readable_groups(page: Page, fact: str) -> str:
    """Return a fact whose groups, scenarios and reference levels read as the table's do."""
    fact = page.in_references(fact)
    for name in page.readable:
        if " = " in name:
            whole = rf"(?<!\w){re.escape(name)}(?!\.?\w)"
            fact = re.sub(whole, lambda match: page.name(match[0]), fact)
    return fact


def _paragraph(sentences: list[str]) -> str:
    """Join the sentences, leaving out any that is empty or repeated."""
    return " ".join(filter(None, dict.fromkeys(sentences)))


def _without_units(labels: Iterable[str]) -> list[str]:
    """Return the bare names of rows or columns, by which programs look them up."""
    return [label.partition(IN_UNITS)[0] for label in labels]
