"""The second stage with a log link. For each outcome z, and with mu = exp(x'b + offset), it solves

    sum(w v x (z - mu)) = 0.

In the Poisson family v = 1. In the gamma family v = 1 / m, where m is fitted by the gamma GLM of y.
So for z = y these are the GLM's own equations. They have a convex loss even if some z are negative.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cce.core.arrays import Array, over_rows, sum_over_rows
from cce.exceptions import SolverError
from cce.projection.second_stage.least_squares import EVERY_ROW, SecondStage
from cce.projection.second_stage.newton import Solution, newton
from cce.projection.second_stage.pseudo_outcomes import pseudo_outcome
from cce.samples.sample import Sample
from cce.samples.sampling import SamplingDesign

# Newton's method ends with a step that moves the linear predictor by this, in root mean square.
# Where there is no root, the steps never grow short.
_LAST_STEP = 1e-6
# A fraction lies on the zeros if over this share of its pseudo-outcomes are zero.
_ON_ZEROS = 0.5


class NoRoot(SolverError):
    """The GLM of the outcome has none."""

    def __init__(self, direction: Array) -> None:
        super().__init__("the GLM did not converge")
        self.direction = direction  # (q,) in which its working coefficients were moving


class Glm(NamedTuple):
    """That of the outcome itself."""

    working: Array  # (q,) coefficients
    fitted: Array  # (n,) m


def fit_glm(sample: Sample, weights: Array, start: Array | None = None) -> Glm:
    """The gamma loss, y / m + log(m), is the Poisson loss of an outcome of 1 with mean y / m."""
    y, offset = pseudo_outcome(sample).outcome(EVERY_ROW), _offset(sample)
    shares = weights / weights.sum()
    if start is None:
        rate = shares @ y / (shares @ np.exp(offset - offset.max()))
        logs = np.log(np.maximum(y * np.exp(offset.max() - offset), 0) + rate) - offset.max()
        start = _mean_row(sample, shares * (logs - np.log(2)))
    if is_gamma := sample.family == "gamma":
        found = _solved(sample, shares * y, -offset, _mean_row(sample, shares)[None], -start[None])
    else:
        found = _solved(sample, shares, offset, _mean_row(sample, shares * y)[None], start[None])
    if not found.has_converged[0]:
        raise NoRoot(found.steps[0] if found.steps.any() else _free_direction(sample, shares * y))
    working = (found.coefficients + found.steps)[0] * (-1 if is_gamma else 1)
    each = over_rows(lambda rows: working @ _columns(sample, rows), *sample.X.shape)
    return Glm(working, np.exp(np.hstack(each) + offset))


def _free_direction(sample: Sample, weights: Array) -> Array:
    """Return the (q,) direction in which the rows with positive weights vary least.

    If they do not vary in it at all, the information is singular, and Newton's method cannot start.
    """
    columns = _columns(sample, slice(None))
    return np.linalg.eigh((columns * weights) @ columns.T).eigenvectors[:, 0]


def log_of_offset_fits_better(sample: Sample, glm: Glm) -> bool:
    """Return whether the GLM would clearly fit better with the log of its offset in its place.

    The fall in deviance, over the dispersion, must pass log(n), as in BIC.
    """
    if sample.offset is None or sample.offset.min() <= 0:
        return False
    try:
        other = fit_glm(replace(sample, offset=np.log(sample.offset)), sample.weights)
    except NoRoot:
        return False
    y, v = pseudo_outcome(sample).outcome(EVERY_ROW), family_weights(sample, other)

    def loss(m: Array) -> float:
        losses = y / m + np.log(m) if sample.family == "gamma" else m - y * np.log(m)
        return float(sample.weights @ losses)

    dispersion = sample.weights @ (np.square(y - other.fitted) * v / other.fitted) / sample.size
    return 2 * (loss(glm.fitted) - loss(other.fitted)) > dispersion * np.log(sample.size)


class LogLink(SecondStage):
    """Its residuals are (z - mu) / m, and its directions those of the GLM of y.

    Attributes
    ----------
    on_zeros : (m,) whether each outcome is mostly zero. Its coefficients are then NaN, as they are
        if it has no root, and its influences are zero.
    zero_in : for each outcome, any term that has a level in which it is zero, or "". If the outcome
        has a root all the same, that is noise, and its coefficients are NaN too.
    maps : (m, q, q) from those directions to each outcome's own.
    of_mean : (n,) the GLM's own residuals.
    working_weights : (n,) v m, the GLM's weights in least squares.
    """

    shares_directions = False

    def __init__(self, sample: Sample, outcomes: Array, glm: Glm, zero_in: Sequence[str]) -> None:
        self._sample, self._glm, self._residuals = sample, glm, outcomes
        y, shares = pseudo_outcome(sample).outcome(EVERY_ROW), sample.weights / sample.size
        self._is_y = np.array([np.array_equal(each, y) for each in outcomes])
        self.on_zeros = np.array([shares @ (x == 0) > _ON_ZEROS for x in outcomes]) & ~self._is_y
        start = np.where(self.on_zeros[:, None], np.nan, glm.working)
        self.working = self._fitted(shares, glm, outcomes, start, is_rough=True)
        self.zero_in = np.where(np.isnan(self.working[:, 0]), "", zero_in)
        self.working[self.zero_in != ""] = np.nan
        self.coefficients = self.working @ sample.coordinates.to_original
        self.of_mean, self.working_weights = (
            y / glm.fitted - 1,
            family_weights(sample, glm) * glm.fitted,
        )

        def to_residuals(rows: slice) -> Array:
            ratios, own = self._ratios(rows), outcomes[:, rows]
            own /= glm.fitted[rows]
            own -= ratios
            own[is_lacking] = 0.0
            each = np.vstack([np.ones(own.shape[1]), self.of_mean[rows], ratios, own])
            return _grams(
                _columns(sample, rows), each * (shares[rows] * self.working_weights[rows])
            )

        is_lacking = np.isnan(self.working[:, 0])
        sums = sum_over_rows(to_residuals, len(y), 16)
        (expected,), (excess,), information, curvature = np.split(sums, [1, 2, 2 + len(outcomes)])
        inverses = np.zeros(information.shape)
        inverses[~is_lacking] = np.linalg.inv(information[~is_lacking])
        self._inverse, self.maps = np.linalg.inv(expected), expected @ inverses
        # The gamma family's v are estimates, so the GLM's equations are stacked with the others.
        # The GLM itself takes the expected information, as R does.
        self._through_v = None
        if sample.family == "gamma":
            self._through_v = -np.linalg.solve(expected + excess, expected).T @ curvature @ inverses
            self._through_v[self._is_y] = 0.0

    def residuals(self, rows: slice) -> Array:
        return self._residuals[:, rows]

    def weighted_residuals(self, rows: slice) -> Array:
        """v (z - mu), on a scale near 1."""
        return self._residuals[:, rows] * (self.working_weights[rows] / self.working_weights[0])

    def directions(self, rows: slice) -> Array:
        return (self._inverse @ _columns(self._sample, rows) * self.working_weights[rows]).T

    def influences(self, rows: slice) -> Iterator[tuple[Array, Array]]:
        directions = self.directions(rows)
        for k, residuals in enumerate(self.residuals(rows)):
            found = residuals[:, None] * (directions @ self.maps[k])
            if self._through_v is not None:
                found += self.of_mean[rows, None] * (directions @ self._through_v[k])
            yield np.ones(len(found)), found

    def scores(self, sampling: SamplingDesign) -> Iterator[Array]:
        directions = np.vstack(over_rows(self.directions, *self._sample.X.shape))
        if self._through_v is not None:
            of_mean = sampling.scores(self.of_mean, directions)
        for k, residuals in enumerate(self._residuals):
            found = sampling.scores(residuals, directions) @ self.maps[k]
            yield found if self._through_v is None else found + of_mean @ self._through_v[k]

    def change_under(self, sample: Sample, weights: Array) -> Array:
        """The GLM and the others are fitted again. One that then has no root gets NaN."""
        outcomes = (self._residuals + self._ratios(EVERY_ROW)) * self._glm.fitted
        glm = fit_glm(sample, weights, self._glm.working)
        found = self._fitted(weights / weights.sum(), glm, outcomes, self.working)
        return (found - self.working) @ sample.coordinates.to_original

    def linearized(self, sample: Sample, changes: Array) -> "LogLink":
        found, shares = copy(self), sample.weights / sample.size
        changes /= self._glm.fitted
        moves = sum_over_rows(
            lambda rows: changes[:, rows] * shares[rows] @ self.directions(rows), len(shares), 16
        )
        found.working = np.einsum("kj,kjl->kl", moves, self.maps)

        def subtract(rows: slice) -> None:
            changes[:, rows] -= self._ratios(rows) * (found.working @ _columns(sample, rows))

        over_rows(subtract, len(shares), 16)
        found._residuals, found._through_v = changes, None
        return found

    def _ratios(self, rows: slice) -> Array:
        """(m, rows) mu / m; zero where there are no coefficients."""
        logs = (self.working - self._glm.working) @ _columns(self._sample, rows)
        return np.nan_to_num(np.exp(logs, out=logs), copy=False)

    def _fitted(
        self, shares: Array, glm: Glm, outcomes: Array, start: Array, is_rough: bool = False
    ) -> Array:
        """(m, q) working coefficients. A rough start is first scaled to each outcome's mean."""
        sample, shares = self._sample, shares * family_weights(self._sample, glm)
        means, found = outcomes @ shares, np.where(self._is_y[:, None], glm.working, np.nan)
        wanted = ~self._is_y & ~np.isnan(start[:, 0]) & (means > 0)
        if wanted.any():
            start, constant = start[wanted], _mean_row(sample, sample.weights / sample.size)
            if is_rough:
                start += np.outer(np.log(means[wanted] / (shares @ glm.fitted)), constant)
            sums = sum_over_rows(
                lambda rows: outcomes[wanted, rows] * shares[rows] @ _columns(sample, rows).T,
                len(shares),
                16,
            )
            own, steps, _, has_root = _solved(sample, shares, _offset(sample), sums, start)
            found[wanted] = np.where(has_root[:, None], own + steps, np.nan)
        return found


