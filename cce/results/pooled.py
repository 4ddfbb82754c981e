"""Fits to several imputed data sets, combined."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.grid import Grid, GridLike
from cce.core.options import quoted
from cce.design.matrix.fitted_rows import Scenario
from cce.inference.analysis import Analysis
from cce.inference.hypotheses.wald import Cells
from cce.inference.intervals import pooling
from cce.inference.intervals.estimates import Estimates
from cce.report.sheet import Known, Sheet
from cce.results.check import Check
from cce.results.contributions import Contributions
from cce.results.fit import Fit
from cce.results.profiles import Profiles
from cce.results.scenarios import OverRows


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
    analysis = _PooledAnalysis([fit._analysis for fit in members])
    return _PooledFit(members[0]._design, cast(Analysis, analysis), _members=members)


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


class _PooledAnalysis:
    """The members of ``Analysis`` that a ``Fit`` reads."""

    def __init__(self, parts: list[Analysis]) -> None:
        self._parts, first = parts, parts[0]
        self.grid, self.edges, self.fractions = first.grid, first.edges, first.fractions
        self.terms, self.has_errors = first.terms, first.has_errors
        self.means = np.mean([part.means for part in parts], axis=0)
        self.components = np.mean([part.components for part in parts], axis=0)

    @cached_property
    def se(self) -> Array:
        return pooling.pooled_se([p.means for p in self._parts], [p.se for p in self._parts])

    @cached_property
    def coefficients(self) -> Estimates:
        return pooling.pool_estimates([part.coefficients for part in self._parts])

    @property
    def missing_information(self) -> Array:
        parts = [part.coefficients for part in self._parts]
        return pooling.missing_information(parts, self.coefficients.df)

    def process(self, levels: Array) -> Array:
        return np.mean([part.process(levels) for part in self._parts], axis=0)

    def joint(self, columns: list[int]) -> Array:
        within = np.mean([part.joint(columns) for part in self._parts], axis=0)
        between = self._deviations(columns)
        return within + between.T @ between

    def cells(self, columns: list[int]) -> Cells:
        parts = [part.cells(columns) for part in self._parts]
        return parts[0]._replace(
            estimate=self.means[:-1, columns].ravel(),
            covariance=np.mean([part.covariance for part in parts], axis=0),
            df=self.coefficients.df[:-1, columns].ravel(),
            max_df=min(part.max_df for part in parts),
            between=self._deviations(columns),
        )

    def _deviations(self, columns: list[int]) -> Array:
        return pooling.deviations([part.means[:-1, columns].ravel() for part in self._parts])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _PooledFit(Fit):
    """Each result is found for every imputation, and then pooled."""

    _members: tuple[Fit, ...]

    def regrid(self, grid: GridLike) -> Fit:
        return pool(fit.regrid(grid) for fit in self._members)

    def choose_grid(
        self, fractions: int, *, method: str = "approximation", term: str | None = None
    ) -> Grid:
        raise ValueError("Choose a grid from one of the fits, and pass it to this one's regrid.")

    def ranks(self) -> pd.DataFrame:
        raise ValueError("A row's rank differs by imputation. Call ranks() on each of the fits.")

    def check(self) -> Check:
        raise ValueError("The model is checked on one data set. Call check() on each of the fits.")

    def _tidy(self, level: float) -> pd.DataFrame:
        fmi = cast(_PooledAnalysis, self._analysis).missing_information
        return super()._tidy(level).assign(fmi=fmi.ravel())

    def _shares(self, kind: str, at: Any) -> Contributions:
        sheets = [fit.contributions(kind=kind, at=at)._sheet for fit in self._members]
        return Contributions(_pool_sheets(sheets), self.grid)

    def _over_rows(self, set: Scenario | None, versus: Scenario | None, mixed: bool) -> OverRows:
        parts = [fit._over_rows(set, versus, mixed) for fit in self._members]
        implied = map(_pool_sheets, zip(*(part._implied for part in parts), strict=True))
        observed = map(_pool_sheets, zip(*(part._observed for part in parts), strict=True))
        return OverRows(list(implied), list(observed), self.grid)

    def _sheet(self, at: Any, versus: Any, rearrange: bool) -> Sheet:
        return _pool_sheets([fit._sheet(at, versus, rearrange) for fit in self._members])

    def _least_squares(self) -> Sheet:
        return _pool_sheets([fit._least_squares() for fit in self._members])

    def _profiles(self, a: Any, b: Any, rearrange: bool, intervals: bool = True) -> Profiles:
        parts = [fit._profiles(a, b, rearrange, intervals) for fit in self._members]
        estimates = pooling.pool_estimates([part.estimates for part in parts])
        crossing = np.any([part.crossing for part in parts], axis=0)
        return replace(parts[0], estimates=estimates, crossing=crossing)


def _pool_sheets(sheets: Sequence[Sheet]) -> Sheet:
    pooled = pooling.pool_estimates([cast(Estimates, sheet.inference()) for sheet in sheets])
    facts: dict[str, dict[str, None]] = {}
    for name, value in (fact for sheet in sheets for fact in sheet.facts):
        facts.setdefault(name, {})[re.sub(r", seed \d+", "", value)] = None
    lines = [(name, "; or ".join(values)) for name, values in facts.items()]
    return replace(
        sheets[0],
        facts=[*lines, ("Imputations", f"{len(sheets)}, pooled by Rubin's rules")],
        kind_of_error=" or ".join(dict.fromkeys(sheet.kind_of_error for sheet in sheets)),
        estimate=pooled.estimate,
        se=pooled.se,
        inference=Known(pooled),
        notes=list(dict.fromkeys(note for sheet in sheets for note in sheet.notes)),
    )
