"""A table as Markdown."""

import re

from tabulate import tabulate

from cce.report.page import Page, one_line


def render(page: Page) -> str:
    """A pipe table."""
    stubs, columns = page.stubs, page.columns
    cells = [[_markdown(cell) for cell in stub.cells] for stub in stubs]
    cells += [[cell.replace("*", r"\*").replace("<", r"\<") for cell in c.cells] for c in columns]
    table = tabulate(
        list(zip(*cells, strict=True)),
        [_markdown(column.header) for column in [*stubs, *columns]],
        tablefmt="pipe",
        disable_numparse=True,
        colalign=["left"] * len(stubs) + ["right"] * len(columns),
    )
    return "\n\n".join([f"**{_markdown(page.title)}**", table, *map(_markdown, page.footer)])


def _markdown(content: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$~^&#@])", r"\\\1", one_line(content))
