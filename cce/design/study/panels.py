"""Panels: rows that belong to units, each with a fixed effect."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.coordinates import full_rank_coordinates, working_coordinates
from cce.core.options import quoted
from cce.core.terms import Term
from cce.design.columns.frames import Frame
from cce.design.columns.labels import as_labels, crossed
from cce.design.matrix.encoder import Encoder
from cce.design.matrix.estimability import Estimability, find_estimability
from cce.design.study.row_selection import ABSORBED
from cce.samples.absorbed import AbsorbedRestrictedSample, AbsorbedSample
from cce.samples.capabilities import Capability
from cce.samples.reweighting import fingerprints, numbered
from cce.samples.sample import CensoredSample, PanelSample, RestrictedSample, Sample
from cce.samples.sampling import Clusters
from cce.samples.within import FixedEffects


@dataclass(frozen=True, eq=False)
class Panel:
    """What a panel's sample does not hold.

    Attributes
    ----------
    labels : each set's, sorted, and named after their column.
    numbers : for each label of the first, the unit's number in the sample.
    order : for each row of the sample, its place among the rows used.
    """

    labels: list[pd.Index]
    numbers: Array | slice
    order: Array | slice
    estimability: Estimability


def with_effects(
    extras: dict[str, pd.Series], frame: Frame, sets: Sequence[tuple[str, ...]], absorbs: bool
) -> dict[str, pd.Series]:
    """The columns of the design, where units are the clusters unless others are given."""
    if "freq_weights" in extras:
        raise ValueError("Fixed effects do not take freq_weights=. Repeat the rows instead.")
    if len(sets) > 1 and not absorbs:
        raise ValueError(
            'Several sets of fixed effects need backend="projection". Or keep one column after the '
            "'|', and put the others among the terms, as in 'y ~ x + C(year) | patient'. "
            "Instruments are not supported."
        )
    columns = [crossed([frame[name] for name in each], "^").rename("^".join(each)) for each in sets]
    own = {f"{ABSORBED}{column.name}": column for column in columns if absorbs}
    return {"cluster": columns[0], **extras, "unit": columns[0], **own}


def as_absorbed(
    sample: Sample, columns: Sequence[pd.Series], encoder: Encoder, noise: Array
) -> tuple[AbsorbedSample, Panel]:
    """For the projection. ``noise`` is the factor of the design's rounding errors."""
    # This is asked now, while a censored sample can still say that it is one.
    sample.require(Capability.PROJECTION)
    _require_intercept(terms := encoder.named)
    labels = [as_labels(column, column.name, sort=True) for column in columns]
    effects = FixedEffects([each.codes.astype(np.intp) for each in labels], sample.weights)
    names, within = tuple(column.name for column in columns), effects.within(sample.X)
    sets = dict(zip(names, effects.codes, strict=True))
    found = find_estimability(sample, within, noise, terms, encoder.levels, sets)
    sample, X = _with_columns(sample, found.kept, terms), within.T[found.kept].T
    varying = Sample(X, sample.y, working_coordinates(X, sample.weights), sample.sampling)
    kind = AbsorbedRestrictedSample if isinstance(sample, RestrictedSample) else AbsorbedSample
    given = {each.name: getattr(sample, each.name) for each in fields(sample)}
    indexes = [_index(each, name) for each, name in zip(labels, names, strict=True)]
    panel = Panel(indexes, slice(None), slice(None), found)
    return kind(**given, absorbed=effects, names=names, within=varying), panel


def as_panel(
    sample: Sample, column: pd.Series, encoder: Encoder, noise: Array
) -> tuple[PanelSample, Panel]:
    """Units and rows go in order of content, so that neither labels nor order change any digit."""
    name, design = column.name, sample.sampling
    if isinstance(sample, CensoredSample):
        raise ValueError(f"A censored outcome cannot have fixed effects. Use cluster={name!r}.")
    _require_intercept(terms := encoder.named)
    assert isinstance(design, Clusters)
    if design.no_draws:
        raise ValueError(design.no_draws)
    labels = as_labels(column, name, sort=True)
    unit = labels.codes.astype(np.int64)
    cluster_of = np.empty(unit.max() + 1, int)
    cluster_of[unit] = design.cluster
    if (split := cluster_of[unit] != design.cluster).any():
        raise ValueError(
            f"The unit {quoted(column[split].unique(), 3)} of {name!r} lies in several clusters or "
            "strata. Each must lie in one: give units their own labels, or use coarser clusters."
        )
    within = FixedEffects([unit], sample.weights).within(sample.X)
    found = find_estimability(sample, within, noise, terms, encoder.levels, {name: unit})
    sample = _with_columns(sample, found.kept, terms)
    X, coordinates = sample.X, sample.coordinates
    kind = numbered([sample.weights, *X.T[::-1], sample.y])
    numbers = np.argsort(np.argsort(fingerprints(kind, np.ones(len(kind)), unit)))
    order = np.argsort(numbers[unit] * len(kind) + kind)
    panel = PanelSample(
        X.take(order, axis=0),
        sample.y[order],
        coordinates,
        design.take(order),
        numbers[unit[order]],
        horizon=sample.horizon,
    )
    return panel, Panel([_index(labels, name)], numbers, order, found)


def _require_intercept(terms: Sequence[Term]) -> None:
    if terms[0].name != "Intercept":
        raise ValueError("With fixed effects the Intercept is the average unit's. Leave out '- 1'.")


def _with_columns(sample: Sample, kept: list[int], terms: Sequence[Term]) -> Sample:
    if len(kept) == len(terms):
        return sample
    X, names = np.ascontiguousarray(sample.X[:, kept]), [terms[j].name for j in kept]
    return replace(sample, X=X, coordinates=full_rank_coordinates(X, sample.weights, names))


def _index(labels: pd.Categorical, name: str) -> pd.Index:
    return pd.Index(list(labels.categories), name=name, tupleize_cols=False)
