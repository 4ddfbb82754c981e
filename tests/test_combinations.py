"""Everything against everything: each design, backend and result of combinations.py."""

import pickle
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cce import describe
from tests import combinations
from tests.combinations import (
    BACKENDS,
    DESCRIPTION,
    DESIGNS,
    GAPS,
    NUMBERS,
    RESULTS,
    WITH_A_LINK,
    WITH_EFFECTS,
    gap_between_arms,
    refusal,
    simulated,
)
from tests.helpers import ROOT

ORIGIN, UNITS = 4096.0, 1000.0
PLACES = {"estimate", "conf_low", "conf_high", "observed"}


def respelt(data):
    """Text for numbers, in another order. The arms keep theirs, and so their reference level."""
    return data.assign(
        site=[f"ward {7 * site % 36}" for site in data.site],
        region=data.region.map({0: "north", 1: "west", 2: "east"}),
        arm=data.arm.map({"a": "control", "b": "treated"}),
    )


CHANGES = {
    "row order": lambda data: data.sample(frac=1, random_state=0),
    "labels": respelt,
    "origin and units": lambda data: data.assign(y=ORIGIN + UNITS * data.y),
    "pickling": lambda data: data,
}
QUICK = ('`backend="exact"`', '`backend="projection"`')
# The quick tests give these to every design.
QUICK_CASES = [(QUICK[0], "continuous", "labels"), (QUICK[1], "continuous", "origin and units")]
ADJUSTMENTS = [
    pytest.param(QUICK[0], "linear", marks=pytest.mark.slow),
    (QUICK[1], "linear"),
    (QUICK[1], "flexible"),
]


def cases():
    for design in DESIGNS:
        for backend in BACKENDS:
            if refusal(design, backend):
                continue
            for outcome in ("continuous", "tied", "point mass")[: 2 + (backend == QUICK[1])]:
                if design == "two-way" and backend != QUICK[1] and outcome == "tied":
                    continue  # it would need the bootstrap
                for change in CHANGES:
                    if design in WITH_A_LINK and change == "origin and units":
                        continue  # ratios have no meaning under another origin
                    is_quick = (backend, outcome, change) in QUICK_CASES
                    is_quick |= design in WITH_A_LINK and (outcome, change) == ("tied", "labels")
                    is_quick |= (design, outcome, change) == ("plain", "continuous", "row order")
                    marks = [] if is_quick else [pytest.mark.slow]
                    yield pytest.param(design, backend, outcome, change, marks=marks)


def fitted(design, backend, data, **options):
    options |= {} if design == "censored" else {"grid": 2}
    return DESIGNS[design](data, backend=BACKENDS[backend], draws=5, n_jobs=1, **options)


def results_of(fit, design, backend, data):
    found = {}
    for name, (result, _) in RESULTS.items():
        if words := refusal(design, backend, name):
            with pytest.raises(ValueError, match=words):
                result(fit, data)
        else:
            found[name] = result(fit, data)
    return found


@cache
def unchanged(design, backend, outcome):
    data = simulated(outcome)
    return results_of(fitted(design, backend, data), design, backend, data)


def in_first_units(frame, follows):
    """Undo the change of origin and units."""
    frame = frame.copy()
    is_level = follows == "level"
    if follows == "terms":
        named = frame.reset_index().rename(columns={"Term": "term"})
        is_level = (named.term == "Intercept").to_numpy()
    for column in frame:
        if follows != "pure" and column in PLACES:
            frame[column] = (frame[column] - ORIGIN * is_level) / UNITS
        elif follows != "pure" and column == "std_error":
            frame[column] /= UNITS
    # These test whether a level is zero.
    return frame if follows in ("pure", "effect") else frame.filter(regex="^(?!statistic|p_value)")


