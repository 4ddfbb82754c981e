"""Distribution regression (Foresi and Peracchi 1995): a logit of y <= c at each of J *cuts* c.

It serves the flexible adjustment, and the first stage of an outcome with a point mass.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from cce.core.arrays import ROUNDING, Array, Rows, sum_over_rows
from cce.projection.first_stage.point_masses import LEAST_MASS
from cce.projection.second_stage.newton import LOGISTIC, decrement_under, newton, penalized

# With over twice so many distinct rows, each logit's information is estimated from a sample of
# about this size. The logits then start from a fit to this many times fewer rows.
_ROWS, _GROWTH = 8_000, 6
# They end at this Newton decrement: the squared length of the next step, in standard errors.
_DECREMENT = 4.0
# A cut within this of the median is a middle one.
_MIDDLE = 0.3


class BinomialRows(NamedTuple):
    """The distinct rows of a design, which are made as they are needed."""

    columns: Callable[[Rows], Array]  # (w, rows), of which the first is constant
    below: Callable[[Rows], Array]  # (J, rows) each one's share at or below each cut
    weights: Array
    leverage: Array  # over its mean


class Logits(NamedTuple):
    """J of them, fitted."""

    slopes: Array  # (J, w)
    inverses: Array  # (J, w, w) of the penalized information
    penalties: Array  # (J, w) the gradient of the penalty
    traces: Array  # (J,) about the mean of the whitened information's diagonal
    has_converged: bool
    # Whether a middle one has no row on the wrong side, so that only the penalty keeps it finite.
    separates: bool


def cuts_among(mass: Array, count: int) -> Array:
    """For distinct values with these shares: the place of the value just below each cut.

    So many are spread over the ranks, closest in the tails. More lie on both sides of each common
    value.
    """
    capped = np.minimum(mass, LEAST_MASS)
    levels = np.sin(np.pi / 2 * (np.arange(count) + 0.5) / count) ** 2
    spread = np.searchsorted(capped.cumsum() - capped / 2, levels * capped.sum()) - 1
    common = np.flatnonzero(mass >= LEAST_MASS * (1 - ROUNDING))
    return np.intersect1d([*spread, *common, *common - 1], np.arange(len(mass) - 1))


def logistic(odds: Array) -> Array:
    """scipy's ``expit`` takes several times as long."""
    found = np.exp(np.minimum(-odds, 700))
    return np.reciprocal(np.add(found, 1, out=found), out=found)


def in_turn(
    B: Array, below: Iterable[Array], weights: Array, ridge: Array, positions: Array
) -> Iterator[Array]:
    """The coefficients for rising cuts, whose ranks have these log odds.

    Each starts from the one before. B's first column is constant, and the rest are whitened.
    """
    slopes = np.zeros(B.shape[1])
    for is_below, rise in zip(below, np.diff(positions, prepend=0), strict=True):
        start = np.append(slopes[0] + rise / B[0, 0], slopes[1:])
        yield (slopes := penalized(LOGISTIC, B, is_below, weights, np.diag(ridge), start))


def fit_logits(rows: BinomialRows, whiten: Array, ridge: Array, ranks: Array) -> Logits:
    """For cuts at these ranks. The (w,) ridge penalties are on ``whiten`` times the columns.

    Many rows start from the fit to a sample of them. Newton's method ends when its next step is
    short. The estimate takes that step to first order, which leaves an error of a lower order.
    """
    count = len(rows.weights)
    numbers = np.zeros(count)
    if count > 2 * _ROWS:
        numbers = np.random.default_rng(count).random(count) / rows.leverage
        some, share = _sampled(rows, numbers, max(count / _GROWTH, _ROWS))
        start = fit_logits(some, whiten, ridge, ranks)
        slopes = np.linalg.solve(whiten.T, start.slopes.T).T
        traces, separates = start.traces / share, start.separates
    else:
        slopes, traces, separates = _start(rows, whiten, ridge, ranks)

    def one_pass(active: Array, own: Array) -> tuple[Array, Array, Array]:
        # As the cuts drop out, those that are left share their rows.
        sizes = traces[active] * (len(active) / len(ranks) / _ROWS)
        loss, score, information = _pass(rows, numbers, active, own @ whiten, sizes)
        information = whiten @ information @ whiten.T + np.diag(ridge)
        return loss + np.square(own) @ ridge / 2, score @ whiten.T - ridge * own, information

    slopes, _, inverses, has_converged = newton(one_pass, slopes, decrement_under(_DECREMENT))
    penalties = np.linalg.solve(whiten, (ridge * slopes).T).T
    inverses = whiten.T @ inverses @ whiten
    return Logits(
        slopes @ whiten, inverses, penalties, traces, bool(has_converged.all()), separates
    )


def _sampled(rows: BinomialRows, numbers: Array, count: float) -> tuple[BinomialRows, float]:
    """About so many, and their share. They weigh that share of all, since they tell no more."""
    rates = rows.weights * (count / (rows.weights @ rows.leverage))
    kept = np.flatnonzero(numbers < rates)
    share, leverage = len(kept) / len(numbers), rows.leverage[kept]
    weights = rows.weights[kept] * share / np.minimum(rates[kept] * leverage, 1)
    each = (lambda x: rows.columns(kept[x]), lambda x: rows.below(kept[x]))
    return BinomialRows(*each, weights, leverage), share


def _start(
    rows: BinomialRows, whiten: Array, ridge: Array, ranks: Array
) -> tuple[Array, Array, bool]:
    """The whitened slopes; and see ``Logits``."""
    B, below = rows.columns(slice(None)).T @ whiten.T, rows.below(slice(None))
    each = in_turn(B, below, rows.weights, ridge, logit(ranks))
    slopes = np.reshape(list(each), (-1, len(ridge)))
    odds, is_middle = slopes @ B.T, np.abs(ranks - 0.5) < _MIDDLE
    separates = any(
        own[each > 0.01].min(initial=np.inf) > own[each < 0.99].max(initial=-np.inf)
        for own, each in zip(odds[is_middle], below[is_middle], strict=True)
    )
    chances = logistic(odds)
    return slopes, (chances * (1 - chances)) @ (rows.leverage * rows.weights), separates


def _pass(
    rows: BinomialRows, numbers: Array, active: Array, slopes: Array, sizes: Array
) -> tuple[Array, Array, Array]:
    """For some cuts: minus the log likelihood, the score, and the information.

    For the last, rows whose part is under the cut's size are sampled, unless the numbers are 0.
    """
    w, is_sampled = slopes.shape[1], numbers.any()

    def of_block(block: slice) -> Array:
        B, weights, below = rows.columns(block), rows.weights[block], rows.below(block)[active]
        chances, found = logistic(odds := slopes @ B), np.empty((len(slopes), w + 2, w))
        found[:, 0] = ((odds - below * odds - np.log(chances)) @ weights)[:, None]
        found[:, 1] = ((below - chances) * weights) @ B.T
        parts, by_row, leverage = (
            chances * (1 - chances) * weights,
            B.T.copy(),
            rows.leverage[block],
        )
        for own, size, out in zip(parts, sizes, found, strict=True):
            kept = np.flatnonzero(numbers[block] * size < own)
            scaled = by_row[kept]
            scaled *= np.sqrt(np.maximum(own[kept], is_sampled * size / leverage[kept]))[:, None]
            out[2:] = scaled.T @ scaled
        return found

    sums = sum_over_rows(of_block, len(numbers), 6)
    return sums[:, 0, 0], sums[:, 1], sums[:, 2:]
