"""The check of overlap, designs that rule it out, and narrow targets."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cce import OverlapWarning, cce, deciles, decompose, pool
from tests.helpers import text, warnings_of
from tests.simulations import ARMS

FLEXIBLE = {"adjust": "flexible"}


def rows(n=3000, seed=0):
    rng = np.random.default_rng(seed)
    columns = dict(zip("xze", rng.normal(size=(3, n)), strict=True))
    return pd.DataFrame({"t": rng.integers(2, size=n), "u": rng.random(n), **columns})


def fifth_beyond(slope):
    """x is uniform on 0 to 4 in one arm, and on 0.8 to 4.8 in the other."""
    return rows().assign(x=lambda d: 4 * d.u + 0.8 * d.t, y=lambda d: slope * d.x + d.e)


def differences():
    data = rows().assign(post=lambda d: d.u < 0.5, high=lambda d: d.z > 0)
    return data.assign(t=1 * (data.post & data.high), y=np.exp(data.high + data.e / 2))


def with_a_new_level(share):
    data = rows()
    level = np.select([(data.t == 1) & (data.u < share), data.z > 0], ["new", "a"], "b")
    return data.assign(level=level, y=data.x + 2 * (level == "new") + data.e)


def projected(formula, data, grid=5, **options):
    return cce(formula, data, grid, backend="projection", **options)


overlap_warnings = partial(warnings_of, OverlapWarning)


QUESTIONS = {
    "gap": lambda data, **options: decompose("y ~ x + z", data, "t", **options),
    "flexible gap": lambda data, **options: decompose("y ~ x + z", data, "t", **FLEXIBLE | options),
    "effect": lambda data, **options: projected("y ~ t + x + z", data, 10).population(
        *ARMS, **FLEXIBLE | options
    ),
    "standardized": lambda data, **options: cce("y ~ t + x + z", data, 2).standardized(
        *ARMS, **options
    ),
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_rows_beyond_an_arm_are_warned_of_if_they_matter_and_the_advice_cures_it(question):
    ask, data = QUESTIONS[question], fifth_beyond(3)
    (message,) = overlap_warnings(lambda: ask(data))
    assert "along 'x'" in message and "chiefly where 'x' is" in message
    argument, code = re.search(r"give (\w+)=(lambda d: .*)", message).groups()
    assert not overlap_warnings(lambda: ask(data, **{argument: eval(code)}))
    assert eval(code)(data).mean() > 0.75
    assert not overlap_warnings(lambda: ask(fifth_beyond(0.05)))


def test_the_advice_keeps_its_digits_far_from_the_origin():
    (message,) = overlap_warnings(lambda: QUESTIONS["gap"](fifth_beyond(3).eval("x = x + 1e6")))
    assert message.endswith("d['x'] <= 1000004")


def test_the_size_of_the_extrapolation_is_that_of_the_true_model():
    data = fifth_beyond(3)
    (message,) = overlap_warnings(lambda: QUESTIONS["flexible gap"](data))
    size = float(re.search(r"In fraction 90-100%, about (\S+) of", message)[1])
    x, e = np.meshgrid(np.linspace(0.8, 4.8, 500), stats.norm.ppf(np.arange(0.5, 500) / 500))
    whole, moved = (np.sort(3 * x + e, None)[-25_000:].mean() for x in (x, np.minimum(x, 4)))
    assert size == pytest.approx(whole - moved, rel=0.25)


def test_a_right_linear_adjustment_is_not_called_biased_where_the_flexible_one_extrapolates():
    for data, formula in [(fifth_beyond(5), "y ~ t + x"), (with_a_new_level(0.2), "y ~ t + level")]:
        words = text(projected(formula, data, 10).population(*ARMS, among="t"))
        assert "little overlap" in words and "biased" not in words


def test_a_combination_is_seen_though_each_column_overlaps():
    data = rows().assign(z=lambda d: np.where(d.t, d.z, 0.97 * d.x + 0.24 * d.z))
    gap = QUESTIONS["flexible gap"]
    assert overlap_warnings(lambda: gap(data.assign(y=data.x - data.z + data.e)))
    assert overlap_warnings(lambda: gap(data.assign(y=np.abs(data.x - data.z) + data.e)))


def test_an_offset_counts_for_the_fractions_of_everyone_alone():
    data = rows().assign(years=lambda d: np.exp(2 * d.u + 0.8 * d.t))
    data["y"] = np.random.default_rng(1).poisson(20 * data.years)
    fit = cce("y ~ t + x + offset(log(years))", data, 5, family="poisson")
    (message,) = overlap_warnings(lambda: fit.population(*ARMS))
    assert "'years' is" in message
    assert not overlap_warnings(lambda: fit.standardized(*ARMS))


@pytest.mark.parametrize(
    ("data", "formula", "reason"),
    [
        (differences, "y ~ t + post + high", "'post' and 'high' settle the treatment"),
        (lambda: with_a_new_level(0.2), "y ~ t + x + level", "% of the rows have a level"),
        (lambda: rows().assign(t=lambda d: 1 * (d.x > 0), y=lambda d: d.e), "y ~ t + x", "settle"),
    ],
)
def test_a_design_without_overlap_gets_the_linear_adjustment(data, formula, reason):
    fit = projected(formula, data())
    with pytest.warns(OverlapWarning, match=f"needs overlap, but .*{reason}"):
        flexible = fit.population(*ARMS, among="t", **FLEXIBLE)
    linear = fit.population(*ARMS, among="t")
    pd.testing.assert_frame_equal(flexible.tidy(), linear.tidy())
    assert "So this is the linear adjustment" in flexible.to_markdown()
    assert "biased" not in text(linear)


def test_a_gap_between_separated_groups_gets_the_linear_adjustment():
    data = rows().assign(t=lambda d: 1 * (d.x > 0), y=lambda d: d.x + d.e)
    with pytest.warns(OverlapWarning, match="So this is the linear adjustment"):
        flexible = QUESTIONS["flexible gap"](data)
    pd.testing.assert_frame_equal(flexible.tidy(), QUESTIONS["gap"](data).tidy())


def test_a_rare_level_that_an_arm_lacks_leaves_the_adjustment_flexible():
    effect = projected("y ~ t + x + level", with_a_new_level(0.002)).population(*ARMS, **FLEXIBLE)
    assert "flexible adjustment (distribution" in text(effect) and "overlap" not in text(effect)


def test_a_log_link_gives_no_number_for_a_difference_in_differences():
    fit = cce("y ~ t + post + high", differences(), 2, family="gamma")
    with pytest.raises(ValueError, match=r"settle the treatment\. Use standardized\(\)"):
        fit.population(*ARMS, among="t")
    assert not overlap_warnings(lambda: fit.standardized(*ARMS, among="t"))


def test_a_combination_of_arms_that_no_row_has():
    data = rows().assign(s=lambda d: (d.z > 0) & (d.t == 0), y=lambda d: d.x + d.e)
    with pytest.warns(OverlapWarning, match="no row has t = 1, s = True"):
        projected("y ~ t + s + x", data).population({"t": 1, "s": True}, **FLEXIBLE)


def test_all_imputations_get_the_linear_adjustment_if_one_needs_it():
    data = with_a_new_level(0.2)
    mixed = data.assign(level=data.level.mask(data.u > 0.9, "new"))
    fit = pool(projected("y ~ t + x + level", x) for x in (mixed, data))
    flexible, linear = (fit.population(*ARMS, among="t", adjust=x) for x in ("flexible", "linear"))
    pd.testing.assert_frame_equal(flexible.tidy(), linear.tidy())


@pytest.mark.parametrize("change", ["units", "reference level", "counts", "a subsample"])
def test_the_check_does_not_depend_on_how_the_data_are_written(change, monkeypatch):
    def size(data, **options):
        fit = projected("y ~ t + x + level", data, se="none", **options)
        (message,) = overlap_warnings(lambda: fit.population(*ARMS, among="t"))
        return float(re.search(r"about (\S+) of", message)[1])

    data = with_a_new_level(0.08).assign(k=2)
    expected = size(pd.concat([data, data]))
    if change == "a subsample":
        monkeypatch.setattr("cce.adjustment.overlap.extrapolation._ROWS", 1000)
    other = {
        "units": data.assign(x=1e6 - 1000 * data.x),
        "reference level": data.assign(level=data.level.replace("new", "_first")),
    }.get(change, data)
    tolerance = 0.2 if change == "a subsample" else 0.01
    assert size(other, freq_weights="k") == pytest.approx(expected, rel=tolerance)


def test_the_subsample_is_independent_of_data_that_were_simulated_with_seed_zero(monkeypatch):
    monkeypatch.setattr("cce.adjustment.overlap.extrapolation._ROWS", 500)
    data = rows().assign(t=1 * (np.random.default_rng(0).random(3000) < 0.5), y=lambda d: d.x + d.e)
    assert not overlap_warnings(lambda: decompose("y ~ x", data, "t", 2))


@pytest.mark.parametrize("noise", [stats.norm(0, 0.1), stats.lognorm(0.7, scale=0.1)])
def test_a_scenario_that_fixes_a_strong_covariate_has_the_noises_own_fractions(noise):
    data = rows(8000).assign(y=lambda d: d.x + noise.ppf(d.u))
    tidy = projected("y ~ x", data, deciles).population({"x": 0}, **FLEXIBLE).tidy()[:10]
    truth = noise.ppf(np.arange(0.5, 100_000) / 100_000).reshape(10, -1).mean(axis=1)
    assert (np.abs(tidy.estimate - truth) < 3 * tidy.std_error).all()
    assert tidy.std_error[:9].max() < 0.025


def test_a_narrow_subgroup_has_the_same_result_whichever_others_are_shown():
    data = rows().assign(y=lambda d: d.x + 0.2 * d.e, band=lambda d: np.digitize(d.x, [0, 0.1]))
    fit = projected("y ~ t + x", data)
    alone = fit.population(*ARMS, among=data.band == 1, **FLEXIBLE).tidy()
    beside = fit.population(*ARMS, by="band", **FLEXIBLE).tidy().query("group == 1")
    assert_allclose(alone[["estimate", "std_error"]], beside[["estimate", "std_error"]])
    assert (np.abs(alone.estimate) < 3 * alone.std_error).all()
