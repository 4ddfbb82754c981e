"""Whether the rows that a model is applied to lie among those that it was fitted to.

Two things are looked at: each column by itself, and the *score*, which is the combination of the
columns that best tells the two sets of rows apart. docs/scenarios.md has the rule.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cce.core.arrays import LONG_ROUNDING, Array
from cce.core.coordinates import working_coordinates
from cce.core.note import Note
from cce.core.options import quoted
from cce.core.terms import Term, formula_terms
from cce.exceptions import OverlapWarning
from cce.runtime.lazy import lazy
from cce.samples.within import lies_within

# The overlap is poor if this share of the rows lie outside.
_MANY = 0.25
# The edge of the scores leaves out this share of the rows that carry the answer.
_TRIMMED = 0.02
# Under this squared distance between the mean rows, in standard deviations, the score says nothing.
_NEAR = 0.5
# A term is named if its part of the score varies this much, beside the one that varies most.
_NAMED = 1 / 3
# Two variables are crossed if this share of their pairs of levels occur.
_CROSSED = 0.5


class Overlap(NamedTuple):
    """Of some rows with the fitted ones."""

    outside: float  # the share of them that lie beyond
    carried: float  # the effective share of the fitted rows that stand for them
    terms: list[str]  # those that set them apart

    def notes(self, beyond: str, least_carried: float = 0.0) -> list[Note]:
        """If it is poor. ``beyond`` says which rows lie outside."""
        if self.outside >= _MANY:
            finding = f"{beyond}, so the result is an extrapolation."
        elif self.carried < least_carried:
            finding = f"in effect, the result rests on {self.carried:.1%} of the reference group."
        else:
            return []
        text = f"There is little overlap along {quoted(self.terms)}: {finding}"
        cure = "Restrict the sample to the range of covariates that both share (common support)."
        return [Note(text, OverlapWarning, cure)]


class FittedRange:
    """The reach of the rows of X whose weights are positive."""

    def __init__(self, X: Array, weights: Array, terms: Sequence[Term]) -> None:
        self._X, self._shares = _with_weight(X, weights)
        self._terms = formula_terms(terms)
        self._coordinates = working_coordinates(self._X, self._shares)

    def overlap(self, X: Array, weights: Array) -> Overlap:
        """With the rows of another design whose weights are positive."""
        (X, shares), (low, high) = _with_weight(X, weights), self._ends
        beyond = np.einsum("i,ij->j", shares, (low > X) | (high < X))
        names = [term.name for term, j in self._terms.items() if beyond[j].max() >= _MANY]
        gap = self._coordinates.rows((shares @ X - self._shares @ self._X)[None])[0]
        outside, carried = float(beyond.max()), 1 / (1 + float(gap @ gap))
        if gap @ gap >= _NEAR:
            slopes, centre = gap @ self._coordinates.to_original, self._coordinates.centre
            edge = self._edge((self._X - centre) @ slopes, _TRIMMED * carried)
            outside = max(outside, float(shares @ ((X - centre) @ slopes > edge)))
            names = list(dict.fromkeys([*names, *self._leading(slopes)]))
        return Overlap(outside, carried, names)

    @lazy
    def _ends(self) -> tuple[Array, Array]:
        low, high = self._X.min(axis=0), self._X.max(axis=0)
        slack = LONG_ROUNDING * np.maximum(np.abs(low), np.abs(high))
        return low - slack, high + slack

    def _edge(self, scores: Array, tail: float) -> float:
        order = np.argsort(-scores)
        place = np.searchsorted(np.cumsum(self._shares[order]), tail)
        return float(scores[order[place]] + LONG_ROUNDING * np.abs(scores).max())

    def _leading(self, slopes: Array) -> list[str]:
        spreads = {}
        for term, columns in self._terms.items():
            part = self._X[:, columns] @ slopes[columns]
            spreads[term.name] = (self._shares @ np.square(part - self._shares @ part)) ** 0.5
        names = sorted(spreads, key=spreads.__getitem__, reverse=True)
        return [name for name in names if spreads[name] >= _NAMED * spreads[names[0]]]


def group_and_period(treatment: Array, others: Mapping[str, Array]) -> tuple[str, ...]:
    """Two crossed variables that settle the treatment together, though neither does alone.

    That is a difference in differences. All are (n,) numbers from 0.
    """
    others = {name: x for name, x in others.items() if not lies_within(x, treatment)}
    for (first, a), (second, b) in combinations(others.items(), 2):
        if (cells := (a.max() + 1.0) * (b.max() + 1)) * _CROSSED <= len(a):
            pairs = a * (b.max() + 1) + b
            is_crossed = np.count_nonzero(np.bincount(pairs)) >= _CROSSED * cells
            if is_crossed and lies_within(pairs, treatment):
                return first, second
    return ()


def _with_weight(X: Array, weights: Array) -> tuple[Array, Array]:
    rows = slice(None) if weights.all() else weights > 0
    return X[rows], weights[rows] / weights.sum()
