"""What a result has to say besides its numbers: notes under a table, and facts above it.

A note reads differently on the screen and in a *manuscript*, which is a table exported for
publication. So it is kept as a ``NoteKind``, which has the templates, and the *fields* that fill
them: names, groups and figures. ``phrases.py`` puts them into words.
"""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from cce.core.phrases import Field, Phrase, Terms, Wording
from cce.exceptions import CCEWarning


@dataclass(frozen=True)
class NoteKind:
    """One kind of finding, with the templates that word it. They name its fields in braces.

    Attributes
    ----------
    text : what any reader must know.
    category : a warning class, if the note calls for action and so is also raised as a warning.
    advice : what the analyst might do about it, which stays out of a manuscript.
    brief : the words for a manuscript, if they are not ``text``. If it is "", the note appears only
        on the screen.
    is_definition : whether the note says what the numbers are. Such notes follow the cautions.
    """

    text: str
    category: type[CCEWarning] | None = None
    advice: str = ""
    brief: str | None = None
    is_definition: bool = False

    @classmethod
    def defining(cls, text: str, brief: str | None = None) -> "NoteKind":
        """Return a kind of note that says what the numbers are."""
        return cls(text, brief=brief, is_definition=True)

    @classmethod
    def in_print(cls, brief: str) -> "NoteKind":
        """Return a definition for a manuscript alone, which lacks the formula above the table."""
        return cls.defining("", brief)

    def note(self, *, warns: bool = True, **fields: Hashable) -> "Note":
        """Return a note of this kind, with these fields.

        If ``warns`` is False, the note stands under the table but raises no warning. A field named
        ``terms`` holds the table's columns that the note is about, if not the whole table.
        """
        return Note(self if warns else replace(self, category=None), tuple(fields.items()))


@dataclass(frozen=True)
class Note:
    """A line under a table: a kind of finding and its fields, which are worded when it is shown.

    Attributes
    ----------
    fields : the (name, value) pairs that fill the kind's templates.
    wording : how names are shown. The advice keeps the formula's names, which are what to type.
    models : in a comparison, the models that the note concerns, if not all of them.
    varies : whether the note's figures differ among imputations.
    """

    kind: NoteKind
    fields: tuple[tuple[str, Hashable], ...] = ()
    wording: Wording = field(default_factory=Wording, compare=False)
    models: str = ""
    varies: bool = False

    @classmethod
    def verbatim(cls, text: str) -> "Note":
        """Return a note that shows finished text as it is."""
        return NoteKind("{text}").note(text=text)

    @property
    def category(self) -> type[CCEWarning] | None:
        """The class of warning that the note is raised as, if it is a warning."""
        return self.kind.category

    @property
    def is_definition(self) -> bool:
        """Whether the note says what the numbers are, rather than reporting a finding."""
        return self.kind.is_definition

    @property
    def is_caution(self) -> bool:
        """Whether the note tells of a problem in this analysis: it warns, or says what to do."""
        return bool(self.text and (self.category or self.advice)) and not self.is_definition

    @property
    def terms(self) -> tuple[str, ...]:
        """The table's columns that the note is about; empty if it is about the whole table."""
        terms = dict(self.fields).get("terms")
        return terms.items if isinstance(terms, Terms) else ()

    @property
    def text(self) -> str:
        """The finding, as it is worded on the screen."""
        text = self._worded(self.kind.text)
        return f"{text} This varies by imputation." if text and self.varies else text

    @property
    def for_manuscript(self) -> str:
        """The finding, as it is worded in an exported table."""
        return self.text if self.kind.brief is None else self._worded(self.kind.brief)

    @property
    def advice(self) -> str:
        """The text that tells the user what to do, with the note's fields filled in."""
        return str(self._phrase(self.kind.advice))

    def without_figures(self) -> Hashable:
        """Return a key that a finding has in every imputed data set, whatever its figures."""
        return self._phrase(self.kind.text).without_figures(), self.terms

    def without(self, hidden: Collection[str]) -> "Note | None":
        """Return the note for a table that hides these columns, or None if it is only about them.

        If the text would still name a hidden column, any brief wording takes its place.
        """
        kept = tuple(name for name in self.terms if name not in hidden)
        if len(kept) == len(self.terms):
            return self
        if not kept:
            return None
        fields = [
            (name, value.without(hidden) if isinstance(value, Field) else value)
            for name, value in self.fields
        ]
        note = replace(self, fields=tuple(fields))
        still_named = note._phrase(self.kind.text).names() & set(hidden)
        if still_named and self.kind.brief:
            return replace(note, kind=replace(self.kind, text=self.kind.brief))
        return note

    def __str__(self) -> str:
        return f"{self.text} {self.advice}".strip()

    def _phrase(self, template: str) -> Phrase:
        """Return a phrase made of this template and the note's fields."""
        return Phrase(template, **dict(self.fields))

    def _worded(self, template: str) -> str:
        """Return a template's text with the fields filled in, after the names of any models."""
        text = self._phrase(template).worded(self.wording)
        return f"{self.models}: {text}" if text and self.models else text


class Fact(NamedTuple):
    """A line above a table, such as the number of rows used.

    Attributes
    ----------
    name, value : what the screen shows. A fact with no name is for a manuscript alone.
    brief : all that a manuscript shows, as a sentence without its full stop.
    topic : a mark on the facts that some tables treat apart.
    """

    name: str
    value: str
    brief: str = ""
    topic: Literal["", "rows", "reference levels"] = ""
    levels: tuple[tuple[str, str], ...] = ()  # each factor and its reference, for that topic


def reference_levels(levels: Iterable[tuple[str, str]], in_print: bool = True) -> Fact:
    """Return the line that names reference levels, from (factor, level) pairs.

    If ``in_print`` is False, a manuscript leaves the line out.
    """
    levels = tuple(levels)
    value = "; ".join(f"{name} = {level}" for name, level in levels)
    brief = f"Reference levels: {value}" if in_print else ""
    return Fact("Reference levels", value, brief, "reference levels", levels)
