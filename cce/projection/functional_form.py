"""Whether the formula's functional form is misspecified for a scenario or a gap.

Their Average is least squares' prediction, which is biased if the true mean curves where the
formula does not. So it is found again with the first stage's hinges and products among the terms,
much as in Ramsey's RESET test. The rule for when that matters is our own.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from cce.core.arrays import LONG_ROUNDING, Array, blocks, sum_over_rows
from cce.core.terms import Term
from cce.inference.diagnostics import rounding_error
from cce.inference.hypotheses.wald import Cells, quiet_test
from cce.inference.intervals.degrees import MOST_DEGREES
from cce.inference.quantities.curves import Target
from cce.projection.basis import INDEX, BasisExpansion, Hinge, expand
from cce.projection.pseudo_outcomes import pseudo_outcome
from cce.projection.second_stage import least_squares
from cce.projection.subsample import Subsample
from cce.runtime.work import in_batches
from cce.samples.sample import Sample

# A move is clear from this many of its own standard errors; or from the second number, if the test
# of all the added columns has a p-value below the third.
_CLEAR, _PLAUSIBLE, _MISFIT = 2.75, 1.0, 0.01
# It matters from this many standard errors of the estimate.
_MATERIAL = 0.5
_MOST_CURES = 2


class Misspecification(NamedTuple):
    """Of the first result whose mean clearly moves."""

    result: int
    mean: float
    flexible_mean: float
    cures: list[str]  # such as "ns(age, 3) in place of age"


def misspecification(
    sample: Sample,
    subsample: Subsample,
    terms: Sequence[Term],
    fitted: Array,
    targets: Sequence[Target],
    results: Array,
    errors: Array,
) -> Misspecification | None:
    """For (m, r) combinations of the targets' means, whose standard errors may be NaN.

    The model is fitted to the rows where ``fitted`` is True.
    """
    subsample = subsample.reweighted(fitted)
    subsample = subsample.with_design(sample.X[subsample.rows])
    basis, q = expand(subsample, terms), sample.X.shape[1]
    if (
        not (basis.added and any(len(term.group) == 1 for term in terms))
        or not sample.coordinates.constant.any()
    ):
        return None
    pseudo = pseudo_outcome(sample)
    plane = least_squares(sample, lambda rows: pseudo.outcome(rows)[None], sample.weights * fitted)

    def columns(X: Array) -> Array:
        return np.vstack([sample.coordinates.columns(X), basis.added_columns(X)])

    def mean_of(target: Target) -> Array:
        shares = target.shares(sample.weights)

        def of_block(block: slice) -> Array:
            own = shares[block] != 0
            return columns(target.X[block][own]) @ shares[block][own]

        return sum_over_rows(of_block, len(shares), 16)

    def of_block(block: slice) -> tuple[slice, Array, Array]:
        V, weights = columns(sample.X[block]) * fitted[block], sample.weights[block] / sample.size
        scores = V * plane.residuals(block)
        return block, scores.T, np.column_stack([(V * weights) @ V.T, scores @ weights])

    def influences() -> Iterator[tuple[slice, Array]]:
        for block, scores, own in in_batches(of_block, blocks(0, len(fitted), 16), each=4):
            sums[:] += own
            yield block, scores

    width = q + len(basis.added)
    sums = np.zeros((width, width + 1))
    covariance, gram = sample.sampling.covariance(influences()), sums[:, :-1]
    rows = results @ np.array([mean_of(target) for target in targets])
    # What the terms leave of the added columns, and how their scores move each result.
    rest = np.hstack([-np.linalg.solve(gram[:q, :q], gram[:q, q:]).T, np.eye(width - q)])
    added, score, noise = rest @ gram @ rest.T, rest @ sums[:, -1], rest @ covariance @ rest.T
    gaps = rows @ rest.T
    loadings, own = np.linalg.solve(added, gaps.T).T, np.linalg.solve(gram[:q, :q], rows[:, :q].T).T
    moves, errors = loadings @ score, np.fmax(errors, _deviations(own, covariance[:q, :q]))
    least = np.maximum(_MATERIAL * errors, 100 * rounding_error(sample))
    z = (
        np.abs(moves)
        * (np.abs(moves) > least)
        / (_deviations(loadings, noise) + LONG_ROUNDING * least)
    )
    count, max_df = len(score), sample.sampling.max_df
    cells = Cells([""] * count, score, noise, np.full(count, np.inf), max_df)
    is_misfit = quiet_test("", np.eye(count), np.zeros(1), cells).p_value < _MISFIT
    if not (is_clear := z > (_PLAUSIBLE if is_misfit else _critical(len(z), max_df))).any():
        return None
    j = int(is_clear.argmax())
    parts = {
        cure: gaps[j, own] @ np.linalg.solve(added[np.ix_(own, own)], score[own]) / moves[j]
        for cure, own in _cures(basis, terms, subsample.X).items()
    }
    ranked = sorted(parts, key=parts.__getitem__, reverse=True)[:_MOST_CURES]
    mean = float(plane.working[0] @ rows[j, :q])
    cures = [cure for cure in ranked if parts[cure] >= min(parts[ranked[0]], 0.5)]
    return Misspecification(j, mean, mean + moves[j], cures)


def _deviations(contrasts: Array, covariance: Array) -> Array:
    return np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", contrasts, covariance, contrasts), 0))


def _critical(results: int, df: float) -> float:
    """``_CLEAR``, allowing for the number of results and for few clusters."""
    return float(-stdtrit(min(df, MOST_DEGREES), ndtr(-_CLEAR) / results))


def _cures(basis: BasisExpansion, terms: Sequence[Term], X: Array) -> dict[str, list[int]]:
    """What to type for the added columns. The linear index stands for its leading variable."""
    names = [_name(term) if len(term.group) == 1 else "" for term in terms]
    weight: dict[str, float] = {}
    for name, slope in zip(names, basis.standardize[INDEX] * X.std(axis=0), strict=True):
        if name:
            weight[name] = weight.get(name, 0.0) + slope**2
    leading = sorted(weight, key=weight.__getitem__, reverse=True)
    numbers = {name for name, x in zip(names, X.T, strict=True) if len(np.unique(x)) > 3}
    splines = {name: names.count(name) for name in numbers}
    # A product with the bare column would repeat part of its spline, so it takes the spline.
    typed: dict[str, dict[str, None]] = {name: {} for name in names}
    for name, term in zip(names, terms, strict=True):
        if name:
            typed[name][_as_typed(term)] = None
    found: dict[str, list[int]] = {}
    for k, each in enumerate(basis.added):
        pair = (each.column, each.column) if isinstance(each, Hinge) else each
        first, second = (name for j in pair for name in (leading[:1] if j == INDEX else [names[j]]))
        if first == second and first in splines:
            spline = f"ns({first}, {3 if splines[first] < 3 else 2 * splines[first]})"
            cure = f"{spline} in place of {' + '.join(typed[first])}"
        else:
            second = next((x for x in (second, *leading) if x != first), first)
            both = sorted({first, second}, key=names.index)
            cure = "adding " + ":".join(next(iter(typed[name]), name) for name in both)
        found.setdefault(cure, []).append(k)
    return found


def _name(term: Term) -> str:
    """Of a term with one variable: its column, as a formula has it, unless that is a factor's."""
    part = term.group[0]
    if not part.column or part.variable.startswith(("C(", "factor(", "as.factor(")):
        return part.variable
    return _ticked(part.column)


def _as_typed(term: Term) -> str:
    part = term.group[0]
    return _ticked(part.column) if part.variable == part.column else part.variable


def _ticked(column: str) -> str:
    return column if column.isidentifier() else f"`{column}`"
