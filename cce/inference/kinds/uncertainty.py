"""What a kind of standard error is: a source of draws, and perhaps a formula."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from cce.core.arrays import Array
from cce.inference.draws.draws import DrawSource
from cce.inference.fitted_grid import FittedGrid
from cce.inference.sandwich.covariance import Covariance
from cce.quantiles.process import QuantileProcess

if TYPE_CHECKING:
    from cce.inference.sandwich.influence import Influences


@dataclass(frozen=True)
class Analytic:
    """A covariance of the components, on any grid."""

    description: str  # for the lines above a table,
    label: str  # and the same in a word or two, for a cell
    covariance: Callable[[FittedGrid], Covariance]
    holds_on_ties: bool = False
    influences: Callable[[Array], "Influences"] | None = None  # on any cells, if it has them


@dataclass(frozen=True)
class Uncertainty:
    """How a model finds its standard errors.

    Attributes
    ----------
    draws : they serve whatever the formula cannot. With None there are no standard errors.
    formula : it serves whatever is linear in the components.
    reason : why the default chose this kind, for tables.
    is_deferred : whether the standard errors wait until they are needed.
    normal : draws that need no new fit, which take the others' place where the sandwich holds.
    """

    draws: DrawSource | None
    analytic: Analytic | None = None
    reason: str = ""
    is_deferred: bool = False
    normal: DrawSource | None = None


class Fitted(NamedTuple):
    """A process and its kind of standard error, which may be another where there are ties."""

    process: QuantileProcess
    uncertainty: Uncertainty
    on_ties: Callable[[], Uncertainty] | None = None
