"""Real populations of two groups, whose true gap is split by reweighting their cells exactly."""

from functools import cache
from itertools import combinations

import numpy as np

from benchmarks.populations.true_fractions import HELD_OUT, TUNING, WITH_POINT_MASSES
from cce import deciles
from tests.helpers import sorted_means

GROUPS = {
    "CPSSW8 earnings": "male",
    "CPS1988 wages": "city",
    "SUPPORT stays": "male",
    "rwm5yr visits": "idle",
    "flights' delays": "newark",
    "VietNamI pharmacy visits": "insured",
    "diamonds prices": "ideal",
}


def in_both(rows, group, covariates):
    """Return the rows whose covariates occur in both groups."""
    return rows[rows.groupby(covariates)[group].transform("nunique") == 2]


def three_parts(first, between, second):
    """Return the gap and its explained and unexplained parts, as a (10, 3) array."""
    return np.column_stack([second - first, between - first, second - between])


def reweighted(rows, group, covariates):
    """Return a gap's true parts, giving each reference cell its weight in the other group."""
    is_other, share = rows[group] == 1, rows.groupby(covariates)[group].transform("mean")
    first, second = (sorted_means(rows.y[kept], deciles) for kept in (~is_other, is_other))
    between = sorted_means(rows.y[~is_other], deciles, (share / (1 - share))[~is_other])
    return three_parts(first, between, second)


@cache
def population(name):
    """Return the rows of the named population, and the names of their covariates."""
    rows, group = (TUNING | HELD_OUT | WITH_POINT_MASSES)[name].rows(), GROUPS[name]
    covariates = [column for column in rows.columns[1:] if column != group]
    return in_both(rows, group, covariates), covariates


def formulas(name):
    rows, covariates = population(name)
    curves = [f"poly({x}, {min(rows[x].nunique() - 1, 3)})" for x in covariates]
    pairs = [f"I({a} * {b})" for a, b in combinations(covariates, 2)]
    by_kind = {"linear": covariates, "polynomial": curves + pairs}
    if name == "diamonds prices":  # a cubic cannot follow the point masses at round weights
        by_kind["spline, 8 df"] = ["ns(carat, knots=c(0.35, 0.45, 0.6, 0.8, 1, 1.2, 1.5))"]
    return {kind: "y ~ " + " + ".join(terms) for kind, terms in by_kind.items()}
