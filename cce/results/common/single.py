"""The observed fractions of one data set, and its fitted curves at given design rows.

A *curve* is a quantile function. A *profile* is one set of covariate values, or its design row.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cce.backends.empirical import EmpiricalBackend, for_one_sample
from cce.core.arrays import Array, distinct_rows
from cce.inference.quantities.curves import Profiles
from cce.inference.single_fit import SingleFit
from cce.quantiles.integrals import Components, FittedQuantiles, integrate
from cce.samples.capabilities import Capability
from cce.samples.sample import RestrictedSample


def observed(fit: SingleFit, groups: Sequence[Array | None]) -> Components:
    """Return the components of the observed outcomes, (K, groups) for K fractions.

    A group is a selection of rows, or None for all of them. Censored outcomes get the Kaplan-Meier
    estimate, and a group in which every outcome is censored gets NaN.
    """
    sample, edges = fit.design.sample, fit.analysis.edges
    parts = []
    for group in groups:
        rows = slice(None) if group is None else group
        if not sample.is_uncensored[rows].any():
            parts.append(Components(*np.full((2, len(edges) - 1, 1), np.nan)))
            continue
        backend = for_one_sample(sample, rows)
        weights = sample.weights[rows]
        if isinstance(sample, RestrictedSample) and sample.stratum.any():
            # Censoring differs by stratum, so no single Kaplan-Meier curve will do. The rows are
            # weighted by their own strata's curves instead.
            backend = EmpiricalBackend(sample.y[rows])
            weights = sample.curves.weights(sample.is_uncensored)[rows]
        process = backend.fit(sample.X[rows], sample.y[rows], weights)
        integrals = integrate(process, edges, FittedQuantiles(np.ones((1, 1)), fit.back))
        parts.append(integrals.components(edges))
    return Components(*np.concatenate(parts, axis=-1))


def profile_curves(
    fit: SingleFit, designs: list[Array], rearrange: bool = False
) -> tuple[Profiles, list[Any]]:
    """Return the fitted curves of the designs' distinct rows, and a selector for each design.

    Each design has m rows. They come from the encoder, and so may end with an offset. A design's
    selector is a sparse (m, distinct rows) matrix that picks out the curve of each of its rows.
    """
    if rearrange:
        fit.design.sample.require(Capability.REARRANGE)
    stacked = np.vstack(designs)
    is_missing = np.isnan(stacked).any(axis=1)
    # An incomplete row takes NaN times the curve of a complete one.
    complete = np.nan_to_num(stacked[is_missing.argmin()])
    if is_missing.all():
        complete[: len(fit.analysis.terms)] = fit.design.sample.X[0]
    rows, place = distinct_rows(np.where(is_missing[:, None], complete, stacked))
    entries = np.where(is_missing, np.nan, 1.0), place, np.arange(len(place) + 1)
    stacked_selector = sparse.csr_array(entries, (len(place), len(rows)))
    m = len(designs[0])
    selectors = [stacked_selector[k * m : (k + 1) * m] for k in range(len(designs))]
    rows, offsets = fit.design.encoder.split(rows)
    curves = FittedQuantiles(rows, fit.to_means, rearrange, 0.0 if offsets is None else offsets)
    return Profiles(fit.analysis, curves), selectors
