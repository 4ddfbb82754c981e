"""What the user asked to have fitted, before any of it is read from the data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, Literal, cast, get_args

from numpy.typing import ArrayLike

from cce.core.arrays import Array
from cce.core.options import choice
from cce.design.study.replicates import Replicates

Family = Literal["gaussian", "poisson", "gamma"]
# A column is given by its name, or as a value for each row. Some arguments also take a list.
Column = str | ArrayLike


@dataclass(frozen=True, eq=False, kw_only=True)
class SamplingArguments:
    """The arguments that say how the rows were sampled. ``cce`` documents them."""

    weights: Column | None = None
    freq_weights: Column | None = None
    cluster: Column | None = None
    strata: Column | None = None
    subset: Column | Callable[[Any], ArrayLike] | None = None

    def given(self) -> dict[str, Any]:
        """Return the arguments that were given, by name."""
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    """A study: its formula, data and design. ``cce`` and ``decompose`` document the fields."""

    formula: str
    data: Any
    context: Mapping[str, Any] = field(default_factory=dict)
    sampling: SamplingArguments = field(default_factory=SamplingArguments)
    replicates: Replicates | None = None
    horizon: float | timedelta | None = None
    censoring: Column | None = None
    family: Family = "gaussian"
    transform: str | tuple[Callable[[Array], Array], Callable[[Array], Array]] | None = None
    group: Column | None = None
    reference: object = None  # the group's level that the gap is measured from

    def columns(self) -> dict[str, Any]:
        """Return the sampling arguments and any group that were given, by name."""
        return self.sampling.given() | ({} if self.group is None else {"group": self.group})


def checked_family(family: Any) -> Family:
    """Check the user's ``family=``, which may be spelled as in R.

    The quasi-Poisson family is the Poisson here, since standard errors come from the sandwich.
    """
    if isinstance(family, str):
        family = {"Gamma": "gamma", "quasipoisson": "poisson"}.get(family, family)
    return cast(Family, choice("family", family, get_args(Family)))
