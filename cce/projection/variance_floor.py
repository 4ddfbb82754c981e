"""A floor under the variance, where few rows stand behind a coefficient.

A small group's end fraction is a handful of rows. If none of them is extreme, the estimate and its
sandwich variance are small together. So the variance is raised to that of a pooled model, in which
every row has the same residual variance, times a smooth scale. The method is our own.

There are n rows, K fractions and q terms, of which p are slopes. A row's *direction* says how its
outcome moves the coefficients. The steps and their symbols (S, F, T, V, P and L) are under "Few
effective rows" in docs/projection.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space

from cce.core.arrays import ROUNDING, TINY, Array, over_rows, sum_over_rows
from cce.inference.allowances import Allowance
from cce.inference.diagnostics import rounding_error
from cce.projection.second_stage.least_squares import EVERY_ROW, SecondStage, least_squares
from cce.projection.second_stage.newton import POISSON, fit_penalized
from cce.projection.second_stage.pseudo_outcomes import pseudo_outcome
from cce.quantiles.integrals import with_total
from cce.samples.sample import Sample

# The floor is whole up to this many effective rows behind a variance, and gone at twice as many.
# The number was chosen on placebos in real studies.
_FEW_ROWS = 4.0
# The scale is shrunk as if each group had this many more rows, of the usual spread. The number was
# chosen in the same way.
_PRIOR_ROWS = 10.0


class VarianceFloor:
    """The ``Allowance`` that the floor adds to each fraction, independently of the others.

    ``roots`` is (K, p, q). Fraction k gains the covariance ``roots[k].T @ roots[k]``, in working
    coordinates.
    """

    name = "few effective rows"

    def __init__(self, sample: Sample, roots: Array) -> None:
        self._coordinates, self._roots = sample.coordinates, roots
        self.is_in_average = len(roots) == 1  # The Average is then the fraction itself.

    def variances(self, contrasts: Array) -> Array:
        """Return the (K + 1, m) variances of m contrasts: in each fraction, then in their sum.

        These are the amounts that are added to the sandwich's variances.
        """
        rows = self._coordinates.rows(contrasts).T
        return with_total(np.array([np.square(root @ rows).sum(axis=0) for root in self._roots]))

    def joint(self, contrasts: Array) -> Array:
        """Return the (K m, K m) covariance of m contrasts, by fraction and then by contrast."""
        contrast_roots = self._roots @ self._coordinates.rows(contrasts).T
        return block_diag(*(contrast_roots.swapaxes(1, 2) @ contrast_roots))


class LinkParts(NamedTuple):
    """The parts of a second stage with a log link that the floor needs."""

    residuals: Array  # (n,) Pearson's residuals, from the GLM of the outcome
    roots: Array  # (n,) the roots of that model's working weights, which multiply the directions
    maps: Array  # (K, q, q) take the GLM's directions to each fraction's directions


def variance_floor(
    sample: Sample,
    edges: Array,
    regression: SecondStage,
    counted_by: SecondStage,
    link: LinkParts | None = None,
) -> list[Allowance]:
    """Return any allowance that lifts few rows' variances towards those of pooled residuals.

    The kurtosis of the residuals of ``counted_by`` sets the effective number of rows.
    """
    n, q = sample.X.shape
    sampling = sample.sampling
    constant = sample.coordinates.constant @ sample.coordinates.to_working
    # The mean row has all the rows behind it, so only the slopes have a floor.
    slopes = null_space(constant[None]) if constant.any() else np.eye(q)
    if not slopes.size or edges.tolist() == [0, 1]:
        return []
    # A row's squared influence has this weight in a variance, if the rows are independent.
    variance_weights = sample.weights * sampling.sampling_weights / float(sample.size) ** 2

    def gram(columns: Callable[[slice], Array], weights: Callable[[slice, Array], Array]) -> Array:
        """Return the weighted cross-product of some columns, which are made a block at a time."""

        def of_block(rows: slice) -> Array:
            block = columns(rows)
            return (block.T * weights(rows, block)) @ block

        return sum_over_rows(of_block, n, min(q, 16))

    # This is a square root of S, the slopes' covariance if every residual had unit variance.
    root = np.linalg.cholesky(
        slopes.T @ gram(regression.directions, lambda rows, _: variance_weights[rows]) @ slopes
    )
    whiten = slopes @ np.linalg.inv(root).T
    # Along each eigenvector of F, the eigenvalue is about one over the number of rows behind it.
    fourth_moments = gram(
        lambda rows: regression.directions(rows) @ whiten,
        lambda rows, U: (
            variance_weights[rows] ** 2 / sampling.counts[rows] * np.einsum("ij,ij->i", U, U)
        ),
    )
    rarity, vectors = np.linalg.eigh(fourth_moments)
    kurtosis = _spreads_and_kurtosis(sample, counted_by)[1]
    effective_rows = 1 / np.maximum(np.outer(kurtosis, rarity), TINY)
    shares = np.clip(2 - effective_rows / _FEW_ROWS, 0, 1)  # (K, p) the eigenvalues of T
    if not shares.any():
        return []

    U = np.vstack(over_rows(lambda rows: regression.directions(rows) @ (whiten @ vectors), n, q))
    squared_scale = np.square(_scale(sample, U * variance_weights.sum() ** 0.5, rarity, link))
    # This is a square root of the pooled variance P, for residuals of unit variance.
    pooled_root = np.linalg.cholesky(
        (U.T * (variance_weights * squared_scale))
        @ U
        * sample.size
        / (sample.weights @ squared_scale)
    )
    roots = np.zeros((len(shares), *whiten.T.shape))
    spreads, residual_kurtosis = _spreads_and_kurtosis(sample, regression)
    for k in np.flatnonzero(shares.any(axis=1) & (residual_kurtosis > 0)):
        residuals = regression.residuals(EVERY_ROW)[k] / spreads[k]
        # The sandwich V is whitened by P from both sides. Where an eigenvalue is then under one,
        # the sandwich lacks the difference, which makes up L.
        half_whitened = np.linalg.solve(pooled_root, (U.T * (variance_weights * residuals**2)) @ U)
        ratios, directions = np.linalg.eigh(np.linalg.solve(pooled_root, half_whitened.T))
        lacking = np.sqrt(np.maximum(1 - ratios, 0))[:, None] * (pooled_root @ directions).T
        roots[k] = spreads[k] * lacking * np.sqrt(shares[k]) @ (slopes @ root @ vectors).T
    roots = roots if link is None else roots @ link.maps
    return [VarianceFloor(sample, roots * np.diff(edges)[:, None, None])]


def _spreads_and_kurtosis(sample: Sample, regression: SecondStage) -> tuple[Array, Array]:
    """Return the (K,) standard deviations of the fractions' residuals, and their (K,) kurtosis.

    The kurtosis is 0 for residuals that are only rounding error.
    """
    unit = np.ptp(sample.y) or 1.0  # Dividing by this keeps fourth powers in range.

    def of_block(rows: slice) -> Array:
        squares = np.square(regression.residuals(rows)[:-1] / unit)
        return np.array([squares, squares**2]) @ sample.weights[rows] / sample.size

    second, fourth = sum_over_rows(of_block, len(sample.y), 16)
    spreads = unit * np.sqrt(second)
    return spreads, fourth / np.where(spreads > 100 * rounding_error(sample), second**2, np.inf)


def _scale(sample: Sample, U: Array, rarity: Array, link: LinkParts | None) -> Array:
    """Return each row's scale, by Poisson regression of the size of the outcome's residuals.

    U holds the (n, p) orthonormal directions. ``rarity`` is about one over the number of rows
    behind each direction, and sets its ridge penalty. An offset is one more column, with no
    penalty.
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
    B = np.column_stack([*unpenalized, U])
    penalties = _PRIOR_ROWS * sample.size * rarity
    start = np.zeros(B.shape[1])
    ridge = np.diag([*[ROUNDING] * len(unpenalized), *penalties])
    coefficients = fit_penalized(POISSON, B, sizes, sample.weights, ridge, start)
    return np.exp(B @ coefficients)
