"""Whether dropping incomplete rows removed a whole group, and so changed the question.

A blank often has a meaning. A blank date of adoption, for example, drops every unit that was never
treated. A level of a variable is *lost* if missing values remove nearly all of its rows, and chance
does not explain that. A row is *eligible* if the user did not leave it out on purpose, by a subset
or a weight of zero.
"""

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

# A level is lost only if at least this share of its rows are dropped.
_NEARLY_ALL = 0.9
# This is the significance level of the tests that rule out chance as the cause.
_CHANCE = 0.001
# A variable's lost levels are reported if they hold at least this share of the rows.
_OF_ROWS = 0.01
# They are also reported if they are more than this share of its levels.
_OF_LEVELS = 0.05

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
        """Whether the values are categories, by the column's type or by its place in the model."""
        return self.is_labels or is_factor(self.column)


def lost_groups(
    variables: Iterable[ModelVariable], columns: Mapping[str, pd.Series], is_eligible: Array
) -> list[Note]:
    """Return a note on the variable whose lost levels lose most rows, or no note if none is lost.

    An eligible row is dropped if it lacks a value in any of ``columns``. The note blames the column
    that is missing most often in the lost levels.
    """
    is_dropped = ~complete(columns.values(), len(is_eligible))[is_eligible]
    if not is_dropped.any():
        return []
    losses = []
    for variable in filter(_has_groups, variables):
        rows, levels = _lost(variable, is_eligible, is_dropped)
        if levels:
            losses.append((variable, rows, levels))
    if not losses:
        return []
    variable, rows, levels = max(losses, key=lambda loss: is_dropped[loss[1]].sum())
    missing = {
        name: column.isna().to_numpy()[is_eligible][rows].sum() for name, column in columns.items()
    }
    cause = max(missing, key=missing.__getitem__)
    dropped, size = is_dropped[rows].sum(), rows.sum()
    count = (
        f"All {counted(size, 'row')}" if dropped == size else f"{dropped:,} of the {size:,} rows"
    )
    kind = _LOST_EVENTS if variable.is_event else _LOST_GROUP
    whose = _whose(variable.name, levels)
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
    """Return whether a variable is categorical or has few values, and so is not continuous."""
    subsample = variable.column.iloc[:: len(variable.column) // 2000 + 1]
    return variable.is_categorical or subsample.nunique() <= 500


def _lost(
    variable: ModelVariable, is_eligible: Array, is_dropped: Array
) -> tuple[Array, list[object]]:
    """Return a mask of the eligible rows that lie in the variable's lost levels, and those levels.

    ``is_dropped`` has an entry for each eligible row. A blank is the level None.
    """
    codes, labels = pd.factorize(variable.column[is_eligible])
    levels, codes = [None, *labels], codes + 1
    sizes = np.bincount(codes, np.ones(len(codes)), len(levels))
    dropped = np.bincount(codes, is_dropped, len(levels))
    is_lost = (sizes > 0) & (dropped >= _NEARLY_ALL * sizes)
    is_lost[0] &= len(labels) == 1  # beside a single value, a blank is the other level
    # Each level gets a binomial test of its number of dropped rows, with Bonferroni's correction.
    # Small levels cannot pass that test, so a factor's levels are also tested together.
    rate = is_dropped.mean()
    is_significant = special.bdtrc(dropped - 1, sizes.astype(int), rate) < _CHANCE / len(levels)
    is_significant[0] = True
    if not (variable.is_categorical and _differ(sizes[1:], dropped[1:])):
        is_lost &= is_significant
    is_lost &= sizes > 1
    has_few_rows = sizes[is_lost].sum() < _OF_ROWS * len(codes)
    if has_few_rows and is_lost[1:].sum() <= _OF_LEVELS * len(labels):
        is_lost[:] = False
    lost_levels = (levels[k] for k in np.flatnonzero(is_lost))
    return is_lost[codes], [
        int(level) if isinstance(level, float) and level % 1 == 0 else level
        for level in lost_levels
    ]


def _differ(sizes: Array, dropped: Array) -> bool:
    """Return whether levels lose different shares of their rows, by Pearson's chi-squared test."""
    if len(sizes) < 2 or not 0 < (rate := dropped.sum() / sizes.sum()) < 1:
        return False
    statistic = np.sum((dropped - rate * sizes) ** 2 / (rate * (1 - rate) * sizes))
    return bool(special.chdtrc(len(sizes) - 1, statistic) < _CHANCE)
