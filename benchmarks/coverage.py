"""The coverage study, which writes the tables in docs/coverage.md.

python -m benchmarks.coverage [SECTION ...]
"""

import sys
import warnings
from functools import partial
from unittest.mock import patch

import joblib
import numpy as np
from scipy import stats

from benchmarks import draws
from benchmarks.cases import CASES, LOGNORMAL
from benchmarks.populations import HELD_OUT, TUNING, WithNoise
from benchmarks.report import publish, span, table
from cce import CCEWarning, cce, compound_expectation, datasets, deciles
from cce.inference import few_draws

# The paper's estimator leaves out the end percentiles, so it is judged against a target that does.
CUT = (0.01, *deciles[1:-1], 0.99)
MEASURES = ["mean", "deciles 1-9", "top decile", "width"]
MODELS = CASES | {name: (p.sample, p.truth) for name, p in (HELD_OUT | TUNING).items()}


def repeated(function, samples):
    """Run ``function(seed)`` for each sample, and stack the arrays that it returns by name."""
    results = joblib.Parallel(-1)(joblib.delayed(quietly)(function, s) for s in range(samples))
    return {key: np.array([result[key] for result in results]) for key in results[0]}


def quietly(function, seed):
    with warnings.catch_warnings(action="ignore", category=CCEWarning):
        return function(seed)


def cells(estimate, limits):
    """(3, 10, q): estimates and limits. No interval counts as the single point of its estimate."""
    estimate = np.reshape(estimate, (10, -1))
    low, high = (np.reshape(limits[side], estimate.shape) for side in ("conf_low", "conf_high"))
    return np.where(np.isnan(low), estimate, [estimate, low, high])


def tidy_cells(tidy):
    return cells(tidy.estimate, tidy)


def covers(found, truth):
    slack = 1e-9 * (1 + np.abs(truth))
    return (found[:, 1] <= truth + slack) & (truth - slack <= found[:, 2])


def describe(found, truth):
    cover, spread = 100 * covers(found, truth).mean(axis=0), found[:, 0].std(axis=0)
    varies = spread > 1e-9 * (1 + np.abs(truth))
    widths = (found[:, 2] - found[:, 1])[:, varies] / (3.92 * spread[varies])
    return [f"{cover.mean():.1f}", span(cover[:-1]), span(cover[-1]), f"{np.median(widths):.2f}"]


def one_fit(name, n, truth, options, seed):
    formula, data, design = MODELS[name][0](np.random.default_rng([2026, n, seed]), n)
    fit = cce(formula, data, seed=seed, n_jobs=1, **design, **options)
    found = {"95": tidy_cells(fit.tidy()), "drawn": "bootstrap (" in str(fit)}
    found["heavy"] = "too heavy" in str(fit)
    if "backend" in options:
        return found
    found["99"] = tidy_cells(fit.tidy(0.99))
    found["together"] = cells(fit.coef(), fit.confint(simultaneous=True))
    # test_constant's restrictions, at their true values.
    steps, terms = np.diff(np.eye(10), axis=0), np.eye(truth.shape[1])
    restrictions = [np.kron(steps, term) for term in terms[1:]]
    found["true"] = draws.rejections(lambda: [fit.wald(R, R @ truth.ravel()) for R in restrictions])
    if name in HELD_OUT and not options:
        found["false"] = draws.rejections(lambda: map(fit.wald, restrictions))
        found |= draws.of_shares(fit)
    return found


def study(names, sizes, samples, **options):
    """A table of intervals, and one of whatever rests on their far tails or joint covariance."""
    single, joint, shares, tests = [], [], [], []
    for name in names:
        truth = MODELS[name][1](deciles)
        for n in sizes:
            found = repeated(partial(one_fit, name, n, truth, options), samples)
            case = [name, f"{n:,}"]
            drawn, heavy = (f"{100 * found[key].mean():.0f}" for key in ("drawn", "heavy"))
            single.append([*case, drawn, *describe(found["95"], truth), heavy])
            together = 100 * covers(found["together"], truth).all(axis=1).mean(axis=0)
            wide = f"{100 * covers(found['99'], truth).mean():.1f}"
            size = span(100 * found["true"][:, 0].mean(axis=0))
            joint.append([*case, wide, span(together), size])
            if "false" in found:
                shares += draws.share_rows(case, HELD_OUT[name], found)
                if found["drawn"].all():
                    tests.append(draws.test_row(case, found))
            print(single[-1], joint[-1][2:], *shares[-3:], *tests[-1:], sep="\n", flush=True)
    if shares:
        publish("coverage.md", "shares", draws.share_table(shares))
        publish("coverage.md", "tests", draws.test_table(tests))
    first = table(single, ["case", "n", "drawn", *MEASURES, "flagged"])
    second = table(joint, ["case", "n", "99%", "simultaneous", "test rejects"])
    return f"{samples:,} samples a row.\n\n{first}\n\n{second}"


