"""Survival data as it comes: other codings, layouts and units."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cce import MisfitWarning, SuspectValuesWarning, cce, compound_expectation

pytestmark = pytest.mark.filterwarnings("error::cce.SuspectValuesWarning")


def simulated(n=400, rate=lambda data: 1 / 300):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"arm": rng.integers(0, 2, n), "site": rng.choice(["a", "b"], n)})
    data["age"] = rng.uniform(40, 80, n)
    life, end = rng.exponential(150, n), rng.exponential(1 / rate(data), n)
    return data.assign(time=np.minimum(life, end), dead=1 * (life < end), id=np.arange(n))


def fitted(left="time, dead", data=None, terms="arm", **options):
    data = simulated() if data is None else data
    return cce(f"Surv({left}) ~ {terms}", data, 2, **{"horizon": 150} | options)


@pytest.mark.parametrize("name", ["CNSR", "is_censored", "OS_CENSOR", "alive"])
def test_a_flag_of_censoring_as_the_event(name):
    data = simulated().pipe(lambda d: d.assign(**{name: 1 - d.dead}))
    with pytest.warns(SuspectValuesWarning, match=f"give {name} == 0"):
        fitted(f"time, {name}", data)
    with pytest.warns(SuspectValuesWarning, match="1 means censored"):
        compound_expectation(data.time, 2, event=data[name], horizon=150)
    assert fitted(f"time, {name} == 0", data).coef().equals(fitted().coef())
    compound_expectation(data.time, 2, event=data[name] == 0, horizon=150)


def test_other_names_pass_and_the_header_counts_both_kinds():
    data = simulated().rename(columns={"dead": "uncensored"})
    text, events = str(fitted("time, uncensored", data, horizon=None, se="none")), data.uncensored
    assert re.search(rf"{400 - events.sum()} rows \(\d+%\); {events.sum()} had an event", text)


@pytest.mark.parametrize("strata", ["CNSR", ["arm", "dead"], "reason"])
def test_strata_that_are_the_flag(strata):
    data = simulated().assign(CNSR=lambda d: 1 - d.dead)
    data["reason"] = data.site.where(data.dead == 0, "died")
    with pytest.raises(ValueError, match="put the events apart"):
        fitted(data=data, censoring=strata)


@pytest.mark.parametrize("recurs", [False, True])
@pytest.mark.parametrize("horizon", [150, None])
def test_start_stop_rows(recurs, horizon):
    data = simulated()
    rows = pd.concat([data.assign(time=data.time / 2, dead=1 * recurs), data], ignore_index=True)
    with pytest.warns(SuspectValuesWarning, match="one person's follow-up"):
        str(fitted(data=rows, cluster="id", horizon=horizon, se="none"))


def test_true_clusters_are_not_taken_for_people():
    for size in (1, 2, 10):
        assert "follow-up, cut" not in str(fitted(cluster=np.arange(400) // size))


def test_a_horizon_in_the_wrong_unit():
    with pytest.warns(SuspectValuesWarning, match="in the units of the time"):
        fitted(horizon=3)
    with pytest.warns(SuspectValuesWarning, match="in the units of the time"):
        compound_expectation(simulated().time, horizon=3)
    rare = simulated().assign(dead=lambda d: d.dead * (d.id % 20 == 0))
    assert fitted(data=rare).nobs == 400


@pytest.mark.parametrize(
    "horizon", [np.timedelta64(150, "D"), pd.Timedelta(hours=3600), datetime.timedelta(150)]
)
def test_durations(horizon):
    data = simulated().assign(time=lambda d: pd.to_timedelta(d.time, "D"))
    fit = fitted(data=data, horizon=horizon)
    assert_allclose(fit.coef(), fitted().coef())
    assert "150 days" in str(fit)
    one = compound_expectation(data.time, 2, event=data.dead, horizon=horizon)
    assert_allclose(one.means, fitted(terms="1").coef().Intercept)
    with pytest.raises(ValueError, match="its unit is not known"):
        fitted(horizon=horizon)
    with pytest.raises(ValueError, match="no fixed length"):
        fitted(data=data, horizon=np.timedelta64(5, "M"))


@pytest.mark.parametrize(
    ("codes", "words"),
    [
        ([0, 1, 2], r"competing risks.*Surv\(time, dead != 0\) gives the time lived free"),
        (["censor", "death", "pcm"], r"competing risks.*dead != 'censor'"),
        (["death", "none", "pcm"], r"competing risks.*dead != 'none'"),
        ([1, 2], r"a condition for the event, as in Surv\(time, dead == 2\)"),
    ],
)
def test_other_codes(codes, words):
    with pytest.raises(ValueError, match=words):
        fitted(data=simulated().assign(dead=np.resize(codes, 400)))


@pytest.mark.parametrize(
    "second", [lambda d: 1 + 3 * (d.site == "b"), lambda d: np.exp((d.age - 45) / 30)]
)
@pytest.mark.filterwarnings("error::cce.MisfitWarning")
def test_censoring_by_two_terms_is_tested_until_both_are_strata(second):
    data = simulated(900, lambda d: (1 + 2 * d.arm) * second(d) / 1500)
    options = {"data": data, "terms": "arm + site + age", "horizon": 100}
    for given in (None, "arm"):
        with pytest.warns(MisfitWarning, match=r"Pass censoring=\[") as caught:
            str(fitted(censoring=given, **options))
        advice = re.search(r"censoring=(\[.*\])", " ".join(str(x.message) for x in caught))[1]
        strata = eval(advice, {"pd": pd, "data": data})
        assert len(strata) == 2 and "depends" not in str(fitted(censoring=strata, **options))


def test_strata_that_are_nearly_the_flag():
    data = simulated().pipe(lambda d: d.assign(left=(d.dead == 0) & (d.id % 10 > 0)))
    with pytest.warns(SuspectValuesWarning, match="no events, as with left = True"):
        fitted(data=data, censoring="left")


def test_start_stop_rows_are_known_by_their_names_too():
    data = simulated().pipe(lambda d: d.assign(tstop=d.time, tstart=d.time / 2 * (d.id % 2)))
    with pytest.warns(SuspectValuesWarning, match="200 rows began after time zero"):
        fitted("tstop, dead", data)
    assert fitted("tstop, dead", data.assign(tstart=0)).nobs == 400
