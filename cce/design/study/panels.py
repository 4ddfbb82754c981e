"""Panels: rows that belong to units, each with a fixed effect.

Each variable after the formula's "|" is a *set* of effects, and the levels of the first set are the
*units*. The projection *absorbs* any number of sets, by taking them out of every column. The
default estimator takes one set, and needs the rows sorted by unit. Either way, the columns of X
that the effects confound are left out; see ``matrix/estimability.py``.
"""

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
    """The labels of a panel's fixed effects, and other facts that its sample does not hold.

    Attributes
    ----------
    labels : for each set of effects, its sorted labels, in an index named after its column.
    numbers : for each label of the first set, the unit's number in the sample.
    order : for each row of the sample, its position among the rows used.
    estimability : which columns of X are fitted, and what the effects confound.
    """

    labels: list[pd.Index]
    numbers: Array | slice
    order: Array | slice
    estimability: Estimability


def with_effects(
    extras: dict[str, pd.Series], frame: Frame, sets: Sequence[tuple[str, ...]], absorbs: bool
) -> dict[str, pd.Series]:
    """Return the ``extras`` with the columns of the fixed effects added, each under its role.

    The first set becomes the "unit", and also the "cluster" unless the user gave one. If the
    effects are to be absorbed, every set gets a role that starts with ``ABSORBED``.
    """
    if "freq_weights" in extras:
        raise ValueError("Fixed effects do not take freq_weights=. Repeat the rows instead.")
    if len(sets) > 1 and not absorbs:
        raise ValueError(
            'Several sets of fixed effects need backend="projection". Or keep one column after the '
            "'|', and put the others among the terms, as in 'y ~ x + C(year) | patient'. "
            "Instruments are not supported."
        )
    columns = [
        crossed([frame[name] for name in names], "^").rename("^".join(names)) for names in sets
    ]
    absorbed = {f"{ABSORBED}{column.name}": column for column in columns if absorbs}
    return {"cluster": columns[0], **extras, "unit": columns[0], **absorbed}


def as_absorbed(
    sample: Sample, columns: Sequence[pd.Series], encoder: Encoder, noise: Array
) -> tuple[AbsorbedSample, Panel]:
    """Return the sample with its fixed effects absorbed for the projection, and its ``Panel``.

    ``columns`` holds the rows' labels in each set. ``noise`` is the factor of the design's rounding
    errors.
    """
    # This is asked now, while a censored sample can still say that it is one.
    sample.require(Capability.PROJECTION)
    terms = encoder.named
    _require_intercept(terms)
    labels = [as_labels(column, column.name, sort=True) for column in columns]
    effects = FixedEffects(
        [set_labels.codes.astype(np.intp) for set_labels in labels], sample.weights
    )
    names = tuple(column.name for column in columns)
    within = effects.within(sample.X)
    sets = dict(zip(names, effects.codes, strict=True))
    estimability = find_estimability(sample, within, noise, terms, encoder.levels, sets)
    sample = _with_columns(sample, estimability.kept, terms)
    X = within.T[estimability.kept].T
    within_sample = Sample(X, sample.y, working_coordinates(X, sample.weights), sample.sampling)
    sample_class = (
        AbsorbedRestrictedSample if isinstance(sample, RestrictedSample) else AbsorbedSample
    )
    attributes = {field.name: getattr(sample, field.name) for field in fields(sample)}
    indexes = [_index(set_labels, name) for set_labels, name in zip(labels, names, strict=True)]
    panel = Panel(indexes, slice(None), slice(None), estimability)
    return sample_class(**attributes, absorbed=effects, names=names, within=within_sample), panel


def as_panel(
    sample: Sample, column: pd.Series, encoder: Encoder, noise: Array
) -> tuple[PanelSample, Panel]:
    """Return the sample sorted by unit for the default estimator, and its ``Panel``.

    ``column`` holds each row's unit. Units and rows are ordered by their contents, so that neither
    the labels nor the order of the data changes any digit of a result.
    """
    name, design = column.name, sample.sampling
    if isinstance(sample, CensoredSample):
        raise ValueError(f"A censored outcome cannot have fixed effects. Use cluster={name!r}.")
    terms = encoder.named
    _require_intercept(terms)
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
    estimability = find_estimability(sample, within, noise, terms, encoder.levels, {name: unit})
    sample = _with_columns(sample, estimability.kept, terms)
    X, coordinates = sample.X, sample.coordinates
    # Rows are ranked by their values, and units by a hash of their rows' ranks.
    row_rank = numbered([sample.weights, *X.T[::-1], sample.y])
    numbers = np.argsort(np.argsort(fingerprints(row_rank, np.ones(len(row_rank)), unit)))
    order = np.argsort(numbers[unit] * len(row_rank) + row_rank)
    panel = PanelSample(
        X.take(order, axis=0),
        sample.y[order],
        coordinates,
        design.take(order),
        numbers[unit[order]],
        horizon=sample.horizon,
    )
    return panel, Panel([_index(labels, name)], numbers, order, estimability)


def _require_intercept(terms: Sequence[Term]) -> None:
    """Raise an error if the formula has no Intercept, which fixed effects need."""
    if terms[0].name != "Intercept":
        raise ValueError("With fixed effects the Intercept is the average unit's. Leave out '- 1'.")


def _with_columns(sample: Sample, kept: list[int], terms: Sequence[Term]) -> Sample:
    """Return the sample with only the ``kept`` columns of X."""
    if len(kept) == len(terms):
        return sample
    X, names = np.ascontiguousarray(sample.X[:, kept]), [terms[j].name for j in kept]
    return replace(sample, X=X, coordinates=full_rank_coordinates(X, sample.weights, names))


def _index(labels: pd.Categorical, name: str) -> pd.Index:
    """Return a categorical's levels as a flat pandas index with this name."""
    return pd.Index(list(labels.categories), name=name, tupleize_cols=False)
