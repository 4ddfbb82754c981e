"""Groups of the rows: those of ``among`` and ``by``, and the two of a decomposition."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array, blocks
from cce.core.coordinates import full_rank_coordinates
from cce.core.note import Fact
from cce.core.options import MAX_GROUPS, counted, quoted
from cce.design.columns.labels import as_labels, warn_of_slips
from cce.design.study.rows import condition
from cce.design.study.sampling import make_sample
from cce.samples.sample import CensoredSample, Sample


@dataclass(frozen=True, eq=False)
class Subgroups:
    """One or more groups of the sample's rows.

    Attributes
    ----------
    rows : for each group, (n,) True for its rows; or None for all of them.
    levels : the values of ``by``, if that was given.
    names : one for each group, such as "sex = male".
    facts : lines above a table.
    """

    rows: list[Array | None]
    levels: list[Any]
    names: list[str]
    facts: list[Fact]


def find_subgroups(read: Callable[[Any, str], pd.Series], among: Any, by: Any) -> Subgroups:
    """``read(value, argument)`` gives a column of the sample's rows."""
    picked, source, facts = None, "", []
    if among is not None:
        column = condition(read(among, "among"), "among")
        picked = np.asarray(column == 1)
        source = among if isinstance(among, str) else "the chosen rows"
        value = f"{source} ({_rows(picked.sum(), column.isna().sum())})"
        facts.append(Fact("Among", value, f"Among {value}"))
    if by is None:
        return Subgroups([picked], [], [source], facts)
    column, name = read(by, "by"), by if isinstance(by, str) else "group"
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
    names = [f"{name} = {level}" for level in levels]
    facts.append(Fact("By", f"{name} ({listed})", f"By {name} ({listed})"))
    return Subgroups([group == j for j in range(count)], levels, names, facts)


def _rows(count: int, missing: int) -> str:
    return counted(count, "row") + (f"; {missing:,} missing, and left out" if missing else "")


@dataclass(frozen=True, eq=False)
class TwoGroups:
    """The reference group, and the other."""

    name: str
    levels: tuple[Any, Any]
    is_other: Array  # (n,)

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
        if np.ndim(reference) != 0 or reference not in self.levels:
            raise ValueError(
                f"reference={reference!r} is not a level of {self.name!r}. Its levels are "
                f"{quoted(self.levels)}."
            )
        if reference == self.levels[0]:
            return self
        return TwoGroups(self.name, (self.levels[1], self.levels[0]), ~self.is_other)

    @property
    def rows(self) -> dict[str, Array]:
        """For each group, its name and (n,) True for its rows."""
        first, second = (f"{self.name} = {level}" for level in self.levels)
        return {first: ~self.is_other, second: self.is_other}

    def require_a_model_for_each(
        self, sample: Sample, terms: Sequence[str], lacking: Callable[[Array], str]
    ) -> None:
        """``lacking(rows)`` names the levels that none of these rows has."""
        if terms[0] != "Intercept":
            raise ValueError("A decomposition needs an Intercept. Leave out '- 1'.")
        for name, rows in self.rows.items():
            try:
                full_rank_coordinates(sample.X[rows], sample.weights[rows], terms)
            except ValueError as error:
                if absent := lacking(rows):
                    raise ValueError(
                        f"No row with {name} has {absent}, so the groups cannot be compared there. "
                        "Merge that level with another, leave its rows out with subset=, or remove "
                        "the term."
                    ) from None
                raise ValueError(f"Among the rows with {name}: {error}") from None

    def terms(self, terms: Sequence[str]) -> list[str]:
        """Those of ``apart``."""
        slopes = [f"{term} where {name}" for name in self.rows for term in terms[1:]]
        return ["Intercept", list(self.rows)[1], *slopes]

    def apart(self, sample: Sample, terms: Sequence[str]) -> Sample:
        """The sample, with an Intercept and slopes for each group."""
        event = sample.event if type(sample) is CensoredSample else None
        X = placed(sample.X, sample.coordinates.centre, self.is_other)
        found = make_sample(X, sample.y, event, sample.sampling, self.terms(terms))
        return replace(sample, X=X, coordinates=found.coordinates, sampling=found.sampling)


def placed(X: Array, centre: Array, is_other: Array) -> Array:
    """(n, 2q) the design of these rows, each under one group's model. It is centred first."""
    n, q = X.shape
    result = np.empty((n, 2 * q))
    for rows in blocks(0, n, 2 * q):
        slopes, other = X[rows, 1:] - centre[1:], is_other[rows, None]
        result[rows] = np.hstack([X[rows, :1], other, slopes * ~other, slopes * other])
    return result
