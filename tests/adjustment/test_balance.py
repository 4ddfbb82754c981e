"""The balance table, and the weights behind it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cce import cce, decompose, pool
from tests.helpers import text
from tests.simulations import ARMS

FLEXIBLE = {"adjust": "flexible"}


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 400
    x, z, e = rng.normal(size=(3, n))
    t = 1 * (0.3 * x + rng.normal(size=n) > 0.3)
    columns = {"x": x, "z": 1 * (z > 0), "t": t, "y": t + 0.5 * x + e, "w": rng.uniform(1, 3, n)}
    return pd.DataFrame(columns, index=[f"id{j}" for j in rng.permutation(n)])


@pytest.fixture
def no_selection(monkeypatch):
    """The flexible adjustment then balances the formula's terms alone."""
    monkeypatch.setattr("cce.projection.first_stage.regressors.selection._MOST_ADDED", 0)


def fitted(data, formula="y ~ t + x + z", **options):
    return cce(formula, data, 2, backend="projection", **options)


def implied_weights(data, arm, target, w):
    """Return w x' (X' W X)^-1 m, for the arm's rows X and the target's mean row m."""
    X, w = np.column_stack([np.ones(len(data)), data.x, data.z]), np.broadcast_to(w, len(data))
    in_arm, mean_row = w * (data.t == arm).to_numpy(), np.average(X, 0, w * np.asarray(target))
    return in_arm * (X @ np.linalg.solve((X.T * in_arm) @ X, mean_row))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("among", [None, "t"])
@pytest.mark.parametrize("method", ["flexible", "linear", "standardized"])
def test_the_weights_are_least_squares_implied_ones(data, method, among, weights, no_selection):
    fit = fitted(
        data, "y ~ t + x + z" if method == "flexible" else "y ~ t * (x + z)", weights=weights
    )
    if method == "standardized":
        effect = fit.standardized(*ARMS, among=among)
    else:
        effect = fit.population(*ARMS, among=among, adjust=method)
    balance, target = effect.balance(), data.t if among else 1
    assert balance.weights.index.equals(data.index)
    for arm in (0, 1):
        expected = implied_weights(data, arm, target, data.w.to_numpy() if weights else 1.0)
        assert_allclose(balance.weights[f"t = {arm}"], expected, atol=1e-12)
    assert not balance.tidy().smd_after.any()
    assert "The means balance by construction:" in text(balance)


def test_one_model_for_both_arms_has_the_weights_of_its_coefficient(data):
    effect = fitted(data).population(*ARMS)
    others = np.column_stack([np.ones(len(data)), data.x, data.z])
    residual = data.t - others @ np.linalg.lstsq(others, data.t, rcond=None)[0]
    weights = effect.balance().weights
    assert_allclose(weights["t = 1"] - weights["t = 0"], residual / (residual @ residual))
    assert_allclose(weights.sum(), 1)
    assert (data.y @ weights).diff().iloc[1] == pytest.approx(effect.tidy().estimate.iloc[-1])
    assert "by construction, but between the arms" in text(effect.balance())


@pytest.mark.parametrize("adjust", ["linear", "flexible"])
def test_a_gaps_table_agrees_with_scipy_and_the_definitions(data, adjust, no_selection):
    balance = decompose("y ~ x + z", data, "t", 2, adjust=adjust).balance()
    tidy, weights = balance.tidy().set_index(["arm", "term"]), implied_weights(data, 0, data.t, 1.0)
    row, x, target = tidy.loc["t = 0", "x"], data.x[data.t == 0], data.x[data.t == 1]
    assert_allclose(balance.weights["t = 0"], weights, atol=1e-12)
    assert row.smd_before == pytest.approx((x.mean() - target.mean()) / target.std(ddof=0))
    assert row.ks_before == pytest.approx(stats.ks_2samp(x, target).statistic)
    distances = [weights @ (data.x <= c) - (target <= c).mean() for c in data.x]
    assert row.ks_after == pytest.approx(np.abs(distances).max())
    assert row.effective_size == pytest.approx(1 / (weights @ weights))
    assert row.negative_share == pytest.approx((weights < 0).sum() / len(x))
    assert not tidy.loc["t = 1"].filter(regex="smd|ks").to_numpy().any()


