"""Ratios of scenarios and of gaps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cce import cce, decompose
from tests.helpers import sorted_means, text
from tests.simulations import ARMS, lognormal_groups

GRID = [0, 0.5, 0.9, 1]


@pytest.mark.parametrize("adjust", ["linear", "flexible"])
def test_two_arms_give_the_ratio_of_their_own_fractions(adjust, no_floor):
    data = lognormal_groups(800)
    found = cce("y ~ t", data, GRID, backend="projection").population(*ARMS, adjust=adjust)
    ratios, (control, treated) = found.tidy("ratios"), (y for _, y in data.y.groupby(data.t))
    assert list(ratios) == list(found.tidy())
    assert_allclose(ratios.estimate[:-1], sorted_means(treated, GRID) / sorted_means(control, GRID))
    # The delta method for the log of a ratio of two independent means.
    error = (
        800 / 799 * sum(y.var(ddof=0) / len(y) / y.mean() ** 2 for y in (control, treated))
    ) ** 0.5
    average = ratios.iloc[-1]
    assert average.estimate == pytest.approx(treated.mean() / control.mean())
    assert average.std_error == pytest.approx(average.estimate * error)
    limits = average.estimate * np.exp(stats.t.interval(0.95, average.df, scale=error))
    assert_allclose([average.conf_low, average.conf_high], limits)
    assert average.statistic == pytest.approx(np.log(average.estimate) / error)


@pytest.mark.parametrize("adjust", ["linear", "flexible"])
def test_the_parts_of_a_gap_multiply(adjust):
    gap = decompose("y ~ x + t", lognormal_groups(800), "g", GRID, adjust=adjust)
    whole, explained, unexplained = gap.tidy("ratios").estimate.to_numpy().reshape(-1, 3).T
    assert_allclose(whole, explained * unexplained)
    assert "rows) over g = 0" in text(gap.summary("ratios"))
    band, single = gap.confint(what="ratios", simultaneous=True), gap.confint(what="ratios")
    assert (band.conf_low < single.conf_low).all() and (band.conf_low > 0).all()


def test_a_horizon_gives_the_ratio_of_restricted_means():
    data = lognormal_groups(800).assign(dead=True)
    fit = cce("Surv(y, dead) ~ t", data, 2, horizon=2)
    means = data.y.clip(upper=2).groupby(data.t).mean()
    assert fit.standardized(*ARMS).tidy("ratios").estimate.iloc[-1] == pytest.approx(
        means[1] / means[0]
    )


@pytest.mark.parametrize("se", [None, "bootstrap"])
def test_a_fraction_that_is_not_clearly_positive_has_no_ratio(se):
    data = lognormal_groups(800).assign(y=lambda d: np.maximum(d.y - 1.5, 0))
    found = cce("y ~ t + x", data, [0, 0.2, 0.8, 1], backend="projection", se=se).population(
        *ARMS, adjust="flexible"
    )
    ratios = found.tidy("ratios")
    assert ratios[["estimate", "conf_low"]].isna().all(axis=1).tolist() == [True, *[False] * 3]
    assert "no ratio where a mean is not clearly above zero, as in 0-20%" in text(
        found.summary("ratios")
    )


def test_their_plot_has_a_line_at_one_and_they_need_two_scenarios():
    fit = cce("y ~ t + x", lognormal_groups(400), 3)
    ax = fit.population(*ARMS).plot("ratios")
    assert "Ratio of mean y" in ax.get_ylabel()
    assert any(list(line.get_ydata()) == [1, 1] for line in ax.lines)
    with pytest.raises(ValueError, match="Give versus="):
        fit.population({"t": 1}).tidy("ratios")
