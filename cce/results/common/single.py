"""The observed fractions of one data set's fit, and its curves at given design rows."""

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
    """A column for each group of rows; by Kaplan and Meier if the outcomes are censored."""
    sample, edges, parts = fit.design.sample, fit.analysis.edges, []
    for group in groups:
        rows = slice(None) if group is None else group
        if not sample.is_uncensored[rows].any():
            parts.append(Components(*np.full((2, len(edges) - 1, 1), np.nan)))
            continue
        backend, weights = for_one_sample(sample, rows), sample.weights[rows]
        if isinstance(sample, RestrictedSample) and sample.stratum.any():  # no one curve will do
            backend, weights = (
                EmpiricalBackend(sample.y[rows]),
                sample.curves.weights(sample.is_uncensored)[rows],
            )
        process = backend.fit(sample.X[rows], sample.y[rows], weights)
        found = integrate(process, edges, FittedQuantiles(np.ones((1, 1)), fit.back))
        parts.append(found.components(edges))
    return Components(*np.concatenate(parts, axis=-1))


def profile_curves(
    fit: SingleFit, designs: list[Array], rearrange: bool = False
) -> tuple[Profiles, list[Any]]:
    """The curves of the distinct rows, and for each design the combination that picks its own.

    The designs are the encoder's, and so may end with an offset.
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
    picks, m = sparse.csr_array(entries, (len(place), len(rows))), len(designs[0])
    sides = [picks[k * m : (k + 1) * m] for k in range(len(designs))]
    rows, offsets = fit.design.encoder.split(rows)
    curves = FittedQuantiles(rows, fit.to_means, rearrange, 0.0 if offsets is None else offsets)
    return Profiles(fit.analysis, curves), sides
