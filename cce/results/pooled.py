"""Fits to several imputed data sets, combined."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from cce.results.common.imputations import check_imputations
from cce.results.common.single import SingleFit
from cce.results.decomposition import Decomposition
from cce.results.fit.fit import Fit

_NOT_POOLED = {
    "choose_grid": "Choose a grid from one of the fits, and pass it to this one's regrid.",
    "ranks": "A row's rank differs by imputation. Call ranks() on each of the fits.",
    "effects": "A unit's effect differs by imputation. Call effects() on each of the fits.",
    "check": "The model is checked on one data set. Call check() on each of the fits.",
}


def pooled(results: Iterable[Any]) -> Fit | Decomposition:
    """See ``pool``."""
    given = () if isinstance(results, Fit | Decomposition) else tuple(results)
    if len(given) >= 2 and all(type(fit) is Fit for fit in given):
        fits = tuple(fit._fits[0] for fit in given)
        check_imputations(fits)
        return _PooledFit(fits)
    if len(given) >= 2 and all(type(x) is Decomposition and len(x._gaps) == 1 for x in given):
        gaps = tuple(gap._gaps[0] for gap in given)
        check_imputations([each.fit for each in gaps], of_coefficients=False)
        return Decomposition(gaps)
    raise ValueError(
        "pool needs a list of two or more results of cce, or of decompose: one for each imputation."
    )


class _PooledFit(Fit):
    """Every quantity is pooled by ``infer``. What belongs to one data set is refused."""

    def _alone(self, result: str) -> SingleFit:
        raise ValueError(_NOT_POOLED[result])

    def _tidy(self, level: float) -> pd.DataFrame:
        return super()._tidy(level).assign(fmi=self._coefficients.missing_information.ravel())
