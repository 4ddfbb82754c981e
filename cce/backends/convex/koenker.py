"""Koenker's (2004) estimator for panels. Its solvers are loaded at the first fit."""

import copy
from numbers import Real

import numpy as np

from cce.core.arrays import Array
from cce.quantiles.process import QuantileProcess
from cce.runtime.docstrings import documented


class KoenkerBackend:
    """Fixed effects that the three quartiles share, for a formula such as ``"y ~ x | patient"``.

    The effects minimise the mean of the quartiles' check losses, plus ``penalty / 2`` times the sum
    of their own absolute values. The exact process is then fitted to what they leave.

    Parameters
    ----------
    penalty : float
        Larger values shrink the effects towards zero, and so towards the fit that ignores them.

    Examples
    --------
    >>> from cce import KoenkerBackend
    >>> KoenkerBackend(penalty=0.1).name
    "exact, after Koenker's fixed effects (penalty 0.1)"
    """

    # cvxpy holds the interpreter's lock, so bootstrap draws gain nothing from threads.
    parallel_preference = "processes"
    no_covariance = "the formula for them ignores the estimation of the fixed effects"

    def __init__(self, penalty: float = 0.1) -> None:
        if not (isinstance(penalty, Real) and 0 <= penalty < np.inf):
            raise ValueError(f"penalty must be a number, zero or more; got {penalty!r}.")
        self._penalty: float = float(penalty)
        self._unit: Array = np.empty(0, int)
        self.name = f"exact, after Koenker's fixed effects (penalty {penalty:g})"

    def for_units(self, unit: Array) -> "KoenkerBackend":
        """Say which unit each row belongs to. ``cce`` calls this for you.

        Parameters
        ----------
        unit : (n,) array of int
            Each row's unit, numbered from 0.

        Returns
        -------
        KoenkerBackend
            A copy, ready for ``fit`` and ``effects``.

        Examples
        --------
        >>> import numpy as np
        >>> from cce import KoenkerBackend
        >>> backend = KoenkerBackend().for_units(np.array([0, 0, 0, 1, 1, 1]))
        """
        bound = copy.copy(self)
        bound._unit = unit
        return bound

    @documented
    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """Estimate the quantile process, less the fixed effects. ``cce`` calls this for you.

        Parameters
        ----------
        {X, y}

        Returns
        -------
        QuantileProcess
            Of the average unit.

        Examples
        --------
        >>> import numpy as np
        >>> from cce import KoenkerBackend
        >>> backend = KoenkerBackend().for_units(np.array([0, 0, 0, 1, 1, 1]))
        >>> X, y = np.ones((6, 1)), np.array([1.0, 2, 3, 5, 6, 7])
        >>> backend.fit(X, y, np.ones(6))(0.5).round(3).tolist()
        [[4.0]]
        """
        from cce.samples.within import without_effects
        from cce.simplex.solve import solve

        if len(self._unit) != len(y):
            raise ValueError("KoenkerBackend needs units: write the formula as 'y ~ x | patient'.")
        effects = self.effects(X, y, weights)
        return solve(X, without_effects(y, effects, weights, self._unit), weights)

    @documented
    def effects(self, X: Array, y: Array, weights: Array) -> Array:
        """Estimate the fixed effects. ``cce`` calls this for you.

        Parameters
        ----------
        {X, y}

        Returns
        -------
        array
            One for each unit.

        Examples
        --------
        >>> import numpy as np
        >>> from cce import KoenkerBackend
        >>> backend = KoenkerBackend().for_units(np.array([0, 0, 0, 1, 1, 1]))
        >>> X, y = np.ones((6, 1)), np.array([1.0, 2, 3, 5, 6, 7])
        >>> np.diff(backend.effects(X, y, np.ones(6))).round(3).tolist()
        [4.0]
        """
        from cce.backends.convex.pooled_lp import penalised_effects

        return penalised_effects(X, y, weights, self._unit, self._penalty)
