"""One data set's part of a result. A pooled result has one for each imputation."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from cce.core.arrays import Array
from cce.inference.analysis import Analysis
from cce.quantiles.integrals import unchanged

if TYPE_CHECKING:  # It loads formulaic, which one sample does not need.
    from cce.design.build import Design


class SingleFit(NamedTuple):
    """One data set's design, with its words, and its model on a grid."""

    design: "Design"
    analysis: Analysis

    @property
    def back(self) -> Callable[[Array], Array]:
        """From the fitted scale to the outcome's own."""
        transform = self.design.transform
        return transform.back if transform else unchanged

    @property
    def identified(self) -> Any:
        """(q, q) picks out each coefficient, as NaN if the fixed effects leave it arbitrary."""
        return sparse.diags_array(np.where(self.design.encoder.is_identified, 1.0, np.nan)).tocsr()

    @property
    def to_means(self) -> Callable[[Array], Array]:
        """From a design row times the coefficients to the outcome's own scale."""
        return np.exp if self.design.sample.has_link else self.back


Fits = Sequence[SingleFit]
