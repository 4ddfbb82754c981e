"""Text that is kept as a template and its fields, and put into words only when it is shown.

The same finding reads differently on the screen and in a manuscript, and under the user's labels.
So a name, a group or a list of fractions is held as a *field*, which words itself for the occasion.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Real
from string import Formatter

from cce.core.options import in_words
from cce.core.terms import MOST_LISTED, folded, relabelled_condition

QUOTES = "\N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}"
# In a manuscript, a run of at least this many adjacent fractions is given by its ends.
_LEAST_RUN = 3
# Otherwise at most this many fractions are listed, and the rest are counted.
_MOST_FRACTIONS = 20


@dataclass(frozen=True)
class Wording:
    """The settings that decide how names are shown. By default they are as in the formula.

    Attributes
    ----------
    labels : the user's label for each name that has one.
    readable : a reader's name for each term or group, such as "sex: male" for "sex[T.male]".
    in_print : whether the text is for a manuscript.
    """

    labels: Mapping[str, str] = field(default_factory=dict)
    readable: Mapping[str, str] = field(default_factory=dict)
    in_print: bool = False

    def quoted(self, name: str) -> str:
        """Return the name of a term or a column, in quotation marks."""
        label = self.labels.get(name, name)
        return self.readable[label].join(QUOTES) if label in self.readable else repr(label)


class Field(ABC):
    """A part of a phrase that words itself. Plain text and numbers can be fields too."""

    @abstractmethod
    def worded(self, wording: Wording) -> str:
        """Return the field's text, with names shown as ``wording`` says."""

    def names(self) -> set[str]:
        """Return the terms and columns that the field names."""
        return set()

    def without_figures(self) -> Hashable:
        """Return the part of the field that is the same in every imputed data set."""
        return self

    def without(self, hidden: Collection[str]) -> "Field":
        """Return the field for a table that hides these columns."""
        return self

    def __str__(self) -> str:
        return self.worded(Wording())


@dataclass(frozen=True)
class Figure(Field):
    """A number that has been written out, such as "1,200 rows"."""

    text: str

    def worded(self, wording: Wording) -> str:
        """Return the number's text unchanged, since it holds no names to relabel."""
        return self.text

    def without_figures(self) -> None:
        """Return None, so that notes which differ only in this number count as the same."""
        return None


@dataclass(frozen=True)
class Names(Field):
    """Terms or columns, which are quoted and listed. Those past ``most`` are only counted."""

    items: tuple[str, ...]
    most: int = 8

    @classmethod
    def of(cls, *names: str) -> "Names":
        """Return the field that lists these names in a note's text."""
        return cls(tuple(map(str, names)))

    def worded(self, wording: Wording) -> str:
        """Return the names quoted and listed in prose, as in "'a', 'b' and 3 more"."""
        shown = [wording.quoted(name) for name in self.items[: self.most]]
        unlisted = len(self.items) - len(shown)
        return in_words([*shown, f"{unlisted:,} more"] if unlisted else shown)

    def names(self) -> set[str]:
        """Return the set of the names that are listed."""
        return set(self.items)


@dataclass(frozen=True)
class Terms(Field):
    """Columns of a table, which are quoted and listed, with a factor's many levels named once."""

    items: tuple[str, ...]

    @classmethod
    def of(cls, names: Iterable[str]) -> "Terms":
        """Return the field that lists these columns of a table in a note's text."""
        return cls(tuple(map(str, names)))

    def worded(self, wording: Wording) -> str:
        """Return the terms quoted and listed in prose, with a factor's many levels named once."""
        return Names(tuple(folded(self.items)), MOST_LISTED).worded(wording)

    def names(self) -> set[str]:
        """Return the set of the terms that are listed."""
        return set(self.items)

    def without(self, hidden: Collection[str]) -> "Terms":
        """Return the columns that are still shown."""
        return Terms(tuple(name for name in self.items if name not in hidden))


