"""Checks of a regression: its fitted means, its linear quantiles, and its imputations."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cce.core.arrays import LONG_ROUNDING, Array, blocks
from cce.core.note import Note
from cce.core.options import short
from cce.core.terms import listed
from cce.exceptions import MisfitWarning, SuspectValuesWarning
from cce.inference.infer import estimate
from cce.inference.single_fit import Fits, SingleFit
from cce.quantiles.grid import Grid, fraction_labels
from cce.quantiles.integrals import Components

# Well below zero is by this share of the mean outcome. A fit is told if that holds of so many rows.
_WELL_BELOW, _MANY_ROWS = 0.1, 0.05
# Far beyond the outcomes is by this many times their range.
_FAR = 10
_MOST_FIGURES = 3
# A curve has one sign, for all that shares show, if its mean is this much of its mean size.
_ONE_SIGN = 0.99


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
        or not fit.analysis.model.has_linear_quantiles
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
    if not fit.analysis.model.has_linear_quantiles:
        cure = "Try splines and interactions."
    cure = f"{fit.design.sample.other_cure} {cure}".strip()
    text = f"{finding}, though {fit.design.outcome} is never negative: the model fails there."
    return Note(text, MisfitWarning, cure)


def nonlinear_notes(fits: Fits) -> list[Note]:
    """A term is named if it departs in at least half of the imputations."""
    from cce.cross_checks.departure import Departure, MeanRegression, departures  # it loads numba

    design, analysis = fits[0]
    if not analysis.model.is_default or design.transform or design.groups:
        return []
    if len(analysis.terms) == 1 or "projection" in design.sample.cannot:
        return []
    by_term: dict[int, list[Departure]] = {}
    with analysis.working():
        for each in (each for fit in fits for each in departures(fit.analysis)):
            by_term.setdefault(each.term, []).append(each)
    by_term = {j: found for j, found in by_term.items() if 2 * len(found) >= len(fits)}
    if not by_term:
        return []
    with analysis.working():
        plane = estimate([MeanRegression(fit.analysis) for fit in fits])[0]
    averages = np.mean([fit.analysis.means[-1] for fit in fits], axis=0)
    figures = []
    for j in list(by_term)[:_MOST_FIGURES]:
        figures.append(f"{short(plane[j])} for {analysis.terms[j]!r}")
        if (analysis.grid[0], analysis.grid[-1]) == (0, 1):
            figures[-1] += f" (Average: {short(averages[j])})"
    names = tuple(analysis.terms[j] for j in by_term)
    finding = (
        "The quantiles are not linear in the terms, so the fractions misstate the effects of "
        f"{listed(names)}."
    )
    text = f"{finding} On the mean, least squares gives {', '.join(figures)}."
    is_gross = any(each.is_gross for found in by_term.values() for each in found)
    cure = "Use backend='projection', whose fractions add up to least squares."
    return [Note(text, MisfitWarning if is_gross else None, cure, brief=finding, terms=names)]


def weak_shares(names: Sequence[str]) -> list[Note]:
    """For the columns of shares whose whole is not significant."""
    if not names:
        return []
    reason = "the total is too uncertain to divide by, so its shares are unstable."
    text, brief = (
        f"Marked weak, with no interval: {listed(names)}. There {reason}",
        f"Weak: {reason}",
    )
    return [Note(text, brief=brief, terms=tuple(names))]


def shares_of_what(grid: Grid, parts: Iterable[Components] = (), cure: str = "") -> list[Note]:
    """Where they are not shares of the whole mean. ``parts`` are those of absolute shares."""
    notes = []
    if (grid[0], grid[-1]) != (0, 1):
        (span,) = fraction_labels((grid[0], grid[-1]))
        notes.append(f"Shares are of the total over {span}, and not of the whole mean.")
    if any((abs(x.net.sum(axis=0)) < _ONE_SIGN * x.absolute.sum(axis=0)).any() for x in parts):
        text = "The outcome has both signs, so contributions are shares of its absolute values."
        return [*map(Note.defining, notes), Note(text, advice=cure)]
    return list(map(Note.defining, notes))


def other_rows(fits: Fits) -> list[Note]:
    """A stacked file holds the incomplete original too, whose rows are fewer."""
    sizes = [fit.design.sample.size for fit in fits]
    usual = max(sizes, key=lambda size: (Counter(sizes)[size], size))
    if not (odd := [f"fit {k} has {n:,}" for k, n in enumerate(sizes, start=1) if n != usual]):
        return []
    text = f"The imputations do not all have {usual:,} rows: {', '.join(odd[:5])}."
    advice = "If one is the incomplete original, leave it out: it inflates the standard errors."
    return [Note(text, SuspectValuesWarning, advice)]


def other_meanings(fits: Fits) -> list[Note]:
    """A spline or a scale that is learnt from each data set gives each its own coefficients."""
    notes = []
    for recipes in zip(*(fit.design.encoder.recipes for fit in fits), strict=True):
        learnt = [_numbers(recipe.memory) for recipe in recipes]
        if any(len(x) != len(learnt[0]) or not np.allclose(x, learnt[0], 1e-9, 0) for x in learnt):
            text = (
                f"{recipes[0].bound.text!r} was learnt afresh from each imputation, so its pooled "
                "coefficients and their tests mix different meanings. Predictions do not."
            )
            named, variable = fits[0].design.encoder.named, recipes[0].bound.text
            own = tuple(x.name for x in named if any(p.variable == variable for p in x.parts))
            notes.append(Note(text, SuspectValuesWarning, _fixed(recipes), terms=own))
    return notes


def _numbers(learnt: Any) -> list[float]:
    """All that it holds, but for labels."""
    if isinstance(learnt, dict):
        kept = (
            x for key, x in learnt.items() if "levels" not in str(key) and "labels" not in str(key)
        )
        return [number for each in kept for number in _numbers(each)]
    try:
        return np.nan_to_num(np.asarray(learnt, float)).ravel().tolist()
    except (TypeError, ValueError):
        return []


def _fixed(recipes: Sequence[Any]) -> str:
    """How to write it so that it learns nothing."""
    each = []
    for state in (state for recipe in recipes for state in recipe.memory.values()):
        if (
            isinstance(state, dict)
            and (knots := state.get("spline", state).get("knots")) is not None
        ):
            each.append(np.unique(knots))
    if not each:
        return "Write it with fixed numbers, such as I((x - 50) / 10) or poly(x, 2, raw=TRUE)."
    low, high = min(x[0] for x in each), max(x[-1] for x in each)
    scale = 10 ** np.floor(np.log10(high - low) - 2)  # the ends are rounded outwards
    inner = ", ".join(f"{knot:.6g}" for knot in each[0][1:-1])
    ends = f"{np.floor(low / scale) * scale:.10g}, {np.ceil(high / scale) * scale:.10g}"
    return f"In place of df, give it knots=c({inner}), Boundary.knots=c({ends})."
