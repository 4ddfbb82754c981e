"""The model frame: every variable of a formula, evaluated and checked for the rows used.

The order of the steps matters. A lag needs the rows around it, so it is computed before any row is
dropped. A function such as ``scale`` must learn only from the rows that are fitted, so it is
computed afterwards. In between, the user is warned if dropping rows loses a group or is needless.

A *variable* is a column, or an expression such as ``log(cost)``. A ``Bound`` is a variable whose
names have been resolved. ``extras`` holds the study's other columns by their role, such as
"weights" or "cluster".
"""

import ast
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.note import Note
from cce.core.options import counted, quoted
from cce.design.columns.frames import Frame
from cce.design.columns.storage import take
from cce.design.columns.values import complete, is_factor
from cce.design.formula import vocabulary
from cce.design.formula.evaluation import DECLARING
from cce.design.formula.expressions import free_names, function_name, written
from cce.design.formula.lags import Lags, compares, looks_back
from cce.design.formula.parsing import ParsedFormula
from cce.design.formula.periods import is_named_as_time
from cce.design.formula.recipes import Recipe, Rows, evaluate_fitted, learn_recipe
from cce.design.formula.scope import Bound, Scope
from cce.design.formula.variables import one_per_row
from cce.design.study import row_selection
from cce.design.study.lost_groups import ModelVariable, lost_groups
from cce.design.study.totals import warn_of_totals
from cce.exceptions import SuspectValuesWarning, warn

# These functions and methods can give a value where their input is missing.
_FILLING = {"fillna", "where", "mask", "isna", "notna", "isnull", "notnull", "isnan", "nan_to_num"}


@dataclass(frozen=True, eq=False)
class ModelFrame:
    """The variables of a formula, evaluated for the rows used.

    Attributes
    ----------
    left : the outcome, and then any event indicator.
    recipes, values : for each covariate and then each offset, how it is computed and its checked
        values.
    selection : which rows of the data are used.
    rows : the columns of the data that the covariates use.
    aliases : for a column from outside the frame, such as ``d["trt"]``, its name in new data.
    lags : the names of the columns that were computed from other rows, such as "lag(x)".
    within : the phrases that give the unit and the step of those columns.
    own_lags : the names of the lags among the terms that are made from the outcome.
    lost : a note on any group that missing values removed. Its warning has been raised already.
    """

    left: list[pd.Series]
    recipes: list[Recipe]
    values: list[Array]
    selection: row_selection.Selection
    rows: Rows
    aliases: dict[str, str]
    lags: frozenset[str]
    within: list[str]
    own_lags: list[str]
    lost: list[Note]


def model_frame(
    parsed: ParsedFormula, frame: Frame, context: Mapping[str, Any], extras: dict[str, pd.Series]
) -> ModelFrame:
    """Evaluate the formula's variables, and choose the rows to use.

    Incomplete rows are dropped first, so that nothing is learnt from them. ``context`` holds the
    caller's objects that the formula may name.
    """
    # A variable that the formula removes must exist, or a slip in its name would leave it in.
    for variable in parsed.unused:
        Scope(frame, context).bind(variable)
    scope = Scope(frame, context)
    bound = [scope.bind(variable) for variable in (*parsed.left, *parsed.variables)]
    builder = _Builder(scope, extras, len(parsed.left))
    all_rows = Rows(scope.columns, frame.index)
    _warn_of_outcome_among_terms(bound[0], bound[len(parsed.left) :])
    factors = [
        scope.columns[name].rename(name)
        for variable in bound
        if (name := _factor_in(variable, scope))
    ]
    lags = Lags(all_rows, extras.get("cluster"), [], factors)
    # Only a variable that calls a function we do not know can depend on other rows.
    if not (unknown := [variable for variable in bound if not variable.is_known]):
        return builder.build(bound, lags)
    lags.effects = [[frame[name].rename(name) for name in names] for names in parsed.effects]
    # Looking for lags takes further evaluations, and makes no difference if every row is used once.
    keeps_every_row = row_selection.select(scope.columns, extras, len(frame)).keep.all()
    is_plain = lags.clusters is None and "freq_weights" not in extras
    if (
        keeps_every_row
        and is_plain
        and not any(compares(variable) or looks_back(variable) for variable in unknown)
    ):
        try:
            return builder.build(bound, lags)
        except ValueError:
            pass  # A lag has no value for the first row. Any other error comes again below.
    lagged = [lags.taken_from(variable) for variable in bound]
    if lags.by_row:
        used = [name for variable in bound[len(parsed.left) :] for name in variable.columns]
        lags.warn_of_disorder(_times(scope, [*used, *sum(parsed.effects, ())]))
    return builder.build(lagged, lags)


