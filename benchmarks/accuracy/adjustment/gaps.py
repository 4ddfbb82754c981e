"""``decompose`` against an exact reweighting of real populations: its split by term, and its bands.

python -m benchmarks.accuracy.adjustment.gaps
"""

from functools import cache, partial
from itertools import combinations

import numpy as np

from benchmarks.harness.counting import covers, percent_covered, tidy_cells
from benchmarks.harness.repetition import quietly, repeated
from benchmarks.harness.report import entry, publish, record, span
from benchmarks.populations.true_fractions import HELD_OUT, TUNING, WITH_POINT_MASSES
from cce import cce, deciles, decompose
from tests.helpers import sorted_means

SAMPLES, ROWS = 200, 2000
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
    """The rows whose covariates occur in both groups."""
    return rows[rows.groupby(covariates)[group].transform("nunique") == 2]


def three_parts(first, between, second):
    """(10, 3): the gap, and its explained and unexplained parts."""
    return np.column_stack([second - first, between - first, second - between])


def reweighted(rows, group, covariates):
    """The true parts: each cell of the reference group takes its weight in the other."""
    is_other, share = rows[group] == 1, rows.groupby(covariates)[group].transform("mean")
    first, second = (sorted_means(rows.y[kept], deciles) for kept in (~is_other, is_other))
    between = sorted_means(rows.y[~is_other], deciles, (share / (1 - share))[~is_other])
    return three_parts(first, between, second)


@cache
def population(name):
    """Its rows, and the names of their covariates."""
    rows, group = (TUNING | HELD_OUT | WITH_POINT_MASSES)[name].rows(), GROUPS[name]
    covariates = [column for column in rows.columns[1:] if column != group]
    return in_both(rows, group, covariates), covariates


def formulas(name):
    rows, covariates = population(name)
    curves = [f"poly({x}, {min(rows[x].nunique() - 1, 3)})" for x in covariates]
    pairs = [f"I({a} * {b})" for a, b in combinations(covariates, 2)]
    found = {"linear": covariates, "polynomial": curves + pairs}
    if name == "diamonds prices":  # a cubic cannot follow the point masses at round weights
        found["spline, 8 df"] = ["ns(carat, knots=c(0.35, 0.45, 0.6, 0.8, 1, 1.2, 1.5))"]
    return {kind: "y ~ " + " + ".join(terms) for kind, terms in found.items()}


def truth(name):
    rows, covariates = population(name)
    return reweighted(rows, GROUPS[name], covariates)


def one(name, formula, seed):
    rng, rows = np.random.default_rng([2028, seed]), population(name)[0]
    sample = rows.iloc[rng.integers(len(rows), size=ROWS)]
    gap = decompose(formula, sample, GROUPS[name], n_jobs=1)
    found = {what: gap.tidy(what).query("fraction != 'Average'") for what in ("parts", "terms")}
    found = {what: tidy_cells(tidy) for what, tidy in found.items()}
    return found | {"band": tidy_band(gap)}


def tidy_band(gap):
    band = gap.confint(simultaneous=True).reset_index()
    return tidy_cells(band.assign(estimate=gap.tidy().estimate[:30]))


def one_test(name, seed):
    """The groups are made by a coin, so the effect is the same in both."""
    rng, (rows, covariates), group = (
        np.random.default_rng([2029, seed]),
        population(name),
        GROUPS[name],
    )
    sample = rows.iloc[rng.integers(len(rows), size=ROWS)].assign(coin=rng.integers(2, size=ROWS))
    formula = f"y ~ {group} * coin + {' + '.join(covariates)}"
    fit = cce(formula, sample, 5, backend="projection", n_jobs=1)
    return {"p": fit.population({group: 1}, {group: 0}, by="coin").test_groups().p_value}


def whole(name, formula, what="parts"):
    gap = quietly(
        lambda _: decompose(formula, population(name)[0], GROUPS[name], se="none").tidy(what),
        0,
    )
    return gap.estimate.to_numpy().reshape(11, -1)[:10]


def coverage():
    lines, gaps, terms, tests, of_parts = [], [], [], [], {}
    for name in GROUPS:
        exact = truth(name)
        for kind, formula in formulas(name).items():
            found = repeated(partial(one, name, formula), SAMPLES)
            parts = percent_covered(found["parts"], exact)
            band = 100 * covers(found["band"], exact).all(axis=1).mean()
            gaps.append(parts[:, 0])
            of_parts.setdefault(kind, []).append(parts[:, 1:])
            terms.extend(percent_covered(found["terms"], whole(name, formula, "terms")).ravel())
            error = np.abs(whole(name, formula) - exact)[:, 1].sum() / np.abs(exact[:, 1]).sum()
            lines.append([name, kind, entry(parts[:, 1:]), f"{band:.0f}", f"{100 * error:.0f}"])
        tests.append(100 * (repeated(partial(one_test, name), SAMPLES)["p"] < 0.05).mean())
    record("gaps", lines, ["population", "formula", "parts", "simultaneous", "error"])
    text = (
        f"Coverage is {entry(gaps)} for the gap itself, and {entry(terms)} for the split by term. "
        f"For the two parts it is {entry(of_parts['linear'])} with each covariate once, and "
        f"{entry(of_parts['polynomial'])} with cubics and products. "
        f"With groups made by a coin, the size of `test_groups` is {span(tests)}."
    )
    publish("coverage.md", "gaps", text)


if __name__ == "__main__":
    # Workers cannot import a cached function from __main__.
    from benchmarks.accuracy.adjustment import gaps

    gaps.coverage()
