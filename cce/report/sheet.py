"""Labelled numbers, from which tables and plots are made."""

import ast
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Protocol

import pandas as pd

from cce.core.arrays import Array
from cce.core.options import quoted, suggestion


class Inferred(Protocol):
    """Estimates with their intervals and tests, as ``inference.intervals.Estimates`` has them."""

    @property
    def estimate(self) -> Array: ...
    @property
    def se(self) -> Array: ...
    @property
    def df(self) -> Array: ...
    @property
    def statistic(self) -> Array: ...
    @property
    def p_value(self) -> Array: ...
    def interval(self, level: float) -> tuple[Array, Array]: ...
    def columns(self, kept: Sequence[int]) -> "Inferred": ...
    def limit_caveats(self, probability: float) -> list[str]: ...
    def p_value_caveats(self) -> list[str]: ...


@dataclass(frozen=True, eq=False)
class Sheet:
    """Estimates with fractions down, and all the words that go with them."""

    title: str
    facts: list[tuple[str, str]]
    rows: list[str]
    columns: list[str]
    estimate: Array
    se: Array
    inference: Callable[[], Inferred]  # called only if intervals or p-values are shown
    notes: list[str]
    groups: Mapping[str, list[int]] = field(default_factory=dict)  # the columns of each factor
    has_average: bool = False  # whether the last row is the Average
    decimals: int | None = None
    quantity: str = ""  # for the axis of a plot

    def frame(self, values: Array) -> pd.DataFrame:
        """An array of this sheet's shape, labelled."""
        return pd.DataFrame(values.copy(), pd.Index(self.rows, name="fraction"), self.columns)

    def select(
        self, terms: str | Sequence[str] | None, labels: Mapping[str, str] | None
    ) -> "Sheet":
        """Keep these columns, in this order, and rename some."""
        names = list(self.columns)
        for old, new in (labels or {}).items():
            first, *others = find_columns(old, self.columns, self.groups)
            if others:
                raise ValueError(f"{old!r} has several columns. Label each, as {names[first]!r}.")
            names[first] = str(new)
        kept = list(range(len(names)))
        if terms is not None:
            wanted = [terms] if isinstance(terms, str) else terms
            kept = [j for term in wanted for j in find_columns(term, self.columns, self.groups)]
        if not kept:
            raise ValueError("There is nothing to show. Give at least one term or row.")

        def inference() -> Inferred:
            return self.inference().columns(kept)

        estimate, se = self.estimate[:, kept], self.se[:, kept]
        columns = [names[j] for j in kept]
        return replace(self, columns=columns, estimate=estimate, se=se, inference=inference)


@dataclass(frozen=True)
class Known:
    """A ``Sheet.inference`` that is already computed, and can be pickled."""

    estimates: Inferred

    def __call__(self) -> Inferred:
        return self.estimates


def find_columns(term: str, columns: Sequence[str], groups: Mapping[str, list[int]]) -> list[int]:
    """The columns that a coefficient's name, or a formula term's, stands for."""
    known = {**groups, **{name: [j] for j, name in enumerate(columns)}}
    if isinstance(term, str):
        if term in known:
            return list(known[term])
        for name, found in known.items():  # as typed, whatever the spacing and quoting
            if _bare(name) == _bare(term):
                return list(found)
    raise ValueError(
        f"There is no term {term!r}.{suggestion(term, known)} The terms are {quoted(columns)}."
    )


def _bare(name: str) -> str:
    with suppress(SyntaxError, ValueError):  # formulaic names code as Python would print it
        name = ast.unparse(ast.parse(name.strip(), mode="eval"))
    return "".join(name.split()).replace('"', "'").replace("`", "")
