"""Fits to several imputed data sets, combined."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from cce.core.options import quoted
from cce.results.fit import Fit
from cce.results.member import Member

_NOT_POOLED = {
    "choose_grid": "Choose a grid from one of the fits, and pass it to this one's regrid.",
    "ranks": "A row's rank differs by imputation. Call ranks() on each of the fits.",
    "check": "The model is checked on one data set. Call check() on each of the fits.",
}


def pool(fits: Iterable[Fit]) -> Fit:
    """Combine fits to multiply imputed data by Rubin's rules.

    Parameters
    ----------
    fits : two or more results of ``cce``
        The same model on the same grid, fitted to each imputed data set.

    Returns
    -------
    Fit
        Its ``tidy()`` and ``average()`` also have ``fmi``, the fraction of missing information.

    Examples
    --------
    >>> from cce import cce, pool
    >>> imputed = [{"y": [*range(40), guess]} for guess in (10, 20, 30)]
    >>> pooled = pool(cce("y ~ 1", data, grid=1) for data in imputed)
    >>> pooled.tidy()[["estimate", "std_error"]].round(2)
       estimate  std_error
    0     19.51       1.84
    """
    members = () if isinstance(fits, Fit) else tuple(fits)
    if len(members) < 2 or any(type(fit) is not Fit for fit in members):
        raise ValueError(
            "pool needs a list of two or more results of cce, one for each imputation."
        )
    first = _model(members[0])
    for number, fit in enumerate(members[1:], start=2):
        for what, found in _model(fit).items():
            if found != first[what]:
                odd = [x for x in (*first[what], *found) if (x in found) != (x in first[what])]
                raise ValueError(
                    f"Fit {number} differs from fit 1 in its {what}: "
                    f"{quoted(odd) or 'their order'}. "
                    "Fit the same model, on the same grid, to each imputed data set."
                )
    return _PooledFit(tuple(fit._members[0] for fit in members))


def _model(fit: Fit) -> dict[str, list[Any]]:
    """What must agree."""
    design, analysis = fit._design, fit._analysis
    return {
        "outcome": [design.fitted_outcome],
        "terms": analysis.terms,
        "reference levels": design.encoder.references(),
        "grid": list(fit.grid),
        "backend": [analysis.model.backend_name],
        "standard errors": ["some" if analysis.has_errors else "none"],
    }


class _PooledFit(Fit):
    """Every quantity is pooled by ``infer``. What belongs to one data set is refused."""

    def _alone(self, result: str) -> Member:
        raise ValueError(_NOT_POOLED[result])

    def _tidy(self, level: float) -> pd.DataFrame:
        return super()._tidy(level).assign(fmi=self._coefficients.missing_information.ravel())
