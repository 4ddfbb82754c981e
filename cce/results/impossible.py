"""Fitted means well below zero, for an outcome that never is: a cost, a stay, a survival time."""

from collections.abc import Iterable

import numpy as np

from cce.core.arrays import Array, blocks
from cce.core.note import Note
from cce.exceptions import MisfitWarning
from cce.results.member import Member

# Well below zero is by this share of the mean outcome. A fit is told if that holds of so many rows.
_WELL_BELOW, _MANY_ROWS = 0.1, 0.05


def among_predictions(member: Member, means: Iterable[Array]) -> list[Note]:
    """For arrays of means on the outcome's own scale."""
    lowest = min(np.nan_to_num(each).min(initial=0) for each in means)
    if lowest >= 0 or lowest >= _floor(member):
        return []
    return [_note(member, f"A fitted mean is {lowest:.3g}")]


def among_the_rows(member: Member) -> list[Note]:
    """For the fit's own rows. The projection's coefficients keep their meaning all the same."""
    sample, means = member.design.sample, np.nan_to_num(member.analysis.means[:-1])
    if member.design.transform or not member.analysis.model.has_linear_quantiles:
        return []
    if np.isinf(floor := _floor(member)):
        return []
    share, lowest = 0.0, 0.0
    for block in blocks(0, len(sample.y), len(means)):
        fitted = (means @ sample.X[block].T).min(axis=0)
        share += sample.weights[block] @ (fitted < floor) / sample.size
        lowest = min(lowest, fitted.min())
    if share < _MANY_ROWS:
        return []
    finding = f"For {share:.0%} of the rows a fitted mean is well below zero (down to {lowest:.3g})"
    return [_note(member, finding)]


def _floor(member: Member) -> float:
    sample = member.design.sample
    y = member.back(sample.y.copy())
    return -np.inf if y.min() < 0 else -_WELL_BELOW * float(sample.weights @ y) / sample.size


def _note(member: Member, finding: str) -> Note:
    has_zeros = member.back(member.design.sample.y.copy()).min() == 0
    cure = f"Try transform={'log1p' if has_zeros else 'log'!r}, or splines and interactions."
    if not member.analysis.model.has_linear_quantiles:
        cure = "Try splines and interactions."
    cure = f"{member.design.sample.other_cure} {cure}".strip()
    text = f"{finding}, though {member.design.outcome} is never negative: the model fails there."
    return Note(text, MisfitWarning, cure)
