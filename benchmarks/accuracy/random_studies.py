"""Every estimator on random studies, against the truth.

python -m benchmarks.accuracy.random_studies [FIRST STOP | SEED]

With no argument, it runs the seeds that docs/coverage.md reports. Other seeds are only printed. A
single seed shows one study, with each result beside its truth.

A *result* is one table of one study. It *misses* if some cell lies twice as far from the truth as
its 95% limit does, which is about four standard errors. The miss is *silent* if no warning says
that the result may be biased. A warning of a long tail or of few rows does not count as one.
"""

import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import joblib
import numpy as np
from scipy import stats

from benchmarks.harness.report import publish, record, table
from benchmarks.populations.random_populations import FRACTIONS, Population, draw_study
from cce import CCEWarning, MisfitWarning, OverlapWarning, cce, decompose

# The methods and their constants were chosen on lower seeds.
REPORTED_SEEDS = range(20_000, 20_500)


class Question(NamedTuple):
    """One kind of result that a study can be asked for."""

    tidy: Callable  # returns the judged rows of the result's tidy frame
    truth: Callable  # returns their (10, m) true values
    needs_overlap: bool = False


class Result(NamedTuple):
    """How one result of one study did."""

    seed: int
    kind: str
    errors: np.ndarray  # (10, m) from the truth, over the distance to the limit on that side
    chance: float  # of a miss, if the intervals were exact and the cells independent
    warnings: tuple[str, ...]  # the names of their classes
    warns_of_bias: bool
    lacks_overlap: bool
    refusal: str = ""

    @property
    def judged(self):
        """The errors of the cells that have an interval."""
        return np.abs(self.errors[~np.isnan(self.errors)])

    @property
    def misses(self):
        return self.judged.max(initial=0) > 2

    @property
    def misses_silently(self):
        return self.misses and not self.warns_of_bias


def questions(population):
    """Return each kind of result that suits the study, by its name."""
    study, (data, design) = population.study, population.sample()
    options = {"n_jobs": 1, **design}

    def fit(**estimator):
        return cce(study.formula(), data, **estimator, **options)

    def slopes(**estimator):
        return fit(**estimator).tidy().query("term != 'Intercept'")

    @cache
    def for_scenarios():
        """A warning about this fit's slopes does not count as one about a scenario."""
        estimator = (
            {"family": study.family} if study.design == "offset" else {"backend": "projection"}
        )
        with warnings.catch_warnings(action="ignore", category=CCEWarning):
            return fit(**estimator)

    def difference(scenarios, adjust):
        return for_scenarios().population(*scenarios, adjust=adjust).tidy()

    def gap(adjust):
        parts = decompose(study.formula(with_arm=False), data, "t", adjust=adjust, **options)
        return parts.tidy().query("part != 'gap'")

    asked, true_slopes = {}, cache(population.true_slopes)
    if study.design != "offset":
        asked["projection"] = Question(partial(slopes, backend="projection"), true_slopes)
    if study.has_linear_quantiles:
        asked["default"] = Question(slopes, true_slopes)
    if study.design == "panel":
        return asked
    if study.is_never_negative:
        ratios = partial(slopes, family=study.family)
        asked[study.family] = Question(ratios, population.true_log_ratios)
    adjusted = {
        "effect": (partial(difference, ({"t": 1}, {"t": 0})), population.true_effect),
        "scenario": (
            partial(difference, ({"x0": population.narrowed}, {})),
            population.true_scenario,
        ),
    }
    if study.design != "offset":
        adjusted["gap"] = gap, population.true_gap
    for name, (tidy, truth) in adjusted.items():
        truth = cache(truth)
        for adjust in ["flexible"] + ["linear"] * (study.design != "offset"):
            asked[f"{adjust} {name}"] = Question(partial(tidy, adjust), truth, needs_overlap=True)
    return asked


