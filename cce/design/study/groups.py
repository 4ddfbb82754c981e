"""Groups of the rows: those of ``among=`` and ``by=``, and the two of a decomposition.

``among=`` chooses the rows that a result averages over, and ``by=`` splits them into groups. A
decomposition explains the gap between a *reference* group and the *other* group, each of which gets
its own coefficients. The sample has n rows, and its design X has q columns.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from cce.core.arrays import Array, blocks
from cce.core.coordinates import full_rank_coordinates, independent_columns
from cce.core.note import Fact
from cce.core.options import MAX_GROUPS, counted, quoted
from cce.design.columns.labels import as_labels, crossed, find_label, warn_of_slips
from cce.design.study.row_selection import condition
from cce.design.study.sampling_columns import make_sample
from cce.samples.sample import Sample


@dataclass(frozen=True, eq=False)
class Subgroups:
    """One or more groups of the sample's rows.

    Attributes
    ----------
    rows : for each group, (n,) True for its rows; or None if it has all of them.
    levels : the values of ``by``, if that was given.
    names : a name for each group, such as "sex = male".
    facts : the lines above a table that describe the groups.
    columns : the names of the data's columns that define the groups.
    target : words for the rows of ``among``, such as "the 185 treated", if that was given.
    """

    rows: list[Array | None]
    levels: list[Any]
    names: list[str]
    facts: list[Fact]
    columns: list[str]
    target: str


class Readable(Protocol):
    """The methods of ``FittedRows`` that turn a user's argument into columns."""

    def several(self, given: Any) -> list[Any]:
        """Split an argument that may list several columns into a list of single ones."""
        ...

    def column(self, given: Any, argument: str) -> pd.Series:
        """Return the column that a name, a function or an array gives, in the sample's order."""
        ...


def find_subgroups(rows: Readable, among: Any, by: Any) -> Subgroups:
    """Return the groups of rows that the user's ``among=`` and ``by=`` define.

    ``by`` may list several columns, which gives a group for each combination of their levels.
    """
    picked = None
    source = target = ""
    facts = []
    among_columns = [among] if isinstance(among, str) else []
    if among is not None:
        column = condition(rows.column(among, "among"), "among")
        picked = np.asarray(column == 1)
        source = among if isinstance(among, str) else "the chosen rows"
        target = _target_in_words(among, int(picked.sum()))
        value = f"{source} ({_row_count(picked.sum(), column.isna().sum())})"
        facts.append(Fact("Among", value, f"Among {value}" if column.hasnans else ""))
    if by is None:
        return Subgroups([picked], [], [source], facts, among_columns, target)
    given = rows.several(by)
    parts = [rows.column(entry, "by") for entry in given]
    by_columns = [entry for entry in given if isinstance(entry, str)]
    parts = [part.reset_index(drop=True) for part in parts]
    unnamed = (
        f"group {k}" if len(given) - len(by_columns) > 1 else "group" for k in itertools.count(1)
    )
    variables = [entry if isinstance(entry, str) else next(unnamed) for entry in given]
    column = crossed(parts, ", ")
    name = ", ".join(variables)
    picked = np.ones(len(column), bool) if picked is None else picked
    known = picked & column.notna().to_numpy()
    labels = as_labels(column[known], name)
    if not 2 <= (count := len(labels.categories)) <= MAX_GROUPS:
        cure = "Leave by= out." if count < 2 else "Merge levels, or cut a number with pd.qcut."
        raise ValueError(
            f"by= takes 2 to {MAX_GROUPS} groups, and {name!r} has {counted(count, 'level')} in "
            f"the rows to average over. {cure}"
        )
    warn_of_slips(column, labels.categories, name)
    levels = list(labels.categories)
    group = np.full(len(column), -1)
    group[known] = labels.codes
    sizes = zip(levels, np.bincount(labels.codes), strict=True)
    listed = "; ".join(f"{level}: {counted(size, 'row')}" for level, size in sizes)
    if missing := (picked & ~known).sum():
        listed += f"; {missing:,} missing, and in no group"
    first_rows = np.flatnonzero(known)[np.unique(labels.codes, return_index=True)[1]]
    conditions = (
        [f"{variable} = {level}" for level in as_labels(part.iloc[first_rows], variable)]
        for variable, part in zip(variables, parts, strict=True)
    )
    names = list(map(", ".join, zip(*conditions, strict=True)))
    facts.append(Fact("By", f"{name} ({listed})", f"By {name} ({listed})"))
    return Subgroups(
        [group == j for j in range(count)], levels, names, facts, among_columns + by_columns, target
    )


def _target_in_words(among: Any, count: int) -> str:
    """Return a phrase for the rows of ``among``. A name such as "treated" can stand as a noun."""
    if not isinstance(among, str):
        return f"the {count:,} chosen rows"
    is_participle = among.isalpha() and among.endswith("ed")
    return f"the {count:,} {among}" if is_participle else f"the {count:,} rows ({among} = 1)"


