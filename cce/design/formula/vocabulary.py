"""The functions and constants that a formula knows: formulaic's transforms, and R's own words.

A function with the argument ``_state`` "learns": it keeps there what it takes from the fitted rows,
such as levels or knots, and uses that again for new rows. A private function such as ``_cut`` is
the formula's word without the underscore, and takes the arguments that it has in its source,
usually R.
"""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic import transforms
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from cce.core.options import quoted
from cce.core.terms import date_meets
from cce.design.columns.labels import as_labels, find_label, with_labels
from cce.design.columns.storage import as_column
from cce.design.formula import splines
from cce.design.formula.periods import lag, lead


@dataclass(frozen=True, eq=False)
class Declared:
    """A factor as ``C()`` declares it, before its values are checked and its levels are learnt."""

    values: Any
    contrasts: Contrasts
    levels: list[Any] | None
    spans_intercept: bool


def C(data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Any:
    """Declare a factor, with a choice of contrasts or of the order of its levels."""
    if np.isscalar(contrasts):
        raise ValueError(
            f"its second argument is a contrast. To make {contrasts!r} the reference level, write "
            f"C(x, contr.treatment({contrasts!r})) or relevel(factor(x), ref={str(contrasts)!r})"
        )
    if contrasts is None:
        contrasts = TreatmentContrasts
    if isinstance(contrasts, type):
        contrasts = contrasts()
    if not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    return Declared(data, contrasts, None if levels is None else list(levels), spans_intercept)


@dataclass(frozen=True, eq=False)
class Interacted(Declared):
    """A factor as ``i()`` declares it.

    ``times`` is any variable that multiplies its indicators. ``references`` are the levels that get
    no indicator.
    """

    times: Any = None
    references: Sequence[Any] = ()


def _i(factor_var: Any, var: Any = None, ref: Any = None, **others: Any) -> Any:
    """Declare, as fixest does, an indicator of each level not in ``ref``, times any ``var``."""
    if others:
        raise ValueError(
            f"{min(others)}= is not supported, and i() takes only var= and ref=. To pool levels, "
            "write i(pmin(since, 4), ref=-1), or i(cut(since, c(-Inf, -2, -1, Inf)), ref='(-2,-1]')"
        )
    is_short = not isinstance(var, Declared | None) and np.size(var) < np.size(factor_var)
    if is_short and ref is None:  # as in i(year, 2013)
        var, ref = None, var
    references = [] if ref is None else list(ref) if np.ndim(ref) else [ref]
    spans_intercept = var is None and not references
    return Interacted(factor_var, TreatmentContrasts(), None, spans_intercept, var, references)


def _hashed(data: Any, levels: int, contrasts: Any = None, **options: Any) -> Any:
    """Declare a factor whose values formulaic hashes into a fixed number of ``levels``."""
    spans = options.pop("spans_intercept", False)
    codes = np.asarray(transforms.hashed(data, levels, **options))
    return C(codes, contrasts, levels=range(levels), spans_intercept=spans)


def _factor(
    x: Any, levels: Any = None, labels: Any = None, ordered: bool = False, *, _state: dict[str, Any]
) -> Any:
    """Return x as a categorical column, as R's ``factor`` does, and remember its levels."""
    if ordered:
        raise ValueError("for R's polynomial contrasts of an ordered factor, use C(x, contr.poly)")
    categorical = as_labels(as_column(x, "x"), "the factor")
    if "levels" not in _state:
        by_text = {str(level): level for level in categorical.categories}  # as R matches them
        given = categorical.categories if levels is None else _c(levels).tolist()
        _state["levels"] = [by_text.get(str(level), level) for level in given]
        if left_out := [level for level in categorical.categories if level not in _state["levels"]]:
            raise ValueError(f"its levels leave out {quoted(left_out)}. List every level")
    categorical = with_labels(categorical, _state["levels"], "the factor")
    return pd.Series(
        categorical if labels is None else _relabelled(categorical.codes, labels, _state["levels"])
    )


def _relevel(x: Any, ref: Any, *, _state: dict[str, Any]) -> Any:
    """Return x as a categorical column whose first level, the reference, is ``ref``.

    As in R, a number from 1 to the count of levels is a position. Any other number is a level.
    """
    factor = _factor(x, _state=_state)
    levels = _state["levels"]
    is_position = not isinstance(ref, str) and ref in range(1, len(levels) + 1)
    if (first := int(ref) - 1 if is_position else place_of_level(ref, levels)) is None:
        raise ValueError(f"it has no level {ref!r}. Give one in quotes: {quoted(map(str, levels))}")
    order = [levels[first], *levels[:first], *levels[first + 1 :]]
    return pd.Series(with_labels(factor.array, order, "the factor"))


def place_of_level(value: Any, levels: Sequence[Any]) -> int | None:
    """Return the position of a value among the levels, or None.

    The value is matched by its text, as R matches it, or else as a label. Among dates or
    periods, "2020-12" stands for the one level in that month.
    """
    texts = list(map(str, levels))
    if str(value) in texts:
        return texts.index(str(value))
    if all(isinstance(level, pd.Timestamp | pd.Period) for level in levels):
        places = [j for j, text in enumerate(texts) if date_meets(text, "==", str(value))]
        if len(places) == 1:
            return places[0]
    return find_label(value, levels)


def _as_numeric(x: Any, *, _state: dict[str, Any]) -> Any:
    """Return x as doubles. As in R, a factor gives the positions of its levels, from 1."""
    column = as_column(x, "x")
    if isinstance(column.dtype, pd.CategoricalDtype):
        _state.setdefault("levels", list(column.cat.categories))
    if "levels" in _state:
        return with_labels(as_labels(column, "x"), _state["levels"], "the factor").codes + 1.0
    return column.to_numpy(dtype=float)


def _cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    _state: dict[str, Any],
) -> Any:
    """Return the interval between ``breaks`` in which each value lies, as R's ``cut`` does."""
    x = np.asarray(x, dtype=float)
    if "breaks" not in _state and np.size(breaks) == 1:
        # As in R, one number asks for that many equal intervals, with the ends a little widened.
        _state["breaks"] = np.linspace(x.min(), x.max(), int(np.ravel(breaks)[0]) + 1)
        _state["breaks"][[0, -1]] += np.array([-1, 1]) * np.ptp(x) / 1000
    edges = _state.setdefault("breaks", np.sort(np.ravel(breaks)).astype(float))
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    if len(outside := np.unique(x[(codes < 0) | (codes > len(edges) - 2)])):
        raise ValueError(
            f"{quoted(outside, 3)} lies outside the breaks, {edges[0]:g} to {edges[-1]:g}. Widen "
            "them, or for a value on the open end add include.lowest=TRUE"
        )
    if labels is False:
        return codes + 1.0
    names = _interval_names(edges, right, include_lowest)
    return pd.Series(_relabelled(codes, names if labels is None else labels, names))


