"""The curves of a model whose components make up a quantity: in the sample, and in each draw."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cce.core.arrays import Array
from cce.core.note import Note
from cce.exceptions import SolverError
from cce.inference.allowances import Allowances
from cce.inference.analysis import Analysis
from cce.inference.diagnostics import DEPENDS
from cce.inference.draws.draws import Draws
from cce.quantiles.integrals import (
    COEFFICIENTS,
    Components,
    Curves,
    FittedQuantiles,
    unchanged,
)
from cce.runtime.lazy import lazy
from cce.samples.sampling import Estimated

_MORE_STEPS = 10


class ModelCurves:
    """r curves, with the (r, q) design rows that they belong to. See ``Quantity`` for the rest."""

    back: Callable[[Array], Array] = staticmethod(unchanged)
    lone_cosine = DEPENDS
    is_marginal = False  # or else its fractions are of people who are alike
    # Whether it has a sandwich of its own: the (K r, K r) ``covariance`` of its components.
    has_covariance = False
    is_linear = False  # see ``Quantity``
    is_linearised = False  # if so, that sandwich is the delta method's
    max_df: Array | float = np.inf  # for each curve, if fewer rows than the fit's stand behind it

    def __init__(self, analysis: Analysis, rows: Array, curves: Curves) -> None:
        self.analysis, self.rows, self._curves = analysis, rows, curves

    @lazy
    def parts(self) -> Components:
        """(K, r) in the sample."""
        with self.analysis.working():
            return self.analysis.fitted.components(self._curves)

    def means(self) -> Array:
        """(K + 1, r) of each fraction, and then of the whole grid."""
        return self.analysis.as_means(self.parts)

    @property
    def slopes(self) -> Array:
        """Those of its means in their coefficients: see ``variances_along``."""
        return self.rows

    @lazy
    def allowances(self) -> Allowances:
        """What the estimator adds to their variance."""
        with self.analysis.working():
            return self.analysis.model.allowances(self.analysis.fitted, self.is_marginal)

    @lazy
    def plain_draws(self) -> Draws:
        """They are made once, for all the quantities of these curves."""
        return self.analysis.errors.draws.of_curves(self.analysis.edges, self._curves)

    @lazy
    def draws(self) -> Draws:
        """The same, with noise for any allowances."""
        return self.allowances.added_to(self.plain_draws, self.slopes)

    @lazy
    def sandwich(self) -> Estimated:
        """See ``has_covariance``."""
        raise NotImplementedError

    @property
    def covariance(self) -> Array:
        """Its matrix."""
        return self.sandwich.matrix

    def df(self, combination: Any) -> Array | float:
        """(K + 1, m): the most degrees of freedom that its own influences leave some means."""
        return np.inf

    def rounding(self, combination: Any) -> Array:
        """(K + 1, m): the size of rounding error in the means of m combinations of the curves.

        On the fitted scale it is that of a prediction, after more steps. ``back`` then scales it.
        """
        noise = _MORE_STEPS * self.analysis.diagnostics.rounding(self.rows)
        if self.analysis.sample.has_link:
            return (abs(combination) @ np.nan_to_num(noise * np.abs(self.means())).T).T
        fitted = np.nan_to_num(self.analysis.means @ self.rows.T)
        with np.errstate(all="ignore"):
            noise = np.abs(np.asarray(self.back(fitted + noise)) - self.back(fitted))
        return np.nan_to_num((abs(combination) @ noise.T).T, posinf=0.0)

    @property
    def rounding_of_parts(self) -> Array:
        """(K r,) the same for the cells of ``covariance``."""
        found = self.rounding(np.eye(len(self.rows))) * self.analysis.widths
        return found[: len(self.parts.net)].ravel()

    def of_fractions(self) -> "ModelCurves":
        """The same, without any components of a link's whole grid."""
        if self.analysis.fitted.fractions_add_up:
            return self
        return Combined(self, np.eye(len(self.rows)))

    def notes(self) -> list[Note]:
        """What any table of them must say."""
        return self.analysis.model.notes(self.analysis.edges)


