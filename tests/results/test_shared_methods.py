"""Every result has the same methods."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cce as package
from cce import cce, compare, compound_expectation, decompose, pool

ARMS = {"sex": "male"}, {"sex": "female"}


def fit(data, **options):
    return cce("y ~ x + sex", data, 4, backend="projection", **options)


KINDS = {
    "Fit": fit,
    "Contributions": lambda data: fit(data).contributions(),
    "Scenarios": lambda data: fit(data).population(*ARMS),
    "Scenarios, by": lambda data: fit(data).standardized(*ARMS, by="ward"),
    "Decomposition": lambda data: decompose("y ~ x", data, "sex", 4),
    "CompoundExpectation": lambda data: compound_expectation(data.y, 4),
}


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


def fractions(table):
    return table[table.fraction != "Average"]


def test_the_class_is_exported_and_survives_a_pickle(stays, kind):
    result = KINDS[kind](stays)
    assert type(result) is getattr(package, kind.split(",")[0])
    assert_allclose(pickle.loads(pickle.dumps(result)).confint(), result.confint())


def test_limits_are_those_of_tidy_and_wider_together(stays, kind):
    result = KINDS[kind](stays)
    each, together = (result.confint(0.9, simultaneous=x).dropna() for x in (False, True))
    assert_allclose(each, fractions(result.tidy(level=0.9))[["conf_low", "conf_high"]].dropna())
    assert (together.conf_high > each.conf_high).all() and (
        together.conf_low <= each.conf_low
    ).all()


@pytest.mark.parametrize("layout", ["wide", "long", "terms"])
@pytest.mark.slow
def test_a_summary_takes_every_option_and_has_an_average(stays, kind, layout):
    result = KINDS[kind](stays)
    table = result.summary(layout=layout, digits=5, brackets="ci", stars=True, level=0.9)
    assert "Average" in str(table) and "* p < 0.05" in str(table) and table.to_markdown()
    assert f"{result.tidy(level=0.9).conf_low.iloc[0]:.5f}" in str(table)
    first = result.summary(layout="long").to_frame().index[0][0]
    assert list(result.summary(terms=first).to_frame()) == [first]
    assert np.ravel(result.plot(terms=first, level=0.9, simultaneous=True, scale="log"))[0].figure


@pytest.mark.slow
def test_several_of_a_kind_are_compared(stays, kind):
    results = {"All": KINDS[kind](stays), "Some": KINDS[kind](stays[:250])}
    both = compare(results)
    for name, result in results.items():
        own = fractions(both.tidy()[both.tidy().model == name]).drop(columns="model")
        pd.testing.assert_frame_equal(own.reset_index(drop=True), fractions(result.tidy()))
    assert both.to_frame().loc["N"].iloc[0].tolist() == ["307", "250"]
    assert "Some" in both.summary(layout="terms").to_latex() and np.size(both.plot())
    with pytest.raises(TypeError, match="all of one kind"):
        compare([results["All"], fit(stays).check()])


def test_the_average_under_contributions_is_the_effect_that_they_share(stays):
    found = fit(stays)
    shown = found.contributions().summary(brackets="none", digits=6).to_frame().loc["Average"]
    assert_allclose(shown.astype(float), found.average().estimate, 1e-5)


def test_a_constant_difference_is_tested_as_the_coefficient_is(stays, no_floor):
    found = fit(stays)
    expected = found.test_constant("sex").statistic
    assert found.standardized(*ARMS).test_constant().statistic == pytest.approx(expected)
    by_ward = found.standardized(*ARMS, by="ward")
    assert by_ward.test_constant("b").statistic == pytest.approx(expected)
    gap = decompose("y ~ x", stays, "sex", 4)
    crude = cce("y ~ sex", stays, 4, backend="projection").test_constant("sex")
    assert gap.test_constant().statistic == pytest.approx(crude.statistic)
    assert [gap.test_constant(name).df for name in ("unexplained", "x")] == [3, 3]
    for level in (found.population(), found.contributions(), compound_expectation(stays.y)):
        with pytest.raises(ValueError, match="no meaning here"):
            level.test_constant()


def test_one_dict_of_labels_serves_every_result_of_a_fit(stays):
    labels = {"y": "Stay", "x": "Dose", "sex": "Sex", "ward": "Ward", "Intercept": "Reference"}
    labels |= {"Difference": "Effect", "ward = c": "Other", "fitted mean": "Fitted"}
    found = fit(stays)
    for result, expected in [
        (found, ["of Stay", "Dose", "Reference"]),
        (found.contributions(), ["of Stay", "Dose"]),
        (found.population(*ARMS), ["Mean Stay", "Sex = male", "Effect"]),
        (found.standardized({"x": 1}, by="ward"), ["Ward = a", "Other"]),
        (found.check(), ["Dose", "Fitted"]),
        (compare([found, found]), ["of Stay", "Dose"]),
    ]:
        text = result.summary(labels=labels).to_markdown()
        assert all(words in text for words in expected), text
        assert np.size(result.plot(labels=labels))
    assert "Dose = 2" in str(found.summary(at={"x": [1, 2], "sex": "male"}, labels=labels))


def test_a_distribution_has_the_habits_and_no_limits():
    law = compound_expectation(stats.expon(), 2)
    assert law.confint(simultaneous=True).isna().all(axis=None)
    assert "1.69" in str(compare([law, law]))  # the upper half's mean is 1 + log 2


def test_a_scenario_through_a_lambda_can_be_pickled(stays):
    pair = lambda y: y**0.5, lambda z: z**2
    found = cce("y ~ x", stays, 2, transform=pair).standardized({"x": 1}, {})
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_a_caution_of_a_later_imputation_is_kept_once(stays):
    sets = [stays.assign(x=3 * stays.x), stays.assign(x=stays.x / 3), stays.assign(x=stays.x / 3)]
    with pytest.warns(package.OverlapWarning):
        found = pool(map(fit, sets)).standardized({"x": 2})
    assert str(found).count("little overlap") == 1
