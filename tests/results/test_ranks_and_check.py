import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cce import MisfitWarning, cce, pool


@pytest.mark.parametrize("outcome", ["y", "k"])
def test_ranks_within_groups_are_mid_ranks(stays, outcome):
    data = stays.assign(ward=stays.ward.where(stays.age > 25)).set_axis(stays.index * 3)
    found, groups = (
        cce(f"{outcome} ~ ward", data, 4).ranks(),
        data.dropna().groupby("ward")[outcome],
    )
    expected = (groups.rank() - 0.5) / groups.transform("size")
    pd.testing.assert_series_equal(found["rank"], expected, check_names=False)
    assert (found.fraction.cat.codes == np.ceil(4 * expected) - 1).all()


@pytest.mark.parametrize("decimals", [0, 9])
def test_ranks_are_those_of_comparing_every_row_with_every_step(decimals):
    rng = np.random.default_rng(3)
    X = np.column_stack([np.ones(2500), rng.normal(size=2500), rng.random(2500) < 0.5])
    y = np.round(X[:, 2] * (3 + X[:, 1]) + rng.exponential(size=2500), decimals)
    fit = cce("y ~ a * b", {"y": y, "a": X[:, 1], "b": X[:, 2]}, se="none")
    knots = np.unique(fit._analysis.model.process.knots)
    planes = fit.quantiles((knots[1:] + knots[:-1]) / 2).to_numpy()
    residuals = y[:, None] - np.column_stack([X, X[:, 1] * X[:, 2]]) @ planes.T
    sides = np.sign(residuals) * (np.abs(residuals) > 1e-9)
    assert_allclose(fit.ranks()["rank"], (1 + sides) / 2 @ np.diff(knots), atol=1e-9)


def test_ranks_on_straight_pieces_are_near_the_exact_ones(stays):
    exact, cut = (cce("y ~ x", stays, backend=name).ranks() for name in ("exact", "trapezoid"))
    assert_allclose(cut["rank"], exact["rank"], atol=0.02)


def test_rows_outside_the_grid_have_a_rank_and_no_fraction(stays):
    found = cce("y ~ x", stays, [0.9, 1]).ranks()
    assert (found.fraction.notna() == (found["rank"] >= 0.9)).all()


def test_a_censored_row_has_only_a_lower_bound():
    data = {"time": np.arange(1.0, 11), "event": np.arange(10) < 8}
    found = cce("Surv(time, event) ~ 1", data, [0, 0.5], se="none").ranks()
    assert_allclose(found["rank"][:7], (np.arange(7) + 0.5) / 10, atol=1e-6)
    assert found["rank"][8:].isna().all() and np.allclose(found.at_least[8:], 0.8, atol=1e-5)


def test_ranks_of_a_panel_follow_its_rows(stays):
    a, b = (cce("y ~ x | ward", d, se="none").ranks() for d in (stays, stays.sort_values("age")))
    assert_allclose(a["rank"], b["rank"][a.index])
    assert stats.spearmanr(a["rank"], stays.y - stays.x / 3).statistic > 0.95


def simulated(seed, n=600):
    rng = np.random.default_rng(seed)
    x, z, g = rng.uniform(0, 2, n), rng.normal(size=n), rng.choice(["a", "b"], n)
    return pd.DataFrame({"x": x, "z": z, "g": g, "e": (1 + x) * rng.normal(size=n) / 2})


@pytest.mark.parametrize(
    ("truth", "right", "cure"),
    [
        ("2 * x**2", "I(x**2) + x + z + g", "Try a spline in x"),
        ("z * (g == 'a')", "x + z * g", "Try the interaction z:g"),
    ],
)
def test_the_check_names_what_is_missing(truth, right, cure):
    data = simulated(0).eval(f"y = {truth} + e", engine="python")
    with pytest.warns(MisfitWarning, match=cure):
        assert cce("y ~ x + z + g", data).check().p_value < 0.001
    assert cce(f"y ~ {right}", data).check().p_value > 0.05


@pytest.mark.parametrize("outcome", ["x + e", "e * (e > 0)"])
@pytest.mark.slow
def test_p_values_of_a_right_model_are_uniform(outcome):
    fits = (cce(f"{outcome} ~ x", simulated(seed, 300), se="none") for seed in range(60))
    assert stats.kstest([fit.check().p_value for fit in fits], "uniform").pvalue > 0.01


def test_the_check_counts_clusters_and_not_their_copies():
    data = simulated(1, 300).eval("y = x**2 / 2 + e")
    once, copied = data, data.loc[data.index.repeat(5)].reset_index()
    expected = cce("y ~ x", once).check().tests.statistic[0]
    found = cce("y ~ x", copied, cluster="index", se="none").check().tests.statistic[0]
    assert found == pytest.approx(expected, rel=0.1)


def test_the_table_counts_the_rows_of_each_group():
    data = simulated(2).eval("y = x**2 + e").assign(x=lambda d: d.x.round())
    fit = cce("y ~ x + z", data, 4)
    check, counted = fit.check(), pd.crosstab(data.x, fit.ranks().fraction, normalize="index")
    found = check.tidy().query("along == 'x'")
    assert_allclose(found.estimate, 100 * counted.to_numpy().ravel(), atol=1)
    assert (found.expected == 25).all() and list(found.group.unique()) == ["0", "1", "2"]
    assert [ax.get_title() for ax in check.plot()] == ["fitted mean", "x", "z"]


def test_the_share_of_crossing_rows():
    data = simulated(3).eval("y = e * exp(-6 * x)")
    fit = cce("y ~ z + I(x**3)", data, se="none")
    expected = (np.diff(fit.predict(data), axis=1) < -1e-9).any(axis=1).mean()
    assert fit.check().crossing == pytest.approx(expected) and expected > 0


def test_a_saturated_model_has_nothing_to_test(stays):
    for formula in ("y ~ 1", "y ~ sex * ward"):
        check = cce(formula, stays).check()
        assert np.isnan(check.p_value) and "nothing to test" in str(check)


def test_what_cannot_be_checked_says_so(stays):
    assert "distinct outcomes for 1 test" in str(cce("y ~ x", stays, cluster="ward").check())
    with pytest.raises(ValueError, match="censoring hides"):
        cce("Surv(y, urgent) ~ x", stays, se="none").check()
    with pytest.raises(ValueError, match="each of the fits"):
        pool([cce("y ~ x", stays)] * 2).check()