def _factor_in(bound: Bound, scope: Scope) -> str | None:
    """Return the column's name if the variable is one column used as a factor; otherwise None."""
    if len(bound.columns) != 1:
        return None
    is_categorical = (
        is_factor(scope.columns[bound.text]) if bound.is_column else _is_declared(bound)
    )
    return bound.columns[0] if is_categorical else None


def _is_declared(bound: Bound) -> bool:
    """Return whether the formula declares the variable a factor, as ``C(ward)`` does."""
    return function_name(bound.tree) in DECLARING


def _times(scope: Scope, used: list[str]) -> dict[str, pd.Series]:
    """Return the columns that might hold the time: those ``used``, and any named like a time."""
    candidates = {}
    for name in [*filter(is_named_as_time, scope.frame.names), *used]:
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            candidates[name] = scope.frame[name]
    return candidates


@dataclass(frozen=True)
class _Builder:
    """The steps that follow any lags: dropping rows, and evaluating the variables on the rest."""

    scope: Scope
    extras: dict[str, pd.Series]
    on_left: int  # how many of the variables are on the left of the formula

    def build(self, bound: list[Bound], lags: Lags) -> ModelFrame:
        """Drop the incomplete and excluded rows, and evaluate the formula's variables on the rest.

        The result holds the outcome, each variable's values and coding, and which rows were kept.
        """
        known = self.scope.columns | lags.columns
        index = self.scope.frame.index
        columns = {name: known[name] for variable in bound for name in variable.columns}
        selection = row_selection.select(columns, self.extras, len(index))
        warn_of_totals(self.scope.columns, selection.keep, bound[0].columns)
        lost = self._check_drops(bound, columns, lags) if selection.missing else []
        columns, extras = (
            {name: take(column, selection.keep, name) for name, column in group.items()}
            for group in (columns, self.extras)
        )
        rows = Rows(columns, index if selection.keep.all() else index[selection.keep])
        counts = row_selection.whole_counts(extras)
        left = [
            one_per_row(evaluate_fitted(variable, rows, counts)[0], variable.text, len(rows))
            for variable in bound[: self.on_left]
        ]
        learnt = [learn_recipe(variable, rows, counts) for variable in bound[self.on_left :]]
        used = [name for variable in bound[self.on_left :] for name in variable.columns]
        outcome_columns = {
            source for name in bound[0].columns for source in lags.sources.get(name, [name])
        }
        return ModelFrame(
            left=left,
            recipes=[recipe for recipe, _ in learnt],
            values=[values for _, values in learnt],
            selection=selection,
            rows=Rows({name: columns[name] for name in used}, rows.index),
            aliases=self.scope.aliases,
            lags=frozenset(lags.columns),
            within=lags.within,
            own_lags=[name for name in used if outcome_columns & {*lags.sources.get(name, ())}],
            lost=lost,
        )

    def _check_drops(
        self, bound: list[Bound], columns: dict[str, pd.Series], lags: Lags
    ) -> list[Note]:
        """Warn if rows are dropped needlessly or a group is lost, and return a lost group's note.

        The warning comes at once, since what was lost may be the cause of a later error. So the
        note that is returned does not warn again.
        """
        rows = Rows(columns, self.scope.frame.index)
        is_eligible = row_selection.eligible(self.extras, len(rows))
        wanted = is_eligible & complete(self.extras.values(), len(rows))
        has_warned = _warn_of_needless_drops(bound, rows, wanted)
        is_eligible &= complete(lags.columns.values(), len(rows))  # a lag has to lose a period
        named = columns | {str(column.name or role): column for role, column in self.extras.items()}
        notes = lost_groups(self._groupings(bound, rows), named, is_eligible)
        if not has_warned:
            for note in notes:
                warn(str(note), SuspectValuesWarning)
        return [replace(note, kind=replace(note.kind, category=None)) for note in notes]

    def _groupings(self, bound: list[Bound], rows: Rows) -> Iterator[ModelVariable]:
        """Yield each variable whose groups the dropped rows might remove.

        They are the event, the terms and their columns, the fixed effects, the strata, and the
        groups of a decomposition.
        """
        for place, variable in enumerate(bound[1:], start=1):
            is_event = place < self.on_left
            for name in variable.columns:
                yield ModelVariable(name, rows.columns[name], _is_declared(variable), is_event)
            if variable.is_row_by_row and not variable.is_column:
                with suppress(ValueError):
                    yield ModelVariable(
                        variable.text, rows.evaluate_with_missing(variable), False, is_event
                    )
            for name in _compared_columns(
                variable
            ):  # such as a date of adoption, blank for "never"
                yield ModelVariable(
                    name, rows.columns[name].notna().where(lambda is_present: is_present)
                )
        for role, column in self.extras.items():
            if role.startswith(("unit", row_selection.ABSORBED, "strata", "censoring", "group")):
                yield ModelVariable(str(column.name or role), column, True)


