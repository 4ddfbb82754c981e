"""The design stage from end to end."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cce.core.arrays import Array
from cce.core.coordinates import Collinear
from cce.core.note import Note
from cce.design.columns.frames import Frame
from cce.design.columns.storage import take
from cce.design.formula.parsing import ParsedFormula, parse_formula
from cce.design.formula.variables import Number
from cce.design.matrix.encoder import Encoder
from cce.design.matrix.fitted_rows import FittedRows
from cce.design.matrix.layout import Layout
from cce.design.matrix.precision import rounding_noise
from cce.design.model_frame import ModelFrame, model_frame
from cce.design.study.groups import TwoGroups
from cce.design.study.horizon import (
    Grouping,
    Horizon,
    checked_horizon,
    read_censoring,
    restricted,
    strata_of,
)
from cce.design.study.outcomes import (
    Transform,
    check_for_log_link,
    check_offset,
    delayed_entry,
    read_outcome,
    start_stop_rows,
    transform_outcome,
)
from cce.design.study.panels import Panel, as_absorbed, as_panel, with_effects
from cce.design.study.replicates import Replicates, column_names
from cce.design.study.row_selection import ABSORBED, Selection
from cce.design.study.sampling_columns import (
    cluster_sets,
    make_sample,
    read_extras,
    sampling_design,
    with_replicates,
)
from cce.samples.sample import Sample
from cce.samples.sources import Sources


@dataclass(frozen=True, eq=False)
class Design:
    """The arrays to fit, and the words that describe them."""

    formula: str
    outcome: str
    sample: Sample
    encoder: Encoder
    rows: FittedRows
    selection: Selection
    transform: Transform | None
    sources: Sources
    is_simulated: bool
    groups: TwoGroups | None  # for a decomposition
    panel: Panel | None
    within: list[str]  # see ``ModelFrame``
    own_lags: list[str]
    names: list[str]  # of all the data's columns
    factors: list[Grouping]  # only for a censored outcome
    strata: Grouping | None  # those of censoring=
    effect_columns: tuple[tuple[str, ...], ...]  # of each set of fixed effects
    notes: list[Note]  # on its rows

    @property
    def effects(self) -> list[str]:
        """The names of its sets of fixed effects."""
        return [each.name for each in self.panel.labels] if self.panel else []

    @property
    def fitted_outcome(self) -> str:
        """Such as "log(cost)": the outcome on the scale of the coefficients."""
        if self.transform:
            return f"{self.transform.name}({self.outcome})"
        offsets = [] if self.sample.has_link else [x.bound.text for x in self.encoder.offsets]
        return " - ".join([self.outcome, *(f"({x})" if " " in x else x for x in offsets)])


def build_design(
    formula: str,
    data: Any,
    context: Mapping[str, Any],
    transform: Any,
    fractions: int,
    replicates: Replicates | None = None,
    horizon: Any = None,
    censoring: Any = None,
    absorbs: bool = False,
    reference: Any = None,
    family: str = "gaussian",
    **by_row: Any,
) -> Design:
    """Read the data. ``by_row`` holds the arguments of the sampling design, and any group.

    With ``absorbs``, any fixed effects are for the projection. ``reference`` is a group.
    """
    horizon, frame = checked_horizon(horizon, censoring), Frame(data)
    reserved = [value for value in by_row.values() if isinstance(value, str)]
    reserved += [name for each in cluster_sets(by_row.get("cluster"), frame) for name in each]
    defined = [name for name in ["offset"] if callable(context.get(name))]
    parsed = parse_formula(formula, frame.names, reserved + column_names(replicates), defined)
    _refuse_combinations(parsed, family, transform, horizon, by_row.get("group"))
    extras, sources = read_extras(frame, by_row)
    strata_roles: dict[str, Any] = {}
    if censoring is not None:
        strata_roles, strata_sources = read_censoring(frame, censoring)
        sources = replace(sources, censoring=strata_sources)
    extras, unit = extras | strata_roles, None
    if parsed.effects:
        if "group" in extras:
            raise ValueError(
                "A decomposition has no fixed effects, and so no '|'. The group goes in group=, "
                f"and any fixed effects among the terms, as in '+ C({parsed.effects[0][0]})'."
            )
        if replicates:
            raise ValueError("Fixed effects do not take replicates=. Use strata= and cluster=.")
        extras = with_effects(extras, frame, parsed.effects, absorbs)
        unit = extras["unit"].name
        sources = replace(sources, unit=unit)
    found = model_frame(parsed, frame, context, extras)
    keep, group = found.selection.keep, extras.pop("group", None)
    by_stratum = [take(extras.pop(role), keep, "censoring") for role in strata_roles]
    sets = [take(extras.pop(x), keep, x) for x in list(extras) if x.startswith(ABSORBED)]
    sampling = (
        with_replicates(replicates, frame, extras, found.selection)
        if replicates
        else sampling_design(extras, keep)
    )

    outcome, back, is_restricted = parsed.left[0].text, None, horizon.is_finite
    events = found.left[1] if len(parsed.left) == 2 else None
    y, times, event = read_outcome(found.left[0], outcome, horizon, events, parsed.left[-1].text)
    sources = replace(sources, time_unit="days" if horizon.is_duration else "")
    if transform is not None and is_restricted:
        raise ValueError("horizon= gives means in the time's own units. Leave out transform=.")
    if transform is not None:
        y, back = transform_outcome(transform, y, outcome)

    count = len(found.recipes) - parsed.offsets
    layout = Layout([recipe.variable for recipe in found.recipes[:count]], parsed.terms)
    layout.check_size(fractions)
    X, offset = layout.matrix(found.values, len(y)), _offset(found, count)
    if family != "gaussian":
        check_for_log_link(y, outcome, partial(layout.lacking, found.values))
        if offset is not None:
            check_offset(offset, [recipe.bound.text for recipe in found.recipes[count:]])
    elif offset is not None:
        y, offset = y - offset, None
    factors = [] if event is None else [Grouping(*each) for each in layout.factors(found.values)]
    if event is not None and not is_restricted and (absent := layout.lacking(found.values, event)):
        raise ValueError(
            f"No row with {absent} had an event, so its quantiles cannot be estimated. Merge that "
            "level with another, or give horizon= for the mean time lived within it."
        )
    examples = {name: column.iloc[:1].copy() for name, column in found.rows.columns.items()}
    encoder = Encoder(layout, found.recipes, examples, found.aliases, found.lags)
    noise = rounding_noise(X, encoder, found.rows)
    try:
        sample = make_sample(X, y, None if is_restricted else event, sampling, layout.names, noise)
    except Collinear as error:
        raise ValueError(f"{error}{layout.empty_cell(found.values)}") from None
    groups = None
    if group is not None:
        _refuse_group_among_terms(str(group.name), found)
        groups = TwoGroups.of(take(group, keep, "group")).with_reference(reference)
        groups = groups.with_models(sample, layout.names, partial(layout.lacking, found.values))
        factors += [Grouping(groups.name, groups.levels, 1 * groups.is_other)] * (event is not None)
    strata = strata_of(by_stratum, sample.size, event) if by_stratum else None
    if is_restricted:
        sample = restricted(sample, times, event, horizon.length, strata, factors)
    panel, sample = None, replace(sample, family=family, offset=offset)
    if unit is not None:
        if absorbs:
            sample, panel = as_absorbed(sample, sets, encoder, noise)
            sources = replace(sources, cluster=sources.cluster or unit)
        else:
            sample, panel = as_panel(sample, take(extras["unit"], keep, unit), encoder, noise)
        encoder = replace(
            encoder, estimability=panel.estimability if panel.estimability.words else None
        )
    order = slice(None) if panel is None else panel.order
    rows = FittedRows.of(found.rows, order, sample.X, encoder, frame, keep)
    described = found.selection, back, sources, frame.is_simulated, groups, panel
    others = found.within, found.own_lags, list(frame.names), factors, strata, parsed.effects
    notes = list(found.lost)
    if event is not None:
        notes += start_stop_rows(event, sampling) or delayed_entry(outcome, frame, keep)
    return Design(formula, outcome, sample, encoder, rows, *described, *others, notes)


def _refuse_combinations(
    parsed: ParsedFormula, family: str, transform: Any, horizon: Horizon, group: Any
) -> None:
    """Those of a family or an offset."""
    if family != "gaussian" and parsed.effects:
        terms = " + ".join(":".join(f"C({x})" for x in each) for each in parsed.effects)
        raise ValueError(
            "family= cannot absorb fixed effects, since no transformation removes them under a log "
            f"link. Put them among the terms, as in '+ {terms}', and use cluster=."
        )
    if family != "gaussian" and transform is not None:
        raise ValueError(
            "family= models the log of the mean, and transform= the mean of the log. For ratios of "
            "means, leave out transform=."
        )
    if parsed.offsets and group is not None:
        raise ValueError("decompose takes no offset(). Make it an ordinary term.")
    if parsed.offsets and transform is not None:
        raise ValueError("offset() does not go with transform=. For rates, use family='poisson'.")
    if parsed.offsets and family == "gaussian" and (len(parsed.left) > 1 or horizon.is_finite):
        raise ValueError("A censored or capped time takes no offset(). Make it an ordinary term.")


def _offset(found: ModelFrame, first: int) -> Array | None:
    """The sum of the variables from this one on."""
    for recipe in found.recipes[first:]:
        if not isinstance(recipe.variable, Number):
            raise ValueError(f"The offset {recipe.bound.text!r} must be one numeric column.")
    return np.sum(found.values[first:], axis=0) if found.values[first:] else None


def _refuse_group_among_terms(name: str, found: ModelFrame) -> None:
    if name in (found.aliases.get(column, column) for column in found.rows.columns):
        raise ValueError(
            f"The group {name!r} is among the terms, but each group gets a model of its own, in "
            "which it is constant. Remove it from the formula."
        )
