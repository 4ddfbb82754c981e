"""One data set's part of a result. A pooled result has one for each imputation."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from cce.core.arrays import Array
from cce.inference.analysis import Analysis
from cce.quantiles.integrals import unchanged

if TYPE_CHECKING:  # This import loads formulaic, which the analysis of one sample does not need.
    from cce.design.build import Design


class SingleFit(NamedTuple):
    """One data set's design, which has the names that tables show, and its model on a grid."""

    design: "Design"
    analysis: Analysis

    @property
    def back(self) -> Callable[[Array], Array]:
        """The function that takes values from the fitted scale to the outcome's own."""
        transform = self.design.transform
        return transform.back if transform else unchanged

    @property
    def identified(self) -> Any:
        """The sparse (q, q) matrix that picks out each of the q coefficients.

        It is the identity, but with NaN for a coefficient that the fixed effects leave arbitrary.
        """
        return sparse.diags_array(np.where(self.design.encoder.is_identified, 1.0, np.nan)).tocsr()

    @property
    def to_means(self) -> Callable[[Array], Array]:
        """The function that takes a design row times the coefficients to the outcome's scale."""
        return np.exp if self.design.sample.has_link else self.back


Fits = Sequence[SingleFit]