@pytest.mark.parametrize(("design", "backend", "outcome", "change"), list(cases()))
def test_every_result_is_refused_or_unmoved(design, backend, outcome, change):
    data = CHANGES[change](simulated(outcome))
    fit = fitted(design, backend, data)
    if change == "pickling":
        fit = pickle.loads(pickle.dumps(fit))
    expected, faults = unchanged(design, backend, outcome), []
    for name, frame in results_of(fit, design, backend, data).items():
        if change == "origin and units":
            if RESULTS[name][1] == "ratio":
                continue
            frame = in_first_units(frame, RESULTS[name][1])
        numbers = frame.select_dtypes("number")
        assert np.isfinite(numbers.filter(regex="estimate|edge")).all(axis=None), name
        if "std_error" in numbers and name not in ("`contributions`", "its shares"):
            assert numbers.std_error.notna().all() and (numbers.std_error > 0).any(), name
        try:
            assert_allclose(numbers, expected[name][numbers.columns], rtol=1e-6, atol=1e-7)
        except AssertionError as error:
            faults.append(f"{name}: {error}")
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    "design", sorted(set(DESIGNS) - {*WITH_EFFECTS, *WITH_A_LINK, "censored", "horizon"})
)
def test_the_check_of_misfit_runs_under_every_design(design):
    assert unchanged(design, QUICK[0], "continuous")["the printed table"].noted.all()


@pytest.mark.parametrize("outcome", ["continuous", pytest.param("tied", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("backend", "adjust"), ADJUSTMENTS)
@pytest.mark.parametrize("design", [x for x in DESIGNS if x not in WITH_A_LINK])
def test_a_decomposition_is_refused_or_unmoved(design, backend, adjust, outcome):
    def tables(data, change=None):
        options = {"call": gap_between_arms, "adjust": adjust}
        needs_draws = "no bootstrap" * ((design, backend) == ("two-way", QUICK[0]))
        if words := refusal(design, None, "`decompose`") or refusal(design, backend) or needs_draws:
            with pytest.raises(ValueError, match="horizon" if design == "censored" else words):
                fitted(design, backend, data, **options)
            return
        gap = fitted(design, backend, data, **options)
        gap = pickle.loads(pickle.dumps(gap)) if change == "pickling" else gap
        for name, what in GAPS.items():
            lacks = "adjust='linear'" if (adjust, what) == ("flexible", "terms") else None
            if words := lacks or refusal(design, backend, name):
                with pytest.raises(ValueError, match=words):
                    gap.tidy(what)
            else:
                tidy = gap.tidy(what)[NUMBERS]
                yield in_first_units(tidy, "effect") if change == "origin and units" else tidy

    data = simulated(outcome)
    expected = list(tables(data))
    for change, changed in CHANGES.items():
        for found, first in zip(tables(changed(data), change), expected, strict=True):
            assert np.isfinite(found.estimate).all() and (found.std_error > 0).any()
            assert_allclose(found, first, rtol=1e-6, atol=1e-7, err_msg=change)


@pytest.mark.parametrize("outcome", ["continuous", "tied", "point mass"])
@pytest.mark.parametrize("design", DESIGNS)
def test_a_description_is_refused_or_unmoved(design, outcome):
    def numbers(data, change=None):
        who = DESIGNS[design](data, call=describe, grid=3)
        who = pickle.loads(pickle.dumps(who)) if change == "pickling" else who
        means = who.tidy()
        if change == "origin and units":
            is_outcome = means.term == "y"
            means.loc[is_outcome, NUMBERS] = in_first_units(means[is_outcome], "level")[NUMBERS]
        of_arms = who.tidy("shares").query("term not in ('y', 'x')")[NUMBERS]
        indices = who.concentration()[2:].drop(columns="term")
        return means[NUMBERS], of_arms, indices, [who.test_constant("x").p_value]

    data = simulated(outcome)
    if words := refusal(design, None, DESCRIPTION):
        with pytest.raises((ValueError, TypeError), match=words):
            numbers(data)
        return
    expected = numbers(data)
    assert all(np.isfinite(frame.estimate).all() for frame in expected[:3])
    for change, changed in CHANGES.items():
        for after, before in zip(numbers(changed(data), change), expected, strict=True):
            assert_allclose(after, before, rtol=1e-6, atol=1e-7, err_msg=change)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_backend_that_does_not_suit_a_design_is_refused(design):
    for backend in BACKENDS:
        if words := refusal(design, backend):
            with pytest.raises(ValueError, match=words):
                fitted(design, backend, simulated("continuous"))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.slow
def test_results_themselves_survive_pickling(design):
    fit = fitted(
        design, QUICK[design == "two-way" or bool(refusal(design, QUICK[0]))], simulated("tied")
    )
    for result in (fit, fit.contributions(), fit.standardized(), fit.test_zero("x"), fit.summary()):
        assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_the_manual_shows_this_list():
    assert combinations.table() in (ROOT / "docs/reference.md").read_text("utf-8")
