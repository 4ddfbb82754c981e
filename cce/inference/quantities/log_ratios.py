"""Ratios of the fractions' means, whose errors and limits are found on the log scale."""

import numpy as np
from scipy import sparse

from cce.core.arrays import Array
from cce.inference.quantities.curves import ModelCurves
from cce.inference.quantities.quantity import Means
from cce.quantiles.integrals import Components
from cce.runtime.lazy import lazy

# A draw of a mean is taken as at least this share of the estimate, so that it has a logarithm.
_LEAST_DRAW = 0.01


class LogRatios(Means):
    """The (K + 1, m) combinations of the logs of r curves' means.

    The rows are the K fractions and the Average. ``is_positive`` is (K + 1, r), and marks the means
    that are clearly above zero. A combination that needs any other mean has no estimate.
    """

    label = "Ratio"
    is_of_means = False
    rounding = np.array(1e-12)

    def __init__(self, curves: ModelCurves, combination: Array, is_positive: Array) -> None:
        # The combination is made sparse so that 0 times NaN is 0.
        super().__init__(curves, sparse.csr_array(combination))
        self._means = np.where(is_positive & (curves.means() > 0), curves.means(), np.nan)
        # The delta method needs these (K + 1, m, r) derivatives in the curves' components.
        self._gradient = (
            combination * np.nan_to_num(1 / self._means / self.analysis.widths)[:, None]
        )

    def value(self, parts: Components) -> Array:
        """Return the logs of the curves' fraction means, given their integrals.

        A draw's mean is first raised to a small multiple of the estimate, so that it has a log.
        """
        return np.log(np.maximum(super().value(parts), _LEAST_DRAW * self._means))

    def variances(self) -> Array:
        """Return the (K + 1, m) delta-method variances of the log ratios, plus any allowances.

        An allowance is an extra variance, for an error that the sandwich misses.
        """
        return super().variances() + self.allowances.variances(self.slopes)

    def joint(self, columns: list[int]) -> Array:
        """Return the delta-method covariance of these columns' log ratios, plus any allowances.

        It is ordered by fraction and then by column.
        """
        return super().joint(columns) + self.allowances.joint(self.slopes[:, columns])

    @lazy
    def slopes(self) -> Array:
        """The (K + 1, m, q) derivatives in the coefficients' components, not in their means."""
        return self._gradient @ self.curves.slopes

    def _of_curves(self) -> Array:
        """Return the (K + 1, r) logs of the curves' means, before they are combined."""
        return np.log(self._means)

    def _deviations(self, root: Array) -> Array:
        """Map changes in the curves' integrals to the (rows, K + 1, m) changes in the log ratios.

        Each row of ``root`` holds one change. The map is the delta method's.
        """
        root = root.reshape(-1, *self.curves.parts.net.shape)
        components = super().value(Components(root, root)) * self.analysis.widths
        return np.einsum("dkr,kmr->dkm", components, self._gradient)
