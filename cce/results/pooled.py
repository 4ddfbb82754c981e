"""Pool the fits, or the gaps, of one model on several imputed data sets.

A pooled result only holds its imputations' fits. Rubin's rules are applied later, by ``infer``.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cce.core.options import quoted
from cce.description.quantities import DescriptionModel
from cce.inference.single_fit import Fits, SingleFit
from cce.results.checks.collector import warn_of
from cce.results.checks.imputations import other_meanings, other_rows
from cce.results.decomposition import Decomposition
from cce.results.description import Description
from cce.results.fit.fit import Fit

_Poolable = Fit | Decomposition | Description


def pooled(results: Iterable[Any]) -> _Poolable:
    """Check the argument of ``pool``, and return one result that holds all the imputations."""
    given: tuple[Any, ...] = () if isinstance(results, _Poolable) else tuple(results)
    is_one_kind = len(set(map(type, given))) == 1 and isinstance(given[0], _Poolable)
    if len(given) < 2 or not is_one_kind or any(len(result._fits) > 1 for result in given):
        raise ValueError(
            "pool needs a list of two or more results of cce, of describe or of decompose: one for "
            "each imputation."
        )
    fits = tuple(result._fits[0] for result in given)
    _require_one_model(fits)
    warn_of(other_rows(fits) + (other_meanings(fits) if isinstance(given[0], Fit) else []))
    if isinstance(given[0], Decomposition):
        return Decomposition(tuple(result._gaps[0] for result in given))
    return type(given[0])(fits)


def _require_one_model(fits: Fits) -> None:
    """Raise an error if any fit differs from the first in its model, design or grid."""
    first = _aspects(fits[0])
    for number, fit in enumerate(fits[1:], start=2):
        for aspect, entries in _aspects(fit).items():
            if entries != first[aspect]:
                unshared = [
                    entry
                    for entry in (*first[aspect], *entries)
                    if (entry in entries) != (entry in first[aspect])
                ]
                raise ValueError(
                    f"Fit {number} differs from fit 1 in its {aspect}: "
                    f"{quoted(unshared) or 'their order'}. "
                    "Fit the same model, with the same design and grid, to each imputed data set."
                )


def _aspects(fit: SingleFit) -> dict[str, list[Any]]:
    """Return the aspects of a fit that all imputations must share, by their names in an error."""
    design, analysis = fit
    sampling, sources = design.sample.sampling, design.sources
    lines = analysis.model.lines if isinstance(analysis.model, DescriptionModel) else []
    columns = {
        "weights": sources.weights,
        "frequency weights": sources.freq_weights,
        "clusters": sources.cluster,
        "strata": sources.strata,
        "subset": sources.subset,
        "censoring": " and ".join(sources.censoring),
    }
    return {
        "groups": analysis.terms[1:2] if design.groups else [],
        "outcome": [design.fitted_outcome, *(["censored"] if design.sample.is_censored else [])],
        "horizon": [design.sample.horizon] if np.isfinite(design.sample.horizon) else [],
        "fixed effects": design.effects,
        "terms": design.encoder.terms,
        "variables": [line.term.name for line in lines],
        "family": [design.sample.family],
        "offset": [offset.bound.text for offset in design.encoder.offsets],
        "reference levels": [f"{name} = {level}" for name, level in design.encoder.references()],
        "levels": [
            f"{name} = {level}"
            for name, factor in design.encoder.levels.items()
            for level in factor.names
        ],
        **{role: [source] if source else [] for role, source in columns.items()},
        "replicate weights": [] if sampling.has_sandwich else [getattr(sampling, "method", "")],
        "grid": list(analysis.grid),
        "backend": [analysis.model.backend_name],
        "standard errors": ["some" if analysis.has_errors else "none"],
    }
