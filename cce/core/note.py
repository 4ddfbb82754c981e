"""What a result has to say besides its numbers."""

from dataclasses import dataclass
from typing import NamedTuple

from cce.exceptions import CCEWarning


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
