"""Draws with no new fit: the estimates, plus normal noise with the sandwich's covariance."""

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

_NO_VARIANCE = 1e-10
_LEVELS = np.union1d(np.arange(41) / 40, COARSE_LEVELS)
_NOT_FINITE = "an inverse transform that was not finite"


def cells_for(edges: Array, sample: Sample) -> Array:
    """The edges of about 50 cells from level 0 to 1, which include those of the grid.

    Within q / n of either end a plane rests on its extreme rows, so no cell ends there.
    """
    is_inside = np.minimum(_LEVELS, 1 - _LEVELS) > sample.X.shape[1] / sample.size + LONG_ROUNDING
    is_apart = np.abs(_LEVELS[:, None] - edges).min(axis=1) > LONG_ROUNDING
    return np.union1d([0, *edges, 1], _LEVELS[is_inside & is_apart])


class NormalDraws:
    """A ``DrawSource``. A draw moves each coefficient by a constant within each *cell* of levels.

    ``on_cells`` takes a grid's edges to the fit on its cells, and ``covariance`` is a formula's.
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
        self._pairs, self._seed = NORMAL_DRAWS_EACH * asked // 2, seed
        self._latest: dict[bytes, Array] = {}
        self.description = (
            f"{2 * self._pairs:,} normal draws from the sandwich (seed {seed}), percentile limits"
        )

    def of_curves(self, edges: Array, curves: Curves) -> Draws:
        """See ``DrawSource``. Each is shifted by the error that the cells make in the estimate."""
        fitted = self._on_cells(edges)
        cells, means, noise = fitted.edges, fitted.means[:-1], self._noise(fitted)
        exact = np.array(fitted.components(curves, edges))[:, None, : len(edges) - 1]
        summed = summing(means, cells, edges, curves)
        roughness = summed(means[None]) - exact
        parts = np.empty((2, len(noise), *exact.shape[2:]))
        for block in blocks(0, len(noise), len(cells) * exact.shape[-1], least=1):
            current_job().advance()
            parts[:, block] = _in_order(*(summed(means + noise[block]) - roughness))
        is_finite = np.isfinite(parts[1]).all(axis=(1, 2))
        if is_finite.sum() < 2:
            raise SolverError(f"All the normal draws failed, with {_NOT_FINITE}.")
        net, absolute = parts if is_finite.all() else parts[:, is_finite]
        return _draws(net, absolute, (_NOT_FINITE,) * (len(noise) - len(net)))

    def of_rows(self, edges: Array, curves: OfRows) -> Draws:
        """See ``DrawSource``. The curves' own covariance allows for the sampling of the rows."""
        net, absolute = curves.parts
        shifts = _shifts(curves.covariance, curves.rounding_of_parts, self._pairs, self._seed)
        drawn = net + shifts.reshape(-1, *net.shape)
        return _draws(*_in_order(drawn, np.abs(drawn) + absolute - np.abs(net)))

    def _noise(self, fitted: FittedGrid) -> Array:
        """(draws, cells, q) for the cells' means."""
        if (noise := self._latest.get(key := fitted.edges.tobytes())) is None:
            joint = self._covariance(fitted).joint
            noise = coefficient_noise(fitted, joint, self._pairs, self._seed)
            noise /= np.diff(fitted.edges)[:, None]
            self._latest = {key: noise}
        return noise


def coefficient_noise(
    fitted: FittedGrid, joint: Callable[[Array], Array], pairs: int, seed: int | list[int]
) -> Array:
    """(2 pairs, K, q) for components whose covariance is ``joint`` of any contrasts.

    It is drawn for orthogonal terms, so that no origin costs digits.
    """
    factor = np.linalg.qr(fitted.sample.coordinates.to_working.T, mode="r")
    factor *= np.sign(np.diag(factor))[:, None]
    rounding = np.repeat(np.diff(fitted.edges), len(factor)) * rounding_error(fitted.sample)
    shifts = _shifts(joint(factor), rounding, pairs, seed)
    return (shifts.reshape(-1, len(factor)) @ np.linalg.inv(factor).T).reshape(
        len(shifts), -1, len(factor)
    )


def _shifts(covariance: Array, rounding: Array, pairs: int, seed: int | list[int]) -> Array:
    """(2 pairs, m) in mirrored pairs."""
    root = covariance_root(covariance, _NO_VARIANCE, rounding)
    half = np.random.default_rng(seed).standard_normal((pairs, len(root))) @ root
    return np.vstack([half, -half])


def _draws(net: Array, absolute: Array, failures: tuple[str, ...] = ()) -> Draws:
    return Draws(
        Components(net, absolute), ReplicateVariance.of(len(net)), failures, is_normal=True
    )


def _in_order(net: Array, absolute: Array) -> Components:
    """A shift must not leave the integral of a curve's size below the size of its integral."""
    return Components(net, np.maximum(absolute, np.abs(net)))
