"""Two-way clusters. test_event_studies.py compares them with pyfixest."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cce import FewClustersWarning, SparseTermWarning, cce, decompose
from tests.helpers import assert_same, text
from tests.simulations import ARMS

BOTH = ["a", "b"]


def crossed(first=40, second=32, each=1, seed=0):
    rng, (a, b, _) = np.random.default_rng(seed), np.indices((first, second, each)).reshape(3, -1)
    x, t, e = (rng.normal(size=first)[a] + rng.normal(size=second)[b] for _ in range(3))
    x, t, e = (own + rng.normal(size=len(a)) for own in (x, t, e))
    data = pd.DataFrame(
        {"a": a, "b": b, "x": x, "t": 1 * (t > 0), "dead": rng.random(len(a)) < 0.9}
    )
    return data.assign(y=np.exp((x + data.t + e) / 4), w=rng.uniform(1, 2, len(a)))


def fitted(formula="y ~ x + t", **options):
    return lambda data, cluster: cce(formula, data, 2, cluster=cluster, **options)


RESULTS = {
    "default": lambda *given: fitted()(*given).tidy(),
    "weights": lambda *given: fitted(backend="projection", weights="w")(*given).tidy(),
    "effects": lambda *given: fitted("y ~ x + t | a", backend="projection")(*given).average()[1:],
    "family": lambda *given: fitted(family="gamma")(*given).tidy(),
    "horizon": lambda *given: fitted("Surv(y, dead) ~ x + t", horizon=3)(*given).average(),
    "scenario": lambda *given: fitted(backend="projection")(*given).population(*ARMS).tidy(),
    "flexible": lambda *given: fitted()(*given).population(*ARMS, adjust="flexible").tidy("ratios"),
    "gap": lambda data, cluster: decompose("y ~ x", data, "t", 2, cluster=cluster).tidy("terms")[
        ::2
    ],
}


@pytest.mark.parametrize("each", [1, 2])
@pytest.mark.parametrize("name", RESULTS)
def test_a_variance_is_the_two_one_way_ones_less_that_by_pair(name, each):
    data = crossed(second=32 // each, each=each)
    both, a, b, pairs = (RESULTS[name](data, x) for x in (BOTH, "a", "b", "a^b"))
    assert_allclose(both.std_error**2, a.std_error**2 + b.std_error**2 - pairs.std_error**2)
    assert (both.df <= 32 // each - 1).all()


@pytest.mark.parametrize("cluster", ["a + b", "~ a + b", ("b", "a"), ["a", "b^b"]])
def test_fixests_spellings_are_the_same(cluster):
    data = crossed()
    assert_same(*(fitted(backend="projection")(data, x) for x in (cluster, BOTH)))


def test_one_set_nested_sets_and_odd_names_are_one_way():
    data = crossed().assign(region=lambda d: d.a // 2, **{"a + b": lambda d: d.a // 2})
    expected = fitted()(data, "region")
    for cluster in ["~region", ["region"], ["a", "region"], "a + b"]:
        assert_same(fitted()(data, cluster), expected)
    assert list(cce("y ~ .", data[["y", "x", "a", "b"]], 2, cluster=BOTH).coef()) == [
        "Intercept",
        "x",
    ]


def test_joint_results_agree_with_the_standard_errors():
    fit = cce("y ~ x + t", crossed(), backend="projection", cluster=BOTH)
    assert_allclose(np.diag(fit.vcov()), fit.se().to_numpy().ravel() ** 2)
    assert np.linalg.eigvalsh(fit.vcov()).min() > -1e-12
    assert fit.test_zero("x").p_value < 0.001 and "32 by 40 clusters" in text(fit)
    assert (fit.confint(simultaneous=True).conf_low < fit.confint().conf_low).all()
    assert fit.contributions().se.x.notna().all()


def test_a_negative_variance_is_clipped_at_that_by_pair_and_noted():
    a, b = np.indices((6, 6)).reshape(2, -1)
    data = {"a": a, "b": b, "y": (-1.0) ** (a + b)}  # each cluster's residuals cancel
    with pytest.warns(FewClustersWarning, match="only 6 clusters"):
        fit = cce("y ~ 1", data, 1, backend="projection", cluster=BOTH)
    for result in (fit, fit.standardized()):
        assert_allclose(result.tidy().std_error, 35**-0.5)
        assert "eigenvalues were clipped" in text(result)


def test_the_terms_of_single_periods_are_warned_of():
    data = crossed().assign(treated=lambda d: d.a % 2)
    with pytest.warns(SparseTermWarning, match="cluster by unit alone"):
        cce("y ~ i(b, treated, ref=0) | a + b", data, 1, backend="projection", cluster=BOTH)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x", {"se": "bootstrap", "backend": "projection"}, "have no bootstrap"),
        ("np.round(y) ~ t", {}, "Use backend='projection'"),
        ("y ~ x | a", {}, "have no bootstrap"),
        ("y ~ x", {"strata": "t"}, "do not go with strata="),
        ("y ~ x", {"cluster": ["a", "b", "t"]}, "the names of two"),
        ("y ~ x", {"cluster": ["a", "c"]}, "no column 'c'"),
    ],
)
def test_what_two_ways_cannot_serve_is_refused(formula, options, words):
    with pytest.raises(ValueError, match=words):
        cce(formula, crossed(), 2, **{"cluster": BOTH} | options)
