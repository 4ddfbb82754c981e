"""The numbers of ``describe``, against R, the bootstrap and formulas that are written out here."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cce import NotEstimableWarning, Replicates, compound_expectation, describe, pool

GRID = [0, 0.5, 0.9, 0.99, 1]
FULL = {"strata": "stratum", "cluster": "psu", "weights": "w"}
DESIGNS = {
    "strata cluster": FULL,
    "subset": FULL | {"subset": "domain"},
    "strata": {"strata": "stratum", "weights": "w"},
    "cluster": {"cluster": "id", "weights": "w"},
    "rows": {"weights": "w"},
    "fay": {
        "weights": "w",
        "replicates": Replicates([f"fay_{r}" for r in range(1, 13)], "fay", rho=0.3),
    },
}


def line(described, term, what="means"):
    return described.tidy(what).query("term == @term")


def shared_means(y, values, grid, weights):
    """Each fraction's mean of the known values, with the rows tied at an edge shared."""
    mass = pd.Series(weights).groupby(y).sum() / weights.sum()
    low, own = (mass.cumsum() - mass)[y].to_numpy(), mass[y].to_numpy()
    inside = np.diff(np.clip((np.c_[grid] - low) / own, 0, 1), axis=0) * weights * ~np.isnan(values)
    return inside @ np.nan_to_num(values) / inside.sum(axis=1)


def test_ties_are_shared_and_a_missing_value_leaves_the_fractions_alone(support):
    weights = 1.0 + support.comorbidities.to_numpy()
    who = describe("los ~ cost + sex", support, GRID, weights=weights)
    for term, values in [("cost", support.cost), ("sex[male]", 1.0 * (support.sex == "male"))]:
        expected = shared_means(support.los.to_numpy(), values.to_numpy(), GRID, weights)
        assert_allclose(line(who, term).estimate[:-1], expected, rtol=1e-10)
    assert who.tidy().term[:4].tolist() == ["los", "cost", "sex[female]", "sex[male]"]
    assert who.tidy().fraction.iloc[-1] == "Average"


@pytest.mark.parametrize("grid", [4, [0.1, 0.35, 0.8]])
@pytest.mark.parametrize("design", [{}, {"weights": "w"}, {"cluster": "hospital"}])
@pytest.mark.parametrize("is_tied", [False, True])
def test_the_outcomes_line_is_its_compound_expectation(stays, grid, design, is_tied):
    data = stays.assign(y=stays.y.round(1) if is_tied else stays.y)
    columns = {role: data[name] for role, name in design.items()}
    alone = compound_expectation(data.y, grid, se="asymptotic", **columns).tidy()
    ours = line(describe("y ~ x", data, grid, **design), "y")[:-1]
    assert_allclose(ours[["estimate", "std_error"]], alone[["estimate", "std_error"]], rtol=1e-9)


def test_the_parts_of_a_total_add_up_to_it(stays):
    data = stays.assign(drugs=stays.y * stays.k / 6, beds=stays.y * (1 - stays.k / 6))
    who = describe("y ~ drugs + beds + ward", data, 5, weights="w")
    means = who.tidy().pivot(index="fraction", columns="term", values="estimate")
    assert_allclose(means.drugs + means.beds, means.y)
    assert_allclose(means.filter(like="ward").sum(axis=1), 1)
    shares = who.tidy("shares").estimate.to_numpy().reshape(5, -1)
    assert_allclose(shares.sum(axis=0), 100)
    assert_allclose(shares[:, 1], 20 * means.drugs[:-1] / means.drugs.Average)
    assert_allclose(who.tidy("cumulative").estimate, shares.cumsum(axis=0).ravel())


def test_shares_on_part_of_the_grid_are_of_everyones_total():
    who = describe("y ~ 1", {"y": np.arange(1.0, 101)}, [0.95, 1])
    assert_allclose(who.tidy("shares").estimate, 100 * sum(range(96, 101)) / 5050)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_average_is_svymeans(reference, design):
    expected = reference("describe").query("case == @design")
    who = describe("y ~ holed + g", reference("survey_rows"), 4, **DESIGNS[design])
    average = who.tidy().query("fraction == 'Average'")
    assert average.term.tolist() == expected.term.tolist()
    assert_allclose(average[["estimate", "std_error"]], expected[["estimate", "se"]], rtol=1e-8)


