"""The fractions of the outcomes themselves, to set beside those that a model implies."""

from collections.abc import Sequence

import numpy as np

from cce.backends.one_sample import for_one_sample
from cce.core.arrays import Array
from cce.quantiles.integrals import Components, FittedQuantiles, integrate
from cce.results.member import SingleFit


def observed(fit: SingleFit, groups: Sequence[Array | None]) -> Components:
    """A column for each group of rows; by Kaplan and Meier if the outcomes are censored."""
    sample, edges, parts = fit.design.sample, fit.analysis.edges, []
    for group in groups:
        rows = slice(None) if group is None else group
        if not sample.is_seen[rows].any():
            parts.append(Components(*np.full((2, len(edges) - 1, 1), np.nan)))
            continue
        backend = for_one_sample(sample, rows)
        process = backend.fit(sample.X[rows], sample.y[rows], sample.weights[rows])
        found = integrate(process, edges, FittedQuantiles(np.ones((1, 1)), fit.back))
        parts.append(found.components(edges))
    return Components(*np.concatenate(parts, axis=-1))
