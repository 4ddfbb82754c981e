"""Checks for impossible fitted means: below zero, past a horizon, or far beyond the outcomes."""

from collections.abc import Iterable

import numpy as np

from cce.core.arrays import LONG_ROUNDING, Array, blocks
from cce.core.note import Note, NoteKind
from cce.exceptions import MisfitWarning
from cce.inference.single_fit import SingleFit

# A mean is well below zero if it is negative by this share of the mean outcome. A mean may also
# pass a horizon by this share of the horizon.
_WELL_BELOW = 0.1
# A fit gets a warning if this share of its rows have a mean that is well below zero.
_MANY_ROWS = 0.05
# A mean is far beyond the outcomes if it lies outside them by this many times their range.
_FAR = 10

_NEGATIVE_MEAN = NoteKind(
    "A fitted mean is {mean:.3g}, though {outcome} is never negative: the model fails there.",
    MisfitWarning,
    "{cure}",
)
_NEGATIVE_ROWS = NoteKind(
    "For {share:.0%} of the rows a fitted mean is well below zero (down to {mean:.3g}), though "
    "{outcome} is never negative: the model fails there.",
    MisfitWarning,
    "{cure}",
)
_PAST_THE_HORIZON = NoteKind(
    "A fitted mean is {mean:.3g}, past the horizon: the model fails there.",
    MisfitWarning,
    "Try splines and interactions.",
)
_FAR_BEYOND = NoteKind(
    "A fitted mean is {mean:.3g}, though {outcome} lies between {low:.3g} and {high:.3g}: the "
    "model cannot be trusted there.",
    MisfitWarning,
    "Keep to covariate values inside the data, or use a curve, as in log(x) or ns(x, 3).",
)


def among_predictions(
    fit: SingleFit, means: Iterable[Array], is_strict: bool = False
) -> list[Note]:
    """Return a note if any predicted mean is negative, past the horizon, or far beyond the data.

    ``means`` holds arrays on the outcome's own scale. A negative mean counts only if no outcome is
    negative. With ``is_strict``, a mean may pass zero or the horizon by no more than rounding
    error.
    """
    known = np.concatenate([[], *(array[~np.isnan(array)] for array in means)])
    if not known.size or fit.design.encoder.offsets:  # An offset may take the means anywhere.
        return []
    if known.min() < 0 and known.min() < _floor(fit) * (LONG_ROUNDING if is_strict else 1):
        return [_NEGATIVE_MEAN.note(mean=known.min(), outcome=fit.design.outcome, cure=_cure(fit))]
    horizon = fit.design.sample.horizon
    if known.max() > horizon * (1 + (LONG_ROUNDING if is_strict else _WELL_BELOW)):
        return [_PAST_THE_HORIZON.note(mean=known.max())]
    return _far_beyond(fit, known)


def among_the_rows(fit: SingleFit) -> list[Note]:
    """Return a note if many of the fitted rows have a fraction's mean that is well below zero.

    The projection is not checked, since its coefficients keep their meaning all the same.
    """
    sample = fit.design.sample
    coefficients = np.nan_to_num(fit.analysis.means[:-1])
    is_of_the_outcome = fit.design.fitted_outcome == fit.design.outcome and not fit.design.groups
    if not (is_of_the_outcome and fit.analysis.model.traits.assumes_linear_quantiles):
        return []
    if np.isinf(floor := _floor(fit)):
        return []
    share, lowest = 0.0, 0.0
    with fit.analysis.working():
        for block in blocks(0, len(sample.y), len(coefficients)):
            least_means = (coefficients @ sample.X[block].T).min(axis=0)
            share += sample.weights[block] @ (least_means < floor) / sample.size
            lowest = min(lowest, least_means.min())
    if share < _MANY_ROWS:
        return []
    outcome = fit.design.outcome
    return [_NEGATIVE_ROWS.note(share=share, mean=lowest, outcome=outcome, cure=_cure(fit))]


def _far_beyond(fit: SingleFit, means: Array) -> list[Note]:
    """Return a note if a mean lies far outside the range of the outcomes.

    A straight line on the log scale soon leaves the data behind.
    """
    y = fit.design.sample.y
    low, high = np.sort(fit.back(np.array([y.min(), y.max()])))
    beyond = np.maximum(means - high, low - means)
    if high == low or beyond.max() <= _FAR * (high - low):
        return []
    farthest = means[beyond.argmax()]
    return [_FAR_BEYOND.note(mean=farthest, outcome=fit.design.outcome, low=low, high=high)]


def _floor(fit: SingleFit) -> float:
    """Return the value under which a mean is well below zero; -inf if an outcome is negative."""
    sample = fit.design.sample
    y = fit.back(sample.y.copy())
    return -np.inf if y.min() < 0 else -_WELL_BELOW * float(sample.weights @ y) / sample.size


def _cure(fit: SingleFit) -> str:
    """Return the advice for a fit whose means fall below zero."""
    has_zeros = fit.back(fit.design.sample.y.copy()).min() == 0
    cure = f"Try transform={'log1p' if has_zeros else 'log'!r}, or splines and interactions."
    if not fit.analysis.model.traits.assumes_linear_quantiles:
        cure = "Try splines and interactions."
    return f"{fit.design.sample.impossible_mean_advice} {cure}".strip()
