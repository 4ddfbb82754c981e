"""The model frame: every variable of a formula, evaluated and checked for the rows used."""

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
from cce.design.formula.expressions import free_names, function_name, written
from cce.design.formula.lags import Lags, compares, looks_back, unit_among
from cce.design.formula.parsing import ParsedFormula
from cce.design.formula.periods import is_named_as_time
from cce.design.formula.recipes import Recipe, Rows, evaluate_fitted, learn_recipe
from cce.design.formula.scope import Bound, Scope
from cce.design.formula.variables import one_per_row
from cce.design.study import row_selection
from cce.design.study.lost_groups import ModelVariable, lost_groups
from cce.exceptions import SuspectValuesWarning, warn

_FILLING = {"fillna", "where", "mask", "isna", "notna", "isnull", "notnull", "isnan", "nan_to_num"}


@dataclass(frozen=True, eq=False)
class ModelFrame:
    """The rows used.

    Attributes
    ----------
    left : the outcome, and then any event indicator.
    recipes, values : for each covariate, how it is computed and its checked values.
    rows : the columns that the covariates use.
    aliases : see ``Scope``.
    lags : the names of the columns that ``Lags`` made.
    within : a phrase for each of them that was kept within units.
    own_lags : those among the terms that are made from the outcome.
    lost : see ``lost_groups``, whose warning has been raised.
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
    """Evaluate the variables. Incomplete rows go first, so that nothing is learnt from them."""
    for variable in parsed.unused:  # a slip in its name would leave the column in the model
        Scope(frame, context).bind(variable)
    scope = Scope(frame, context)
    bound = [scope.bind(variable) for variable in (*parsed.left, *parsed.variables)]
    builder, everyone = _Builder(scope, extras, len(parsed.left)), Rows(scope.columns, frame.index)
    _warn_of_outcome_among_terms(bound[0], bound[len(parsed.left) :])
    factors = [scope.columns[x].rename(x) for each in bound if (x := _factor_in(each, scope))]
    lags = Lags(everyone, extras.get("cluster"), bool(parsed.effects), factors)
    if not (unknown := [each for each in bound if not each.is_known]):
        return builder.build(bound, lags)
    if parsed.effects:
        lags.groups = unit_among([[frame[x].rename(x) for x in each] for each in parsed.effects])
    # Looking for lags takes further evaluations, and makes no difference if every row is used once.
    is_whole = row_selection.select(scope.columns, extras, len(frame)).keep.all()
    is_plain = lags.groups is None and "freq_weights" not in extras
    if is_whole and is_plain and not any(compares(x) or looks_back(x) for x in unknown):
        try:
            return builder.build(bound, lags)
        except ValueError:
            pass  # a lag has no value for the first row; any other error comes again below
    lagged = [lags.taken_from(each) for each in bound]
    if lags.by_row:
        used = [x for each in bound[len(parsed.left) :] for x in each.columns]
        lags.warn_of_disorder(_times(scope, [*used, *sum(parsed.effects, ())]))
    return builder.build(lagged, lags)


def _factor_in(bound: Bound, scope: Scope) -> str | None:
    """The column, if the variable is just one as a factor."""
    if len(bound.columns) != 1:
        return None
    is_one = is_factor(scope.columns[bound.text]) if bound.is_column else _is_declared(bound)
    return bound.columns[0] if is_one else None


def _is_declared(bound: Bound) -> bool:
    return function_name(bound.tree) in ("C()", "factor()", "as.factor()")


def _times(scope: Scope, used: list[str]) -> dict[str, pd.Series]:
    """The columns that might hold the time: those of the model, and any named like it."""
    found = {}
    for name in [*filter(is_named_as_time, scope.frame.names), *used]:
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            found[name] = scope.frame[name]
    return found


@dataclass(frozen=True)
class _Builder:
    scope: Scope
    extras: dict[str, pd.Series]
    on_left: int

    def build(self, bound: list[Bound], lags: Lags) -> ModelFrame:
        known, index = self.scope.columns | lags.columns, self.scope.frame.index
        columns = {name: known[name] for each in bound for name in each.columns}
        selection = row_selection.select(columns, self.extras, len(index))
        lost = self._check_drops(bound, columns, lags) if selection.missing else []
        columns, extras = (
            {name: take(column, selection.keep, name) for name, column in group.items()}
            for group in (columns, self.extras)
        )
        rows = Rows(columns, index if selection.keep.all() else index[selection.keep])
        counts = row_selection.whole_counts(extras)
        left = [
            one_per_row(evaluate_fitted(each, rows, counts)[0], each.text, len(rows))
            for each in bound[: self.on_left]
        ]
        learnt = [learn_recipe(each, rows, counts) for each in bound[self.on_left :]]
        used = [name for each in bound[self.on_left :] for name in each.columns]
        outcome = {x for name in bound[0].columns for x in lags.sources.get(name, [name])}
        return ModelFrame(
            left=left,
            recipes=[recipe for recipe, _ in learnt],
            values=[values for _, values in learnt],
            selection=selection,
            rows=Rows({name: columns[name] for name in used}, rows.index),
            aliases=self.scope.aliases,
            lags=frozenset(lags.columns),
            within=list(dict.fromkeys(lags.within)),
            own_lags=[name for name in used if outcome & {*lags.sources.get(name, ())}],
            lost=lost,
        )

    def _check_drops(
        self, bound: list[Bound], columns: dict[str, pd.Series], lags: Lags
    ) -> list[Note]:
        """Warn at once, since what was lost may be the cause of a later error."""
        rows = Rows(columns, self.scope.frame.index)
        is_eligible = row_selection.eligible(self.extras, len(rows))
        wanted = is_eligible & complete(self.extras.values(), len(rows))
        has_warned = _warn_of_needless_drops(bound, rows, wanted)
        is_eligible &= complete(lags.columns.values(), len(rows))  # a lag has to lose a period
        named = columns | {str(x.name or role): x for role, x in self.extras.items()}
        notes = lost_groups(self._groupings(bound, rows), named, is_eligible)
        for note in [] if has_warned else notes:
            warn(str(note), SuspectValuesWarning)
        return [replace(note, kind=replace(note.kind, category=None)) for note in notes]

    def _groupings(self, bound: list[Bound], rows: Rows) -> Iterator[ModelVariable]:
        """The event, the terms and their columns, fixed effects, strata and a gap's groups."""
        for place, each in enumerate(bound[1:], start=1):
            is_event = place < self.on_left
            for name in each.columns:
                yield ModelVariable(name, rows.columns[name], _is_declared(each), is_event)
            if each.is_row_by_row and not each.is_column:
                with suppress(ValueError):
                    yield ModelVariable(each.text, rows.with_gaps(each), False, is_event)
            for name in _compared_columns(each):  # such as a date of adoption, blank for "never"
                yield ModelVariable(name, rows.columns[name].notna().where(lambda x: x))
        for role, column in self.extras.items():
            if role.startswith(("unit", row_selection.ABSORBED, "strata", "censoring", "group")):
                yield ModelVariable(str(column.name or role), column, True)


