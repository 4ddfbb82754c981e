"""What a release promises: its names, arguments, columns and some estimates.

Run in a checkout of a release, this prints its file, such as release_0.4.0.json:

    python -m tests.reference.release

A release lacks later results, so each file came from this script as it then stood.
"""

import inspect
import json
import warnings

import pandas as pd

import cce
from cce import datasets
from tests.reference import release_results

PEOPLE = pd.DataFrame({"quit_smoking": [1, 0], "age": 50, "sex": "female"})


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, repr(p.default)] for p in parameters]


def members(holder, names):
    found = {name: getattr(holder, name) for name in names if not name.startswith("_")}
    is_called = {name for name, x in found.items() if inspect.isroutine(x) or inspect.isclass(x)}
    is_error = {k for k, x in found.items() if inspect.isclass(x) and issubclass(x, Exception)}
    return {name: arguments(found[name]) if name in is_called - is_error else [] for name in found}


def surface():
    nhefs, support = datasets.load_nhefs(), datasets.load_support()
    model = ("weight_change ~ quit_smoking * sex + I(age - 40)", nhefs, 4)
    fit, one = cce.cce(*model, draws=5), cce.compound_expectation(nhefs.weight_change, 4)
    results = {
        "fit": fit,
        "contributions": fit.contributions(),
        "table": fit.summary(),
        "test": fit.test_zero("sex"),
        "one": one,
        "process": cce.QuantileProcess([0, 1], [[0]]),
    }
    later_results, later_frames = release_results.results_and_frames()
    results |= later_results
    names = {key: members(result, dir(result)) for key, result in results.items()}
    names |= {key: members(x, x.__all__) for key, x in [("cce", cce), ("datasets", datasets)]}
    frames = {
        **{name: getattr(fit, name)() for name in ["coef", "se", "components", "tidy", "average"]},
        "vcov": fit.vcov(),
        "confint": fit.confint(),
        "quantiles": fit.quantiles(0.5),
        "predict": fit.predict(PEOPLE),
        "predictions": fit.predictions(PEOPLE),
        "comparisons": fit.comparisons(PEOPLE, PEOPLE[:1]),
        "wide": fit.to_frame(),
        "long": fit.summary(layout="long").to_frame(),
        "shares": fit.contributions().estimate,
        "one": one.to_frame(),
        "nhefs": nhefs,
        "support": support,
        "icu": datasets.simulate_icu(5),
        "section5": datasets.simulate_section5(5),
        **later_frames,
    }
    costs = cce.cce("cost ~ bs(age, df=4)", support.query("cost > 0"), 2, transform="log")
    estimates = {
        "exact": fit.coef(),
        "shares": fit.contributions().estimate,
        "trapezoid": cce.cce(*model, backend="trapezoid").coef(),
        "weighted": cce.cce(*model, weights="cigarettes").coef(),
        "bootstrap errors": cce.cce(*model, se="bootstrap", draws=10).se(),
        "tied": cce.cce("los ~ comorbidities + sex", support, 4).coef(),
        "censored": cce.cce("Surv(followup, death) ~ age", support, [0, 0.5], se="none").coef(),
        "transformed": costs.predict({"age": 60}),
        "one": one.means,
    }
    return {
        "names": names,
        "columns": {k: [list(x.index.names), list(map(str, x.columns))] for k, x in frames.items()},
        "estimates": {key: x.to_numpy().ravel().tolist() for key, x in estimates.items()},
        "numbers": release_results.numbers(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(surface()))