def _interval_names(edges: Any, right: bool, closed_end: bool) -> list[str]:
    """Return names such as "(0,50]", with enough digits to tell the edges apart.

    ``right`` says that intervals are closed on the right. ``closed_end`` also closes the one outer
    end that would be open.
    """
    for digits in range(3, 18):
        shown = [f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(shown)) == len(shown):
            break
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(shown)]
    if closed_end and right:
        names[0] = "[" + names[0][1:]
    elif closed_end:
        names[-1] = names[-1][:-1] + "]"
    return names


def _relabelled(codes: Any, labels: Any, levels: list[Any]) -> pd.Categorical:
    """Return a categorical with a new label for each level. Levels with one label are merged."""
    if len(labels := _c(labels)) != len(levels):
        raise ValueError(f"it has {len(labels)} labels for {len(levels)} levels. Give one for each")
    merged, distinct = pd.factorize(labels)
    return pd.Categorical.from_codes(merged[codes], distinct)


def _c(*values: Any) -> Any:
    """Join values and sequences into one array, as R's ``c`` does."""
    flat = [element for value in values for element in np.ravel(value).tolist()]
    return np.array(flat, object if any(isinstance(element, str) for element in flat) else None)


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(1.0 * x) if base is None else np.log(1.0 * x) / np.log(base)


