"""The rows that were fitted, in the user's terms, and their design under a scenario.

A *scenario* sets some covariates to other values, as in ``{"treated": 1}``. To build its design
matrix, a fit must keep the covariates as the user gave them, as well as X.

The n rows used have two orders. The *order of the data* is the user's. The *order of the sample* is
that of X and y, and differs only for a panel, whose rows are sorted by unit.
"""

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
from cce.design.matrix.encoder import Encoder, as_dates_like
from cce.runtime.portable import LeftBehind
from cce.samples.arms import Arms

Scenario = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class FittedRows:
    """The covariates of the rows used.

    Attributes
    ----------
    index : the labels of the rows used, in the order of the data.
    order : for each row of the sample, its position in ``index``.
    stored : for each column that the terms use, a copy; or its position in X, if X holds it as is.
    others : the user's frame, whose further columns a scenario's function may read. A pickle leaves
        it behind.
    whole : that frame's rows with none of its columns, which a pickle does keep.
    keep : True for each row of that frame that was used.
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
        """Take a snapshot of the rows used, which later changes to the data do not reach."""
        plain = {recipe.bound.text for recipe in encoder.recipes if recipe.bound.is_column}
        stored = {
            name: encoder.terms.index(name)
            if name in plain and name in encoder.terms and column.dtype == float
            else column.copy()
            for name, column in rows.columns.items()
        }
        others = LeftBehind(frame.detached())
        return cls(rows.index, order, X, encoder, stored, others, frame.without_columns(), keep)

    def covariates(self) -> dict[str, pd.Series]:
        """Return the covariates in the order of the sample, named as new data would name them."""
        columns = {self._name(name): column for name, column in self._columns().items()}
        return {name: column.iloc[self.order] for name, column in columns.items()}

    def in_data_order(self, values: Array) -> Array:
        """Return values that are in the order of the sample, put into the order of the data."""
        reordered = np.empty_like(values)
        reordered[self.order] = values
        return reordered

    def in_whole_data(self, values: Array) -> pd.Series:
        """Spread the sample's values over all the rows of the user's data. Unused rows get 0."""
        whole = np.zeros(len(self.keep))
        whole[self.keep] = self.in_data_order(values)
        return pd.Series(whole, self.whole.index)

    def several(self, given: Any) -> list[Any]:
        """Split an argument that may list several columns into a list of what ``column`` takes."""
        return several_columns(given, (len(self.keep), len(self.index)), ())

    def column(self, given: Any, argument: str) -> pd.Series:
        """Return the column that a user's argument gives, in the order of the sample.

        ``given`` is a name, a function of the rows, or a value for each row. An array may have the
        length of the user's data, or of the rows used. ``argument`` names it in errors.
        """
        others = self.others.value
        if isinstance(given, str):
            if (covariate := self.covariates().get(given)) is not None:
                return covariate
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
            column = take(others[given], self.keep, given)
        elif callable(given):
            column = self._beside(self._called(given, f"{argument}="), argument)
        else:
            column = self._beside(given, argument)
        return column.iloc[self.order]

    def changes(self, scenario: Scenario | None, argument: str) -> dict[str, pd.Series]:
        """Return each column that a scenario changes, as it would be, in the order of the data."""
        return {
            name: self._changed(name, value, argument) for name, value in (scenario or {}).items()
        }

    def design(self, changes: Mapping[str, pd.Series]) -> Array:
        """Return the encoder's ``matrix`` after these changes, in the order of the sample."""
        if not changes and self.encoder.is_design_alone:
            return self.X
        columns = {
            name: changes.get(self._name(name), column) for name, column in self._columns().items()
        }
        return self.encoder.matrix(columns, self.index)[self.order]

    def arms(self, scenarios: Sequence[Mapping[str, pd.Series]]) -> Arms:
        """Return the arm that each row is in, and would be in under each scenario.

        An *arm* is a combination of values of the categorical or binary columns that any scenario
        changes. Each scenario is given as the result of ``changes``. A column makes no arms if a
        scenario gives it a value that was never observed.
        """
        size = len(self.index)
        arms = Arms.one(size, len(scenarios))
        for stored, column in self._columns().items():
            name = self._name(stored)
            if not any(name in changes for changes in scenarios):
                continue
            parts = [
                part for term in self.encoder.named for part in term.parts if part.column == name
            ]
            # A numeric column makes arms if it is binary, or the terms can fit each of its values.
            most_values = (
                size if is_factor(column) else max(len({part.level for part in parts}) + 1, 2)
            )
            if column.nunique() <= most_values:
                labels = as_labels(column, name)
                scenario_codes = [
                    _codes(changes[name], labels) if name in changes else labels.codes
                    for changes in scenarios
                ]
                if all(codes.min() >= 0 for codes in scenario_codes):
                    names = [f"{name} = {label}" for label in labels.categories]
                    codes = np.array([labels.codes, *scenario_codes])[:, self.order]
                    arms = arms.crossed(name, codes, names)
        return arms

    def _name(self, stored: str) -> str:
        """Return the name that a stored column has in new data and in scenarios."""
        return self.encoder.aliases.get(stored, stored)

    def _columns(self) -> dict[str, pd.Series]:
        """Return the columns that the terms use, by stored name, in the order of the data."""
        return {
            name: pd.Series(self.in_data_order(self.X[:, held])) if isinstance(held, int) else held
            for name, held in self.stored.items()
        }

    def _changed(self, name: str, value: Any, argument: str) -> pd.Series:
        """Check one entry of a scenario, and return the covariate's new value in each row used."""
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
        fitted = self.encoder.examples[list(self.stored)[known.index(name)]]
        return as_dates_like(fitted, column, name)

    def _beside(self, values: Any, name: str) -> pd.Series:
        """Align values with the rows used, given one for each of them or each row of the data."""
        if np.ndim(values) == 1 and len(values) == len(self.keep) > len(self.index):
            return take(self.whole.beside(values, name), self.keep, name)
        rows = Frame(pd.DataFrame(index=self.index), "the rows used")
        is_labelled = isinstance(values, pd.Series) and self.index.is_unique
        return rows.beside(values, name, among_others=is_labelled)

    def _called(self, function: Any, name: str) -> Any:
        """Call a user's function on a frame of the rows used, and return its result."""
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
    """Return each value's (n,) position among the labels, or just [-1] if any is not a label."""
    codes, distinct = pd.factorize(column)
    known = list(labels.categories)
    places = [find_label(value, known) for value in distinct[: len(known) + 1]]
    if None in places or len(distinct) > len(known):
        return np.array([-1])
    return np.array(places)[codes]


def describe(scenario: Scenario | None) -> str:
    """Return a scenario in words, such as "treated = 1, age changed"."""
    parts = (
        f"{name} changed" if callable(value) or np.ndim(value) else f"{name} = {value}"
        for name, value in (scenario or {}).items()
    )
    return ", ".join(parts) or "as observed"
