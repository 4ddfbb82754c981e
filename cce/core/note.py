"""What a result has to say besides its numbers."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from cce.core.terms import listed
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
    terms : the columns that it is about, if not the whole table. Its text has them as ``listed``.
    is_verbatim : whether labels must leave it alone, as its "F = " and "p = " name no columns.
    """

    text: str
    category: type[CCEWarning] | None = None
    advice: str = ""
    brief: str | None = None
    is_definition: bool = False
    terms: tuple[str, ...] = ()
    is_verbatim: bool = False

    @classmethod
    def defining(cls, text: str, brief: str | None = None) -> "Note":
        """A definition."""
        return cls(text, brief=brief, is_definition=True)

    @property
    def is_caution(self) -> bool:
        """Whether it tells of a problem in this analysis: it warns, or says what to do."""
        return bool(self.text and (self.category or self.advice)) and not self.is_definition

    @property
    def for_manuscript(self) -> str:
        """See ``brief``."""
        return self.text if self.brief is None else self.brief

    def without(self, hidden: Collection[str]) -> "Note | None":
        """It does not name these columns, and goes if it is about no other."""
        kept = tuple(name for name in self.terms if name not in hidden)
        if len(kept) == len(self.terms):
            return self
        if not kept:
            return None
        old, new = listed(self.terms), listed(kept)
        brief = self.brief and self.brief.replace(old, new)
        text = self.text.replace(old, new)
        names_others = any(repr(name) in text for name in self.terms if name in hidden)
        return replace(
            self, text=brief if names_others and brief else text, brief=brief, terms=kept
        )

    def __str__(self) -> str:
        return f"{self.text} {self.advice}".strip()


class Fact(NamedTuple):
    """A line above a table. A manuscript has only ``brief``, a sentence without its full stop.

    With no name, it is for a manuscript alone. ``topic`` marks those that some tables treat apart.
    """

    name: str
    value: str
    brief: str = ""
    topic: Literal["", "rows", "reference levels"] = ""
    levels: tuple[tuple[str, str], ...] = ()  # each factor and its reference, for that topic


def reference_levels(levels: Iterable[tuple[str, str]], in_print: bool = True) -> Fact:
    """The line that names these factors' reference levels."""
    levels = tuple(levels)
    value = "; ".join(f"{name} = {level}" for name, level in levels)
    brief = f"Reference levels: {value}" if in_print else ""
    return Fact("Reference levels", value, brief, "reference levels", levels)
