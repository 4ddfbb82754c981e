"""decompose, against exact reweightings, statsmodels' Oaxaca-Blinder and numerical derivatives."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cce import FewRowsWarning, OverlapWarning, Replicates, cce, decompose, pool, quartiles
from tests.helpers import sorted_means

BOTH = pytest.mark.parametrize("backend", ["exact", "projection"])


@pytest.fixture
def data(stays):
    """The men differ in x, and x matters more for them."""
    is_male = stays.sex == "male"
    return stays.assign(x=stays.x + is_male / 2, y=stays.y + stays.x * (1 + is_male))


def table(gap, what="parts", value="estimate"):
    tidy = gap.tidy(what)
    return tidy.pivot_table(value, "fraction", tidy.columns[3], sort=False, dropna=False)


@BOTH
def test_a_saturated_factor_gives_an_exact_reweighting(data, backend):
    women, men = (rows for _, rows in data.groupby("sex"))
    odds = women.ward.map(men.groupby("ward").w.sum() / women.groupby("ward").w.sum())
    first, second = (sorted_means(rows.y, quartiles, rows.w) for rows in (women, men))
    between = sorted_means(women.y, quartiles, women.w * odds)
    found = table(decompose("y ~ ward", data, "sex", 4, backend=backend, weights="w", se="none"))
    expected = np.column_stack([second - first, between - first, second - between])
    assert_allclose(found[:4], expected, atol=1e-9 if backend == "projection" else 1e-4)


@pytest.mark.parametrize("reference", [None, "male"])
def test_the_gap_is_observed_and_the_averages_are_oaxaca_and_blinders(data, reference):
    groups = [rows for _, rows in data.groupby("sex")][:: -1 if reference else 1]
    X = [
        np.column_stack([np.ones(len(g)), g.x, g.age, g.ward == "b", g.ward == "c"]) for g in groups
    ]
    slopes = np.linalg.lstsq(X[0], groups[0].y, rcond=None)[0]
    by_column = slopes * (X[1].mean(axis=0) - X[0].mean(axis=0))
    gap = decompose("y ~ x + age + ward", data, "sex", 4, reference=reference)
    parts, terms = table(gap), table(gap, "terms")
    assert_allclose(
        parts.gap[:4], np.diff([sorted_means(g.y, quartiles) for g in groups], axis=0)[0]
    )
    assert_allclose(parts.explained + parts.unexplained, parts.gap)
    assert_allclose(terms.sum(axis=1), parts.explained)
    assert_allclose(terms.loc["Average"], [*by_column[1:3], by_column[3:].sum(), 0], atol=1e-12)


def test_the_averages_are_those_of_statsmodels(data):
    oaxaca = pytest.importorskip("statsmodels.stats.oaxaca")
    X = np.column_stack([data.sex == "male", np.ones(len(data)), data.x, data.age])
    model = oaxaca.OaxacaBlinder(data.y.to_numpy(), X, 0, hasconst=True, swap=False)
    unexplained, explained, whole = model.two_fold(
        two_fold_type="self_submitted", submitted_weight=1
    ).params
    found = table(decompose("y ~ x + age", data, "sex")).loc["Average"]
    assert_allclose(found, -np.array([whole, explained, unexplained]))


@pytest.mark.parametrize("terms", ["W + x", "W * x", "W * urgent * x", "W / x", "x:W + x:C(k)"])
def test_the_split_does_not_depend_on_a_reference_level(data, terms):
    found = []
    for level in "ac":
        coded = terms.replace("W", f"C(ward, contr.treatment('{level}'))")
        rows = data.assign(
            urgent=data.urgent ^ (level == "a"), k=data.k * (1 if level == "a" else -1)
        )
        found.append(decompose(f"y ~ {coded}", rows, "sex", 2).tidy("terms"))
    numbers = ["estimate", "std_error", "df"]
    assert_allclose(found[0][numbers], found[1][numbers], rtol=1e-6, atol=1e-9)


def test_the_sandwich_is_the_sum_of_numerical_influences(data):
    """On the Average there is no quantile, so every part is a smooth function of the weights."""
    data, step = data[:60], 1e-6

    def results(weights, value="estimate"):
        gap = decompose(
            "y ~ x * urgent", data, "sex", 1, weights=weights, cluster=np.arange(60) // 5
        )
        return np.concatenate([gap.tidy()[value][:3], gap.tidy("terms")[value][:3]])

    own = results(data.w)
    each = [
        (results(data.w * (1 + step * (np.arange(60) // 5 == g))) - own) / step for g in range(12)
    ]
    assert_allclose(
        results(data.w, "std_error"), np.sqrt(np.square(each).sum(axis=0) * 12 / 11), 1e-4
    )


@pytest.mark.slow
def test_a_terms_error_allows_for_the_noise_in_the_quantiles():
    rng, n = np.random.default_rng(0), 3000
    g = rng.random(n) < 0.5
    x = rng.normal(size=n) + g
    data = {"g": g, "x": x, "y": np.exp(x + rng.normal(size=n) / 5)}
    sandwich, drawn = (
        table(decompose("y ~ x", data, "g", 4, se=se, draws=300), "terms", "std_error").x
        for se in (None, "bootstrap")
    )
    assert_allclose(sandwich, drawn, rtol=0.2)


def test_the_exact_backend_mixes_each_groups_own_process(data):
    women, men = (rows for _, rows in data.groupby("sex"))
    levels = (np.arange(4000) + 0.5) / 4000
    planes = cce("y ~ x", women, se="none").quantiles(levels).to_numpy()
    mixed = [
        sorted_means((planes[:, :1] + planes[:, 1:] * g.x.to_numpy()).ravel(), quartiles)
        for g in (women, men)
    ]
    gap = decompose("y ~ x", data, "sex", 4, backend="exact", draws=10)
    assert_allclose(table(gap).explained[:4], mixed[1] - mixed[0], atol=1e-3)
    assert "Observed gap" in gap.summary().to_frame()


def test_replicates_give_their_own_variance(data, no_floor):
    columns = np.random.default_rng(1).uniform(0.2, 2, (len(data), 6))
    each = [decompose("y ~ x", data, "sex", 2, weights=w, se="none") for w in columns.T]
    gap = decompose("y ~ x", data, "sex", 2, weights="w", replicates=Replicates(columns, "brr"))
    for what in ("parts", "terms"):
        expected = np.std([one.tidy(what).estimate for one in each], axis=0)
        assert_allclose(gap.tidy(what).std_error, expected, atol=1e-10)


def test_a_missing_group_leaves_the_design_whole(data):
    design = {"strata": "ward", "cluster": "hospital", "weights": "w"}
    known = data.hospital > 3
    missing = decompose("y ~ x", data.assign(sex=data.sex.where(known)), "sex", 2, **design)
    pd.testing.assert_frame_equal(
        missing.tidy(), decompose("y ~ x", data, "sex", 2, subset=known, **design).tidy()
    )
    assert f"{(~known).sum()} with missing values" in str(missing)


def test_decompositions_are_pooled_by_rubins_rules(data):
    gaps = [decompose("y ~ x", data.assign(x=data.x.round(d)), "sex", 2) for d in (0, 1, 2)]
    for what in ("parts", "terms"):
        estimates, errors = (
            np.array([g.tidy(what)[c] for g in gaps]) for c in ("estimate", "std_error")
        )
        total = np.square(errors).mean(axis=0) + 4 / 3 * estimates.var(axis=0, ddof=1)
        assert_allclose(pool(gaps).tidy(what).std_error, total**0.5, atol=1e-10)
    with pytest.raises(ValueError, match="in its groups: 'sex = male' and 'sex = female'"):
        pool([gaps[0], decompose("y ~ x", data, "sex", 2, reference="male")])
    with pytest.raises(ValueError, match="or of decompose"):
        pool([gaps[0], cce("y ~ x", data, 2)])


def test_it_has_the_methods_of_every_result(data):
    gap = decompose("y ~ x + C(ward)", data, "sex", 4)
    assert list(gap.tidy()) == [c.replace("term", "part") for c in cce("y ~ x", data).tidy()]
    band, each = gap.confint(simultaneous=True), gap.confint()
    assert (band.conf_low < each.conf_low).all() and band.index.names == ["fraction", "part"]
    assert "Women" in gap.summary(labels={"sex = female": "Women"}).to_latex()
    assert "| Ward" in " ".join(gap.summary("terms", labels={"ward": "Ward"}).to_markdown().split())
    legend = gap.plot(simultaneous=True, labels={"Gap": "All"}).get_legend().get_texts()
    assert [text.get_text() for text in legend] == ["All", "Explained", "Unexplained", "Average"]
    assert len(gap.plot("terms").get_legend().get_texts()) == 4
    assert str(pickle.loads(pickle.dumps(gap))) == str(gap)
    assert (table(decompose("y ~ 1", data, "sex"), value="std_error").explained == 0).all()


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x", {"group": "ward"}, "'ward' has 3 levels .* subset="),
        ("y ~ x", {"subset": lambda d: d.sex == "male"}, "has 1 level"),
        ("y ~ x * I(sex == 'male')", {}, "among the terms.* Remove it"),
        (
            "y ~ x + ward",
            {"subset": "not_c", "reference": "male"},
            "No row with sex = male has ward = 'c'.* Merge",
        ),
        ("y ~ x + ward", {"subset": "not_a"}, "No row with sex = female has ward = 'a'"),
        ("y ~ x + male", {}, "No row with sex = female has male = 1"),
        ("y ~ x", {"reference": "Male"}, "Its levels are 'female' and 'male'"),
        ("y ~ x - 1", {}, "needs an Intercept"),
        ("y ~ x | hospital", {}, "goes in group="),
        ("y ~ x", {"backend": "cvxpy"}, "'projection' and 'exact'"),
    ],
)
def test_bad_input_names_the_cause(data, formula, options, words):
    is_male = data.sex == "male"
    data = data.assign(
        male=is_male, not_c=~is_male | (data.ward != "c"), not_a=is_male | (data.ward != "a")
    )
    with pytest.raises(ValueError, match=words):
        decompose(formula, data, **{"group": "sex"} | options)


def test_groups_that_barely_overlap_are_warned_of(data):
    is_male = data.sex == "male"
    with pytest.warns(OverlapWarning, match="along 'age'.*: .* extrapolation"):
        decompose("y ~ x + age", data.assign(age=data.age + 60 * is_male), "sex")
    with pytest.warns(FewRowsWarning, match="of sex = male"):
        decompose("y ~ x", data[~is_male | (data.k == 1)], "sex")
    with warnings.catch_warnings(action="error", category=OverlapWarning):
        decompose("y ~ x + age + ward", data, "sex")


@BOTH
def test_a_scenario_outside_the_data_is_warned_of(data, backend):
    fit = cce("y ~ old + age + x", data.assign(old=data.age > 55), 2, backend=backend, se="none")
    with pytest.warns(OverlapWarning, match="along 'age'.*: with age = 150, 100% of the rows"):
        fit.standardized({"age": 150})
    # Each column keeps to its own range, but no one is young and old.
    with pytest.warns(OverlapWarning, match="along 'age': with old = True.* 'age' is under 56"):
        fit.population({"old": True})
    with warnings.catch_warnings(action="error", category=OverlapWarning):
        fit.population({"x": 1.5}, {"x": lambda d: d.x - 1})


@pytest.mark.parametrize("backend", ["projection", "exact"])
@pytest.mark.parametrize("absent", ["a", "c"])
def test_a_level_that_only_the_reference_group_has_gets_no_weight(stays, backend, absent):
    data = stays[(stays.sex == "female") | (stays.ward != absent)]
    women, men = (rows for _, rows in data.groupby("sex"))
    weights = women.ward.map(men.ward.value_counts() / women.ward.value_counts()).fillna(0)
    expected = sorted_means(women.y, quartiles, weights) - sorted_means(women.y, quartiles)
    gap = decompose("y ~ ward", data, "sex", 4, backend=backend, draws=5)
    assert_allclose(gap.tidy().query("part == 'explained'").estimate[:4], expected, atol=1e-6)
    assert_allclose(gap.tidy().estimate.iloc[-3], men.y.mean() - women.y.mean())
    assert_allclose(gap.tidy("terms").estimate.iloc[-2], expected.mean())
    assert (gap.tidy().std_error > 0).all()
    with pytest.raises(ValueError, match=r"No row with sex = male has .* reference='female'"):
        decompose("y ~ ward", data, "sex", reference="male")


def test_with_no_terms_the_split_by_term_is_empty(stays):
    gap = decompose("y ~ 1", stays, "sex", 2)
    assert gap.tidy("terms").term.tolist() == ["Remainder"] * 3
    assert_allclose(gap.tidy("terms").estimate, 0, atol=1e-12)
    assert "Remainder" in str(gap.summary("terms"))


@pytest.mark.parametrize("after", ["sex", "ward"])
def test_a_bar_as_in_rs_oaxaca_is_explained(stays, after):
    with pytest.raises(ValueError, match="group goes in group=, and any fixed effects among"):
        decompose(f"y ~ x | {after}", stays, "sex")
