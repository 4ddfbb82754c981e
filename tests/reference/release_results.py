"""What release 0.2.0 added: its new results, and their numbers under each study design."""

from functools import partial

import numpy as np
import pandas as pd

import cce

AT = pd.DataFrame({"x": [0.5, -0.5], "g": ["b", "a"]})
SCENARIOS = ({"g": "b"}, {"g": "a"})
NUMBERS = ["estimate", "std_error", "df", "conf_low", "conf_high"]


def simulated():
    """Legacy seeds, whose stream numpy never changes."""
    rng, n = np.random.RandomState(20), 240
    row = np.arange(n)
    data = pd.DataFrame({"x": rng.normal(size=n), "g": rng.choice(["a", "b"], n)})
    y = 9 + data.x + 3 * (data.g == "b") + rng.lognormal(0, 0.6, n) * (1 + (data.g == "b"))
    data = data.assign(y=y, days=y.round(), w=rng.uniform(1, 3, n), count=rng.randint(1, 4, n))
    return data.assign(site=row // 6, stratum=row // 30, died=rng.rand(n) < 0.85, old=row % 5 > 0)


def fits():
    data = simulated()
    fit = partial(cce.cce, data=data, grid=3, draws=40, n_jobs=1)
    dropping_one = (data.site.to_numpy()[:, None] != np.arange(40)) * data[["w"]].to_numpy()
    drawn = np.random.RandomState(1).exponential(size=(40, 40))[data.site] * data[["w"]].to_numpy()
    plain = partial(fit, "y ~ x + g")
    imputed = [data.assign(x=data.x.where(data.old, np.roll(data.x, k))) for k in (1, 2, 3)]
    return {
        "plain": plain(),
        "bootstrap": plain(se="bootstrap"),
        "no errors": plain(se="none"),
        "trapezoid": plain(backend="trapezoid"),
        "trapezoid, clusters": plain(backend="trapezoid", cluster="site"),
        "weights": plain(weights="w"),
        "counts": plain(freq_weights="count"),
        "clusters": plain(cluster="site"),
        "survey": plain(weights="w", strata="stratum", cluster="site", subset="old"),
        "jackknife": plain(weights="w", replicates=cce.Replicates(dropping_one, "jk1")),
        "drawn replicates": plain(weights="w", replicates=cce.Replicates(drawn, "bootstrap")),
        "transform": plain(transform="log"),
        "ties": fit("days ~ x + g"),
        "ties, asymptotic": fit("days ~ x + g", se="asymptotic"),
        "panel": fit("y ~ x + g | site"),
        "censored": fit("Surv(y, died) ~ x + g", grid=[0, 0.3, 0.6]),
        "pooled": cce.pool(plain(data=each) for each in imputed),
        "pooled ties": cce.pool(fit("days ~ x + g", data=each) for each in imputed),
    }


def as_row(test):
    return pd.DataFrame([{"statistic": test.statistic, "df": test.df, "p_value": test.p_value}])


def least_squares(fit):
    """They are shown only in a table."""
    table = fit.summary(ols=True, layout="long", digits=9).to_frame()
    cells = table.xs("Least squares", level=1).drop(columns=["t", "p"])
    return cells.apply(pd.to_numeric, errors="coerce")


RESULTS = {
    "coefficients": lambda fit: pd.concat([fit.tidy(), fit.average()])[NUMBERS],
    "vcov": lambda fit: fit.vcov().iloc[:2],
    "simultaneous": lambda fit: fit.confint(simultaneous=True),
    "least squares": least_squares,
    "test": lambda fit: as_row(fit.test_constant("g")),
    "predictions": lambda fit: fit.predictions(AT[:1], average=True)[NUMBERS],
    "rearranged": lambda fit: fit.comparisons(AT[:1], AT[1:], rearrange=True)[NUMBERS],
    "contributions": lambda fit: fit.contributions().tidy()[NUMBERS],
    "contributions at": lambda fit: fit.contributions(kind="net", at=AT[:1]).tidy()[NUMBERS],
    "population": lambda fit: fit.population().tidy()[[*NUMBERS, "observed"]],
    "population's shares": lambda fit: fit.population(*SCENARIOS).tidy("contributions")[NUMBERS],
    "standardized": lambda fit: fit.standardized(*SCENARIOS).tidy()[NUMBERS],
    "ranks": lambda fit: fit.ranks()[["rank"]][:6],
    "check": lambda fit: fit.check().tests[["statistic", "p_value"]],
}


def one_sample():
    data = simulated()
    for name, outcome, options in [
        ("plain", data.y, {}),
        ("ties", data.days, {}),
        ("survey", data.y, {"weights": data.w, "strata": data.stratum, "cluster": data.site}),
        ("censored", data.y, {"event": data.died, "grid": [0, 0.3, 0.6]}),
    ]:
        one = cce.compound_expectation(outcome, **{"grid": 3, "draws": 40, **options})
        for what in ("means", "contributions"):
            yield f"one sample, {name}: {what}", one.tidy(what)[NUMBERS]


def numbers():
    """By "design: result", the columns of a frame. What is refused is left out."""
    frames = dict(one_sample())
    for design, fit in fits().items():
        for result, function in RESULTS.items():
            try:
                frames[f"{design}: {result}"] = function(fit)
            except ValueError:
                continue
    return {
        key: {str(name): [float(f"{x:.10g}") for x in column] for name, column in frame.items()}
        for key, frame in frames.items()
    }


def results_and_frames():
    """The objects whose members are promised, and the frames whose columns are."""
    data = simulated()
    fit = cce.cce("y ~ x + g", data, 3, draws=5)
    results = {
        "population": fit.population(),
        "check": fit.check(),
        "comparison": cce.compare([fit, fit]),
        "pooled": cce.pool([fit, fit]),
        "replicates": cce.Replicates(["a", "b"], "brr"),
    }
    frames = {
        **{f"tidy {name}": results[name].tidy() for name in list(results)[:4]},
        **{f"table {name}": results[name].to_frame() for name in list(results)[:4]},
        "difference": fit.standardized(*SCENARIOS).to_frame(),
        "tests": results["check"].tests,
        "ranks": fit.ranks(),
        "tidy shares": fit.contributions().tidy(),
        "limits of shares": fit.contributions().confint(),
        "tidy one": cce.compound_expectation(data.y).tidy(),
    }
    return results, frames