class Coefficients(ModelCurves):
    """The q curves b(p) themselves."""

    is_linear = True

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis, np.eye(len(analysis.terms)), COEFFICIENTS)
        self.parts = analysis.parts

    def means(self) -> Array:
        return self.analysis.means

    def rounding(self, combination: Any) -> Array:
        noise = self.analysis.diagnostics.rounding(combination @ self.rows)
        return np.broadcast_to(noise, (len(self.analysis.widths), len(noise)))


class Profiles(ModelCurves):
    """The quantile curves of given design rows. See ``FittedQuantiles``."""

    def __init__(self, analysis: Analysis, curves: FittedQuantiles) -> None:
        super().__init__(analysis, curves.rows, curves)
        self.back = unchanged if analysis.sample.has_link else curves.back
        self.is_linear = self.back is unchanged and not curves.rearrange

    @lazy
    def slopes(self) -> Array:  # type: ignore[override]
        if not self.analysis.sample.has_link:
            return self.rows
        return np.nan_to_num(self.means())[..., None] * self.rows


class Combined(ModelCurves):
    """Differences of other curves, as curves of their own, so that each can be shared out.

    Their whole is the sum of their fractions, even under a link.
    """

    def __init__(self, curves: ModelCurves, combination: Array) -> None:
        self._others, self._combination = curves, combination
        self.analysis, self.rows = curves.analysis, combination @ curves.rows
        self.back, self.lone_cosine = curves.back, curves.lone_cosine
        self.max_df = np.where(combination != 0, curves.max_df, np.inf).min(axis=1)
        self.parts, self.is_marginal = self._combined(curves.parts), curves.is_marginal

    @property
    def slopes(self) -> Array:
        return self._combination @ self._others.slopes

    @lazy
    def plain_draws(self) -> Draws:
        draws = self._others.plain_draws
        return replace(draws, parts=self._combined(draws.parts))

    def rounding(self, combination: Any) -> Array:
        return self._others.rounding(combination @ self._combination)

    def notes(self) -> list[Note]:
        return self._others.notes()

    def _combined(self, parts: Components) -> Components:
        net = parts.net[..., : len(self.analysis.fractions), :] @ self._combination.T
        return Components(net, np.abs(net))


def as_shares(weights: Array) -> Array:
    """Of their sum, which a replicate may leave at zero."""
    if (total := weights.sum()) <= 0:
        raise SolverError("no row of a group is left")
    return weights / total


class Target(NamedTuple):
    """Whom a curve is for."""

    X: Array  # (n, q) the design that the sample's rows have, or would have
    among: Array | None = None  # (n,) True for the rows that count; by default, all
    offset: Array | None = None  # (n,) that they have, or would have

    def shares(self, weights: Array) -> Array:
        """(n,) each row's share of these people."""
        return as_shares(weights if self.among is None else weights * self.among)

    def of(self, rows: Array) -> "Target":
        """In a sample of just these rows."""
        return Target(self.X[rows], *(None if x is None else x[rows] for x in self[1:]))

    def mean_row(self, weights: Array) -> Array:
        """(q,)"""
        return self.shares(weights) @ self.X


class OverRows(ModelCurves):
    """A curve for each of some ``Target``, with the degrees of freedom of their mean design row."""

    # A mean row depends a little on every row, so it takes this much to lose its standard error.
    lone_cosine = 0.3

    def __init__(self, analysis: Analysis, targets: Sequence[Target]) -> None:
        self.analysis, self.targets, sampling = analysis, targets, analysis.sample.sampling
        self.rows = np.array([each.mean_row(sampling.weights) for each in targets])
        # A group's own mean row is no better known than its PSUs allow.
        psus = [
            np.inf if each.among is None else sampling.psus_among(each.among) for each in targets
        ]
        self.max_df = np.maximum(np.subtract(psus, 1), 1)

    @abstractmethod
    def drawn(self, refit: Any, weights: Array) -> Components:
        """See ``OfRows``."""

    @lazy
    def plain_draws(self) -> Draws:
        return self.analysis.errors.draws.of_rows(self.analysis.edges, self)
