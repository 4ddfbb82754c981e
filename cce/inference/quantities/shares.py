"""Contributions: each fraction's percent of a curve."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from cce.core.arrays import Array
from cce.core.integrals import Components, contribution_shares
from cce.core.note import Note
from cce.inference.quantities.curves import ModelCurves
from cce.inference.quantities.quantity import OfCurves
from cce.inference.sandwich.winsorized import WinsorizedScores
from cce.runtime.lazy import lazy

# From this coefficient of variation in a curve's total, noise distorts its shares.
_NOISY = 0.2


class Shares(OfCurves):
    """(K, m), of a kind that ``contribution_shares`` knows."""

    label = "Contribution (%)"
    rounding = 1e-9

    def __init__(self, curves: ModelCurves, kind: str, combination: Any = None) -> None:
        super().__init__(curves, combination)
        self.kind = kind
        self.bounds = (-100.0 if (self.combination < 0).sum() else 0.0, 100.0)

    def value(self, parts: Components) -> Array:
        shares = contribution_shares(parts, self.kind)
        return np.where(self._is_zero, np.nan, shares)

    def for_limits(self, parts: Components) -> Array:
        """No draw of a share falls below zero, even where the truth is zero.

        A draw whose component has changed sign therefore counts as that far below.
        """
        sizes = parts.absolute if self.kind == "absolute" else np.abs(parts.net)
        reversed_part = np.maximum(-parts.net * np.sign(self.curves.parts.net), 0)
        return self.value(parts) * (1 - 2 * reversed_part / np.where(sizes > 0, sizes, np.inf))

    def df(self, of_means: Array) -> Array:
        """A share rests on its own fraction and on the total."""
        return np.minimum(of_means[:-1], of_means[-1])

    def notes(self) -> list[Note]:
        if np.isnan(self.curves.parts.net).any():
            return [Note("Contributions need every fraction of the grid.", advice="Use regrid.")]
        if self._is_zero.any():
            return [Note("A curve that is zero at every level has no contributions.")]
        return []

    @property
    def are_noisy(self) -> Array:
        """(m,) whether a curve's total is too uncertain for its shares' intervals to hold."""
        draws = self.curves.draws
        totals = draws.parts.absolute.sum(axis=1)
        noisy = np.sqrt(draws.variance(totals)) > _NOISY * np.median(np.nan_to_num(totals), axis=0)
        return self.combination @ noisy > 0

    @lazy
    def _is_zero(self) -> Array:
        noise = self.curves.rounding(sparse.eye_array(len(self.curves.rows)))[-1]
        return self.curves.parts.absolute.sum(axis=0) <= noise / 10


class ScenarioShares(Shares):
    """Those of a scenario."""

    def for_limits(self, parts: Components) -> Array:
        return self.value(parts)


class OneSampleShares(Shares):
    """Absolute shares of a sample with no covariates, which have the delta method's sandwich."""

    has_deviations = True

    def deviations(self) -> Iterator[Array]:
        scores = WinsorizedScores(self.analysis.fitted, np.abs)
        total, of_total = self.curves.parts.absolute.sum(), sum(scores)
        for part, share in zip(scores, self.estimate, strict=True):
            yield self.analysis.sample.design.deviations((100 * part - share * of_total) / total)
