"""Panels: rows that belong to units, each with a fixed effect."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cce.core.arrays import ROUNDING, Array
from cce.core.coordinates import full_rank_coordinates, triangular_factor
from cce.core.options import quoted
from cce.core.terms import Term, formula_terms
from cce.design.columns.labels import as_labels
from cce.samples.reweighting import fingerprints, numbered
from cce.samples.sample import CensoredSample, PanelSample, Sample
from cce.samples.sampling import Clusters
from cce.samples.within import unit_means

# A column is absorbed if the others leave less than this share of what varies within units.
_TOLERANCE, _INVOLVED = 1e-7, 1e-6


@dataclass(frozen=True, eq=False)
class Panel:
    """What a panel's sample does not hold.

    Attributes
    ----------
    labels : the units', sorted, and named after their column.
    numbers : for each label, the unit's number in the sample.
    order : for each row of the sample, its place among the rows used.
    kept : the columns of the formula's design that the sample has.
    absorbed : the names of the others.
    """

    labels: pd.Index
    numbers: Array
    order: Array
    kept: list[int]
    absorbed: list[str]


def with_units(extras: dict[str, pd.Series], unit: pd.Series) -> dict[str, pd.Series]:
    """The columns of the design, where units are the clusters unless others are given."""
    if "freq_weights" in extras:
        raise ValueError("Fixed effects do not take freq_weights=. Repeat the rows instead.")
    return {"cluster": unit, **extras, "unit": unit}


def as_panel(sample: Sample, column: pd.Series, terms: Sequence[Term]) -> tuple[PanelSample, Panel]:
    """Units and rows go in order of content, so that neither labels nor order change any digit."""
    name, design = column.name, sample.sampling
    if isinstance(sample, CensoredSample):
        raise ValueError(f"A censored outcome cannot have fixed effects. Use cluster={name!r}.")
    if terms[0].name != "Intercept":
        raise ValueError("With fixed effects the Intercept is the average unit's. Leave out '- 1'.")
    assert isinstance(design, Clusters)
    labels = as_labels(column, name, sort=True)
    unit = labels.codes.astype(np.int64)
    cluster_of = np.empty(unit.max() + 1, int)
    cluster_of[unit] = design.cluster
    if (split := cluster_of[unit] != design.cluster).any():
        raise ValueError(
            f"The unit {quoted(column[split].unique(), 3)} of {name!r} lies in several clusters or "
            "strata. Each must lie in one: give units their own labels, or use coarser clusters."
        )
    kept = _not_absorbed(_within_factor(sample, unit), terms, name)
    X, coordinates = sample.X, sample.coordinates
    if len(kept) < len(terms):
        X = np.ascontiguousarray(X[:, kept])
        coordinates = full_rank_coordinates(X, sample.weights, [terms[j].name for j in kept])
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
    absorbed = [term.name for j, term in enumerate(terms) if j not in kept]
    index = pd.Index(list(labels.categories), name=name, tupleize_cols=False)
    return panel, Panel(index, numbers, order, kept, absorbed)


def _within_factor(sample: Sample, unit: Array) -> Array:
    """A (q, q) stand-in for what varies within units. Its columns have length 1, or are zero."""
    within = unit_means(sample.X, sample.weights, unit).take(unit, axis=0)
    np.subtract(sample.X, within, out=within)
    sizes, whole = (np.einsum("ij,ij->j", each, each) for each in (within, sample.X))
    varies, factor = sizes > ROUNDING**2 * whole, np.zeros((len(sizes), len(sizes)))
    if count := varies.sum():
        own = triangular_factor(within.compress(varies, axis=1), np.zeros(count), sample.weights)
        factor[:count, varies] = own / np.hypot.reduce(own, axis=0)
    return factor


def _not_absorbed(factor: Array, terms: Sequence[Term], name: str) -> list[int]:
    """A term that the user can simply remove is an error. Part of one is left out.

    A term's columns are tried from the last, so that its first level serves as the reference.
    """
    by_term = formula_terms(terms)
    crossed = {part.variable for term in by_term if len(term.group) > 1 for part in term.group}
    alone = {t: columns for t, columns in by_term.items() if t.group[0].variable not in crossed}
    if constant := [t.name for t, columns in alone.items() if not factor[:, columns].any()]:
        raise ValueError(
            f"{quoted(constant)} is constant within each {name!r}, so the fixed effects absorb it. "
            f"Remove it, or drop '| {name}' and use cluster={name!r}."
        )
    single = {columns[0] for columns in alone.values() if len(columns) == 1}
    kept, basis = list[int](), np.empty((len(factor), 0))
    for j in (j for columns in by_term.values() for j in reversed(columns)):
        rest = factor[:, j] - basis @ (basis.T @ factor[:, j])
        rest -= basis @ (basis.T @ rest)
        if (left := np.linalg.norm(rest)) > _TOLERANCE:
            kept, basis = [*kept, j], np.column_stack([basis, rest / left])
            continue
        shares = np.abs(np.linalg.lstsq(factor[:, kept], factor[:, j], rcond=None)[0])
        involved = [*(k for k, share in zip(kept, shares, strict=True) if share > _INVOLVED), j]
        if culprits := [k for k in involved if k in single]:
            others = quoted(terms[k].name for k in involved if k != culprits[-1])
            raise ValueError(
                f"Within each {name!r}, {terms[culprits[-1]].name!r} is a linear combination of "
                f"{others}. Remove it from the formula."
            )
    return [0, *sorted(kept)]
