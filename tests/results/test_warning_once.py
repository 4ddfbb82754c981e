"""A fit's warnings do not depend on which method is called, and each is raised once."""

import inspect
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from cce import (
    CCEWarning,
    Decomposition,
    FewRowsWarning,
    Fit,
    MisfitWarning,
    cce,
    compare,
    compound_expectation,
    decompose,
    pool,
)

AT = {"x": [1.0], "g": ["a"]}
SHARED = {
    "tidy": (),
    "confint": (),
    "summary": (),
    "plot": (),
    "to_frame": (),
    "to_html": (),
    "to_latex": (),
    "to_markdown": (),
    "to_docx": ("table.docx",),
    "to_excel": ("table.xlsx",),
    "__repr__": (),
    "_repr_html_": (),
}
OF_A_FIT = SHARED | {
    **dict.fromkeys(["se", "vcov", "average", "components", "contributions", "ranks", "check"], ()),
    **dict.fromkeys(["test_constant", "test_zero"], ("x",)),
    **dict.fromkeys(["predict", "predictions", "plot_profiles"], (AT,)),
    **dict.fromkeys(["population", "standardized"], ()),
    "wald": ("x[0-25%] = 0",),
    "quantiles": (0.5,),
    "comparisons": (AT, AT | {"x": [2.0]}),
    "plot_levels": ("g",),
}
OF_A_GAP = SHARED | {"test_constant": (), "balance": ()}


def multiplying(seed=0, n=1500):
    """Simulated rows whose quantiles are far from linear in x, which differs between the groups."""
    rng = np.random.default_rng(seed)
    is_b = rng.random(n) < 0.5
    x = rng.uniform(0, 3, n) if seed % 2 == 0 else 3 * rng.random(n) ** np.where(is_b, 0.4, 2.5)
    y = np.exp(1.5 * x + rng.normal(0, 0.4, n))
    return pd.DataFrame({"x": x, "g": np.where(is_b, "b", "a"), "y": y})


def raised(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CCEWarning)
        function()
    return [(warning.category, str(warning.message)) for warning in caught]


def count_of(words, category, function):
    return sum(kind is category and words in message for kind, message in raised(function))


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("kind", "tried", "others"),
    [
        (Fit, OF_A_FIT, {"coef", "regrid", "choose_grid", "effects"}),
        (Decomposition, OF_A_GAP, set()),
    ],
)
def test_every_public_method_is_tried(kind, tried, others):
    methods = {name for name, _ in inspect.getmembers(kind, callable) if name[0] != "_"}
    assert methods - set(tried) == others


@pytest.mark.parametrize("method", [*OF_A_FIT, "compare"])
def test_a_fit_warns_of_nonlinear_quantiles_once_whatever_is_called(method):
    fit, words = cce("y ~ x + g", multiplying(), 4, draws=10), "quantiles are not linear"

    def call():
        return compare([fit]) if method == "compare" else getattr(fit, method)(*OF_A_FIT[method])

    assert count_of(words, MisfitWarning, fit.coef) == 0
    assert count_of(words, MisfitWarning, call) == 1
    assert count_of(words, MisfitWarning, lambda: (fit.tidy(), fit.confint(), str(fit))) == 0


@pytest.mark.parametrize("method", OF_A_GAP)
def test_a_gap_warns_of_a_biased_adjustment_once_whatever_is_called(method):
    gap, words = decompose("y ~ x", multiplying(1, 3000), "g", 4), "linear adjustment is biased"
    assert count_of(words, MisfitWarning, lambda: getattr(gap, method)(*OF_A_GAP[method])) == 1
    assert count_of(words, MisfitWarning, lambda: (gap.tidy("terms"), str(gap))) == 0


@pytest.mark.parametrize("method", SHARED)
def test_one_sample_warns_of_few_rows_once_whatever_is_called(method):
    sample = compound_expectation(multiplying(n=30).y)
    assert count_of("Few", FewRowsWarning, lambda: getattr(sample, method)(*SHARED[method])) == 1
    assert not raised(lambda: (sample.tidy("contributions"), str(sample)))


def test_a_pooled_fit_repeats_no_warning():
    pooled = pool(cce("y ~ x + g", multiplying(seed), 4) for seed in (0, 2))
    counts = Counter(raised(lambda: (pooled.test_zero("x"), pooled.tidy(), str(pooled))))
    assert set(counts.values()) == {1}
    assert sum("quantiles are not linear" in message for _, message in counts) == 1
