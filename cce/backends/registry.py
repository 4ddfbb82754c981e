"""From the argument ``backend`` to an estimator."""

from collections.abc import Sequence
from typing import Any

from cce.backends.censored import PengHuangBackend
from cce.backends.convex.backend import CvxpyBackend
from cce.backends.convex.koenker import KoenkerBackend
from cce.backends.exact import ExactBackend, TrapezoidBackend
from cce.backends.panel import TwoStepBackend
from cce.backends.protocol import Backend, UsesTerms
from cce.core.options import choice, quoted
from cce.samples.sample import CensoredSample, PanelSample, Sample

_NAMED: dict[str, Any] = {
    "exact": ExactBackend,
    "projection": lambda: None,
    "cvxpy": CvxpyBackend,
    "trapezoid": TrapezoidBackend,
}


def as_backend(backend: str | Backend) -> Backend | None:
    """The backend that a name stands for, or the user's own. None for the projection.

    That does not implement ``Backend``, because it has no quantile process to integrate.
    """
    if isinstance(backend, str):
        return _NAMED[choice("backend", backend, _NAMED)]()
    if isinstance(backend, type) or not callable(getattr(backend, "fit", None)):
        raise TypeError(
            f"backend must be one of {quoted(_NAMED)}, or an instance with a method "
            f"fit(X, y, weights); got {backend!r}."
        )
    return backend


def for_sample(backend: Backend, sample: Sample, terms: Sequence[str]) -> Backend:
    """The backend, told about units, censoring and the names of the terms as it needs."""
    if isinstance(sample, PanelSample):
        if isinstance(backend, KoenkerBackend):
            return backend.for_units(sample.unit)
        if not isinstance(backend, ExactBackend):
            raise ValueError(
                "Fixed effects, y ~ x | unit, need backend='exact' or KoenkerBackend()."
            )
        return TwoStepBackend(sample.unit)
    if isinstance(sample, CensoredSample):
        if not isinstance(backend, ExactBackend):
            raise ValueError("A censored outcome, Surv(time, event), needs backend='exact'.")
        return PengHuangBackend(sample.event)
    return backend.for_terms(terms) if isinstance(backend, UsesTerms) else backend
