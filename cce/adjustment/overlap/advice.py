"""Words for the rows beyond an arm: the terms that set them apart, and a rule that picks them.

A warning of little overlap should say which rows are at fault, and how to leave them out. Here a
row's *influence* is about how much it adds to the target's extrapolation.
"""

from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from cce.core.arrays import TINY, Array
from cce.core.options import quoted
from cce.core.phrases import Figure, Names, Phrase
from cce.core.terms import Term, formula_terms
from cce.design.columns.values import is_factor
from cce.inference.quantities.curves import as_shares

# A term is named if the rows stand out in it by this share of what they do in the leading term.
_NAMED = 1 / 3
# At most this many terms are named.
_MOST_NAMED = 3
# A rule may miss this share of the rows' influence on each side.
_MISSED = 0.05
# A rule is of no use if it leaves out over this share of the target.
_MOST_LEFT_OUT = 0.9


class Rule(NamedTuple):
    """A condition on one covariate, which picks out the rows that lie beyond an arm."""

    words: Phrase  # such as "'age' is over 70"
    code: str  # a Python expression for the rows to keep, in a frame named d
    left_out: float  # the share of the target that the rule leaves out


def leading_terms(terms: Sequence[Term], arm: Array, X: Array, influence: Array) -> list[str]:
    """Return the terms in which rows X, weighted by their influence, lie farthest from the arm."""
    centre, shares = arm.mean(axis=0), as_shares(influence)
    variances = np.vstack([arm, X]).var(axis=0) + TINY
    is_constant = (np.ptp(arm, axis=0) == 0) & (arm[0] == X).all(axis=0)
    distances = (shares @ np.square(X - centre) - arm.var(axis=0)) * ~is_constant / variances
    by_term = {term.name: distances[j].max() for term, j in formula_terms(terms).items()}
    names = sorted(by_term, key=by_term.__getitem__, reverse=True)
    named = [name for name in names if by_term[name] >= _NAMED * by_term[names[0]]]
    return named[:_MOST_NAMED] or names[:1]


def simplest_rule(
    covariates: Mapping[str, pd.Series], influence: Array, shares: Array
) -> Rule | None:
    """Return the rule that picks out the influential rows with the fewest others.

    Return None if no rule is of use. The covariates, ``influence`` and ``shares`` each hold a value
    for the same rows. ``shares`` are the rows' shares of the target.
    """
    influence, rules = as_shares(influence), []
    for name, column in covariates.items():
        if is_factor(column) or column.dtype == bool:
            rules.append(_on_levels(name, column, influence, shares))
        elif pd.api.types.is_numeric_dtype(column):
            rules.append(_on_numbers(name, column.to_numpy(float), influence, shares))
    useful = [rule for rule in rules if 0 < rule.left_out <= _MOST_LEFT_OUT]
    return min(useful, key=lambda rule: rule.left_out, default=None)


def _on_levels(name: str, column: pd.Series, influence: Array, shares: Array) -> Rule:
    """Return the rule that leaves out the levels of a factor that hold nearly all the influence."""
    codes, levels = pd.factorize(column)
    by_level = np.bincount(codes, influence)
    order = np.argsort(by_level, kind="stable")
    picked = np.sort(order[by_level[order].cumsum() > _MISSED])
    values = levels[picked].tolist()
    words = _condition(name, f"{'one of ' * (len(values) > 1)}{quoted(values)}")
    return Rule(words, f"~d[{name!r}].isin({values!r})", float(shares @ np.isin(codes, picked)))


def _on_numbers(name: str, values: Array, influence: Array, shares: Array) -> Rule:
    """Return the rule that keeps an interval of a numeric covariate.

    The interval is the one that holds most of the target, for at most a little of the influence.
    """
    distinct, place = np.unique(values, return_inverse=True)
    influence_below = np.append(0, np.bincount(place, influence).cumsum())
    share_below = np.append(0, np.bincount(place, shares).cumsum())
    starts = np.arange(len(distinct))
    stops = np.searchsorted(influence_below, influence_below[:-1] + _MISSED, "right") - 1
    start = int(np.argmax(share_below[stops] - share_below[starts]))
    stop = int(stops[start])
    if stop == start:
        return Rule(Phrase(""), "", 1.0)
    # Such an interval reaches as far as it may, so it is drawn back to the rows with no influence.
    is_free = np.diff(influence_below)[start:stop] <= _MISSED / len(values)
    if is_free.any():
        start, stop = start + int(is_free.argmax()), stop - int(is_free[::-1].argmax())
    words, tests = [], []
    if share_below[start] > 0 and influence_below[start] > _MISSED:
        low = _rounded(distinct[start], np.ptp(distinct), ROUND_FLOOR)
        words, tests = [f"under {low}"], [f"d[{name!r}] >= {low}"]
    if share_below[stop] < share_below[-1] and influence_below[stop] < 1 - _MISSED:
        high = _rounded(distinct[stop - 1], np.ptp(distinct), ROUND_CEILING)
        words, tests = [*words, f"over {high}"], [*tests, f"d[{name!r}] <= {high}"]
    code = " & ".join(f"({test})" for test in tests) if tests[1:] else "".join(tests)
    left_out = 1 - (share_below[stop] - share_below[start]) if tests else 1.0
    return Rule(_condition(name, " or ".join(words)), code, left_out)


def _condition(name: str, values: str) -> Phrase:
    """Return the phrase "<name> is <values>", for a note."""
    return Phrase("{name} is {values}", name=Names.of(name), values=Figure(values))


def _rounded(value: float, span: float, direction: str) -> str:
    """Write a number with no exponent, to the third digit of its variable's range."""
    step = Decimal(10) ** (Decimal(span).adjusted() - 2)
    return f"{Decimal(repr(float(value))).quantize(step.normalize(), direction).normalize():f}"
