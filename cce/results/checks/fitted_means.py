"""Checks for fitted means that cannot be: below zero, past a horizon, or far beyond the data."""

from collections.abc import Iterable

import numpy as np

from cce.core.arrays import LONG_ROUNDING, Array, blocks
from cce.core.note import Note
from cce.exceptions import MisfitWarning
from cce.inference.single_fit import SingleFit

# Well below zero is by this share of the mean outcome. A fit is told if that holds of so many rows.
_WELL_BELOW, _MANY_ROWS = 0.1, 0.05
# Far beyond the outcomes is by this many times their range.
_FAR = 10


def among_predictions(
    fit: SingleFit, means: Iterable[Array], is_strict: bool = False
) -> list[Note]:
    """For arrays of means on the outcome's own scale. If strict, none may be below zero at all."""
    known = np.concatenate([[], *(each[~np.isnan(each)] for each in means)])
    if not known.size or fit.design.encoder.offsets:  # an offset may take them anywhere
        return []
    if known.min() < 0 and known.min() < _floor(fit) * (LONG_ROUNDING if is_strict else 1):
        return [_note(fit, f"A fitted mean is {known.min():.3g}")]
    horizon = fit.design.sample.horizon
    if known.max() > horizon * (1 + (LONG_ROUNDING if is_strict else _WELL_BELOW)):
        text = f"A fitted mean is {known.max():.3g}, past the horizon: the model fails there."
        return [Note(text, MisfitWarning, "Try splines and interactions.")]
    return _far_beyond(fit, known)


def among_the_rows(fit: SingleFit) -> list[Note]:
    """For the fit's own rows. The projection's coefficients keep their meaning all the same."""
    sample, means = fit.design.sample, np.nan_to_num(fit.analysis.means[:-1])
    if (
        fit.design.fitted_outcome != fit.design.outcome
        or not fit.analysis.model.traits.assumes_linear_quantiles
    ):
        return []
    if np.isinf(floor := _floor(fit)):
        return []
    share, lowest = 0.0, 0.0
    with fit.analysis.working():
        for block in blocks(0, len(sample.y), len(means)):
            fitted = (means @ sample.X[block].T).min(axis=0)
            share += sample.weights[block] @ (fitted < floor) / sample.size
            lowest = min(lowest, fitted.min())
    if share < _MANY_ROWS:
        return []
    finding = f"For {share:.0%} of the rows a fitted mean is well below zero (down to {lowest:.3g})"
    return [_note(fit, finding)]


def _far_beyond(fit: SingleFit, means: Array) -> list[Note]:
    """A straight line on the log scale soon leaves the data behind."""
    y = fit.design.sample.y
    low, high = np.sort(fit.back(np.array([y.min(), y.max()])))
    beyond = np.maximum(means - high, low - means)
    if high == low or beyond.max() <= _FAR * (high - low):
        return []
    text = (
        f"A fitted mean is {means[beyond.argmax()]:.3g}, though {fit.design.outcome} lies "
        f"between {low:.3g} and {high:.3g}: the model cannot be trusted there."
    )
    cure = "Keep to covariate values inside the data, or use a curve, as in log(x) or ns(x, 3)."
    return [Note(text, MisfitWarning, cure)]


def _floor(fit: SingleFit) -> float:
    sample = fit.design.sample
    y = fit.back(sample.y.copy())
    return -np.inf if y.min() < 0 else -_WELL_BELOW * float(sample.weights @ y) / sample.size


def _note(fit: SingleFit, finding: str) -> Note:
    has_zeros = fit.back(fit.design.sample.y.copy()).min() == 0
    cure = f"Try transform={'log1p' if has_zeros else 'log'!r}, or splines and interactions."
    if not fit.analysis.model.traits.assumes_linear_quantiles:
        cure = "Try splines and interactions."
    cure = f"{fit.design.sample.other_cure} {cure}".strip()
    text = f"{finding}, though {fit.design.outcome} is never negative: the model fails there."
    return Note(text, MisfitWarning, cure)
