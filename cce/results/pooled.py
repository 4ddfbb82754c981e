"""Fits to several imputed data sets, combined."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cce.core.options import quoted
from cce.inference.single_fit import Fits, SingleFit
from cce.results.checks.collector import warn_of
from cce.results.checks.imputations import other_meanings, other_rows
from cce.results.decomposition import Decomposition
from cce.results.fit.fit import Fit


def pooled(results: Iterable[Any]) -> Fit | Decomposition:
    """See ``pool``."""
    given: tuple[Any, ...] = () if isinstance(results, Fit | Decomposition) else tuple(results)
    are_fits, are_gaps = (all(isinstance(x, kind) for x in given) for kind in (Fit, Decomposition))
    if len(given) >= 2 and (are_fits or are_gaps) and all(len(x._fits) == 1 for x in given):
        fits = tuple(each._fits[0] for each in given)
        _require_one_model(fits)
        warn_of(other_rows(fits) + (other_meanings(fits) if are_fits else []))
        return Fit(fits) if are_fits else Decomposition(tuple(x._gaps[0] for x in given))
    raise ValueError(
        "pool needs a list of two or more results of cce, or of decompose: one for each imputation."
    )


def _require_one_model(fits: Fits) -> None:
    first = _model(fits[0])
    for number, fit in enumerate(fits[1:], start=2):
        for what, found in _model(fit).items():
            if found != first[what]:
                odd = [x for x in (*first[what], *found) if (x in found) != (x in first[what])]
                raise ValueError(
                    f"Fit {number} differs from fit 1 in its {what}: "
                    f"{quoted(odd) or 'their order'}. "
                    "Fit the same model, with the same design and grid, to each imputed data set."
                )


def _model(fit: SingleFit) -> dict[str, list[Any]]:
    design, analysis = fit
    sampling, sources = design.sample.sampling, design.sources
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
        "horizon": [design.sample.horizon] * int(np.isfinite(design.sample.horizon)),
        "fixed effects": design.effects,
        "terms": design.encoder.terms,
        "family": [design.sample.family],
        "offset": [each.bound.text for each in design.encoder.offsets],
        "reference levels": [f"{name} = {x}" for name, x in design.encoder.references()],
        "levels": [
            f"{name} = {x}" for name, own in design.encoder.levels.items() for x in own.names
        ],
        **{role: [source] if source else [] for role, source in columns.items()},
        "replicate weights": [] if sampling.has_sandwich else [getattr(sampling, "method", "")],
        "grid": list(analysis.grid),
        "backend": [analysis.model.backend_name],
        "standard errors": ["some" if analysis.has_errors else "none"],
    }