def _row_count(count: int, missing: int) -> str:
    """Return a count of rows in words, with the number left out for a missing value, if any."""
    return counted(count, "row") + (f"; {missing:,} missing, and left out" if missing else "")


@dataclass(frozen=True, eq=False)
class TwoGroups:
    """The two groups of a decomposition. The reference is the first of ``levels``."""

    name: str
    levels: tuple[Any, Any]
    is_other: Array  # (n,) True for the rows of the other group
    slopes: Sequence[int] = ()  # the columns of X, after the Intercept, in the other group's model

    @classmethod
    def of(cls, column: pd.Series) -> "TwoGroups":
        """Return the groups of a column with two levels, of which the first is the reference."""
        name = str(column.name)
        labels = as_labels(column, column.name)
        warn_of_slips(column, labels.categories, name)
        if len(levels := list(labels.categories)) != 2:
            cure = "Merge levels, or keep two of them with subset=."
            raise ValueError(
                f"A gap lies between two groups, but {name!r} has {counted(len(levels), 'level')} "
                f"in the rows used: {quoted(levels)}. "
                + (cure if len(levels) > 2 else "Check the column, subset= and missing values.")
            )
        return cls(name, (levels[0], levels[1]), np.asarray(labels.codes == 1))

    def with_reference(self, reference: Any) -> "TwoGroups":
        """Return the groups with this level as the reference, or unchanged if it is None."""
        if reference is None:
            return self
        if (place := find_label(reference, self.levels)) is None:
            raise ValueError(
                f"reference={reference!r} is not a level of {self.name!r}. Its levels are "
                f"{quoted(self.levels)}."
            )
        if place == 0:
            return self
        return TwoGroups(self.name, (self.levels[1], self.levels[0]), ~self.is_other)

    @property
    def rows(self) -> dict[str, Array]:
        """The (n,) mask of each group's rows, by the group's name, with the reference first."""
        first, second = (f"{self.name} = {level}" for level in self.levels)
        return {first: ~self.is_other, second: self.is_other}

    def with_models(
        self, sample: Sample, terms: Sequence[str], lacking: Callable[[Array], str]
    ) -> "TwoGroups":
        """Check that the reference group can be fitted, and return the groups with ``slopes`` set.

        The other group's model serves only its own rows, so it does without the columns that those
        rows cannot estimate. ``lacking(rows)`` names any levels that none of the rows has.
        """
        if terms[0] != "Intercept":
            raise ValueError("A decomposition needs an Intercept. Leave out '- 1'.")
        (name, rows), (_, others) = self.rows.items()
        try:
            full_rank_coordinates(sample.X[rows], sample.weights[rows], terms)
        except ValueError as error:
            if not (absent := lacking(rows)):
                raise ValueError(f"Among the rows with {name}: {error}") from None
            swap = "" if lacking(others) else f" Or give reference={self.levels[1]!r}."
            raise ValueError(
                f"No row with {name} has {absent}, so the groups cannot be compared there. Merge "
                f"that level with another, drop its rows with subset=, or remove the term.{swap}"
            ) from None
        return replace(
            self, slopes=independent_columns(sample.X[others], sample.weights[others])[1:]
        )

    def terms(self, terms: Sequence[str]) -> list[str]:
        """Return the names of the columns of the design that ``apart`` makes."""
        reference, other = self.rows
        reference_slopes = [f"{term} where {reference}" for term in terms[1:]]
        return [
            "Intercept",
            other,
            *reference_slopes,
            *(f"{terms[j]} where {other}" for j in self.slopes),
        ]

    def apart(self, sample: Sample, terms: Sequence[str]) -> Sample:
        """Return the sample with a design that gives each group its own Intercept and slopes."""
        event = sample.is_uncensored if sample.is_censored and np.isinf(sample.horizon) else None
        X = self.design_by_group(sample, self.is_other)
        checked = make_sample(X, sample.y, event, sample.sampling, self.terms(terms))
        return replace(sample, X=X, coordinates=checked.coordinates, sampling=checked.sampling)

    def design_by_group(self, sample: Sample, is_other: Array) -> Array:
        """Return the design of ``apart``, with each row under the model that ``is_other`` picks.

        The columns are the Intercept, the indicator of the other group, the reference group's
        slopes and the other group's slopes. The covariates are centred first.
        """
        X = sample.X
        n, q = X.shape
        design = np.empty((n, q + 1 + len(self.slopes)))
        for rows in blocks(0, n, 2 * q):
            centred = X[rows] - sample.coordinates.centre
            other = is_other[rows, None]
            slopes = centred[:, 1:] * ~other, centred[:, self.slopes] * other
            design[rows] = np.hstack([X[rows, :1], other, *slopes])
        return design