def _compared_columns(bound: Bound) -> list[str]:
    """Return the columns that a variable compares with another column, as in ``year >= start``."""
    comparisons = (
        bound.part(node).columns for node in ast.walk(bound.tree) if isinstance(node, ast.Compare)
    )
    return [name for names in comparisons if len(names) > 1 for name in names]


def _warn_of_outcome_among_terms(outcome: Bound, covariates: list[Bound]) -> None:
    """Warn if the outcome is also a covariate, or all of its columns are used by covariates.

    A change may be adjusted for its baseline, and an outcome for its own lag, so neither warns.
    """
    used = {name for covariate in covariates if covariate.is_known for name in covariate.columns}
    is_repeated = any(covariate.text == outcome.text for covariate in covariates)
    if is_repeated or (outcome.columns and used.issuperset(outcome.columns)):
        warn(
            f"The outcome {outcome.text!r} is on both sides of the formula, so it explains itself. "
            "Remove it from the terms.",
            SuspectValuesWarning,
        )


def _warn_of_needless_drops(bound: Sequence[Bound], rows: Rows, wanted: Array) -> bool:
    """Warn of rows dropped for a missing value that the formula fills in; return whether it did.

    For example, ``ifelse(smoker, packs, 0)`` has a value for a non-smoker whose ``packs`` is blank.
    ``wanted`` marks the eligible rows that lack none of the ``extras``.
    """
    columns, has_warned = rows.columns, False
    try:
        is_usable = wanted & rows_with_a_value(bound, rows)
    except ValueError:
        return False
    filling_calls = [part for variable in bound for part in _filling_parts(variable)]
    for part in filling_calls:
        gaps = {name: is_usable & columns[name].isna().to_numpy() for name in part.columns}
        if names := [name for name, gap in gaps.items() if gap.any()]:
            count = np.any(list(gaps.values()), axis=0).sum()
            warn(
                f"{counted(count, 'row')} had to be dropped for "
                f"a missing {quoted(names)}, though {written(part.tree)!r} has a value there. To "
                f"keep them, fill it in first: data[{names[0]!r}].fillna(0), or compute a column.",
                SuspectValuesWarning,
            )
            has_warned = True
    return has_warned


def rows_with_a_value(bound: Sequence[Bound], rows: Rows) -> Array:
    """Return the (rows,) mask of the rows in which all these variables have a value.

    A row may lack a column if the formula fills it in, as ``fillna`` and ``ifelse`` can.
    """
    has_value = np.ones(len(rows), bool)
    for variable in bound:
        filling = _filling_parts(variable)
        inside = {node for part in filling for node in ast.walk(part.tree)}
        outside = {node.id for node in free_names(variable.tree) if node not in inside}
        needed = [name for name in variable.columns if name in outside or not filling]
        has_value &= complete((rows.columns[name] for name in needed), len(rows))
        for part in filling:
            has_value &= rows.evaluate_with_missing(part).notna().to_numpy()
    return has_value


def _filling_parts(variable: Bound) -> list[Bound]:
    """Return the parts of a variable that can have a value where one of their columns has none."""
    return [variable.part(node) for node in _filling(variable, variable.tree)]


def _filling(bound: Bound, node: ast.AST) -> Iterator[ast.expr]:
    """Yield the outermost calls that can have a value where one of their columns has none."""
    if isinstance(node, ast.Call) and _fills(bound, node):
        yield node
    else:
        for child in ast.iter_child_nodes(node):
            yield from _filling(bound, child)


def _fills(bound: Bound, call: ast.Call) -> bool:
    """Return whether a call can have a value where its input is missing, as ``fillna`` can."""
    if isinstance(call.func, ast.Name):
        held = bound.objects.get(call.func.id)
        return held is not None and vocabulary.chooses(held.get())
    return written(call.func).rpartition(".")[2] in _FILLING
