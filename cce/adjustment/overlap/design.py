"""Designs that rule out overlap, where only the user's own formula can say what would happen."""

from collections.abc import Collection
from itertools import combinations

import numpy as np
import pandas as pd

from cce.adjustment.populations import Request
from cce.adjustment.propensity import propensity_scores
from cce.core.arrays import LONG_ROUNDING, Array, distinct_rows
from cce.core.coordinates import independent_columns
from cce.core.options import quoted
from cce.inference.single_fit import SingleFit
from cce.samples.within import lies_within

# Two variables are crossed if this share of their pairs of levels occur.
_CROSSED = 0.5


def is_separated(X: Array, is_in: Array) -> bool:
    """Return whether a logistic regression on X tells an arm's rows from all the others.

    That happens in a difference in differences, and where a threshold in a covariate decides the
    arm. The test is that the variances p (1 - p) of the rows' fitted chances p add up to less than
    0.75, which is the variance of three tosses of a coin.
    """
    chances = propensity_scores(X, is_in, np.ones(len(X)))
    return bool(chances @ (1 - chances) < 0.75)


def group_and_period(fit: SingleFit, changed: Collection[str]) -> tuple[str, ...]:
    """Return two crossed variables that settle the treatment together, though neither does alone.

    Such a study is a difference in differences. The treatment is the data's columns that are
    ``changed``. The result is empty if there is no such pair.
    """
    design = fit.design
    codes = {name: pd.factorize(column)[0] for name, column in design.rows.covariates().items()}
    treatment = distinct_rows(np.column_stack([codes.pop(name) for name in changed]))[1]
    if design.panel:
        codes |= zip(design.effects, design.sample.effects.codes, strict=True)
    others = {name: code for name, code in codes.items() if not lies_within(code, treatment)}
    for (first, first_codes), (second, second_codes) in combinations(others.items(), 2):
        cells = (first_codes.max() + 1.0) * (second_codes.max() + 1)
        if cells * _CROSSED <= len(first_codes):
            pairs = first_codes * (second_codes.max() + 1) + second_codes
            is_crossed = np.count_nonzero(np.bincount(pairs)) >= _CROSSED * cells
            if is_crossed and lies_within(pairs, treatment):
                return first, second
    return ()


def refuse_unseen_under_a_link(request: Request) -> None:
    """Raise an error for scenarios that only the log link's own model can reach.

    Marginal fractions come from the outcomes of rows like the scenario's. Their distribution
    regression takes an offset as an ordinary term, and so does not know that its coefficient is 1.
    """
    design = request.fit.design
    fitted, weights = design.rows.design({}), design.sample.weights
    offsets = " + ".join(offset.bound.text for offset in design.encoder.offsets)
    names = np.array([*design.encoder.terms, f"offset({offsets})"][: fitted.shape[1]])
    slack = LONG_ROUNDING * np.abs(fitted).max(axis=0)
    low, high = fitted.min(axis=0) - slack, fitted.max(axis=0) + slack
    for X, _, offset in request.targets[: len(request.scenarios)]:
        X = X if offset is None else np.column_stack([X, offset])
        is_beyond = weights @ ((low > X) | (high < X)) > weights.sum() / 2
        if is_beyond.any():
            reason = f"most of its rows lie outside the fitted range of {quoted(names[is_beyond])}"
        elif offsets and _rank(np.vstack([fitted, X])) > _rank(fitted):
            reason = f"the terms settle {names[-1]} in the data, but not in the scenario"
        else:
            continue
        raise ValueError(
            f"population() needs rows like those of the scenario, and {reason}. Use "
            "standardized(), which follows the fitted model of the means."
        )


def _rank(X: Array) -> int:
    """Return the number of linearly independent columns of X."""
    return len(independent_columns(X, np.ones(len(X))))
