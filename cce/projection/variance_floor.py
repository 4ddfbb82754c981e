"""A floor under the variance, where few rows stand behind a coefficient.

A small group's end fraction is a handful of rows. If none of them is extreme, the estimate and its
sandwich variance are small together. So the variance is raised to that of a pooled model, in which
every row has the same residual variance, times a smooth scale. The method is our own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space

from cce.core.arrays import ROUNDING, TINY, Array, over_rows, sum_over_rows
from cce.inference.allowances import Allowance
from cce.inference.diagnostics import rounding_error
from cce.projection.second_stage.least_squares import EVERY_ROW, SecondStage, least_squares
from cce.projection.second_stage.newton import POISSON, penalized
from cce.projection.second_stage.pseudo_outcomes import pseudo_outcome
from cce.quantiles.integrals import with_total
from cce.samples.sample import Sample

# The floor is whole up to this many effective rows behind a variance, and gone at twice as many.
# The scale is shrunk as if each group had so many more rows, of the usual spread. Both were chosen
# on placebos in real studies.
_FEW_ROWS, _PRIOR_ROWS = 4.0, 10.0


class VarianceFloor:
    """An ``Allowance``: what the floor adds to each fraction, independently of the others."""

    name = "few effective rows"

    def __init__(self, sample: Sample, roots: Array) -> None:
        self._coordinates, self._roots = sample.coordinates, roots  # (K, p, q)
        self.is_in_average = len(roots) == 1  # the Average is then the fraction itself

    def variances(self, contrasts: Array) -> Array:
        """See ``Allowance``."""
        rows = self._coordinates.rows(contrasts).T
        return with_total(np.array([np.square(root @ rows).sum(axis=0) for root in self._roots]))

    def joint(self, contrasts: Array) -> Array:
        """See ``Allowance``."""
        each = self._roots @ self._coordinates.rows(contrasts).T
        return block_diag(*(each.swapaxes(1, 2) @ each))


class LinkParts(NamedTuple):
    """What the floor needs of a second stage with a log link."""

    residuals: Array  # (n,) Pearson's, of the model of the mean
    roots: Array  # (n,) the roots of that model's working weights, which multiply the directions
    maps: Array  # (K, q, q) from the directions to each fraction's own


def variance_floor(
    sample: Sample,
    edges: Array,
    regression: SecondStage,
    counted_by: SecondStage,
    link: LinkParts | None = None,
) -> list[Allowance]:
    """Return the floor for a regression of pseudo-outcomes, if any variance needs one.

    The kurtosis of the residuals of ``counted_by`` sets the effective number of rows.
    """
    (n, q), sampling = sample.X.shape, sample.sampling
    constant = sample.coordinates.constant @ sample.coordinates.to_working
    # The mean row has all the rows behind it, so only the slopes have a floor.
    slopes = null_space(constant[None]) if constant.any() else np.eye(q)
    if not slopes.size or edges.tolist() == [0, 1]:
        return []
    # What a row's squared influence counts for in a variance, if the rows are independent.
    squares = sample.weights * sampling.sampling_weights / float(sample.size) ** 2

    def gram(columns: Callable[[slice], Array], weights: Callable[[slice, Array], Array]) -> Array:
        def of_block(rows: slice) -> Array:
            own = columns(rows)
            return (own.T * weights(rows, own)) @ own

        return sum_over_rows(of_block, n, min(q, 16))

    root = np.linalg.cholesky(
        slopes.T @ gram(regression.directions, lambda rows, _: squares[rows]) @ slopes
    )
    whiten = slopes @ np.linalg.inv(root).T
    # Along each eigenvector, the eigenvalue is about one over the effective number of rows.
    fourth = gram(
        lambda rows: regression.directions(rows) @ whiten,
        lambda rows, U: squares[rows] ** 2 / sampling.counts[rows] * np.einsum("ij,ij->i", U, U),
    )
    values, vectors = np.linalg.eigh(fourth)
    kurtosis = _moments(sample, counted_by)[1]
    effective_rows = 1 / np.maximum(np.outer(kurtosis, values), TINY)
    shares = np.clip(2 - effective_rows / _FEW_ROWS, 0, 1)
    if not shares.any():
        return []

    U = np.vstack(over_rows(lambda rows: regression.directions(rows) @ (whiten @ vectors), n, q))
    scale = np.square(_scale(sample, U * squares.sum() ** 0.5, values, link))
    pooled = np.linalg.cholesky(
        (U.T * (squares * scale)) @ U * sample.size / (sample.weights @ scale)
    )
    roots, (spreads, own_kurtosis) = (
        np.zeros((len(shares), *whiten.T.shape)),
        _moments(sample, regression),
    )
    for k in np.flatnonzero(shares.any(axis=1) & (own_kurtosis > 0)):
        residuals = regression.residuals(EVERY_ROW)[k] / spreads[k]
        own = np.linalg.solve(pooled, (U.T * (squares * residuals**2)) @ U)
        ratios, directions = np.linalg.eigh(np.linalg.solve(pooled, own.T))
        lacking = np.sqrt(np.maximum(1 - ratios, 0))[:, None] * (pooled @ directions).T
        roots[k] = spreads[k] * lacking * np.sqrt(shares[k]) @ (slopes @ root @ vectors).T
    roots = roots if link is None else roots @ link.maps
    return [VarianceFloor(sample, roots * np.diff(edges)[:, None, None])]


def _moments(sample: Sample, regression: SecondStage) -> tuple[Array, Array]:
    """(K,) each: the residuals' standard deviation, and their kurtosis or 0 if they are zero."""
    unit = np.ptp(sample.y) or 1.0  # keeps fourth powers in range

    def of_block(rows: slice) -> Array:
        squares = np.square(regression.residuals(rows)[:-1] / unit)
        return np.array([squares, squares**2]) @ sample.weights[rows] / sample.size

    second, fourth = sum_over_rows(of_block, len(sample.y), 16)
    spreads = unit * np.sqrt(second)
    return spreads, fourth / np.where(spreads > 100 * rounding_error(sample), second**2, np.inf)


def _scale(sample: Sample, U: Array, rarity: Array, link: LinkParts | None) -> Array:
    """Return each row's scale, by Poisson regression of the size of the mean's residuals.

    U holds the orthonormal directions. An offset is one more column, with no penalty.
    """
    unpenalized = [np.ones(len(U))]
    if link is None:
        outcome = pseudo_outcome(sample).outcome(EVERY_ROW)
        residuals = least_squares(sample, np.array([outcome])).residuals(EVERY_ROW)[0]
    else:
        residuals, U = link.residuals, U / link.roots[:, None]
    if sample.offset is not None and np.ptp(sample.offset):
        unpenalized.append(sample.offset - sample.weights @ sample.offset / sample.size)
    sizes = np.abs(residuals)
    sizes /= max(sample.weights @ sizes / sample.size, TINY)
    B, ridge = np.column_stack([*unpenalized, U]), _PRIOR_ROWS * sample.size * rarity
    start, ridge = np.zeros(B.shape[1]), np.diag([*[ROUNDING] * len(unpenalized), *ridge])
    found = penalized(POISSON, B, sizes, sample.weights, ridge, start)
    return np.exp(B @ found)
