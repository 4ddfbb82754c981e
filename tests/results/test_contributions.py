"""Signed shares, and effects that are too weak to have shares."""

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cce import cce, compound_expectation, pool
from tests.helpers import text

KINDS = ["absolute", "net", "signed"]


@pytest.fixture(scope="module")
def data():
    """x shifts the outcome, z widens it about an unchanged mean, and w does nothing."""
    rng, n = np.random.default_rng(1), 1500
    x, z, w = rng.integers(2, size=(3, n))
    return {"x": x, "z": z, "w": w, "y": 10 + 2 * x + (1 + z) * rng.normal(size=n)}


@pytest.fixture(scope="module")
def fit(data):
    return cce("y ~ x + z + w", data, 4)


def test_signed_shares_are_those_of_the_mean_effect():
    found = cce("y ~ 1", {"y": [-4.0, -1, 2, 3, 6, 8]}, 2, se="none").contributions(kind="signed")
    assert_allclose(found.estimate.Intercept, [-300 / 14, 1700 / 14])


@pytest.mark.parametrize("kind", KINDS)
def test_an_effect_that_cannot_be_told_from_zero_is_marked_and_has_no_interval(fit, kind):
    found = fit.contributions(kind=kind)
    tidy = found.tidy().set_index("term")
    assert tidy.loc["w", ["std_error", "p_value", "conf_low", "conf_high"]].isna().all(axis=None)
    assert tidy.loc["w", "estimate"].sum() == pytest.approx(100)
    assert tidy.loc["x", "conf_low"].notna().all()
    for brackets in ("se", "ci", "none"):
        cells = found.summary(brackets=brackets, terms=["w", "x"]).to_frame()
        assert list(cells.w.str.endswith("(weak)")) == [True] * 4 + [False]  # not the Average
        assert not cells.x.str.contains("weak").any()
    assert "w (weak: no intervals)" in [t.get_text() for t in found.plot().get_legend().get_texts()]


def test_the_mark_reaches_a_workbook(fit, tmp_path):
    fit.contributions().to_excel(tmp_path / "shares.xlsx")
    columns = openpyxl.load_workbook(tmp_path / "shares.xlsx").active.iter_cols(values_only=True)
    assert ("w (mark)", *["weak"] * 4) in [column[1:6] for column in columns]


def test_a_curve_that_changes_sign_has_absolute_shares_but_no_signed_ones(fit):
    tail = stats.norm.pdf(stats.norm.ppf(0.25)) / stats.norm.pdf(0)
    found = fit.contributions().tidy().query("term == 'z'")
    truth = 50 * np.array([tail, 1 - tail, 1 - tail, tail])
    assert ((found.conf_low < truth) & (truth < found.conf_high)).all()
    assert fit.contributions(kind="signed").se.z.isna().all()
    assert "different stories for 'z'." in text(fit.contributions())


def test_the_kinds_agree_where_a_curve_keeps_its_sign(fit):
    absolute, net, signed = (fit.contributions(kind=k).tidy().query("term == 'x'") for k in KINDS)
    for name in ("estimate", "std_error", "conf_low", "conf_high"):
        assert_allclose(net[name], signed[name])
        assert_allclose(absolute[name], signed[name], rtol=0.05)


@pytest.mark.slow
def test_the_limits_of_a_signed_share_are_fiellers(data):
    """There the share's own fraction, less that share of the whole, is just significant."""
    fit = cce("y + z / 3 ~ x + z", data, 2, draws=1000, se="bootstrap")
    row = fit.contributions(kind="signed").tidy().iloc[-1]
    assert row.conf_low > 100
    for share in (row.conf_low / 100, row.conf_high / 100):
        R = np.kron([-share, 1 - share], [0, 0, 1])
        assert fit.wald(R).statistic ** 0.5 == pytest.approx(stats.t.ppf(0.975, row.df), rel=0.12)


def test_pooled_fits_are_weak_if_their_pooled_effect_is(data):
    sets = [data | {"y": data["y"] + slope * data["w"]} for slope in (-1, 1, 1.5)]
    fits = [cce("y ~ x + w", each, 2, draws=50) for each in sets]
    assert all(fit.contributions(kind="signed").se.notna().all(axis=None) for fit in fits)
    assert pool(fits).contributions(kind="signed").se.isna().all().tolist() == [False, False, True]


def test_shares_of_an_outcome_with_both_signs_say_that_they_are_absolute(stays):
    fit = cce("x ~ age + sex", stays, 2)
    results = [compound_expectation(stays.x), compound_expectation(stats.norm()), fit.population()]
    results += [fit.standardized({"age": 50}), fit.population(by="sex").summary("contributions")]
    for each in results:
        assert "shares of its absolute values. For signed shares" in text(each)
        assert "shares of its absolute values" in each.to_markdown()
    for each in (
        compound_expectation(-stays.y),
        cce("y ~ x", stays).population(),
        fit.population(by="sex"),
    ):
        assert "absolute values" not in each.to_markdown()


@pytest.mark.parametrize("grid", [(0, 0.2, 0.4), (0, 0.4, 1)])
def test_shares_on_part_of_the_distribution_say_of_what(stays, grid):
    fit, one = cce("y ~ x", stays, grid), compound_expectation(stays.y, grid)
    for each in (fit.contributions(), fit.population(), fit.population({"x": 1}, {}), one):
        assert ("Shares are of the total over 0-40%" in each.to_markdown()) == (grid[-1] < 1)