def answered(question):
    """Return the result's (4, 10, m) estimates, limits and df, and the warnings that it raised."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("always", CCEWarning)
        tidy = question.tidy().query("fraction != 'Average'")
    columns = tidy[["estimate", "conf_low", "conf_high", "df"]].to_numpy().T
    return columns.reshape(4, FRACTIONS, -1), [warning.message for warning in caught]


def judge(population, kind, question):
    seed, lacks_overlap = (
        population.study.seed,
        question.needs_overlap and not population.arms_overlap,
    )
    try:
        (estimate, low, high, df), raised = answered(question)
    except ValueError as error:
        return Result(seed, kind, np.empty(0), 0.0, (), False, lacks_overlap, str(error))
    truth = question.truth()
    reach = np.where(truth < estimate, estimate - low, high - estimate)
    errors = (estimate - truth) / np.where(reach > 0, reach, np.nan)
    names = tuple(dict.fromkeys(type(warning).__name__ for warning in raised))
    df = df[~np.isnan(errors)]
    chance = 1 - np.prod(1 - 2 * stats.t.sf(2 * stats.t.ppf(0.975, df), df))
    return Result(seed, kind, errors, chance, names, any(map(is_of_bias, raised)), lacks_overlap)


def is_of_bias(warning):
    return isinstance(warning, MisfitWarning | OverlapWarning) or "bias" in str(warning)


def results_of(seed):
    population = Population(draw_study(seed))
    return [judge(population, *asked) for asked in questions(population).items()]


def percent(flags):
    return f"{100 * np.mean(flags):.1f}" if len(flags) else ""


def summary_row(name, results):
    """Return a row of the main table. Each result counts once in the coverage."""
    quiet = [result for result in results if not result.warns_of_bias and result.judged.size]
    return [
        name,
        f"{len(results):,}",
        sum(result.misses_silently for result in results),
        f"{sum(result.chance for result in quiet):.0f}",
        percent([np.mean(result.judged <= 1) for result in quiet]),
        percent([result.warns_of_bias for result in results]),
    ]


def by_kind(results):
    kinds = sorted({result.kind for result in results})
    return {kind: [result for result in results if result.kind == kind] for kind in kinds}


def summary(results):
    given = [result for result in results if not result.refusal]
    rows = [summary_row(*kind) for kind in by_kind(given).items()]
    rows.append(summary_row("**all of these**", given))
    poor = [result for result in given if result.lacks_overlap]
    rows.append(summary_row("of which the arms overlap poorly", poor))
    headers = ["result", "results", "silent misses", "by chance", "coverage", "warned of bias"]
    lacking = percent(np.concatenate([np.isnan(result.errors).ravel() for result in given]))
    return (
        f"{table(rows, headers)}\n\nAnother {len(results) - len(given)} results were refused with "
        f"a reason, and {lacking}% of the cells have no interval."
    )


def warnings_table(results):
    """Return the rows and headers of a table of how often each class of warning is raised."""
    names = sorted({name for result in results for name in result.warnings})
    rows = [
        [kind, *(percent([name in result.warnings for result in group]) for name in names)]
        for kind, group in by_kind(results).items()
    ]
    return rows, ["result", *(name.removesuffix("Warning") for name in names)]


def show_one(seed):
    population = Population(draw_study(seed))
    print(population.study, f"Arms overlap: {population.arms_overlap}", sep="\n")
    for kind, question in questions(population).items():
        cells, raised = answered(question)
        truth = question.truth()
        worst = np.nan_to_num(np.abs(cells[0] - truth) / (cells[2] - cells[1])).max(axis=0).argmax()
        rows = np.vstack([truth[:, worst], cells[:3, :, worst]]).T
        print(f"\n{kind}, column {worst}", *raised, sep="\n")
        print(table(np.char.mod("%.4g", rows), ["truth", "estimate", "conf_low", "conf_high"]))


def study_seeds(seeds, is_published):
    studies = joblib.Parallel(-1)(joblib.delayed(results_of)(seed) for seed in seeds)
    results = [result for study in studies for result in study]
    for result in results:
        if result.misses_silently or result.refusal:
            print(result.seed, result.kind, result.refusal or f"{result.judged.max():.1f}")
    if is_published:
        publish("coverage.md", "random studies", summary(results))
        record("random studies", *warnings_table(results))
    else:
        print(summary(results), table(*warnings_table(results)), sep="\n\n")


if __name__ == "__main__":
    # Workers cannot import a class from __main__.
    from benchmarks.accuracy import random_studies

    numbers = [int(argument) for argument in sys.argv[1:]]
    if len(numbers) == 1:
        random_studies.show_one(*numbers)
    else:
        random_studies.study_seeds(range(*numbers) if numbers else REPORTED_SEEDS, not numbers)