@dataclass(frozen=True)
class RangeOverColumns(Field):
    """The least and the greatest of a figure that each column has, such as "4.1 to 39.0"."""

    values: tuple[tuple[str, float], ...]  # by the column's name

    def worded(self, wording: Wording) -> str:
        """Return the range, or one number if both ends read alike."""
        values = [value for _, value in self.values]
        return " to ".join(dict.fromkeys(f"{end:,.1f}" for end in (min(values), max(values))))

    def without(self, hidden: Collection[str]) -> "RangeOverColumns":
        """Return the range over the columns that are still shown."""
        return RangeOverColumns(tuple(pair for pair in self.values if pair[0] not in hidden))


@dataclass(frozen=True)
class Variables(Field):
    """Columns of the data, which are all listed by their labels, with no quotation marks."""

    items: tuple[str, ...]

    def worded(self, wording: Wording) -> str:
        """Return the list, such as "age, sex and weight"."""
        return in_words([wording.labels.get(name, name) for name in self.items])


@dataclass(frozen=True)
class Condition(Field):
    """The name of a group or a scenario, such as "sex = male". It reads as its heading does."""

    name: str

    def worded(self, wording: Wording) -> str:
        """Return the name with the user's labels, or in its readable form for a manuscript."""
        if wording.in_print and self.name in wording.readable:
            return wording.readable[self.name]
        return relabelled_condition(self.name, wording.labels)


@dataclass(frozen=True)
class Fractions(Field):
    """Fractions of the grid, by labels such as "0-10%". In print, a run is given by its ends."""

    labels: tuple[str, ...]
    noun: str = ""  # a word before the labels, made plural if there are several

    @classmethod
    def of(cls, labels: Iterable[str], noun: str = "") -> "Fractions":
        """Return the field that lists these fractions in a note's text, after any ``noun``."""
        return cls(tuple(map(str, labels)), noun)

    def worded(self, wording: Wording) -> str:
        """Return the labels as a list that counts any past the first few, after any noun.

        In a manuscript, consecutive fractions are written as "first to last".
        """
        labels = self.labels
        text = ", ".join(labels[:_MOST_FRACTIONS])
        if wording.in_print and self._is_run:
            text = f"{labels[0]} to {labels[-1]}"
        elif len(labels) > _MOST_FRACTIONS:
            text += f" and {len(labels) - _MOST_FRACTIONS} more"
        return f"{self.noun}{'s' * (len(labels) > 1)} {text}" if self.noun else text

    def without_figures(self) -> None:
        """Return None, so that notes which differ only in these fractions count as the same."""
        return None

    @property
    def _is_run(self) -> bool:
        """Whether each of several fractions starts where the one before it ends."""
        edges = [label.removesuffix("%").split("-") for label in self.labels]
        return len(edges) >= _LEAST_RUN and all(
            lower[-1] == upper[0] for lower, upper in pairwise(edges)
        )


class Phrase(Field):
    """A template, as ``str.format`` takes it, and the fields that fill it."""

    def __init__(self, template: str, /, **fields: Hashable) -> None:
        used = {name for _, name, _, _ in Formatter().parse(template)}
        self.template = template
        self.fields = {name: value for name, value in fields.items() if name in used}

    @classmethod
    def joined(cls, separator: str, parts: Iterable[Hashable]) -> "Phrase":
        """Return a phrase that shows the parts in order, with ``separator`` between them."""
        fields = {f"part{k}": part for k, part in enumerate(parts)}
        return cls(separator.join(f"{{{name}}}" for name in fields), **fields)

    def worded(self, wording: Wording) -> str:
        """Return the template's text with its fields filled in, and names as ``wording`` says."""
        return self.template.format_map(
            {
                name: value.worded(wording) if isinstance(value, Field) else value
                for name, value in self.fields.items()
            }
        )

    def names(self) -> set[str]:
        """Return the set of the terms and columns that any of the phrase's fields names."""
        return {
            name
            for part in self.fields.values()
            if isinstance(part, Field)
            for name in part.names()
        }

    def without_figures(self) -> Hashable:
        """Return a key of the template and its fields, less any numbers.

        The key matches the same finding across imputed data sets, whose numbers differ.
        """
        parts = (value for value in self.fields.values() if not isinstance(value, Real))
        return self.template, *(
            part.without_figures() if isinstance(part, Field) else part for part in parts
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Phrase) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.template, *self.fields.values()))
