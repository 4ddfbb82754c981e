"""The coverage of ``population`` and ``standardized``.

python -m benchmarks.accuracy.default.everyone
"""

from functools import partial

import numpy as np

from benchmarks.harness.counting import percent_covered, tidy_cells
from benchmarks.harness.repetition import repeated
from benchmarks.harness.report import in_words, publish
from benchmarks.populations.cases import (
    FORMULA,
    clustered,
    covariates,
    location_scale,
    lognormal,
    weighted,
)
from benchmarks.populations.whole_data import HELD_OUT, Population
from cce import cce

SAMPLES, ROWS = 200, 500
TREATED = ({"a": 1}, {"a": 0})
RESULTS = ["population", "its contributions", "population, difference", "standardized, difference"]


def older(rows):
    return rows.age + 10


def large(sample):
    """A simulated model's truth: the fit to a million independent rows."""
    formula, data, _ = sample(np.random.default_rng(0), 10**6)
    return cce(formula, data, se="none")


def normal(rng, n):
    """The clustered model, with every row in a cluster of its own."""
    return FORMULA, location_scale(covariates(rng, n), rng.normal(size=n)), {}


CHARGES = Population("support", "charges ~ comorbidities + age + sex")
CASES = {
    "Heteroscedastic lognormal, simulated": (lognormal, partial(large, lognormal), TREATED, {}),
    "100 clusters, simulated": (clustered, partial(large, normal), TREATED, {}),
    "Informative weights, simulated": (weighted, partial(large, lognormal), TREATED, {}),
    "SUPPORT stays": (
        HELD_OUT["SUPPORT stays"].sample,
        partial(HELD_OUT["SUPPORT stays"].fit, 10),
        ({"age": older}, {}),
        {},
    ),
    'SUPPORT charges, `transform="log"`': (
        CHARGES.sample,
        partial(CHARGES.fit, 10, transform="log"),
        ({"comorbidities": 0}, {}),
        {"transform": "log"},
    ),
}


def results(fit, scenarios):
    everyone = fit.population()
    tables = [everyone.tidy(), everyone.tidy("contributions")]
    tables += [method(*scenarios).tidy() for method in (fit.population, fit.standardized)]
    return {name: tidy_cells(found[:10]) for name, found in zip(RESULTS, tables, strict=True)}


def one(sample, scenarios, options, seed):
    formula, data, design = sample(np.random.default_rng([2027, seed]), ROWS)
    return results(cce(formula, data, seed=seed, n_jobs=1, **design, **options), scenarios)


def coverage():
    cases = {}
    for name, (sample, whole, scenarios, options) in CASES.items():
        truths = results(whole(), scenarios)
        found = repeated(partial(one, sample, scenarios, options), SAMPLES)
        cases |= {f"{name}: {k}": percent_covered(found[k], truths[k][0]) for k in RESULTS}
    publish("coverage.md", "everyone", f"{SAMPLES} samples of {ROWS} rows. {in_words(cases)}")


if __name__ == "__main__":
    coverage()
