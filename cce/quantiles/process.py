"""The quantile process: what every backend returns, and all that later stages see of it.

The *process* b(p) is the q regression quantile coefficients as a function of the quantile level p.
It is stored as its values at or between some levels, which are called *knots*.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cce.core.arrays import Array

# Levels closer than this are one level: a breakpoint at 3/10 lies on the grid's 0.3.
LEVEL_TOLERANCE = 1e-13


@dataclass(frozen=True, eq=False, init=False)
class QuantileProcess:
    """Regression quantile coefficients b(p), as steps or as straight pieces.

    Parameters
    ----------
    knots : (m,) array
        Levels in [0, 1], in increasing order.
    values : (m, q) or (m - 1, q) array
        With a row for each knot, b(p) runs straight from one to the next. With one row fewer,
        row j is the constant value between knots j and j + 1.
    identified : (low, high)
        The levels that the data identify. A fraction that reaches outside them is not estimable.
        A fraction inside them that reaches past the knots is averaged over its covered part.

    Examples
    --------
    >>> from cce import QuantileProcess
    >>> steps = QuantileProcess([0, 0.5, 1], [[1.0], [3.0]])
    >>> steps([0.25, 0.75]).tolist()
    [[1.0], [3.0]]
    """

    knots: Array
    values: Array
    identified: tuple[float, float]

    def __init__(
        self, knots: ArrayLike, values: ArrayLike, *, identified: tuple[float, float] = (0.0, 1.0)
    ) -> None:
        knots, values = np.asarray(knots, dtype=float), np.asarray(values, dtype=float)
        if knots.ndim != 1 or len(knots) < 2 or not (np.diff(knots) >= 0).all():
            raise ValueError("knots must be two or more levels in increasing order.")
        if knots[0] < 0 or knots[-1] > 1:
            raise ValueError(f"knots must lie in [0, 1]; they run from {knots[0]} to {knots[-1]}.")
        if values.ndim != 2 or len(values) not in (len(knots), len(knots) - 1):
            raise ValueError(
                f"values has shape {values.shape}. With {len(knots)} knots it needs a column per "
                f"term, and {len(knots)} rows (straight pieces) or {len(knots) - 1} (steps)."
            )
        if not np.isfinite([values.min(), values.max()]).all():
            raise ValueError("values must be finite. End the knots where the estimates end.")
        object.__setattr__(self, "knots", knots)
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "identified", (float(identified[0]), float(identified[1])))

    @property
    def is_steps(self) -> bool:
        """Whether b(p) is constant between knots."""
        return len(self.values) < len(self.knots)

    def __call__(self, levels: ArrayLike) -> Array:
        """Return b(p), with one row for each level.

        The process is continuous from the left. It is NaN outside the knots, and outside the
        identified levels.
        """
        levels, knots = np.atleast_1d(np.asarray(levels, dtype=float)), self.knots
        piece = np.clip(np.searchsorted(knots, levels - LEVEL_TOLERANCE) - 1, 0, len(knots) - 2)
        coefficients = self.values[piece]
        if not self.is_steps:
            width = np.maximum(knots[piece + 1] - knots[piece], LEVEL_TOLERANCE)
            share = np.clip((levels - knots[piece]) / width, 0, 1)[:, None]
            coefficients = (1 - share) * coefficients + share * self.values[piece + 1]
        low, high = max(knots[0], self.identified[0]), min(knots[-1], self.identified[1])
        coefficients[(levels < low - LEVEL_TOLERANCE) | (levels > high + LEVEL_TOLERANCE)] = np.nan
        return coefficients


@dataclass(frozen=True)
class LevelRange:
    """The levels on which a process is known, which turn its integrals into components."""

    known: tuple[float, float]  # the first and last knots
    identified: tuple[float, float]  # as in ``QuantileProcess``

    @classmethod
    def of(cls, process: QuantileProcess) -> "LevelRange":
        """Return the range of levels of a process."""
        return cls((float(process.knots[0]), float(process.knots[-1])), process.identified)

    def stretch(self, edges: Array) -> Array:
        """Return the (K,) factors that scale each fraction's integral up to its nominal width.

        A factor is the fraction's width, over the part of it that the knots cover. It is NaN where
        the fraction is not estimable.
        """
        covered = np.diff(np.clip(edges, *self.known))
        estimable = (
            (covered > LEVEL_TOLERANCE)
            & (edges[:-1] >= self.identified[0] - LEVEL_TOLERANCE)
            & (edges[1:] <= self.identified[1] + LEVEL_TOLERANCE)
        )
        return np.diff(edges) / np.where(estimable, covered, np.nan)
