"""One data set's share of a fit. A pooled fit has several."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from cce.core.arrays import Array
from cce.design.build import Design
from cce.inference.analysis import Analysis
from cce.quantiles.integrals import unchanged


class SingleFit(NamedTuple):
    """The data with their words, and the model on its grid."""

    design: Design
    analysis: Analysis

    @property
    def back(self) -> Callable[[Array], Array]:
        """From the fitted scale to the outcome's own."""
        transform = self.design.transform
        return transform.inverse.get() if transform else unchanged


Fits = Sequence[SingleFit]
