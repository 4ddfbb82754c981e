"""The data as backends and inference see it: arrays only."""

from dataclasses import dataclass, replace

from cce.core.arrays import Array
from cce.core.coordinates import Coordinates
from cce.core.sampling import Reweighting, SamplingDesign
from cce.core.within import within_effects, without_effects


@dataclass(frozen=True, eq=False)
class Sample:
    """n complete rows with positive weights. The arrays are read-only and the package's own."""

    X: Array  # (n, q)
    y: Array  # (n,)
    coordinates: Coordinates  # in which the weighted mean of z z' is the identity
    design: SamplingDesign

    def __post_init__(self) -> None:
        self.X.flags.writeable = self.y.flags.writeable = False

    @property
    def weights(self) -> Array:
        """(n,) what an estimator is given."""
        return self.design.weights

    @property
    def size(self) -> int:
        """The number of observations, which is the sum of the weights."""
        return self.design.size

    def reweighting(self) -> Reweighting:
        """Makes the weights of bootstrap draws."""
        return self.design.reweighting([*self.X.T[::-1], self.y])


@dataclass(frozen=True, eq=False)
class CensoredSample(Sample):
    """A sample whose outcome may be right-censored."""

    event: Array  # (n,) False where it is

    def reweighting(self) -> Reweighting:
        """See ``Sample``."""
        return self.design.reweighting([self.event, *self.X.T[::-1], self.y])


@dataclass(frozen=True, eq=False)
class PanelSample(Sample):
    """A sample whose units each have a fixed effect. The constant is the first column."""

    unit: Array  # (n,) numbers from 0

    def without_effects(self) -> "PanelSample":
        """With the outcomes that the rows would have in the average unit, to measure residuals."""
        effects = within_effects(self.X, self.y, self.weights, self.unit)
        return replace(self, y=without_effects(self.y, effects, self.weights, self.unit))
