"""Panels: rows that belong to units, each with a fixed effect."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cce.core.arrays import ROUNDING, Array
from cce.core.options import quoted
from cce.core.sample import CensoredSample, PanelSample, Sample
from cce.core.sampling import Clusters
from cce.core.within import unit_means
from cce.design.columns.labels import as_labels
from cce.design.study.collinearity import Collinear, full_rank_coordinates


def with_units(extras: dict[str, pd.Series], unit: pd.Series) -> dict[str, pd.Series]:
    """The columns of the design, where units are the clusters unless others are given."""
    if "freq_weights" in extras:
        raise ValueError("Fixed effects do not take freq_weights=. Repeat the rows instead.")
    return {"cluster": unit, **extras, "unit": unit}


def as_panel(sample: Sample, labels: pd.Series, terms: Sequence[str]) -> tuple[PanelSample, Array]:
    """The sample with its rows in the order of their content, and where each came from."""
    name, design = labels.name, sample.design
    if isinstance(sample, CensoredSample):
        raise ValueError(f"A censored outcome cannot have fixed effects. Use cluster={name!r}.")
    if terms[0] != "Intercept":
        raise ValueError("With fixed effects the Intercept is the average unit's. Leave out '- 1'.")
    assert isinstance(design, Clusters)
    unit = as_labels(labels, name, sort=True).codes.astype(np.int64)
    cluster_of = np.empty(unit.max() + 1, int)
    cluster_of[unit] = design.cluster
    if (split := cluster_of[unit] != design.cluster).any():
        raise ValueError(
            f"The unit {quoted(labels[split].unique(), 3)} of {name!r} lies in several clusters or "
            "strata. Each must lie in one: give units their own labels, or use coarser clusters."
        )
    _check_variation(sample, unit, terms, name)
    order = _by_content(sample, unit)
    X, y = sample.X[order], sample.y[order]
    return PanelSample(X, y, sample.coordinates, design.take(order), unit[order]), order


def _by_content(sample: Sample, unit: Array) -> Array:
    order = np.argsort(sample.y)
    if not np.diff(sample.y[order]).all():
        order = np.lexsort([sample.weights, *sample.X.T, sample.y])
    return order[np.argsort(unit[order], kind="stable")]


def _check_variation(sample: Sample, unit: Array, terms: Sequence[str], name: str) -> None:
    within = sample.X - unit_means(sample.X, sample.weights, unit)[unit]
    within[:, 0] = 1
    sizes, whole = (np.einsum("ij,ij->j", each, each) for each in (within, sample.X))
    if (is_constant := sizes <= ROUNDING**2 * whole).any():
        raise ValueError(
            f"{quoted(np.array(terms)[is_constant])} is constant within each {name!r}, so the "
            f"fixed effects absorb it. Remove it, or drop '| {name}' and use cluster={name!r}."
        )
    try:
        full_rank_coordinates(within, sample.weights, terms)
    except Collinear as error:
        raise ValueError(f"Within each {name!r}: {error}") from None