def _exp10(x: Any) -> Any:
    return 10.0**x


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    return np.where(test, yes, no)


def _pmin(*values: Any) -> Any:
    return reduce(np.minimum, values)


def _pmax(*values: Any) -> Any:
    return reduce(np.maximum, values)


def _sd(x: Any) -> Any:
    """Return the sample standard deviation, with the divisor n - 1 as in R."""
    return np.std(np.asarray(x), ddof=1)


# R's functions whose value in each row depends on that row alone.
_R_ROW_BY_ROW = {
    "log": _log,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "expm1": np.expm1,
    "floor": np.floor,
    "ceiling": np.ceil,
    "pmin": _pmin,
    "pmax": _pmax,
    "ifelse": _ifelse,
}
R_WORDS: dict[str, Any] = _R_ROW_BY_ROW | {
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
    "i": _i,
    "lead": lead,
    "as.numeric": _as_numeric,
    "cut": _cut,
    "ns": splines.ns,
    "c": _c,
    "mean": np.mean,
    "median": np.median,
    "sd": _sd,
    "quantile": np.quantile,
    "TRUE": True,
    "FALSE": False,
    "Inf": np.inf,
}
# cce's versions of some of formulaic's transforms, which they replace.
_REPLACED = {"C": C, "hashed": _hashed, "bs": splines.bs, "exp10": _exp10, "lag": lag}
WORDS: dict[str, Any] = {**transforms.TRANSFORMS, **_REPLACED, **R_WORDS}

# R has other common functions, which cce lacks. The error for each gives this advice, where {x} is
# the call's first argument.
ADVICE = {
    "cluster": "Remove it, and pass cluster='{x}'.",
    "frailty": "Remove it, and pass cluster='{x}'.",
    "offset": "It must be a term by itself, as in 'y ~ x + offset({x})'.",
    "strata": "Use C({x}), or fit each stratum by itself.",
    "l": "For fixest's l(x, 2), write lag({x}, k=2, time=year).",
    "f": "For fixest's f(x, 2), write lead({x}, k=2, time=year).",
    "d": "For fixest's d(x), write I({x} - lag({x}, time=year)).",
    "sunab": "Sun and Abraham's estimator is not offered. Fit one cohort at a time, with i().",
    "ordered": "Use C({x}, contr.poly).",
    "interaction": "Write the variables with ':' between them.",
    **dict.fromkeys(["s", "rcs", "pspline"], "For a spline use ns({x}, df=4)."),
}

_ROW_BY_ROW = [*_R_ROW_BY_ROW.values(), C, _i, _hashed, _exp10, WORDS["I"], abs, np.where, np.clip]


def own_version(value: Any) -> Any:
    """Return cce's version of a function that it replaces in formulaic, or else ``value`` itself.

    The caller may have imported formulaic's version, which would otherwise hide cce's.
    """
    return next(
        (ours for name, ours in _REPLACED.items() if value is transforms.TRANSFORMS[name]), value
    )


def is_row_by_row(function: Any) -> bool:
    """Return whether each row of a function's result is known to depend on that row alone."""
    return isinstance(function, np.ufunc) or any(function is known for known in _ROW_BY_ROW)


def chooses(function: Any) -> bool:
    """Return whether a function's first argument picks one of the next two, as in ``ifelse``."""
    return function is _ifelse or function is np.where


def learns(function: Any) -> bool:
    """Return whether a function keeps a state from the fitted rows, and then works row by row."""
    try:
        return "_state" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


def declares(function: Any) -> bool:
    """Return whether a function gives a ``Declared`` factor, which is not a column."""
    return function is C or function is _i or function is _hashed


def takes_labels(function: Any) -> bool:
    """Return whether a function's first argument may be of any type, as in ``factor(date)``."""
    return function is _factor or function is _relevel