def test_the_weights_balance_a_selected_curve_too():
    rng = np.random.default_rng(1)
    x, e = rng.uniform(-2, 2, (2, 3000))
    rows = pd.DataFrame({"x": x, "t": 1 * (rng.random(3000) < 0.2 + 0.3 * abs(x)), "y": abs(x) + e})
    linear, flexible = (
        decompose("y ~ x", rows, "t", 2, adjust=adjust).balance().tidy().ks_after[0]
        for adjust in ("linear", "flexible")
    )
    assert flexible < 0.05 < 0.1 < linear


def test_rows_that_were_not_used_have_no_weight(data, no_selection):
    rows = data.assign(x=data.x.mask(data.w < 1.1), adult=data.w < 2.8)
    weights = fitted(rows, subset="adult").population(*ARMS, **FLEXIBLE).balance().weights
    used = rows[rows.adult].dropna()
    assert weights.index.equals(data.index) and not weights.drop(used.index).to_numpy().any()
    assert_allclose(weights["t = 1"][used.index], implied_weights(used, 1, 1, 1.0), atol=1e-12)


def test_counts_give_the_table_of_repeated_rows(data):
    rows = data.assign(k=1 + (data.w > 2))
    counted = decompose("y ~ x + z", rows, "t", 2, freq_weights="k")
    repeated = decompose("y ~ x + z", rows.loc[rows.index.repeat(rows.k)], "t", 2)
    pd.testing.assert_frame_equal(counted.balance().tidy(), repeated.balance().tidy())


def test_imputations_are_averaged(data):
    fits = [fitted(data), fitted(data.assign(x=data.x.mask(data.w > 2.5, 0)))]
    first, second, pooled = (
        fit.population(*ARMS, **FLEXIBLE).balance() for fit in (*fits, pool(fits))
    )
    assert_allclose(pooled.weights, (first.weights + second.weights) / 2)
    assert_allclose(pooled.tidy().ks_after, (first.tidy().ks_after + second.tidy().ks_after) / 2)


def test_it_is_exported_plotted_and_pickled_with_labels(data, tmp_path):
    balance = fitted(data).population({"t": 1}, **FLEXIBLE).balance()
    table = balance.summary(labels={"x": "Age", "t": "Treated"})
    assert table.to_frame().index[0] == ("Treated = 1", "Age")
    for export in (table.to_latex, table.to_markdown, table.to_html):
        assert "balance by construction" in export() and "effective size" in export()
    table.to_docx(tmp_path / "table.docx")
    table.to_excel(tmp_path / "table.xlsx")
    differences, scores = balance.plot(labels={"x": "Age"}, path=tmp_path / "figure.png")
    assert_allclose(differences.lines[1].get_xdata(), balance.tidy().smd_before)
    assert [bars.get_data().values.sum() for bars in scores.patches] == list(np.bincount(data.t))
    assert str(pickle.loads(pickle.dumps(balance))) == str(balance)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda d: fitted(d).population({"x": 0}), "sets no categorical or binary"),
        (lambda d: fitted(d).population(), "sets no categorical or binary"),
        (lambda d: fitted(d).population(*ARMS, by="z"), "by= makes several"),
        (lambda d: fitted(d).population({"t": 1}), "only a difference of two arms"),
        (lambda d: fitted(d).population({"t": d.z}, **FLEXIBLE), "all its rows in one arm"),
        (lambda d: fitted(d, "y ~ t").population(*ARMS), "the formula has none"),
        (lambda d: fitted(d.assign(t=d.t + d.z), "y ~ C(t) + x").population(*ARMS), "a third arm"),
        (lambda d: fitted(d, "y ~ t + x | z").standardized(*ARMS), "fixed effects"),
        (lambda d: cce("y ~ t + x", d, 2).population(*ARMS), "a model's prediction"),
    ],
)
def test_where_it_has_no_meaning_the_error_says_why(data, ask, words):
    result = ask(data)
    with pytest.raises(ValueError, match=words):
        result.balance()
