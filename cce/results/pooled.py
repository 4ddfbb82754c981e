"""Fits to several imputed data sets, combined."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from cce.results.decomposition import Decomposition
from cce.results.fit import Fit
from cce.results.imputations import check_imputations
from cce.results.member import Member

_NOT_POOLED = {
    "choose_grid": "Choose a grid from one of the fits, and pass it to this one's regrid.",
    "ranks": "A row's rank differs by imputation. Call ranks() on each of the fits.",
    "effects": "A unit's effect differs by imputation. Call effects() on each of the fits.",
    "check": "The model is checked on one data set. Call check() on each of the fits.",
}


def pooled(fits: Iterable[Any]) -> Fit | Decomposition:
    """See ``pool``."""
    given = () if isinstance(fits, Fit | Decomposition) else tuple(fits)
    if len(given) >= 2 and all(type(fit) is Fit for fit in given):
        members = tuple(fit._members[0] for fit in given)
        check_imputations(members)
        return _PooledFit(members)
    if len(given) >= 2 and all(type(x) is Decomposition and len(x._compared) == 1 for x in given):
        compared = tuple(gap._compared[0] for gap in given)
        check_imputations([each.member for each in compared], of_coefficients=False)
        return Decomposition(compared)
    raise ValueError(
        "pool needs a list of two or more results of cce, or of decompose: one for each imputation."
    )


class _PooledFit(Fit):
    """Every quantity is pooled by ``infer``. What belongs to one data set is refused."""

    def _alone(self, result: str) -> Member:
        raise ValueError(_NOT_POOLED[result])

    def _tidy(self, level: float) -> pd.DataFrame:
        return super()._tidy(level).assign(fmi=self._coefficients.missing_information.ravel())
