"""The rows that were fitted, in the user's terms, and their design under a scenario."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.options import counted, quoted, suggestion
from cce.design.columns.frames import Frame, several_columns
from cce.design.columns.labels import as_labels, find_label
from cce.design.columns.storage import take
from cce.design.columns.values import is_factor
from cce.design.formula.recipes import Rows, depends_on_other_rows
from cce.design.matrix.encoder import Encoder
from cce.runtime.portable import LeftBehind
from cce.samples.arms import Arms

Scenario = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class FittedRows:
    """The covariates of the rows used.

    Attributes
    ----------
    index : their labels, in the order of the user's data.
    order : their positions there, in the order of the sample.
    stored : for each column that the terms use, a copy, or its place in X if it stands there.
    others : the user's frame, whose further columns a scenario's function may read.
    whole : its rows alone, which a pickle does keep.
    keep : which rows of that frame were used.
    """

    index: pd.Index
    order: Array | slice
    X: Array
    encoder: Encoder
    stored: dict[str, pd.Series | int]
    others: LeftBehind[Frame]
    whole: Frame
    keep: Array

    @classmethod
    def of(
        cls, rows: Rows, order: Array | slice, X: Array, encoder: Encoder, frame: Frame, keep: Array
    ) -> "FittedRows":
        """A snapshot, which later changes to the user's data do not reach."""
        plain = {each.bound.text for each in encoder.recipes if each.bound.is_column}
        stored = {
            name: encoder.terms.index(name)
            if name in plain and name in encoder.terms and column.dtype == float
            else column.copy()
            for name, column in rows.columns.items()
        }
        others = LeftBehind(frame.detached())
        return cls(rows.index, order, X, encoder, stored, others, frame.without_columns(), keep)

    def covariates(self) -> dict[str, pd.Series]:
        """By the names that new data would use, in the order of the sample."""
        columns = {self._name(name): column for name, column in self._columns().items()}
        return {name: column.iloc[self.order] for name, column in columns.items()}

    def in_data_order(self, values: Array) -> Array:
        """From the order of the sample to that of ``index``."""
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def in_whole_data(self, values: Array) -> pd.Series:
        """Return a value for each row of the user's data, from the sample's. Other rows get 0."""
        whole = np.zeros(len(self.keep))
        whole[self.keep] = self.in_data_order(values)
        return pd.Series(whole, self.whole.index)

    def several(self, given: Any) -> list[Any]:
        """An argument that may be a list of columns, as a list of what ``column`` takes."""
        return several_columns(given, (len(self.keep), len(self.index)), ())

    def column(self, given: Any, argument: str) -> pd.Series:
        """In the order of the sample: from a name, a function of the rows, or a value for each.

        An array may have the length of the user's data, or of the rows used.
        """
        others = self.others.value
        if isinstance(given, str):
            if (own := self.covariates().get(given)) is not None:
                return own
            if others is None:
                raise ValueError(
                    f"{argument}= names {given!r}, and a fit that was pickled keeps only its "
                    "covariates. Give an array, with a value for each row."
                )
            if given not in others.names:
                raise ValueError(
                    f"{others.no_column(given)} A fit keeps the data as it was then. For a later "
                    f"column, give its values: {argument}=data[{given!r}]."
                )
            found = take(others[given], self.keep, given)
        elif callable(given):
            found = self._beside(self._called(given, f"{argument}="), argument)
        else:
            found = self._beside(given, argument)
        return found.iloc[self.order]

    def changes(self, scenario: Scenario | None, argument: str) -> dict[str, pd.Series]:
        """The columns that a scenario changes, as they would be, in the order of ``index``."""
        return {k: self._changed(k, value, argument) for k, value in (scenario or {}).items()}

    def design(self, changes: Mapping[str, pd.Series]) -> Array:
        """The encoder's ``matrix``, as it would be after those."""
        if not changes and self.encoder.is_design_alone:
            return self.X
        columns = {name: changes.get(self._name(name), c) for name, c in self._columns().items()}
        return self.encoder.matrix(columns, self.index)[self.order]

    def arms(self, scenarios: Sequence[Mapping[str, pd.Series]]) -> Arms:
        """The combinations of the categorical or binary columns that any of these ``changes``."""
        found, size = Arms.one(len(self.index), len(scenarios)), len(self.index)
        for stored, column in self._columns().items():
            name = self._name(stored)
            if not any(name in each for each in scenarios):
                continue
            parts = [x for term in self.encoder.named for x in term.parts if x.column == name]
            most = size if is_factor(column) else max(len({x.level for x in parts}) + 1, 2)
            if column.nunique() <= most:
                labels = as_labels(column, name)
                each = [_codes(x[name], labels) if name in x else labels.codes for x in scenarios]
                if all(codes.min() >= 0 for codes in each):
                    names = [f"{name} = {label}" for label in labels.categories]
                    codes = np.array([labels.codes, *each])[:, self.order]
                    found = found.crossed(name, codes, names)
        return found

    def _name(self, stored: str) -> str:
        return self.encoder.aliases.get(stored, stored)

    def _columns(self) -> dict[str, pd.Series]:
        return {
            name: pd.Series(self.in_data_order(self.X[:, held])) if isinstance(held, int) else held
            for name, held in self.stored.items()
        }

    def _changed(self, name: str, value: Any, argument: str) -> pd.Series:
        for lag in self.encoder.lags & set(self.stored):
            if re.search(rf"(?<![\w.]){re.escape(str(name))}\b", lag):
                raise depends_on_other_rows(lag)
        known = [self._name(stored) for stored in self.stored]
        if name not in known:
            raise ValueError(
                f"{argument}= changes {name!r}, which no term of the model uses."
                f"{suggestion(name, known)} Its covariates are {quoted(known) or 'none'}."
            )
        if callable(value):
            value = self._called(value, f"{argument}[{name!r}]")
        if np.ndim(value) == 0:
            one = Frame({name: value})[name]
            column = pd.Series(one.array.repeat(len(self.index)), dtype=one.dtype)
        else:
            column = self._beside(value, f"{argument}[{name!r}]")
        if missing := column.isna().sum():
            raise ValueError(
                f"{argument}= leaves {name!r} missing in {counted(missing, 'row')}. "
                "Give a value for every row."
            )
        return column

    def _beside(self, values: Any, name: str) -> pd.Series:
        """From a value for each row of the user's data, or for each row used."""
        if np.ndim(values) == 1 and len(values) == len(self.keep) > len(self.index):
            return take(self.whole.beside(values, name), self.keep, name)
        rows = Frame(pd.DataFrame(index=self.index), "the rows used")
        is_labelled = isinstance(values, pd.Series) and self.index.is_unique
        return rows.beside(values, name, among_others=is_labelled)

    def _called(self, function: Any, name: str) -> Any:
        others = self.others.value
        frame = (self.whole if others is None else others).for_function(function, self.keep)
        for stored, column in self._columns().items():
            frame[self._name(stored)] = column.array.copy()
        try:
            return function(frame)
        except (AttributeError, KeyError) as error:
            which = "as a pandas frame" if others else "with the model's covariates alone"
            raise ValueError(
                f"The function in {name} failed with {type(error).__name__}: {error}. It is given "
                f"the rows used, {which}: {quoted(frame.columns)}."
            ) from error


def _codes(column: pd.Series, labels: pd.Categorical) -> Array:
    """(n,) each value's place among the labels; or -1, if the column has any other value."""
    codes, distinct = pd.factorize(column)
    known = list(labels.categories)
    places = [find_label(value, known) for value in distinct[: len(known) + 1]]
    return (
        np.array([-1]) if None in places or len(distinct) > len(known) else np.array(places)[codes]
    )


def describe(scenario: Scenario | None) -> str:
    """Such as "treated = 1, age changed"."""
    parts = (
        f"{name} changed" if callable(value) or np.ndim(value) else f"{name} = {value}"
        for name, value in (scenario or {}).items()
    )
    return ", ".join(parts) or "as observed"
