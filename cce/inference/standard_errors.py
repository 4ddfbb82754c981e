"""The one place that chooses the kind of standard error.

An estimator makes an ``Offer``, and ``se=`` narrows it. ``StandardErrors`` then settles what the
data allow on one grid, and which method serves each quantity.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from cce.core.options import MAX_DRAWS, choice, whole_number
from cce.inference import few_draws
from cce.inference.diagnostics import Diagnostics
from cce.inference.draws.bootstrap import Bootstrap
from cce.inference.draws.draws import DrawSource
from cce.inference.draws.normal import cells_for
from cce.inference.fitted_grid import FittedGrid
from cce.inference.sandwich.covariance import Analytic
from cce.quantiles.grid import deciles
from cce.runtime.lazy import lazy
from cce.samples.sample import Sample

# Cells times terms. Past this, the root of their covariance takes longer than refits.
_MOST_CELLS = 6000

Method = Literal["analytic", "influences", "draws"]


class Offer(NamedTuple):
    """What an estimator can supply."""

    refits: DrawSource | None  # the bootstrap, or a survey's replicates
    analytic: Analytic | None = None
    normal: DrawSource | None = None  # draws from the analytic covariance, with no new fit


# What each value of ``se`` keeps of an offer.
KINDS: dict[str, Callable[[Offer], Offer]] = {
    "asymptotic": lambda offer: offer,
    "bootstrap": lambda offer: Offer(offer.refits),
    "none": lambda offer: Offer(None),
}


@dataclass(frozen=True)
class ErrorOptions:
    """The arguments ``se``, ``draws`` and ``seed``, checked."""

    se: str | None
    draws: int
    seed: int

    @classmethod
    def of(cls, se: str | None, draws: int, seed: int) -> "ErrorOptions":
        """From the user's values."""
        se = None if se is None else choice("se", se, KINDS)
        if (draws := whole_number("draws", draws, 2)) > MAX_DRAWS:
            raise ValueError(
                f"draws={draws:,} is past the limit of {MAX_DRAWS:,}. A few thousand are enough "
                "for any table."
            )
        return cls(se, draws, whole_number("seed", seed, 0))

    def wants_analytic(self, sample: Sample, obstacle: str = "") -> bool:
        """Whether to prepare a closed-form covariance. ``obstacle`` says why there can be none."""
        if self.se in ("bootstrap", "none") or not sample.sampling.has_sandwich:
            return False
        if obstacle and self.se == "asymptotic":
            raise ValueError(
                f"Asymptotic standard errors are not available: {obstacle}. "
                "Leave se out, or use se='bootstrap'."
            )
        return not obstacle


class StandardErrors:
    """Those of one model on one grid. With ``has_kinks``, ties undermine a sandwich.

    Attributes
    ----------
    analytic : it serves whatever is linear in the components.
    tied : (K,) whether a fraction lies on mass points of the outcome.
    is_deferred : whether they wait until they are needed.
    """

    def __init__(
        self,
        se: str | None,
        offer: Offer,
        fitted: FittedGrid,
        diagnostics: Diagnostics,
        has_kinks: bool,
    ) -> None:
        self._fitted, self._diagnostics, self._has_kinks = fitted, diagnostics, has_kinks
        self._refits, self.analytic, self._normal = KINDS[se or "asymptotic"](offer)
        self.exist, self._reason = self._refits is not None, ""
        self.tied = np.zeros(len(fitted.edges) - 1, bool)
        if self.exist and has_kinks and not (self.analytic and self.analytic.holds_on_ties):
            self.tied = diagnostics.on_mass_points(fitted.edges)
        self.is_deferred = se is None and self.analytic is None and fitted.sample.defers_draws
        if se is None and self.analytic and self.tied.any():
            sandwich, self.analytic = self.analytic, None
            self._reason, self.is_deferred = ", because the outcome has ties", True
            can_draw = not fitted.sample.sampling.no_draws
            if can_draw and sandwich.influences and few_draws.is_very_large(fitted.sample):
                assert isinstance(self._refits, Bootstrap)
                self.analytic = few_draws.beside(sandwich, self._refits)
        if self.exist and not self.analytic and fitted.sample.sampling.no_draws:
            raise ValueError(fitted.sample.sampling.no_draws)

    def method(self, is_linear: bool, has_influences: bool, can_be_drawn: bool) -> Method:
        """For a quantity that is linear in the components, has its own sandwich, or neither."""
        if self.analytic and is_linear:
            return "analytic"
        return "influences" if (self.analytic and has_influences) or not can_be_drawn else "draws"

    def words(self, method: Method | None) -> tuple[str, str]:
        """For the lines above a table; and the same in a word or two, for a cell."""
        source = self.draws if method == "draws" else self.analytic or self._refits
        if source is None:
            return "none", "none"
        design = self._fitted.sample.sampling.description
        return source.description + self._reason + design, source.label + design

    @property
    def draws(self) -> DrawSource:
        """They serve whatever no sandwich can."""
        source = self._normal if self.sandwich_holds else self._refits
        assert source is not None
        return source

    @lazy
    def sandwich_holds(self) -> bool:
        """Whether it can stand in for refits. They move all levels, so ties off the grid count."""
        sample, edges, found = self._fitted.sample, self._fitted.edges, self._diagnostics
        if self._normal is None or not self._has_kinks:
            return self._normal is not None
        if (len(cells_for(edges, sample)) - 1) * sample.X.shape[1] > _MOST_CELLS:
            return False
        if self._fitted.has_few_rows.any() or self.tied.any() or found.pinned(edges).any():
            return False
        # On the deciles, ``tied`` has looked at all of them.
        return tuple(edges) == deciles or not found.on_mass_points(np.array(deciles)).any()
