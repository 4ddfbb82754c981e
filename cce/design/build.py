"""The design stage from end to end: from what the user asked for to the arrays to fit.

``build_design`` chooses the rows, reads the outcome and builds the design matrix X. It then makes
the kind of sample that the study needs: plain, censored, restricted to a horizon, or with fixed
effects. Each step checks its input, so the order of the steps decides which error a user sees.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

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
from cce.design.specification import Family, Specification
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
    Outcome,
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
    warn_of_slips_in,
    with_replicates,
)
from cce.samples.sample import Sample
from cce.samples.sampling import SamplingDesign
from cce.samples.sources import Sources


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """The arrays to fit, and the words that describe them.

    Attributes
    ----------
    formula, outcome : the text of the formula, and of its outcome.
    sample : the arrays to fit, with their sampling design.
    encoder : what turns new covariates into rows of X.
    rows : the covariates of the rows used, as the user gave them.
    selection : which rows of the data are used, and why the others are not.
    transform : any transform of the outcome, with its inverse.
    sources : where the weights, clusters and so on came from, for tables.
    is_simulated : whether the data is marked as simulated.
    groups : the two groups of a decomposition.
    panel : the labels of any fixed effects, and what they leave estimable.
    within : the phrases that give the unit and the step of each lag.
    own_lags : the names of the lags among the terms that are made from the outcome.
    names : the names of all the data's columns.
    factors : the factors and two-valued terms, and any groups. Only a censored outcome has them.
    strata : the strata of ``censoring=``.
    effect_columns : the columns that make each set of fixed effects.
    notes : the notes on the rows, such as a group that missing values removed.
    """

    formula: str
    outcome: str
    sample: Sample
    encoder: Encoder
    rows: FittedRows
    selection: Selection
    transform: Transform | None
    sources: Sources
    is_simulated: bool
    groups: TwoGroups | None
    panel: Panel | None
    within: list[str]
    own_lags: list[str]
    names: list[str]
    factors: list[Grouping]
    strata: Grouping | None
    effect_columns: tuple[tuple[str, ...], ...]
    notes: list[Note]

    @property
    def effects(self) -> list[str]:
        """The names of the sets of fixed effects."""
        return [labels.name for labels in self.panel.labels] if self.panel else []

    @property
    def subtracted_offsets(self) -> list[str]:
        """The offsets that were subtracted from the outcome. Under a log link there are none."""
        return (
            [] if self.sample.has_link else [recipe.bound.text for recipe in self.encoder.offsets]
        )

    @property
    def fitted_outcome(self) -> str:
        """The outcome on the scale of the coefficients, such as "log(cost)"."""
        if self.transform:
            return f"{self.transform.name}({self.outcome})"
        offsets = self.subtracted_offsets
        return " - ".join(
            [self.outcome, *(f"({text})" if " " in text else text for text in offsets)]
        )


class _Inputs(NamedTuple):
    """The columns that a study reads from its data, once the rows to use are chosen."""

    model: ModelFrame
    sampling: SamplingDesign
    sources: Sources
    group: pd.Series | None  # a decomposition's group, for every row of the data
    unit: pd.Series | None  # the first set of fixed effects, for every row of the data
    censoring: list[pd.Series]  # the columns of censoring=, for the rows used
    absorbed: list[pd.Series]  # each set of effects to absorb, for the rows used


def build_design(study: Specification, *, fractions: int, absorbs: bool = False) -> Design:
    """Read a study's data into the arrays to fit.

    ``fractions`` is the number of fractions in the grid, which limits the number of terms. With
    ``absorbs``, any fixed effects are prepared for the projection.
    """
    frame = Frame(study.data)
    return design_for(study, frame, parse(study, frame), fractions, absorbs)


def design_for(
    study: Specification, frame: Frame, parsed: ParsedFormula, fractions: int, absorbs: bool
) -> Design:
    """Do the work of ``build_design``, for a study whose data and formula have been read."""
    horizon = checked_horizon(study.horizon, study.censoring)
    _refuse_combinations(study, parsed, horizon)
    inputs = _read_inputs(study, parsed, frame, absorbs)
    model, keep = inputs.model, inputs.model.selection.keep

    outcome = parsed.left[0].text
    (y, times, event), transform = _transformed_outcome(study, parsed, model, horizon)

    encoder = _make_encoder(parsed, model, fractions)
    layout = encoder.layout
    X = layout.matrix(model.values, len(y))
    y, offset = _apply_family(study.family, y, outcome, layout, model)
    factors = [] if event is None else _censored_factors(layout, model, event, horizon)
    noise = rounding_noise(X, encoder, model.rows)
    try:
        sample = make_sample(
            X, y, None if horizon.is_finite else event, inputs.sampling, layout.names, noise
        )
    except Collinear as error:
        reason = layout.empty_level(model.values) or f"{error}{layout.empty_cell(model.values)}"
        raise ValueError(reason) from None

    groups = _two_groups(inputs, study.reference, sample, layout)
    if groups is not None and event is not None:
        factors.append(Grouping(groups.name, groups.levels, 1 * groups.is_other))
    strata = strata_of(inputs.censoring, sample.size, event) if inputs.censoring else None
    if horizon.is_finite:
        sample = restricted(sample, times, event, horizon.length, strata, factors)
    sample = replace(sample, family=study.family, offset=offset)
    sample, encoder, panel = _apply_fixed_effects(inputs, sample, encoder, noise, absorbs)

    order = slice(None) if panel is None else panel.order
    rows = FittedRows.of(model.rows, order, sample.X, encoder, frame, keep)
    notes = list(model.lost)
    if event is not None:
        notes += start_stop_rows(event, inputs.sampling) or delayed_entry(outcome, frame, keep)
    return Design(
        formula=study.formula,
        outcome=outcome,
        sample=sample,
        encoder=encoder,
        rows=rows,
        selection=model.selection,
        transform=transform,
        sources=replace(inputs.sources, time_unit="days" if horizon.is_duration else ""),
        is_simulated=frame.is_simulated,
        groups=groups,
        panel=panel,
        within=model.within,
        own_lags=model.own_lags,
        names=list(frame.names),
        factors=factors,
        strata=strata,
        effect_columns=parsed.effects,
        notes=notes,
    )


def parse(study: Specification, frame: Frame) -> ParsedFormula:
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
        terms = " + ".join(":".join(f"C({name})" for name in names) for names in parsed.effects)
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


def _read_inputs(
    study: Specification, parsed: ParsedFormula, frame: Frame, absorbs: bool
) -> _Inputs:
    """Read every column that the study uses, choose the rows, and build the sampling design."""
    extras, sources = read_extras(frame, study.columns())
    censoring_roles: dict[str, pd.Series] = {}
    if study.censoring is not None:
        censoring_roles, censoring_sources = read_censoring(frame, study.censoring)
        sources = replace(sources, censoring=censoring_sources)
    extras = extras | censoring_roles
    unit = None
    if parsed.effects:
        extras = with_effects(extras, frame, parsed.effects, absorbs)
        unit = extras["unit"]
        sources = replace(sources, unit=unit.name)
        if absorbs:
            sources = replace(sources, cluster=sources.cluster or unit.name)
    model = model_frame(parsed, frame, study.context, extras)

    # These columns had a say in which rows are complete, but are no part of the sampling design.
    keep = model.selection.keep
    group = extras.pop("group", None)
    censoring = [take(extras.pop(role), keep, "censoring") for role in censoring_roles]
    absorbed_roles = [role for role in extras if role.startswith(ABSORBED)]
    absorbed = [take(extras.pop(role), keep, role) for role in absorbed_roles]
    effects = absorbed or ([] if unit is None else [take(unit, keep, "unit")])
    warn_of_slips_in([*effects, *censoring], extras)
    sampling = (
        with_replicates(study.replicates, frame, extras, model.selection)
        if study.replicates
        else sampling_design(extras, keep)
    )
    return _Inputs(model, sampling, sources, group, unit, censoring, absorbed)


def _transformed_outcome(
    study: Specification, parsed: ParsedFormula, model: ModelFrame, horizon: Horizon
) -> tuple[Outcome, Transform | None]:
    """Return the outcome, with y on the scale that is fitted, and any transform that was used."""
    name = parsed.left[0].text
    events = model.left[1] if len(parsed.left) == 2 else None
    outcome = read_outcome(model.left[0], name, horizon, events, parsed.left[-1].text)
    if study.transform is None:
        return outcome, None
    y, transform = transform_outcome(study.transform, outcome.y, name)
    return outcome._replace(y=y), transform


def _make_encoder(parsed: ParsedFormula, model: ModelFrame, fractions: int) -> Encoder:
    """Lay out the columns of X, check that there are not too many, and return their encoder."""
    covariates = model.recipes[: len(model.recipes) - parsed.offsets]
    layout = Layout([recipe.variable for recipe in covariates], parsed.terms)
    layout.check_size(fractions)
    examples = {name: column.iloc[:1].copy() for name, column in model.rows.columns.items()}
    return Encoder(layout, model.recipes, examples, model.aliases, model.lags)


def _apply_family(
    family: Family, y: Array, outcome: str, layout: Layout, model: ModelFrame
) -> tuple[Array, Array | None]:
    """Return the outcomes and the offset, as this family fits them.

    With no link, any offset is subtracted from y, and None takes its place. Under a log link the
    two stay apart, and both are checked.
    """
    first_offset = len(layout.variables)
    offset = _offset(model, first_offset)
    if family == "gaussian":
        return (y if offset is None else y - offset), None
    check_for_log_link(y, outcome, partial(layout.lacking, model.values))
    if offset is not None:
        check_offset(offset, [recipe.bound.text for recipe in model.recipes[first_offset:]])
    return y, offset


def _offset(model: ModelFrame, first: int) -> Array | None:
    """Return the (n,) sum of the offsets, which are the variables from ``first`` on; or None."""
    for recipe in model.recipes[first:]:
        if not isinstance(recipe.variable, Number):
            raise ValueError(f"The offset {recipe.bound.text!r} must be one numeric column.")
    return np.sum(model.values[first:], axis=0) if model.values[first:] else None


def _censored_factors(
    layout: Layout, model: ModelFrame, event: Array, horizon: Horizon
) -> list[Grouping]:
    """Return the factors and two-valued terms, whose levels' follow-up is checked later.

    With no horizon, a level in which no row had an event is an error.
    """
    factors = [Grouping(*factor) for factor in layout.factors(model.values)]
    if not horizon.is_finite and (absent := layout.lacking(model.values, event)):
        raise ValueError(
            f"No row with {absent} had an event, so its quantiles cannot be estimated. Merge that "
            "level with another, or give horizon= for the mean time lived within it."
        )
    return factors


def _two_groups(
    inputs: _Inputs, reference: object, sample: Sample, layout: Layout
) -> TwoGroups | None:
    """Return the checked groups of a decomposition, or None if the study is not one."""
    group, model = inputs.group, inputs.model
    if group is None:
        return None
    _refuse_group_among_terms(str(group.name), model)
    groups = TwoGroups.of(take(group, model.selection.keep, "group")).with_reference(reference)
    return groups.with_models(sample, layout.names, partial(layout.lacking, model.values))


def _refuse_group_among_terms(name: str, model: ModelFrame) -> None:
    if name in (model.aliases.get(column, column) for column in model.rows.columns):
        raise ValueError(
            f"The group {name!r} is among the terms, but each group gets a model of its own, in "
            "which it is constant. Remove it from the formula."
        )


def _apply_fixed_effects(
    inputs: _Inputs, sample: Sample, encoder: Encoder, noise: Array, absorbs: bool
) -> tuple[Sample, Encoder, Panel | None]:
    """Return the sample with any fixed effects, its encoder, and the panel or None.

    The sample and the encoder both lose the columns of X that the effects confound.
    """
    if inputs.unit is None:
        return sample, encoder, None
    if absorbs:
        sample, panel = as_absorbed(sample, inputs.absorbed, encoder, noise)
    else:
        unit = take(inputs.unit, inputs.model.selection.keep, inputs.unit.name)
        sample, panel = as_panel(sample, unit, encoder, noise)
    estimability = panel.estimability if panel.estimability.words else None
    return sample, replace(encoder, estimability=estimability), panel
