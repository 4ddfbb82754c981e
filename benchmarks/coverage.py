"""The coverage study, which writes the tables in docs/coverage.md.

python -m benchmarks.coverage [samples]
"""

import sys
import warnings

import joblib
import numpy as np

from benchmarks.cases import CASES
from benchmarks.report import publish, table
from cce import CCEWarning, MassPointWarning, cce, deciles

# The paper's estimator leaves out the end percentiles, so it is judged against a target that does.
CUT = (0.01, *deciles[1:-1], 0.99)
CONSTANT = {
    "Section 5 model": ["x"],
    "Heteroscedastic lognormal": ["c"],
    "t(4)": ["c"],
    "Location shift": ["a", "b", "c"],
    "100 clusters": ["c"],
    "Informative weights": ["c"],
}

# The cases where the bootstrap is most in doubt.
BOOTSTRAPPED, DRAWS = ("Heteroscedastic lognormal", "Whole-day stays"), 50


def limits(fit, **options):
    return fit.confint(**options).to_numpy().T.reshape(2, *fit.coef().shape)


def one_sample(name, n, seed):
    formula, data, options = CASES[name][0](np.random.default_rng([2026, n, seed]), n)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CCEWarning)
        fit = cce(formula, data, n_jobs=1, **options)
        said = " ".join(str(w.message) for w in caught if w.category is MassPointWarning)
        powell = cce(formula, data, backend="trapezoid", n_jobs=1, **options)
        found = {
            "estimate": fit.coef().to_numpy(),
            "exact": limits(fit),
            "together": limits(fit, simultaneous=True) if n == 3000 else limits(fit),
            "cut estimate": powell.coef().to_numpy(),
            "powell": limits(powell),
            "rejected": [fit.test_constant(term).p_value < 0.05 for term in CONSTANT.get(name, [])],
            "flagged": [f" {fraction}" in said for fraction in fit.coef().index],
        }
        if name in BOOTSTRAPPED:
            drawn = cce(formula, data, se="bootstrap", draws=DRAWS, seed=seed, n_jobs=1)
            found["bootstrap"] = limits(drawn)
        return found


def covers(intervals, truth):
    """A cell with no interval counts as a miss."""
    return (intervals[:, 0] <= truth) & (truth <= intervals[:, 1])


def describe(intervals, estimates, truth):
    cover = 100 * covers(intervals, truth).mean(axis=0)
    spread = estimates.std(axis=0)
    widths = (intervals[:, 1] - intervals[:, 0])[:, spread > 0] / (3.92 * spread[spread > 0])
    return [f"{cover.mean():.1f}", span(cover), span(cover[-1]), f"{np.nanmedian(widths):.2f}"]


def span(values):
    return f"{np.min(values):.1f}-{np.max(values):.1f}"


def tie_rows(found, truth, n):
    shares = {"flagged": found["flagged"].mean(axis=0)}
    for key, label in [("exact", "default"), ("bootstrap", "bootstrap")]:
        intervals = found[key]
        missed = ~covers(intervals, truth)
        shares[f"{label}: least coverage"] = 1 - missed.mean(axis=0).max(axis=1)
        wrong = missed & ~np.isnan(intervals[:, 0])
        shares[f"{label}: most wrong intervals"] = wrong.mean(axis=0).max(axis=1)
    return [[f"{n:,}", what, *(f"{100 * x:.0f}" for x in row)] for what, row in shares.items()]


def main(samples=1000):
    intervals, joint, ties, bootstrap = [], [], [], []
    for name, (_, truth_on) in CASES.items():
        truth, cut_truth = truth_on(deciles), truth_on(CUT)
        for n in (300, 3000):
            tasks = (joblib.delayed(one_sample)(name, n, seed) for seed in range(samples))
            results = joblib.Parallel(-1)(tasks)
            found = {key: np.array([result[key] for result in results]) for key in results[0]}
            ours = describe(found["exact"], found["estimate"], truth)
            powell = describe(found["powell"], found["cut estimate"], cut_truth)
            intervals.append([name, f"{n:,}", *ours, *powell])
            print(intervals[-1], flush=True)
            if name in BOOTSTRAPPED:
                drawn = describe(found["bootstrap"], found["estimate"], truth)
                bootstrap.append([name, f"{n:,}", *drawn])
            if name == "Whole-day stays":
                ties += tie_rows(found, truth, n)
            elif n == 3000:
                together = 100 * covers(found["together"], truth).all(axis=1).mean(axis=0)
                rates = zip(CONSTANT.get(name, []), found["rejected"].mean(axis=0), strict=True)
                joint.append(
                    [name, span(together), ", ".join(f"{t}: {100 * x:.1f}" for t, x in rates)]
                )
    measures = ["mean", "all cells", "top decile", "width"]
    headers = ["case", "n", *measures, *(f"Powell: {measure}" for measure in measures)]
    publish(
        "coverage.md", "intervals", f"{samples:,} samples a row.\n\n{table(intervals, headers)}"
    )
    publish(
        "coverage.md",
        "joint",
        table(joint, ["case", "simultaneous coverage", "`test_constant` rejects"]),
    )
    publish("coverage.md", "bootstrap", f"{DRAWS} draws each.\n\n{table(bootstrap, headers[:6])}")
    publish("coverage.md", "ties", table(ties, ["n", "% by decile", *map(str, range(1, 11))]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
