"""Covariate balance: how like its target each arm is, before and after the regression weights.

Least squares' prediction for a target is a weighted sum of the outcomes. Those *implied weights*
(Chattopadhyay and Zubizarreta 2023) give each term exactly the target's mean, so the means after
weighting prove nothing. The evidence lies in the rest of each term's distribution, and in the
weights' spread and signs.

``populations.py`` defines *target* and *arm*. In shapes, n is the number of rows, r of targets, and
t of covariate columns. "smd" is the standardized mean difference, and "ks" the Kolmogorov-Smirnov
distance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cce.adjustment.populations import Request, TargetPopulations
from cce.adjustment.propensity import propensity_scores
from cce.core.arrays import LONG_ROUNDING, USERS_ROUNDING, Array
from cce.core.terms import Term
from cce.inference.quantities.curves import Target, as_shares

# The histograms of the propensity score have these edges.
SCORE_EDGES = np.linspace(0, 1, 21)
_CURE = "Use adjust='flexible' in population(), which gives each arm weights of its own."


class ArmBalance(NamedTuple):
    """The balance of one arm with its target, in t covariate columns."""

    name: str
    weights: Array  # (n,) the regression weights, which add up to one and are zero outside the arm
    by_term: dict[str, Array]  # (t,) each: the means, and the distances from the target
    rows: float  # the number of rows in the arm
    effective_size: float  # Kish's effective number of rows, under the weights
    negative_share: float  # the share of the arm's rows whose weights are negative


class Balanced(NamedTuple):
    """The balance of all the arms of one data set with their targets."""

    terms: list[Term]
    arms: list[ArmBalance]
    shares_one_model: bool  # if so, the arms' means equal each other's, and not the target's
    scored: str  # the arm whose propensity score was fitted
    histograms: dict[str, Array]  # of that score, as weighted numbers of rows in each group


class _Side(NamedTuple):
    """One side of a comparison: a target whose rows are all in one arm, and its (n,) weights."""

    arm: int
    target: Target
    weights: Array


def balance(request: Request, weights: Array) -> Balanced:
    """Compare each arm with its target, given the (r, n) weights that stand for the targets.

    Each arm gets the means of the covariates and their distances from the target, its effective
    size and its share of negative weights. The result also holds histograms of a propensity score.
    """
    populations = request.populations
    sides = _sides(request, weights)
    outside = (np.abs(side.weights[populations.arms != side.arm]).sum() for side in sides)
    shares_one_model = max(outside) > USERS_ROUNDING
    if shares_one_model:
        sides = _split_difference(sides, populations)
    columns = [j for j in populations.covariate_columns if populations.terms[j].group]
    if not columns:
        raise ValueError(
            "balance() compares the arms in their covariates, and the formula has none."
        )
    sides.sort(key=lambda side: side.arm)
    arms = [_arm_balance(side, populations, columns) for side in sides]
    terms = [populations.terms[j] for j in columns]
    return Balanced(terms, arms, shares_one_model, *_histograms(sides, populations, columns))


def _sides(request: Request, weights: Array) -> list[_Side]:
    """Return the targets that are to be balanced, or raise an error if they cannot be.

    A target that spans several arms is skipped if it is just the rows as they were observed.
    """
    populations, sides = request.populations, []
    if len(populations.names) == 1:
        raise ValueError(
            "balance() compares the arms of a treatment, and this scenario sets no categorical or "
            "binary variable. Set one, as in population({'treated': 1}, {'treated': 0})."
        )
    if len(weights) > len(request.scenarios) > 0:
        raise ValueError("balance() is for one target, and by= makes several. Pick one by among=.")
    # A gap skips its first target, which is the reference group as it was observed.
    for j in range(populations.is_apart, len(weights)):
        target = populations.targets[j]
        rows = slice(None) if target.among is None else target.among
        arms = np.unique(populations.assigned[j][rows])
        if len(arms) == 1:
            sides.append(_Side(int(arms[0]), target, weights[j]))
        elif (populations.sample.X != target.X)[rows].any():
            sides = []
            break
    if not sides or len({side.arm for side in sides}) < len(sides):
        raise ValueError(
            "balance() needs each scenario to put all its rows in one arm, and two scenarios to "
            "use different arms. Set the treatment to one value in each, and pick rows by among=."
        )
    return sides


def _split_difference(sides: list[_Side], populations: TargetPopulations) -> list[_Side]:
    """Split the weights of a difference between its two arms, where one model serves both."""
    if len(sides) == 1:
        raise ValueError(
            "One model serves all the arms here, so this scenario has weights in all of them, and "
            f"only a difference of two arms can be balanced. Give both. Or: {_CURE}"
        )
    difference = sides[0].weights - sides[1].weights
    is_in_third_arm = ~np.isin(populations.arms, [side.arm for side in sides])
    if np.abs(difference[is_in_third_arm]).sum() > USERS_ROUNDING:
        raise ValueError(
            "One model serves all the arms here, so a third arm has weights in this difference. "
            f"Keep to two arms with subset=. Or: {_CURE}"
        )
    return [
        side._replace(weights=sign * difference * (populations.arms == side.arm))
        for side, sign in zip(sides, (1, -1), strict=True)
    ]


def _arm_balance(side: _Side, populations: TargetPopulations, columns: list[int]) -> ArmBalance:
    """Compare one arm with its target in these columns, before and after weighting."""
    sample, is_in = populations.sample, populations.arms == side.arm
    X, target_X = sample.X[:, columns], side.target.X[:, columns]
    target_shares = side.target.shares(sample.weights)
    before = as_shares(sample.weights * is_in)
    after = np.where(is_in, side.weights, 0.0)
    target_mean, spread = _mean_and_deviation(target_X, target_shares)
    # A term that is constant in the target is measured against its spread among all the rows.
    is_constant = np.ptp(target_X[target_shares > 0], axis=0) == 0
    spread[is_constant] = _mean_and_deviation(X, as_shares(sample.weights))[1][is_constant]

    by_term = {"target_mean": target_mean}
    for when, weights in (("before", before), ("after", after)):
        gap = weights @ (X - target_mean)
        gap[np.abs(gap) < LONG_ROUNDING * spread] = 0.0
        pairs = zip(X[is_in].T, target_X.T, strict=True)
        distances = [
            _ks_distance(in_arm, weights[is_in], in_target, target_shares)
            for in_arm, in_target in pairs
        ]
        by_term[f"mean_{when}"] = target_mean + gap
        by_term[f"smd_{when}"], by_term[f"ks_{when}"] = gap / spread, np.array(distances)

    counts = sample.sampling.counts
    rows = float(counts @ is_in)
    negative = counts @ (after < -LONG_ROUNDING * before) / rows
    name = populations.names[side.arm]
    effective_size = float(1 / (after @ (after / counts)))
    return ArmBalance(name, after, by_term, rows, effective_size, float(negative))


def _mean_and_deviation(X: Array, shares: Array) -> tuple[Array, Array]:
    """Return the weighted mean and standard deviation of each column of X."""
    mean = shares @ X
    return mean, np.sqrt(shares @ np.square(X - mean))


def _ks_distance(x: Array, weights: Array, other: Array, other_weights: Array) -> float:
    """Return the greatest distance between two weighted distribution functions."""
    place = np.unique(np.append(x, other), return_inverse=True)[1]
    distance = np.abs(np.bincount(place, np.append(weights, -other_weights)).cumsum()).max()
    return float(distance) if distance > LONG_ROUNDING else 0.0


def _histograms(
    sides: Sequence[_Side], populations: TargetPopulations, columns: list[int]
) -> tuple[str, dict[str, Array]]:
    """Return the name of the last arm, and histograms of its propensity score by group.

    The score is fitted against the other arm if there is just one, or else against all the rest.
    """
    sample, arms, names = populations.sample, populations.arms, populations.names
    scored = sides[-1].arm
    if len(sides) == 2 or len(names) == 2:
        other = sides[0].arm if len(sides) == 2 else 1 - scored
        groups = {names[other]: arms == other}
    else:
        groups = {"the other arms": arms != scored}
    groups[names[scored]] = arms == scored
    rows = np.any(list(groups.values()), axis=0)
    weights = sample.weights[rows]
    scores = propensity_scores(sample.X[:, columns][rows], arms[rows] == scored, weights)
    return names[scored], {
        name: np.histogram(scores, SCORE_EDGES, weights=weights * is_in[rows])[0]
        for name, is_in in groups.items()
    }
