"""What stands under a table in print."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from cce.core.note import Note
from cce.report.page import Page

_FRACTIONS = re.compile(r"[\d.]+-[\d.]+%(, [\d.]+-[\d.]+%){2,}")
QUOTES = "\N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}"

# The argument of the exports.
Notes = bool | str | Sequence[str]


def for_manuscript(page: Page, caption: str | None, notes: Notes) -> Page:
    """With what a journal's reader needs: a paragraph that describes it, and one of cautions.

    Without ``notes`` it has neither, but still says that data are simulated.
    """
    title = page.title if caption is None else str(caption)
    if not notes:
        is_simulated = any(fact[:2] == ("Data", "simulated") for fact in page.facts)
        if is_simulated and "simulat" not in title.casefold():
            title += " (simulated data)"
        return replace(page, title=title, facts=(), notes=())
    facts = [_in_print(page, page.in_references(x.brief)) + "." for x in page.facts if x.brief]
    definitions, cautions = (
        [_in_print(page, x.for_manuscript) for x in page.notes if x.is_definition == kind]
        for kind in (True, False)
    )
    own = [notes] if isinstance(notes, str) else notes if isinstance(notes, Sequence) else []
    texts = [_paragraph(facts + definitions), _paragraph(cautions), *map(str, own)]
    return replace(page, title=title, facts=(), notes=[Note(text) for text in texts if text])


def _in_print(page: Page, text: str) -> str:
    """A note quotes the formula's names, and lists fractions one by one."""
    for name, shown in page.readable.items():
        text = text.replace(repr(name), shown.join(QUOTES))
        if " = " in name:  # a group or a scenario, which stands without quotes
            whole = rf"(?<!\w){re.escape(name)}(?!\.?\w)"
            text = re.sub(whole, lambda match: page.name(match[0]), text)
    return _FRACTIONS.sub(lambda match: _as_range(match[0].split(", ")), text)


def _as_range(fractions: list[str]) -> str:
    """If each starts where the one before it ends."""
    is_run = all(b.startswith(a[:-1].split("-")[1] + "-") for a, b in pairwise(fractions))
    return f"{fractions[0]} to {fractions[-1]}" if is_run else ", ".join(fractions)


def _paragraph(sentences: list[str]) -> str:
    return " ".join(filter(None, dict.fromkeys(sentences)))
