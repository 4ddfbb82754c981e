"""The paper's estimator with each linear program solved by cvxpy, optionally under constraints.

This module checks the user's options. ``pooled_lp.py`` solves the programs, and is imported only
when it is needed.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cce.backends.protocol import PercentileBackend
from cce.core.arrays import Array
from cce.core.options import choice
from cce.quantiles.process import QuantileProcess
from cce.runtime.docstrings import documented


class CvxpyBackend(PercentileBackend):
    """Regression quantiles by cvxpy at evenly spaced levels, integrated by the trapezoid rule.

    Parameters
    ----------
    step : float
        The distance between levels, which run from ``step`` to ``1 - step``.
    solver : str
        The name of an installed cvxpy solver of linear programs. HIGHS and SCIPY end on a vertex,
        and CLARABEL and SCS near one. OSQP does not converge, and is refused.
    solver_options : mapping, optional
        Passed on to cvxpy's ``Problem.solve``. They override cce's tight tolerances.
    noncrossing : bool
        Whether to keep the fitted quantiles from crossing at any observed row. All the levels are
        then solved as one program.
    constraints : sequence of str
        Linear relations that the coefficients must meet at every level, such as ``"age >= 0"``.

    Examples
    --------
    >>> from cce import CvxpyBackend, cce, datasets
    >>> backend = CvxpyBackend(step=0.1, constraints=["age >= 0"])
    >>> fit = cce("weight_change ~ age", datasets.load_nhefs(), 2, backend=backend, se="none")
    >>> fit.coef()["age"].tolist()
    [0.0, 0.0]
    """

    # cvxpy holds the interpreter's lock, so bootstrap draws gain nothing from threads.
    parallel_preference = "processes"

    def __init__(
        self,
        step: float = 0.01,
        solver: str = "HIGHS",
        *,
        solver_options: Mapping[str, Any] | None = None,
        noncrossing: bool = False,
        constraints: Sequence[str] = (),
    ) -> None:
        super().__init__(step)
        from cce.backends.convex.pooled_lp import installed_solvers

        self._solver = choice("solver", str(solver).upper(), installed_solvers())
        if self._solver == "OSQP":
            raise ValueError(
                "OSQP is made for quadratic programs, and does not converge on these linear ones. "
                "Use solver='HIGHS', 'CLARABEL', 'SCIPY' or 'SCS'."
            )
        self._options = dict(solver_options or {})
        self._noncrossing = bool(noncrossing)
        self._constraints = (constraints,) if isinstance(constraints, str) else tuple(constraints)
        self._inequalities: tuple[Array, Array] | None = None

    @property
    def name(self) -> str:
        """The name that tables show, with the solver, the levels and any constraints."""
        constraints = (
            ("non-crossing", *self._constraints) if self._noncrossing else self._constraints
        )
        return f"cvxpy ({'; '.join([f'{self._solver}, {self._rule}', *constraints])})"

    @property
    def is_constrained(self) -> bool:
        """Whether there are constraints, under which the estimator is not asymptotically normal."""
        return self._noncrossing or bool(self._constraints)

    @property
    def no_covariance(self) -> str:
        """The reason why there are no asymptotic standard errors; empty if there are some."""
        return "the formula for them ignores constraints" if self.is_constrained else ""

    def for_terms(self, terms: Sequence[str]) -> "CvxpyBackend":
        """Tie the constraints to the columns of a design. ``cce`` calls this for you.

        Parameters
        ----------
        terms : sequence of str
            The columns' names.

        Returns
        -------
        CvxpyBackend
            A copy, ready for ``fit``.

        Examples
        --------
        >>> from cce import CvxpyBackend
        >>> backend = CvxpyBackend(constraints=["age >= 0"]).for_terms(["Intercept", "age"])
        """
        from cce.design.formula.constraints import inequalities

        bound = copy.copy(self)
        bound._inequalities = inequalities(self._constraints, terms)
        return bound

    @documented
    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """Estimate the quantile process. ``cce`` calls this for you.

        Parameters
        ----------
        {X, y}

        Returns
        -------
        QuantileProcess
            Straight between the backend's levels.

        Examples
        --------
        >>> import numpy as np
        >>> from cce import CvxpyBackend
        >>> X, y = np.ones((5, 1)), np.array([1.0, 2, 3, 4, 10])
        >>> CvxpyBackend(step=0.25).fit(X, y, np.ones(5))(0.5).round(3).tolist()
        [[3.0]]
        """
        from cce.backends.convex.pooled_lp import PooledLP

        if self._constraints and self._inequalities is None:
            raise ValueError("Constraints name terms, so pass this backend to cce(backend=...).")
        A, c = self._inequalities or (np.empty((0, X.shape[1])), np.empty(0))
        lp = PooledLP(X, y, weights, self._solver, self._options)
        return QuantileProcess(self._levels, lp.solve(self._levels, A, c, self._noncrossing))
