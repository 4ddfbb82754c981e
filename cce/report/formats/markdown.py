"""A table as Markdown."""

import re

from tabulate import tabulate

from cce.report.page import Page
from cce.report.typesetting import one_line

# This matches a start of a paragraph that would be read as markup. pandoc's lists may also start
# with a letter or a Roman numeral.
_MARKER = re.compile(r"^((?:\d+|[a-z]|[ivxlcdm]+)(?=[.)](?: |$))|Table(?=:)|(?=[-+=:(%]))(.)", re.I)


def render(page: Page, label: str | None) -> str:
    """Return the page as a pipe table, with its title and its notes."""
    if label is not None and not re.fullmatch(r"[\w:.-]+", label):
        raise ValueError(f"label={label!r} cannot be an identifier. Use one such as 'tbl-costs'.")
    stubs, columns = page.stubs, page.columns
    cells = [[_escape(cell) for cell in stub.texts] for stub in stubs]
    cells += [
        [cell.replace("*", r"\*").replace("<", r"\<") for cell in column.texts]
        for column in columns
    ]
    table = tabulate(
        list(zip(*cells, strict=True)),
        [_escape(column.header) for column in [*stubs, *columns]],
        tablefmt="pipe",
        disable_numparse=True,
        colalign=["left"] * len(stubs) + ["right"] * len(columns),
    )
    title = _escape(page.title).strip()
    if label is not None:
        parts = [table, " ".join(filter(None, [":", title, f"{{#{label}}}"]))]
    else:
        parts = [f"**{title}**", table] if title else [table]
    return "\n\n".join([*parts, *map(_paragraph, page.footer)])


def _escape(content: str) -> str:
    """Return the text on one line, with Markdown's special characters escaped."""
    return re.sub(r"([\\`*_\[\]<>|$~^&#@])", r"\\\1", one_line(content))


def _paragraph(content: str) -> str:
    """Return escaped text whose start cannot make it a list, a rule, a caption or code."""
    return _MARKER.sub(r"\1\\\2", _escape(content).strip())
