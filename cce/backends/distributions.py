"""Integrals of the quantile function Q of a scipy.stats distribution.

A discrete distribution is summed over its *atoms*, the values that have positive probability. A
continuous one is integrated by quadrature, and the result is checked against its mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from cce.core.arrays import ROUNDING, USERS_ROUNDING, Array
from cce.quantiles.integrals import integrate
from cce.quantiles.process import QuantileProcess

# A discrete distribution is refused if it needs this many atoms to be listed.
_MOST_ATOMS = 10**7
# The list of atoms starts at this quantile level, since the probability below it is negligible.
_NEGLIGIBLE = 1e-15
# Quadrature is asked for this relative accuracy.
_ACCURACY = 1e-11


def is_distribution(candidate: Any) -> bool:
    """Return whether an object is a scipy.stats distribution, of the classic or the newer kind."""
    return hasattr(candidate, "cdf") and (hasattr(candidate, "ppf") or hasattr(candidate, "icdf"))


@dataclass(frozen=True)
class Distribution:
    """One interface to a scipy.stats distribution, of the classic or the newer kind."""

    source: Any

    @property
    def name(self) -> str:
        """The name and parameters of the distribution, such as "norm(0, scale=2)"."""
        source = self.source
        if not hasattr(source, "dist"):
            return str(getattr(source, "name", source))
        arguments = [*map(str, source.args), *(f"{k}={v}" for k, v in source.kwds.items())]
        return f"{source.dist.name}({', '.join(arguments)})"

    def quantile(self, levels: Any) -> Array:
        """Return the quantiles at these levels."""
        return np.asarray((getattr(self.source, "ppf", None) or self.source.icdf)(levels), float)

    def integrals(self, edges: Array) -> tuple[Array, Array]:
        """Return the integrals of Q, and those of its absolute value, over each fraction."""
        try:
            mean = np.asarray(self.source.mean(), dtype=float)
        except TypeError:
            raise ValueError(
                "Give the distribution its parameters, as in stats.gamma(2)."
            ) from None
        if mean.ndim:
            raise ValueError("Give one distribution: its parameters must be single numbers.")
        if not np.isfinite(mean):
            raise ValueError(
                f"{self.name} has no finite mean, so it has no compound expectation. "
                "Check its parameters."
            )
        # The newer continuous distributions have a pmf too, which is zero.
        if hasattr(self.source, "pmf") and self.source.pmf(self.quantile(0.5)) > 0:
            net, absolute = integrate(self._steps(edges, float(mean)), edges).components(edges)
            return net[:, 0], absolute[:, 0]
        return self._by_quadrature(edges, float(mean))

    def _steps(self, edges: Array, mean: float) -> QuantileProcess:
        """Return the quantile function of a discrete distribution, as steps.

        The atoms are listed at least as far as the last edge below 1. One more step then holds the
        rest of the mean, so an infinite upper tail need not be listed.
        """
        source = self.source
        low = float(self.quantile(_NEGLIGIBLE))
        top = float(self.quantile(max(*edges[edges < 1], 0.5)))
        listed = getattr(getattr(source, "dist", source), "xk", None)
        if listed is not None:
            atoms = listed - listed[0] + source.support()[0]
        elif max(top, 0) - low < _MOST_ATOMS:
            atoms = low + np.arange(max(top, min(0, source.support()[1])) - low + 1)
        else:
            raise ValueError(f"{self.name} has too many values to list. Use a large sample of it.")
        knots = np.append(0.0, np.minimum(source.cdf(atoms), 1.0))
        if 1 - knots[-1] > ROUNDING:
            rest = (mean - np.diff(knots) @ atoms) / (1 - knots[-1])
            knots, atoms = np.append(knots, 1.0), np.append(atoms, rest)
        knots[-1] = 1.0
        return QuantileProcess(knots, atoms[:, None])

    def _by_quadrature(self, edges: Array, mean: float) -> tuple[Array, Array]:
        """Return ``integrals`` for a continuous distribution, by quadrature.

        The levels are cut at the edges and where Q is zero, so Q keeps one sign between cuts. The
        upper half is integrated from its own end, by the inverse survival function.
        """
        upper_quantile = getattr(self.source, "isf", None) or self.source.iccdf
        level_of_zero = float(self.source.cdf(0.0))
        cuts = np.unique(
            [
                0.0,
                0.5,
                1.0,
                level_of_zero if ROUNDING < level_of_zero < 1 - ROUNDING else 0.5,
                *edges,
            ]
        )
        parts = np.array(
            [
                _integral(self.quantile, a, b)
                if b <= 0.5
                else _integral(upper_quantile, 1 - b, 1 - a)
                for a, b in pairwise(cuts)
            ]
        )
        if not abs(parts.sum() - mean) <= USERS_ROUNDING * np.abs(parts).sum():
            raise ValueError(
                f"The quantile function of {self.name} could not be integrated accurately: it gave "
                f"a mean of {parts.sum():.8g}, not {mean:.8g}. Use a large sample of it."
            )
        starts = np.searchsorted(cuts, edges)
        net, absolute = (
            np.add.reduceat(between_cuts[: starts[-1]], starts[:-1])
            for between_cuts in (parts, np.abs(parts))
        )
        return net, absolute


def _integral(function: Callable[[float], Any], low: float, high: float) -> float:
    """Return the integral of a function from ``low`` to ``high``, by adaptive quadrature."""
    from scipy.integrate import quad  # This is slow to import, and seldom needed.

    # With full_output, quad reports trouble instead of warning; the check of the mean judges it.
    return float(quad(function, low, high, epsabs=0, epsrel=_ACCURACY, limit=200, full_output=1)[0])
