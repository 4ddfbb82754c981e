"""Whether dropping incomplete rows removed a whole group, and so changed the question."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cce.core.arrays import Array
from cce.core.note import Note, NoteKind
from cce.core.options import counted, quoted
from cce.core.phrases import Condition, Field, Figure, Names, Phrase
from cce.design.columns.values import complete, is_factor
from cce.exceptions import SuspectValuesWarning

# A level is lost if it loses this share of its rows, which chance would do less often than this.
_NEARLY_ALL, _CHANCE = 0.9, 0.001
# A variable's lost levels matter from the first share of the rows, or the second of its levels.
_OF_ROWS, _OF_LEVELS = 0.01, 0.05

_LOST_GROUP = NoteKind(
    "{rows} with {whose} were dropped, for a missing {cause}. The results do not stand for them.",
    SuspectValuesWarning,
    'If a blank has a meaning, such as "never", fill it in: data[{cause}].fillna(...). '
    "If those rows are meant to go, leave them out with subset=.",
)
_LOST_EVENTS = NoteKind(
    "{rows} with {whose} were dropped, for a missing {cause}. That biases the times.",
    SuspectValuesWarning,
    "A censored row needs an event of 0, and the time at which it was last seen. Fill those in.",
)


class ModelVariable(NamedTuple):
    """A variable of the model, for all the rows. Each of its values is a group."""

    name: str
    column: pd.Series
    is_labels: bool = False  # whether its values are labels, even if they are numbers
    is_event: bool = False

    @property
    def is_categorical(self) -> bool:
        """By its storage, or by its place in the model."""
        return self.is_labels or is_factor(self.column)


def lost_groups(
    variables: Iterable[ModelVariable], columns: Mapping[str, pd.Series], is_eligible: Array
) -> list[Note]:
    """At most one note. An eligible row is dropped if it lacks any of ``columns``."""
    is_dropped = ~complete(columns.values(), len(is_eligible))[is_eligible]
    if not is_dropped.any():
        return []
    each = ((x, *_lost(x, is_eligible, is_dropped)) for x in variables if _has_groups(x))
    if not (found := [x for x in each if x[2]]):
        return []
    variable, rows, levels = max(found, key=lambda x: is_dropped[x[1]].sum())
    missing = {name: x.isna().to_numpy()[is_eligible][rows].sum() for name, x in columns.items()}
    cause, gone, size = max(missing, key=missing.__getitem__), is_dropped[rows].sum(), rows.sum()
    count = f"All {counted(size, 'row')}" if gone == size else f"{gone:,} of the {size:,} rows"
    kind, whose = _LOST_EVENTS if variable.is_event else _LOST_GROUP, _whose(variable.name, levels)
    return [kind.note(rows=Figure(count), whose=whose, cause=Names.of(cause))]


def _whose(variable: str, levels: list[object]) -> Field:
    """Return words for the rows that have these levels of a variable."""
    if levels == [None]:
        return Phrase("no value of {variable}", variable=Names.of(variable))
    if len(levels) <= 3:
        return Condition(f"{variable} = {quoted(levels)}")
    return Phrase(
        "any of {count:,} values of {variable}, such as {example},",
        count=len(levels),
        variable=Names.of(variable),
        example=quoted(levels[:1]),
    )


def _has_groups(variable: ModelVariable) -> bool:
    """A continuous variable has none."""
    some = variable.column.iloc[:: len(variable.column) // 2000 + 1]
    return variable.is_categorical or some.nunique() <= 500


def _lost(
    variable: ModelVariable, is_eligible: Array, is_dropped: Array
) -> tuple[Array, list[object]]:
    """Which eligible rows lie in its lost levels, and those levels."""
    codes, labels = pd.factorize(variable.column[is_eligible])
    levels, codes = [None, *labels], codes + 1
    sizes, gone = (np.bincount(codes, x, len(levels)) for x in (np.ones(len(codes)), is_dropped))
    is_lost = (sizes > 0) & (gone >= _NEARLY_ALL * sizes)
    is_lost[0] &= len(labels) == 1  # beside a single value, a blank is the other level
    # The chance of so many, by the binomial. Levels too small for that are judged together.
    rate = is_dropped.mean()
    is_clear = special.bdtrc(gone - 1, sizes.astype(int), rate) < _CHANCE / len(levels)
    is_clear[0] = True
    if not (variable.is_categorical and _differ(sizes[1:], gone[1:])):
        is_lost &= is_clear
    is_lost &= sizes > 1
    has_few_rows = sizes[is_lost].sum() < _OF_ROWS * len(codes)
    if has_few_rows and is_lost[1:].sum() <= _OF_LEVELS * len(labels):
        is_lost[:] = False
    found = (levels[k] for k in np.flatnonzero(is_lost))
    return is_lost[codes], [int(x) if isinstance(x, float) and x % 1 == 0 else x for x in found]


def _differ(sizes: Array, gone: Array) -> bool:
    """Whether the levels lose different shares of their rows, by Pearson's chi-squared test."""
    if len(sizes) < 2 or not 0 < (rate := gone.sum() / sizes.sum()) < 1:
        return False
    statistic = np.sum((gone - rate * sizes) ** 2 / (rate * (1 - rate) * sizes))
    return bool(special.chdtrc(len(sizes) - 1, statistic) < _CHANCE)
