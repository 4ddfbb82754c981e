"""A table as plain text."""

import re
import shutil
import textwrap

from tabulate import tabulate

from cce.report.page import Column, Page
from cce.report.typesetting import one_line

# tabulate strips spaces from cells, so padding travels as a private-use character.
_PAD = "\ue000"
# In prose a bracket follows a space, so one that follows a name or "=" opens code.
_OPENS_CODE = re.compile(r"[\w=][(\[{]")
_TOKENS = re.compile(rf"(?<!\w)'[^']*'(?!\w)|{_OPENS_CODE.pattern}|.")


def render(page: Page) -> str:
    """Return the page as plain text, in as many panels as the terminal's width calls for."""
    page = page.without_repeats().unfolded() if page.is_folded else page
    stubs, notes = page.stubs, page.lines_of_notes
    width = max(shutil.get_terminal_size((100, 24)).columns, 40)
    lines = _wrapped(page.title, width, "")
    facts = [fact for fact in page.facts if fact.name]
    indent = max((len(fact.name) for fact in facts), default=0) + 2
    for name, value, *_ in facts:
        lines += _wrapped(f"{name + ':':<{indent}}{value}", width, " " * indent)
    for panel in page.panels(lambda column: _width(column) + 2, width + 2):
        cells = [list(map(one_line, stub.texts)) for stub in stubs] + list(map(_padded, panel))
        header, rule, *body = tabulate(
            list(zip(*cells, strict=True)),
            [one_line(column.header) for column in [*stubs, *panel]],
            disable_numparse=True,
            colalign=["left"] * len(stubs) + ["right"] * len(panel),
        ).split("\n")
        lines += ["", header, rule]
        for i, line in enumerate(body):
            if i in page.rules:
                lines.append(rule)
            lines.append(line.replace(_PAD, " ").rstrip())
    if notes:
        lines.append("")
    for note in notes:
        lines += _wrapped(_with_code_whole(note), width, "  ")
    return "\n".join(lines)


def _wrapped(content: str, width: int, indent: str) -> list[str]:
    lines = textwrap.wrap(
        one_line(content),
        width,
        subsequent_indent=indent,
        break_on_hyphens=False,
        break_long_words=False,
    )
    return [line.replace(_PAD, " ") for line in lines]


def _with_code_whole(note: str) -> str:
    """Return the note with unbreakable spaces inside calls, lists, subscripts and quotes.

    No line then breaks inside code. A note whose brackets do not close is returned as it is.
    """
    depth, tokens = 0, []
    for token in _TOKENS.findall(one_line(note)):
        if depth or _OPENS_CODE.fullmatch(token):
            depth += (token[-1] in "([{") - (token in (")", "]", "}"))
        tokens.append(token.replace(" ", _PAD) if depth or token[0] == "'" else token)
    return note if depth else "".join(tokens)


def _padded(column: Column) -> list[str]:
    """Return a column's texts, padded on the right so that their decimal points line up."""
    pads = [len(pad) for pad in column.padding]
    least = min(pads, default=0)
    return [cell + _PAD * (pad - least) for cell, pad in zip(column.texts, pads, strict=True)]


def _width(column: Column) -> int:
    """Return the width of a column in characters: that of its header or its widest cell."""
    return max(len(column.header) + 2, *map(len, _padded(column)))
