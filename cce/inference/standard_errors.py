"""The one place that chooses the kind of standard error.

An estimator makes an ``Offer``, and ``se=`` narrows it. ``StandardErrors`` then settles what the
data allow on one grid of K fractions, and which method serves each quantity.

An *analytic* covariance comes from a formula, such as the sandwich. *Refits* fit the model again
under other weights. *Normal draws* add noise with the sandwich's covariance to the estimates, and
are much quicker than refits.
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

# Normal draws need the square root of a covariance with a row for each term in each cell of levels.
# Past this many rows, that takes longer than refits.
_MOST_CELLS = 6000

Method = Literal["analytic", "influences", "draws"]


class Offer(NamedTuple):
    """The sources of standard errors that an estimator can supply."""

    refits: DrawSource | None  # the bootstrap, or a survey's replicates
    analytic: Analytic | None = None
    normal: DrawSource | None = None  # draws from the analytic covariance, with no new fit


# Each value of ``se`` keeps only some parts of an offer.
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
        """Check the user's ``se``, ``draws`` and ``seed``, and return them as options."""
        se = None if se is None else choice("se", se, KINDS)
        if (draws := whole_number("draws", draws, 2)) > MAX_DRAWS:
            raise ValueError(
                f"draws={draws:,} is past the limit of {MAX_DRAWS:,}. A few thousand are enough "
                "for any table."
            )
        return cls(se, draws, whole_number("seed", seed, 0))

    def wants_analytic(self, sample: Sample, obstacle: str = "") -> bool:
        """Return whether to prepare a closed-form covariance.

        ``obstacle`` says why there can be none, if that is so. It is then an error to have asked
        for asymptotic standard errors.
        """
        if self.se in ("bootstrap", "none") or not sample.sampling.has_sandwich:
            return False
        if obstacle and self.se == "asymptotic":
            raise ValueError(
                f"Asymptotic standard errors are not available: {obstacle}. "
                "Leave se out, or use se='bootstrap'."
            )
        return not obstacle


class StandardErrors:
    """The choice of standard errors for one model on one grid.

    ``has_kinks`` says that the estimates are not smooth in the data where outcomes are tied, so
    ties undermine a sandwich.

    Attributes
    ----------
    exist : whether there are standard errors at all.
    analytic : the closed-form covariance, if one is used. It serves every quantity that is linear
        in the components.
    tied : (K,) whether a fraction lies on mass points of the outcome.
    is_deferred : whether the draws wait until a standard error is needed.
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
        self.exist = self._refits is not None
        self._reason = ""
        self.tied = np.zeros(len(fitted.edges) - 1, bool)
        if self.exist and has_kinks and not (self.analytic and self.analytic.holds_on_ties):
            self.tied = diagnostics.on_mass_points(fitted.edges)
        self.is_deferred = se is None and self.analytic is None and fitted.sample.defers_draws
        if se is None and self.analytic and self.tied.any():
            sandwich = self.analytic
            self.analytic = None
            self._reason = ", because the outcome has ties"
            self.is_deferred = True
            can_draw = not fitted.sample.sampling.no_draws
            if can_draw and sandwich.influences and few_draws.is_very_large(fitted.sample):
                assert isinstance(self._refits, Bootstrap)
                self.analytic = few_draws.beside(sandwich, self._refits)
        if self.exist and not self.analytic and fitted.sample.sampling.no_draws:
            raise ValueError(fitted.sample.sampling.no_draws)

    def method(self, is_linear: bool, has_influences: bool, can_be_drawn: bool) -> Method:
        """Choose the method that gives one quantity its standard errors.

        The arguments say whether the quantity is linear in the components, whether it has a
        sandwich of its own, and whether it can be computed from draws.
        """
        if self.analytic and is_linear:
            return "analytic"
        return "influences" if (self.analytic and has_influences) or not can_be_drawn else "draws"

    def words(self, method: Method | None) -> tuple[str, str]:
        """Return a description of the standard errors, and a label for them.

        The description is for the lines above a table. The label is a word or two, for a cell.
        """
        source = self.draws if method == "draws" else self.analytic or self._refits
        if source is None:
            return "none", "none"
        design = self._fitted.sample.sampling.description
        return source.description + self._reason + design, source.label + design

    @property
    def draws(self) -> DrawSource:
        """The source of draws for quantities that no formula serves: normal draws, or refits."""
        source = self._normal if self.sandwich_holds else self._refits
        assert source is not None
        return source

    @lazy
    def sandwich_holds(self) -> bool:
        """Whether normal draws from the sandwich can stand in for refits.

        The draws move the process at all levels, so ties outside the grid count too.
        """
        sample, edges = self._fitted.sample, self._fitted.edges
        diagnostics = self._diagnostics
        if self._normal is None or not self._has_kinks:
            return self._normal is not None
        if (len(cells_for(edges, sample)) - 1) * sample.X.shape[1] > _MOST_CELLS:
            return False
        if self._fitted.has_few_rows.any() or self.tied.any() or diagnostics.pinned(edges).any():
            return False
        # If the grid is the deciles, ``tied`` has already looked at all the levels.
        return tuple(edges) == deciles or not diagnostics.on_mass_points(np.array(deciles)).any()
