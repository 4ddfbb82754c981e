"""What a result has to say besides its numbers."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from cce.exceptions import CCEWarning, warn

# A number, or a list of numbers or fractions.
_FIGURES = re.compile(r"(fractions? )?-?\d[\d.,%-]*( (and |for )?\d[\d.,%-]*)*")


@dataclass(frozen=True)
class Note:
    """A line under a table.

    Attributes
    ----------
    text : what any reader must know.
    category : given if the note calls for action, and so is also raised as a warning.
    advice : what the analyst might do about it, which stays out of a manuscript.
    """

    text: str
    category: type[CCEWarning] | None = None
    advice: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.advice}".strip()


def merged(each: Sequence[Sequence[Note]]) -> list[Note]:
    """Of several imputations. Notes that differ only in their figures become one: the longest."""
    if len(each) == 1:
        return list(dict.fromkeys(each[0]))
    versions: dict[str, dict[Note, None]] = {}
    for note in (note for notes in each for note in notes):
        versions.setdefault(_FIGURES.sub("#", note.text), {})[note] = None
    found = []
    for notes in versions.values():
        note, varies = max(notes, key=lambda note: len(note.text)), "This varies by imputation."
        found.append(note if len(notes) == 1 else replace(note, text=f"{note.text} {varies}"))
    return found


def raise_warnings(notes: Iterable[Note]) -> None:
    """Warn of each note that has a category."""
    for note in notes:
        if note.category is not None:
            warn(str(note), note.category)