def powell(samples=1000):
    rows, options = [], {"backend": "trapezoid", "se": "asymptotic"}
    for name in list(CASES)[:-1]:
        truth = MODELS[name][1](CUT)
        for n in (300, 3000):
            found = repeated(partial(one_fit, name, n, truth, options), samples)["95"]
            cover = 100 * covers(found, truth).mean(axis=0)
            mean, _, top, width = describe(found, truth)
            rows.append([name, f"{n:,}", mean, span(cover), top, width])
    headers = ["case", "n", "mean", "all cells", "top decile", "width"]
    return f"{samples:,} samples a row.\n\n{table(rows, headers)}"


def one_prediction(seed):
    rng = np.random.default_rng([2026, seed])
    x = rng.random(300)
    data = {"x": x, "y": np.exp(x + rng.normal(size=300))}
    fit = cce("y ~ x", data, transform="log", seed=seed, n_jobs=1)
    return {"95": tidy_cells(fit.predictions({"x": 0.5}))}


def one_sample(population, n, seed):
    rng = np.random.default_rng([2026, n, seed])
    is_law = isinstance(population, stats.distributions.rv_frozen)
    x = population.rvs(n, random_state=rng) if is_law else rng.choice(population, n)
    one = compound_expectation(x, seed=seed)
    return {what: tidy_cells(one.tidy(what)) for what in ("means", "contributions")}


def others(samples=500):
    truth = np.exp(0.5) * compound_expectation(LOGNORMAL).means.to_numpy()[:, None]
    found = repeated(one_prediction, samples)["95"]
    rows = [['predictions with `transform="log"`, simulated', "300", *describe(found, truth)]]
    support = datasets.load_support()
    for name, population in [
        ("simulated lognormal", LOGNORMAL),
        ("SUPPORT stays", support.los.to_numpy()),
        ("SUPPORT costs", support.cost.dropna().to_numpy()),
    ]:
        for n in (300, 2000):
            found = repeated(partial(one_sample, population, n), samples)
            for what in ("means", "contributions"):
                truth = getattr(compound_expectation(population), what).to_numpy()[:, None]
                rows.append(
                    [f"one sample, {name}: {what}", f"{n:,}", *describe(found[what], truth)]
                )
    return f"{samples:,} samples a row.\n\n{table(rows, ['case', 'n', *MEASURES])}"


def one_large(sample, se, seed):
    formula, data, _ = sample(np.random.default_rng([2026, seed]), 100_000)
    with patch.object(few_draws, "LEAST_DISTINCT_ROWS", 0):
        fit = cce(formula, data, se=se, seed=seed, n_jobs=1)
    assert se or "the larger of" in str(fit)
    return {"95": tidy_cells(fit.tidy())}


def large(samples=200):
    chosen_on = ("SUPPORT stays", "NMES1988 visits", "azpro stays")
    unseen = ("Whole-day stays", "rwm5yr visits", "Tobacco budget shares", "MedExp costs")
    cases = {name: (*MODELS[name], None) for name in chosen_on + unseen}
    noisy = WithNoise(TUNING["azpro stays"].source, TUNING["azpro stays"].formula)
    cases["azpro stays, with a simulated covariate"] = noisy.sample, noisy.truth, None
    cases['NMES1988 visits, with `se="bootstrap"`'] = *MODELS["NMES1988 visits"], "bootstrap"
    rows = []
    for name, (sample, truth, se) in cases.items():
        found = repeated(partial(one_large, sample, se), samples)["95"]
        rows.append([name, *describe(found, truth(deciles))])
        print(rows[-1], flush=True)
    return f"{samples} samples a row.\n\n{table(rows, ['case', *MEASURES])}"


UNTIED = ["Heteroscedastic lognormal", "100 clusters", "SUPPORT costs", "diamonds prices"]
SECTIONS = {
    "real": partial(study, HELD_OUT, (300, 2000), 500),
    "simulated": partial(study, list(CASES)[:-1], (300, 3000), 1000),
    "bootstrap": partial(study, UNTIED, (300,), 500, se="bootstrap"),
    "others": others,
    "tuning": partial(study, [*TUNING, "Whole-day stays"], (300,), 200),
    "powell": powell,
    "large": large,
}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        publish("coverage.md", section, SECTIONS[section]())