def test_the_indices_are_laekens_with_the_jackknifes_errors(support, reference):
    expected, data = reference("describe").query("case == 'index'"), support[::6]
    who = describe("los ~ cost + age + hospital_death", data, weights=1 + data.comorbidities)
    assert_allclose(who.concentration().estimate, expected.estimate, rtol=1e-9)
    assert_allclose(who.concentration().std_error, expected.se, rtol=0.02)


def test_the_errors_allow_for_the_edges_as_the_bootstrap_does(support):
    data, rng = support[["los", "cost"]], np.random.default_rng(0)
    y, cost, grid = data.los.to_numpy(), data.cost.to_numpy(), [0, 0.5, 0.8, 0.9, 1]
    draws = [shared_means(y, cost, grid, rng.exponential(size=len(y))) for _ in range(300)]
    errors = line(describe("los ~ cost", data, grid), "cost").std_error[:-1]
    assert_allclose(errors, np.std(draws, axis=0), rtol=0.13)


def test_counts_are_repeated_rows_and_single_rows_are_clusters(stays):
    data, formula = stays.assign(age=stays.age.mask(stays.x > 1)), "y ~ age + ward"
    repeated = data.loc[data.index.repeat(data.k)].reset_index(drop=True)
    pairs = [
        (describe(formula, data, 4, freq_weights="k"), describe(formula, repeated, 4)),
        tuple(describe(formula, data, 4, weights="w", cluster=x) for x in (None, data.index)),
    ]
    for first, second in pairs:
        for what in ("means", "shares"):
            columns = ["estimate", "std_error"]
            assert_allclose(first.tidy(what)[columns], second.tidy(what)[columns], rtol=1e-8)
        pd.testing.assert_frame_equal(*(x.concentration().iloc[:, :3] for x in (first, second)))
    assert_allclose(*(who.tidy().df for who in pairs[0]), rtol=1e-8)


def test_a_rare_proportion_has_wilsons_limits():
    data = pd.DataFrame({"y": np.arange(200.0)}).assign(rare=lambda d: d.y == 180)
    low, high = line(describe("y ~ rare", data, 2), "rare")[["conf_low", "conf_high"]].to_numpy().T
    wilson = stats.binomtest(0, 100).proportion_ci(method="wilson")
    assert_allclose([low[0], high[0]], wilson, rtol=1e-5, atol=1e-12)
    assert 0 < low[1] < 0.01 < high[1] < 1


def test_a_cell_of_few_nonzero_values_is_marked_and_has_no_interval(stays):
    data = stays.assign(surgery=stays.y * ((stays.y > stays.y.median()) | (stays.index % 40 == 0)))
    who = describe("y ~ surgery", data, 2)
    assert line(who, "surgery").conf_low.isna().tolist() == [True, False, False]
    assert "(sparse)" in str(who) and "fewer than 10 nonzero values" in who.to_markdown()


def test_a_variable_with_negative_values_has_no_shares_and_no_index(stays):
    who = describe("y ~ x + age", stays, 2)
    assert line(who, "x").conf_low.notna().all()
    with pytest.warns(NotEstimableWarning, match="negative values, so there are none for 'x'"):
        assert who.concentration().estimate.isna().tolist() == [False, True, False]
    assert line(who, "x", "shares").estimate.isna().all()
    assert "no meaning" in str(who.summary("cumulative"))


def test_the_test_of_a_factor_is_about_pearsons():
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"y": rng.normal(size=4000), "g": rng.choice(list("abc"), 4000)})
    pearson = stats.chi2_contingency(pd.crosstab(pd.qcut(data.y, 4), data.g))
    test = describe("y ~ g + I(y > 0)", data, 4).test_constant("g")
    assert test.df == pearson.dof and test.statistic == pytest.approx(pearson.statistic, rel=0.15)
    assert describe("y ~ I(y + 1)", data, 4).test_constant().p_value < 1e-10


def test_imputations_are_pooled_by_rubins_rules(stays):
    sets = [stays.assign(x=stays.x.mask(stays.urgent, np.roll(stays.x, k))) for k in (1, 2, 3)]
    singles = [describe("y ~ x", data, 3) for data in sets]
    estimates, errors = np.transpose(
        [x.tidy()[["estimate", "std_error"]] for x in singles], (2, 0, 1)
    )
    variance = np.mean(errors**2, axis=0) + 4 / 3 * estimates.var(axis=0, ddof=1)
    pooled = pool(singles).tidy()
    assert_allclose(pooled[["estimate", "std_error"]].T, [estimates.mean(axis=0), variance**0.5])
    with pytest.raises(ValueError, match="in its variables: 'x' and 'age'"):
        pool([singles[0], describe("y ~ age", stays, 3)])
