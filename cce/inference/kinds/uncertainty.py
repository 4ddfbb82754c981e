"""What the rest of the package asks of a kind of standard error."""

from typing import NamedTuple, Protocol

from cce.core.arrays import Array
from cce.core.integrals import Curves
from cce.core.process import QuantileProcess
from cce.inference.draws.bootstrap import Draws
from cce.inference.intervals.degrees import Degrees
from cce.inference.sandwich.covariance import Covariance


class Uncertainty(Protocol):
    """How a model finds its standard errors."""

    @property
    def description(self) -> str:
        """For tables."""

    @property
    def label(self) -> str:
        """The same in a word or two, for a cell."""

    @property
    def is_deferred(self) -> bool:
        """Whether the standard errors wait until they are needed."""

    def covariance(self, degrees: Degrees) -> Covariance:
        """Of the components on the grid of ``degrees``, and so of whatever is linear in them."""

    def draws(self, edges: Array, curves: Curves) -> Draws:
        """For whatever is not: contributions, rearranged curves and transformed outcomes."""

    def for_draws(self) -> "Uncertainty":
        """The kind that ``draws`` stands for."""


class Fitted(NamedTuple):
    """A process and its kind of standard error, which may be another where there are ties."""

    process: QuantileProcess
    uncertainty: Uncertainty
    on_ties: Uncertainty
