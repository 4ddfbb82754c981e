"""What a result has to say besides its numbers."""

from collections.abc import Iterable
from dataclasses import dataclass

from cce.exceptions import CCEWarning, warn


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


def raise_warnings(notes: Iterable[Note]) -> None:
    """Warn of each note that has a category."""
    for note in notes:
        if note.category is not None:
            warn(str(note), note.category)
