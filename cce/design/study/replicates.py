"""A survey's replicate weights.

Some surveys publish R further sets of weights in place of their strata and primary sampling units
(PSUs). The model is fitted with each set. The variance is a *scale* times the sum of those
estimates' squared deviations, and the scale depends on how the sets were made.
"""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from cce.core.options import choice

# Each method's scale is a function of the number of replicates and of Fay's coefficient rho. The
# scales are those of R's survey package.
_SCALES: dict[str, Any] = {
    "brr": lambda count, rho: 1 / count,
    "fay": lambda count, rho: 1 / (count * (1 - rho) ** 2),
    "jk1": lambda count, rho: (count - 1) / count,
    "jk2": lambda count, rho: 1.0,
    "jkn": None,  # (n - 1) / n, for the n PSUs of each replicate's own stratum
    "bootstrap": lambda count, rho: 1 / (count - 1),
    "successive": lambda count, rho: 4 / count,
}


@dataclass(frozen=True, eq=False)
class Replicates:
    """Replicate weights, for ``cce(..., weights=..., replicates=...)``.

    Parameters
    ----------
    columns : list of column names, or a frame or array with a column for each replicate
        Whole weights, on the scale of ``weights``. They may hold zeros.
    method : {"brr", "fay", "jk1", "jk2", "jkn", "bootstrap", "successive"}
    rho : float
        Fay's coefficient, which "fay" needs.
    scale : float, or one for each replicate, optional
        The factor on a replicate estimate's squared deviation, if the survey's guide gives another
        than the method's. "jkn" needs it.
    centre : {"replicates", "estimate"}
        Whether deviations are from the replicates' mean, or from the full sample's estimate, as in
        the guides of the ACS and MEPS and with R's ``mse = TRUE``.

    Examples
    --------
    >>> from cce import Replicates
    >>> Replicates([f"brr_{r}" for r in range(1, 33)], "fay", rho=0.5).factor(32)
    0.125
    """

    columns: Any
    method: str
    _: KW_ONLY
    rho: float | None = None
    scale: Any = None
    centre: str = "replicates"

    def __post_init__(self) -> None:
        choice("method", self.method, _SCALES)
        choice("centre", self.centre, ("replicates", "estimate"))
        if np.ndim(self.columns) == 0 or np.shape(self.columns)[-1] < 2:
            raise ValueError("columns must list two or more replicate weights.")
        self._check_rho()
        self._check_scale(np.shape(self.columns)[-1])

    def factor(self, count: int) -> Any:
        """Return the variance's scale: the factor on a replicate estimate's squared deviation.

        Parameters
        ----------
        count : int
            The number of replicates.

        Returns
        -------
        float or array
            One number, or one for each replicate.

        Examples
        --------
        >>> from cce import Replicates
        >>> Replicates(["w1", "w2", "w3", "w4"], "jk1").factor(4)
        0.75
        """
        return _SCALES[self.method](count, self.rho) if self.scale is None else self.scale

    def _check_rho(self) -> None:
        """Raise an error unless Fay's ``rho`` lies in [0, 1), and suits the method."""
        if self.rho is None:
            if self.method == "fay" and self.scale is None:
                raise ValueError(
                    "method='fay' needs rho, such as rho=0.5. The survey's guide gives it, as "
                    "Fay's coefficient."
                )
        elif not (isinstance(self.rho, Real) and 0 <= self.rho < 1):
            raise ValueError(f"rho must be at least 0 and below 1, such as 0.5; got {self.rho!r}.")
        elif self.rho and self.method != "fay":
            raise ValueError(f"rho belongs to method='fay', not {self.method!r}.")

    def _check_scale(self, count: int) -> None:
        """Raise an error unless ``scale`` is one positive number, or one for each replicate.

        Only method="jkn" cannot do without it.
        """
        if self.scale is None:
            if self.method == "jkn":
                raise ValueError(
                    "method='jkn' needs scale=, with (n - 1) / n for each replicate, where n is "
                    "the number of PSUs in its stratum. The survey's guide lists them."
                )
            return
        scales = np.asarray(self.scale)
        is_valid = scales.dtype.kind in "fiu" and scales.shape in ((), (count,))
        if not (is_valid and np.isfinite(scales).all() and scales.min() >= 0 and scales.any()):
            raise ValueError(
                f"scale must be a positive number, or one for each of the {count} replicates; got "
                f"{self.scale!r}."
            )


def describe(replicates: Replicates) -> str:
    """Return the method and its settings in words for a table, such as "fay, rho 0.5"."""
    parts, scale = [replicates.method], replicates.scale
    if replicates.method == "fay" and replicates.rho is not None:
        parts.append(f"rho {replicates.rho:g}")
    if scale is not None:
        parts.append("a scale for each" if np.ndim(scale) else f"scale {scale:g}")
    if replicates.centre == "estimate":
        parts.append("about the estimate")
    return ", ".join(parts)


def column_names(replicates: Any) -> list[str]:
    """Return the names of the data's columns that the user's ``replicates=`` lists, if any."""
    if replicates is not None and not isinstance(replicates, Replicates):
        raise TypeError(
            "replicates must be cce.Replicates(columns, method), which names the method."
        )
    if replicates is None or np.ndim(replicates.columns) != 1:
        return []
    return [str(name) for name in replicates.columns]
