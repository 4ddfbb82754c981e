"""The design stage from end to end."""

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
from cce.design.specification import Specification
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
from cce.design.study.replicates import column_names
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


@dataclass(frozen=True, eq=False, kw_only=True)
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
    def subtracted_offsets(self) -> list[str]:
        """The offsets that were taken off the outcome, as they are without a log link."""
        return [] if self.sample.has_link else [x.bound.text for x in self.encoder.offsets]

    @property
    def fitted_outcome(self) -> str:
        """Such as "log(cost)": the outcome on the scale of the coefficients."""
        if self.transform:
            return f"{self.transform.name}({self.outcome})"
        offsets = self.subtracted_offsets
        return " - ".join([self.outcome, *(f"({x})" if " " in x else x for x in offsets)])


def build_design(study: Specification, *, fractions: int, absorbs: bool = False) -> Design:
    """Read a study's data into the arrays to fit, for a table of so many fractions.

    With ``absorbs``, any fixed effects are prepared for the projection.
    """
    context, family, transform = study.context, study.family, study.transform
    censoring, replicates = study.censoring, study.replicates
    horizon, frame = checked_horizon(study.horizon, censoring), Frame(study.data)
    parsed = _parse(study, frame)
    _refuse_combinations(study, parsed, horizon)
    extras, sources = read_extras(frame, study.columns())
    strata_roles: dict[str, Any] = {}
    if censoring is not None:
        strata_roles, strata_sources = read_censoring(frame, censoring)
        sources = replace(sources, censoring=strata_sources)
    extras, unit = extras | strata_roles, None
    if parsed.effects:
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
        groups = TwoGroups.of(take(group, keep, "group")).with_reference(study.reference)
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
    notes = list(found.lost)
    if event is not None:
        notes += start_stop_rows(event, sampling) or delayed_entry(outcome, frame, keep)
    return Design(
        formula=study.formula,
        outcome=outcome,
        sample=sample,
        encoder=encoder,
        rows=rows,
        selection=found.selection,
        transform=back,
        sources=sources,
        is_simulated=frame.is_simulated,
        groups=groups,
        panel=panel,
        within=found.within,
        own_lags=found.own_lags,
        names=list(frame.names),
        factors=factors,
        strata=strata,
        effect_columns=parsed.effects,
        notes=notes,
    )


def _parse(study: Specification, frame: Frame) -> ParsedFormula:
    """Parse the formula, whose "." leaves out the columns that the design's arguments name."""
    reserved = [value for value in study.columns().values() if isinstance(value, str)]
    reserved += [name for names in cluster_sets(study.sampling.cluster, frame) for name in names]
    reserved += column_names(study.replicates)
    defined = ["offset"] if callable(study.context.get("offset")) else []
    return parse_formula(study.formula, frame.names, reserved, defined)


def _refuse_combinations(study: Specification, parsed: ParsedFormula, horizon: Horizon) -> None:
    """Raise an error for options that cannot be combined with each other, or with the formula."""
    family, transform, group = study.family, study.transform, study.group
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
    if parsed.effects and group is not None:
        raise ValueError(
            "A decomposition has no fixed effects, and so no '|'. The group goes in group=, "
            f"and any fixed effects among the terms, as in '+ C({parsed.effects[0][0]})'."
        )
    if parsed.effects and study.replicates:
        raise ValueError("Fixed effects do not take replicates=. Use strata= and cluster=.")
    if transform is not None and horizon.is_finite:
        raise ValueError("horizon= gives means in the time's own units. Leave out transform=.")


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
