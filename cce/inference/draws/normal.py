"""Draws with no new fit: the estimates, plus normal noise with the sandwich's covariance.

Some results, such as contributions, are not linear in the coefficients, so no formula gives their
limits. Refits would give them, but are slow. Instead the levels are cut into narrow intervals,
called *cells*, and noise is added to the coefficients' means over each cell. The noise comes in
mirrored pairs, z and -z.

There are n rows, q terms and K fractions. docs/inference.md describes the method, under "Draws with
no refit".
"""

from collections.abc import Callable

import numpy as np

from cce.core.arrays import LONG_ROUNDING, Array, blocks
from cce.core.options import NORMAL_DRAWS_EACH
from cce.exceptions import SolverError
from cce.inference.diagnostics import rounding_error
from cce.inference.draws.draws import COARSE_LEVELS, Draws, OfRows
from cce.inference.fitted_grid import FittedGrid
from cce.inference.sandwich.covariance import Covariance, covariance_root
from cce.quantiles.integrals import Components, Curves, summing
from cce.runtime.work import current_job
from cce.samples.reweighting import ReplicateVariance
from cce.samples.sample import Sample

# An eigenvalue of a correlation matrix below this is taken for rounding error.
_NO_VARIANCE = 1e-10
# Cells may end at these levels, besides the grid's edges.
_LEVELS = np.union1d(np.arange(41) / 40, COARSE_LEVELS)
_NOT_FINITE = "an inverse transform that was not finite"


def cells_for(edges: Array, sample: Sample) -> Array:
    """Return the edges of about 50 cells from level 0 to 1, which include the grid's edges.

    Within q / n of either end a plane rests on its extreme rows, so no edge is added there.
    """
    is_inside = np.minimum(_LEVELS, 1 - _LEVELS) > sample.X.shape[1] / sample.size + LONG_ROUNDING
    is_apart = np.abs(_LEVELS[:, None] - edges).min(axis=1) > LONG_ROUNDING
    return np.union1d([0, *edges, 1], _LEVELS[is_inside & is_apart])


class NormalDraws:
    """A ``DrawSource`` whose draws move each coefficient by a constant within each cell of levels.

    ``on_cells`` takes a grid's edges, and returns the fit on its cells. ``covariance`` takes that
    fit, and returns its analytic covariance. ``asked`` is the user's ``draws=``.
    """

    label = "normal draws"

    def __init__(
        self,
        on_cells: Callable[[Array], FittedGrid],
        covariance: Callable[[FittedGrid], Covariance],
        asked: int,
        seed: int,
    ) -> None:
        self._on_cells, self._covariance = on_cells, covariance
        self._pairs = NORMAL_DRAWS_EACH * asked // 2
        self._seed = seed
        self._latest_noise: dict[bytes, Array] = {}
        self.description = (
            f"{2 * self._pairs:,} normal draws from the sandwich (seed {seed}), percentile limits"
        )

    def of_curves(self, edges: Array, curves: Curves) -> Draws:
        """Return draws of curves that depend on the process alone.

        Taking the process as constant within cells makes an error in the estimate. That error is
        subtracted from every draw.
        """
        fitted = self._on_cells(edges)
        cells, means = fitted.edges, fitted.means[:-1]
        noise = self._noise(fitted)
        exact = np.array(fitted.components(curves, edges))[:, None, : len(edges) - 1]
        components_of = summing(means, cells, edges, curves)
        cell_error = components_of(means[None]) - exact
        parts = np.empty((2, len(noise), *exact.shape[2:]))
        for block in blocks(0, len(noise), len(cells) * exact.shape[-1], least=1):
            current_job().advance()
            parts[:, block] = _consistent_components(
                *(components_of(means + noise[block]) - cell_error)
            )
        is_finite = np.isfinite(parts[1]).all(axis=(1, 2))
        if is_finite.sum() < 2:
            raise SolverError(f"All the normal draws failed, with {_NOT_FINITE}.")
        net, absolute = parts if is_finite.all() else parts[:, is_finite]
        return _draws(net, absolute, (_NOT_FINITE,) * (len(noise) - len(net)))

    def of_rows(self, edges: Array, curves: OfRows) -> Draws:
        """Return draws of curves that depend on the rows' weights as well as on the process.

        The noise has the curves' own covariance, which allows for the sampling of the rows.
        """
        net, absolute = curves.parts
        shifts = _mirrored_shifts(
            curves.covariance, curves.rounding_of_parts, self._pairs, self._seed
        )
        drawn = net + shifts.reshape(-1, *net.shape)
        return _draws(*_consistent_components(drawn, np.abs(drawn) + absolute - np.abs(net)))

    def _noise(self, fitted: FittedGrid) -> Array:
        """Return (draws, cells, q) noise for the cells' means. Only the latest is cached."""
        if (noise := self._latest_noise.get(key := fitted.edges.tobytes())) is None:
            joint = self._covariance(fitted).joint
            noise = coefficient_noise(fitted, joint, self._pairs, self._seed)
            noise /= np.diff(fitted.edges)[:, None]
            self._latest_noise = {key: noise}
        return noise


def coefficient_noise(
    fitted: FittedGrid, joint: Callable[[Array], Array], pairs: int, seed: int | list[int]
) -> Array:
    """Draw (2 pairs, K, q) normal noise for the components of the coefficients.

    ``joint`` takes any contrasts, and returns the covariance of their components. The noise is
    drawn for orthogonal terms and then mapped back, so that a covariate far from zero costs no
    digits.
    """
    factor = np.linalg.qr(fitted.sample.coordinates.to_working.T, mode="r")
    factor *= np.sign(np.diag(factor))[:, None]
    rounding = np.repeat(np.diff(fitted.edges), len(factor)) * rounding_error(fitted.sample)
    shifts = _mirrored_shifts(joint(factor), rounding, pairs, seed)
    return (shifts.reshape(-1, len(factor)) @ np.linalg.inv(factor).T).reshape(
        len(shifts), -1, len(factor)
    )


def _mirrored_shifts(
    covariance: Array, rounding: Array, pairs: int, seed: int | list[int]
) -> Array:
    """Draw (2 pairs, m) normal vectors with an (m, m) covariance, in mirrored pairs.

    ``rounding`` is the size of the rounding error in each of the m entries.
    """
    root = covariance_root(covariance, _NO_VARIANCE, rounding)
    half = np.random.default_rng(seed).standard_normal((pairs, len(root))) @ root
    return np.vstack([half, -half])


def _draws(net: Array, absolute: Array, failures: tuple[str, ...] = ()) -> Draws:
    """Wrap the components of normal draws as ``Draws``, with the plain sample variance."""
    return Draws(
        Components(net, absolute), ReplicateVariance.of(len(net)), failures, is_normal=True
    )


def _consistent_components(net: Array, absolute: Array) -> Components:
    """Return ``Components`` whose absolute integrals are no smaller than the net ones' sizes.

    That always holds for a real curve, but adding noise can break it.
    """
    return Components(net, np.maximum(absolute, np.abs(net)))