def _compared_columns(bound: Bound) -> list[str]:
    """Those that it compares with another column."""
    tests = (bound.part(x).columns for x in ast.walk(bound.tree) if isinstance(x, ast.Compare))
    return [name for names in tests if len(names) > 1 for name in names]


def _warn_of_outcome_among_terms(outcome: Bound, covariates: list[Bound]) -> None:
    """A change may be adjusted for its baseline, and an outcome for its own lag."""
    used = {name for each in covariates if each.is_known for name in each.columns}
    is_repeated = any(each.text == outcome.text for each in covariates)
    if is_repeated or (outcome.columns and used.issuperset(outcome.columns)):
        warn(
            f"The outcome {outcome.text!r} is on both sides of the formula, so it explains itself. "
            "Remove it from the terms.",
            SuspectValuesWarning,
        )


def _warn_of_needless_drops(bound: Sequence[Bound], rows: Rows, wanted: Array) -> bool:
    """As with ``ifelse(smoker, packs, 0)``. ``wanted`` marks the rows that lack nothing else."""
    columns, is_whole, culprits, has_warned = rows.columns, wanted.copy(), list[Bound](), False
    for each in bound:
        filling = [each.part(node) for node in _filling(each, each.tree)]
        inside = {node for part in filling for node in ast.walk(part.tree)}
        for name in {x.id for x in free_names(each.tree) if x not in inside} & set(each.columns):
            is_whole &= columns[name].notna().to_numpy()
        for part in filling:
            try:
                is_whole &= rows.with_gaps(part).notna().to_numpy()
            except ValueError:
                return False
        culprits += filling
    for part in culprits:
        gaps = {name: is_whole & columns[name].isna().to_numpy() for name in part.columns}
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


def _filling(bound: Bound, node: ast.AST) -> Iterator[ast.expr]:
    """The largest calls that can have a value where one of their columns has none."""
    if isinstance(node, ast.Call) and _fills(bound, node):
        yield node
    else:
        for child in ast.iter_child_nodes(node):
            yield from _filling(bound, child)


def _fills(bound: Bound, call: ast.Call) -> bool:
    if isinstance(call.func, ast.Name):
        held = bound.objects.get(call.func.id)
        return held is not None and vocabulary.chooses(held.get())
    return written(call.func).rpartition(".")[2] in _FILLING
