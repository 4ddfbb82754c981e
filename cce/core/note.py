"""What a result has to say besides its numbers."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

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
    brief : the words for a manuscript, if they are not ``text``. Empty, it stays on the screen.
    is_definition : whether it says what the numbers are. Such notes follow the cautions.
    """

    text: str
    category: type[CCEWarning] | None = None
    advice: str = ""
    brief: str | None = None
    is_definition: bool = False

    @classmethod
    def defining(cls, text: str, brief: str | None = None) -> "Note":
        """A definition."""
        return cls(text, brief=brief, is_definition=True)

    @property
    def for_manuscript(self) -> str:
        """See ``brief``."""
        return self.text if self.brief is None else self.brief

    def __str__(self) -> str:
        return f"{self.text} {self.advice}".strip()


class Fact(NamedTuple):
    """A line above a table. A manuscript has only ``brief``, a sentence without its full stop.

    With no name, it is for a manuscript alone.
    """

    name: str
    value: str
    brief: str = ""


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
