"""Missing values that remove a whole kind of row get one warning."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from cce import SuspectValuesWarning, cce, compound_expectation, decompose
from tests.helpers import warnings_of

suspect_warnings = partial(warnings_of, SuspectValuesWarning)


@pytest.fixture
def panel():
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(60), 6)
    data = pd.DataFrame({"id": unit, "year": np.tile(np.arange(6), 60), "x": rng.normal(size=360)})
    data["first"] = np.array([2, 4, np.nan])[unit % 3]
    data["since"] = data.year - data["first"]
    return data.assign(y=rng.normal(size=360) + (data.since >= 0), g=np.array([*"abc"])[unit % 3])


@pytest.fixture
def trial():
    time = np.random.default_rng(1).exponential(100, 300)
    return pd.DataFrame({"time": time.clip(max=150), "dead": 1.0 * (time < 150)})


def projected(formula, data, **options):
    return cce(formula, data, 1, backend="projection", se="none", **options)


@pytest.mark.parametrize(
    "terms",
    [
        "I(year >= first) | id + year",
        "I(year >= first) + C(year)",
        "I(since >= 0) | id + year",
        "since + C(id)",
        "since + g",
    ],
)
def test_the_never_treated_do_not_vanish_in_silence(panel, terms):
    (warning,) = suspect_warnings(projected, f"y ~ {terms}", panel)
    assert warning.startswith("All 120 rows with") and "fillna" in warning
    assert "All 120 rows" in projected(f"y ~ {terms}", panel).to_markdown()


def test_each_cure_silences_it(panel):
    formula = "y ~ I(year >= first) | id + year"
    assert not suspect_warnings(projected, formula, filled := panel.fillna({"first": np.inf}))
    assert projected(formula, filled).nobs == 360
    assert not suspect_warnings(projected, formula, panel, subset=panel["first"].notna())


@pytest.mark.parametrize("blank", ["time", "dead"])
@pytest.mark.parametrize("event", ["dead", "dead == 1"])
def test_survivors_with_a_blank(trial, blank, event):
    trial[blank] = trial[blank].where(trial.dead == 1)
    (warning,) = suspect_warnings(cce, f"Surv(time, {event}) ~ 1", trial, 1, horizon=120)
    assert f"a missing {blank!r}" in warning and "last seen" in warning
    assert suspect_warnings(
        compound_expectation, trial.time, 1, event=trial.dead, horizon=120, se="none"
    )


def test_nearly_all_of_a_gaps_group(panel):
    data = panel.assign(x=panel.x.where((panel.g != "a") | (panel.id == 0)), is_a=panel.g == "a")
    (warning,) = suspect_warnings(decompose, "y ~ x", data, "is_a", 1, se="none")
    assert warning.startswith("114 of the 120 rows with is_a = True")


@pytest.mark.parametrize("share", [0.02, 0.3, 0.6])
def test_values_that_are_missing_at_random_or_for_a_lag_get_none(panel, share):
    for seed in range(3):
        data = panel.assign(x=panel.x.mask(np.random.default_rng(seed).random(360) < share))
        assert not suspect_warnings(projected, "y ~ x + g + C(year)", data)
        assert not suspect_warnings(projected, "y ~ x | id + year", data)
    assert not suspect_warnings(projected, "y ~ lag(x, time=year) | id + year", panel)
