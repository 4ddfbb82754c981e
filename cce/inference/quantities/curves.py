"""The curves of a model whose components make up a quantity: in the sample, and in each draw."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cce.core.arrays import Array
from cce.core.note import Note
from cce.inference.analysis import Analysis
from cce.inference.diagnostics import DEPENDS
from cce.inference.draws.draws import Draws
from cce.quantiles.integrals import (
    COEFFICIENTS,
    Components,
    Curves,
    FittedQuantiles,
    integrate,
    unchanged,
)
from cce.runtime.lazy import lazy

_MORE_STEPS = 10


class ModelCurves:
    """r curves, with the (r, q) design rows that they belong to. See ``Quantity`` for the rest."""

    back: Callable[[Array], Array] = staticmethod(unchanged)
    leaning = DEPENDS
    is_of_everyone = False  # or else its fractions are of people who are alike
    # Whether it has a sandwich of its own: the (K r, K r) ``covariance`` of its components.
    has_covariance = False
    is_linearised = False  # if so, that sandwich is the delta method's
    max_df: Array | float = np.inf  # for each curve, if fewer rows than the fit's stand behind it

    def __init__(self, analysis: Analysis, rows: Array, curves: Curves) -> None:
        self.analysis, self.rows, self._curves = analysis, rows, curves

    @lazy
    def parts(self) -> Components:
        """(K, r) in the sample."""
        analysis = self.analysis
        with analysis.working():
            found = integrate(analysis.process, analysis.edges, self._curves)
        return found.components(analysis.edges)

    @lazy
    def draws(self) -> Draws:
        """They are made once, for all the quantities of these curves."""
        return self.analysis.errors.draws.of_curves(self.analysis.edges, self._curves)

    @lazy
    def covariance(self) -> Array:
        """See ``has_covariance``."""
        raise NotImplementedError

    def rounding(self, combination: Any) -> Array:
        """(K + 1, m): the size of rounding error in the means of m combinations of the curves.

        On the fitted scale it is that of a prediction, after more steps. ``back`` then scales it.
        """
        noise = _MORE_STEPS * self.analysis.diagnostics.rounding(self.rows)
        fitted = np.nan_to_num(self.analysis.means @ self.rows.T)
        with np.errstate(all="ignore"):
            noise = np.abs(np.asarray(self.back(fitted + noise)) - self.back(fitted))
        return np.nan_to_num((abs(combination) @ noise.T).T, posinf=0.0)

    @property
    def rounding_of_parts(self) -> Array:
        """(K r,) the same for the cells of ``covariance``."""
        return (self.rounding(np.eye(len(self.rows))) * self.analysis.widths)[:-1].ravel()

    def notes(self) -> list[Note]:
        """What any table of them must say."""
        return self.analysis.model.notes(self.analysis.edges)


class Coefficients(ModelCurves):
    """The q curves b(p) themselves."""

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis, np.eye(len(analysis.terms)), COEFFICIENTS)
        self.parts = analysis.parts

    def rounding(self, combination: Any) -> Array:
        noise = self.analysis.diagnostics.rounding(combination @ self.rows)
        return np.broadcast_to(noise, (len(self.analysis.widths), len(noise)))


class Profiles(ModelCurves):
    """The quantile curves of given design rows. See ``FittedQuantiles``."""

    def __init__(
        self, analysis: Analysis, rows: Array, back: Callable[[Array], Array], rearrange: bool
    ) -> None:
        super().__init__(analysis, rows, FittedQuantiles(rows, back, rearrange))
        self.back = back
