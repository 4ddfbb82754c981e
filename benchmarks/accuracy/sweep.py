"""Every kind of result on public data sets, with formulas made by rule.

python -m benchmarks.accuracy.sweep [COUNT | package/name ...]

A case must end in finite estimates of a sane size, or in an error that cce itself raises. A model
can extrapolate to any size, so a mean that is not sane passes if cce warns of that very mean.
Predictions that fixed effects confound are refused by a warning, and have no numbers.
"""

import sys
import warnings
from collections import Counter

import joblib
import numpy as np

from benchmarks.harness.endings import ENDS, outcome_of
from benchmarks.harness.report import publish
from benchmarks.populations.made_by_rule import COUNT, case_of, sources
from cce import cce, decompose


def results(fit, rows, used):
    """Each gives the estimates that are on the outcome's scale, or else any that must be finite."""
    x, first, last = used[1], rows[:1], rows[-1:]
    ends = [{x: each[x].iloc[0]} for each in (first, last)]
    return {
        "table": lambda: (str(fit.summary(ols=True)), fit.to_latex(), fit.tidy().estimate)[2],
        "bands": lambda: (fit.confint(simultaneous=True), fit.regrid(2).coef())[1],
        "means of predictions": lambda: fit.predictions(rows, average=True).estimate,
        "means of comparisons": lambda: fit.comparisons(first, last, rearrange=True).estimate,
        "contributions": lambda: [
            (str(found := fit.contributions(kind=kind)), found.estimate.fillna(0))[1]
            for kind in ("absolute", "signed")
        ],
        "means of a population": lambda: (str(found := fit.population()), found.tidy().estimate)[1],
        "means of a scenario": lambda: (
            str(found := fit.population(ends[0], {})),
            found.tidy().estimate,
        )[1],
        "means, standardized": lambda: (
            fit.standardized(*ends, by=np.arange(fit.nobs) % 2).tidy().estimate
        ),
        "test": lambda: (str(fit.test_constant(fit.coef().columns[-1])), fit.vcov().fillna(0))[1],
        "ranks": lambda: fit.ranks()["rank"],
        "check": lambda: len(str(fit.check())),
        "grid": lambda: fit.choose_grid(3),
        "effects": lambda: fit.effects().effect,
    }


def calls(case, backend):
    """The fit, and then every result that it has."""
    data, used, formula, design, half = case
    options, fits = {"grid": 5, "backend": backend, "draws": 8, "n_jobs": 1, **design}, []

    def fit():
        fits.append(cce(formula, data, **options))
        return fits[0].coef()

    yield "fit", fit
    if fits:
        yield from results(fits[0], data.dropna(subset=used), used).items()
    if half and "transform" not in design:
        yield "means of a gap", lambda: gap(formula, data, half, options)


def one(source):
    """(what, outcome) for each thing that was tried."""
    if (case := case_of(source)) is None:
        return []
    data, used, formula, design, _ = case
    y = data[used[0]].astype(float)
    with warnings.catch_warnings(action="error"):
        return [
            (f"{source} {formula} {design} {backend} {name}", outcome_of(name, call, y))
            for backend in ("exact", "projection")
            for name, call in calls(case, backend)
        ]


def gap(formula, data, group, options):
    found = decompose(formula, data, group, **options)
    str(found), str(found.summary("terms"))
    return [*found.tidy().estimate, *found.tidy("terms").estimate]


if __name__ == "__main__":
    from benchmarks.accuracy import sweep

    named = [each for each in sys.argv[1:] if "/" in each]
    count, tally, done = COUNT if named or not sys.argv[1:] else int(sys.argv[1]), Counter(), 0
    tasks = map(joblib.delayed(sweep.one), named or sources())
    for found in filter(None, joblib.Parallel(-1, return_as="generator")(tasks)):
        for what, outcome in found:
            tally[outcome if outcome in ENDS else "fault"] += 1
            if outcome not in ("result", "refused"):
                print(what, "->", outcome, flush=True)
        if (done := done + 1) == count:
            break
    ends = ", ".join(f"{tally[end]:,} {words}" for end, words in ENDS.items())
    text = (
        f"Of the calls on {done} public data sets with formulas made by rule (`python -m "
        f"benchmarks.accuracy.sweep`), {ends}, and {tally['fault'] or 'none'} failed otherwise."
    )
    print(text) if sys.argv[1:] else publish("inputs.md", "sweep", text)