class PearsonScale(SecondStage):
    """A log link's second stage, with each influence split as Pearson's residuals split it.

    A row's influence is its direction times its residual. Under Poisson, the rows with the smallest
    means have by far the largest relative residuals, and hardly any influence. A model that pools
    the residuals' variance must see them on a scale where they are alike.
    """

    def __init__(self, sample: Sample, stage: LogLink) -> None:
        self._stage, weights = stage, stage.working_weights
        self.roots = np.sqrt(weights / (sample.weights @ weights / sample.size))

    def residuals(self, rows: slice) -> Array:
        return self._stage.residuals(rows) * self.roots[rows]

    def directions(self, rows: slice) -> Array:
        return self._stage.directions(rows) / self.roots[rows, None]


def _solved(sample: Sample, weights: Array, offset: Array, sums: Array, start: Array) -> Solution:
    """For each of (m, q) sums, the b at which sum(weights x exp(x'b + offset)) equals it."""
    q = start.shape[1]

    def one_pass(active: Array, own: Array) -> tuple[Array, Array, Array]:
        def of_block(rows: slice) -> Array:
            Z = _columns(sample, rows)
            with np.errstate(over="ignore", invalid="ignore"):
                means = np.exp(own @ Z + offset[rows]) * weights[rows]
                each = means.sum(axis=1), means @ Z.T, _grams(Z, means).reshape(len(own), -1)
            return np.column_stack(each)

        with np.errstate(over="ignore", invalid="ignore"):
            found = sum_over_rows(of_block, len(weights), 16)
            loss = found[:, 0] - (own * sums[active]).sum(axis=1)
        return loss, sums[active] - found[:, 1 : q + 1], found[:, q + 1 :].reshape(-1, q, q)

    with np.errstate(over="ignore", invalid="ignore"):
        return newton(one_pass, start, lambda x, _: np.hypot.reduce(x, axis=1) <= _LAST_STEP)


def _grams(Z: Array, weights: Array) -> Array:
    """(m, q, q) the cross-products of (q, rows) columns, under each of (m, rows) weights."""
    if len(Z) > 2 * len(weights):
        return np.array([(Z * each) @ Z.T for each in weights])
    found = np.empty((len(weights), len(Z), len(Z)))
    for j, column in enumerate(Z):
        found[:, j, j:] = found[:, j:, j] = weights @ (Z[j:] * column).T
    return found


def _columns(sample: Sample, rows: slice) -> Array:
    return sample.coordinates.columns(sample.X[rows])


def _mean_row(sample: Sample, shares: Array) -> Array:
    return sum_over_rows(lambda rows: _columns(sample, rows) @ shares[rows], *sample.X.shape)


def _offset(sample: Sample) -> Array:
    return np.zeros(len(sample.y)) if sample.offset is None else sample.offset


def family_weights(sample: Sample, glm: Glm) -> Array:
    """Return the (n,) weights v that the family gives to the rows' residuals."""
    return 1 / glm.fitted if sample.family == "gamma" else np.ones(len(glm.fitted))
