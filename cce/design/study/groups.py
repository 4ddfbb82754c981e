"""Groups of the rows: those of ``among`` and ``by``, and the two of a decomposition."""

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
    rows : for each group, (n,) True for its rows; or None for all of them.
    levels : the values of ``by``, if that was given.
    names : one for each group, such as "sex = male".
    facts : lines above a table.
    columns : the names of those that define the groups.
    """

    rows: list[Array | None]
    levels: list[Any]
    names: list[str]
    facts: list[Fact]
    columns: list[str]


class Readable(Protocol):
    """See ``FittedRows``."""

    def several(self, given: Any) -> list[Any]: ...

    def column(self, given: Any, argument: str) -> pd.Series: ...


def find_subgroups(rows: Readable, among: Any, by: Any) -> Subgroups:
    """``by`` may be a list, for a group for each combination of their levels."""
    picked, source, facts, read = None, "", [], rows.column
    own = [among] if isinstance(among, str) else []
    if among is not None:
        column = condition(read(among, "among"), "among")
        picked = np.asarray(column == 1)
        source = among if isinstance(among, str) else "the chosen rows"
        value = f"{source} ({_rows(picked.sum(), column.isna().sum())})"
        facts.append(Fact("Among", value, f"Among {value}"))
    if by is None:
        return Subgroups([picked], [], [source], facts, own)
    given = rows.several(by)
    parts, columns = [read(x, "by") for x in given], [x for x in given if isinstance(x, str)]
    parts = [part.reset_index(drop=True) for part in parts]
    unnamed = (
        f"group {k}" if len(given) - len(columns) > 1 else "group" for k in itertools.count(1)
    )
    variables = [x if isinstance(x, str) else next(unnamed) for x in given]
    column, name = crossed(parts, ", "), ", ".join(variables)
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
    group, levels = np.full(len(column), -1), list(labels.categories)
    group[known] = labels.codes
    sizes = zip(levels, np.bincount(labels.codes), strict=True)
    listed = "; ".join(f"{level}: {counted(size, 'row')}" for level, size in sizes)
    if missing := (picked & ~known).sum():
        listed += f"; {missing:,} missing, and in no group"
    firsts = np.flatnonzero(known)[np.unique(labels.codes, return_index=True)[1]]
    each = (
        [f"{variable} = {level}" for level in as_labels(part.iloc[firsts], variable)]
        for variable, part in zip(variables, parts, strict=True)
    )
    names = list(map(", ".join, zip(*each, strict=True)))
    facts.append(Fact("By", f"{name} ({listed})", f"By {name} ({listed})"))
    return Subgroups([group == j for j in range(count)], levels, names, facts, own + columns)


def _rows(count: int, missing: int) -> str:
    return counted(count, "row") + (f"; {missing:,} missing, and left out" if missing else "")


@dataclass(frozen=True, eq=False)
class TwoGroups:
    """The reference group, and the other."""

    name: str
    levels: tuple[Any, Any]
    is_other: Array  # (n,)
    slopes: Sequence[int] = ()  # the columns of X, after the first, that the other's model has

    @classmethod
    def of(cls, column: pd.Series) -> "TwoGroups":
        """With the first level as the reference."""
        name, labels = str(column.name), as_labels(column, column.name)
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
        """With this level first, if one is given."""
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
        """For each group, its name and (n,) True for its rows."""
        first, second = (f"{self.name} = {level}" for level in self.levels)
        return {first: ~self.is_other, second: self.is_other}

    def with_models(
        self, sample: Sample, terms: Sequence[str], lacking: Callable[[Array], str]
    ) -> "TwoGroups":
        """If the reference group can be fitted. ``lacking(rows)`` names levels that none has.

        The other group's model serves only its own rows, so it does without what they lack.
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
        """Those of ``apart``."""
        reference, other = self.rows
        own = [f"{term} where {reference}" for term in terms[1:]]
        return ["Intercept", other, *own, *(f"{terms[j]} where {other}" for j in self.slopes)]

    def apart(self, sample: Sample, terms: Sequence[str]) -> Sample:
        """The sample, with an Intercept and slopes for each group."""
        event = sample.is_uncensored if sample.is_censored and np.isinf(sample.horizon) else None
        X = self.placed(sample, self.is_other)
        found = make_sample(X, sample.y, event, sample.sampling, self.terms(terms))
        return replace(sample, X=X, coordinates=found.coordinates, sampling=found.sampling)

    def placed(self, sample: Sample, is_other: Array) -> Array:
        """The design of its rows, each under one group's model. It is centred first."""
        X, (n, q) = sample.X, sample.X.shape
        result = np.empty((n, q + 1 + len(self.slopes)))
        for rows in blocks(0, n, 2 * q):
            own, other = X[rows] - sample.coordinates.centre, is_other[rows, None]
            slopes = own[:, 1:] * ~other, own[:, self.slopes] * other
            result[rows] = np.hstack([X[rows, :1], other, *slopes])
        return result
