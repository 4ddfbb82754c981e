"""A new result, or a new kind of standard error, is one small file. Each is tried here."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cce import Replicates, cce, compound_expectation, pool
from cce.inference.infer import infer
from cce.inference.quantities.curves import Coefficients
from cce.inference.quantities.quantity import OfCurves
from cce.inference.sandwich.covariance import Analytic, Covariance
from cce.inference.standard_errors import KINDS, Offer
from cce.report import layouts
from cce.results.common.sheets import sheet_of


class MeanSoFar(OfCurves):
    """A new result: the mean of all the fractions up to each edge."""

    label, rounding = "Mean so far", 0.0

    def value(self, parts):
        return parts.net.cumsum(axis=-2) / self.analysis.edges[1:, None]

    def df(self, of_means):
        return of_means[:-1]


def means_so_far(fit):
    members = fit._fits
    found = infer([MeanSoFar(Coefficients(analysis)) for _, analysis in members])
    return sheet_of(fit._notes, found, "Means so far", members[0].design.encoder.named)


@pytest.mark.parametrize("design", ["plain", "survey", "replicates", "pooled"])
def test_a_new_result_works_with_every_design_and_export(stays, design):
    dropping_one = (stays.k.to_numpy()[:, None] != np.arange(1, 6)) * stays[["w"]].to_numpy()
    options = {
        "survey": {"weights": "w", "strata": "ward", "cluster": "hospital"},
        "replicates": {"weights": "w", "replicates": Replicates(dropping_one, "jk1")},
    }.get(design, {})
    sets = [stays, stays.assign(x=stays.x.round())] if design == "pooled" else [stays]
    fits = [cce("y ~ x", data, 4, se="bootstrap", draws=40, **options) for data in sets]
    fit = pool(fits) if design == "pooled" else fits[0]
    sheet, lower_half = means_so_far(fit), fit.regrid([0, 0.5])
    assert_allclose(sheet.estimate[1], lower_half.coef().iloc[0])
    assert_allclose(sheet.se[1], lower_half.se().iloc[0])
    low, high = sheet.values.interval(0.9)
    assert (low < sheet.estimate).all() and (sheet.estimate < high).all()
    assert "Means so far" in layouts.wide([sheet], layouts.Style(2, "ci", 0.9)).to_latex()


class Independent(Covariance):
    """A new formula: every fraction's coefficients are independent, with a variance of 1."""

    def variances(self, contrasts):
        squares = np.diff(self.fitted.edges) ** 2
        return np.outer([*squares, squares.sum()], (contrasts**2).sum(axis=1))

    def joint(self, contrasts):
        return np.kron(np.diag(np.diff(self.fitted.edges) ** 2), contrasts @ contrasts.T)


def independent(offer):
    return Offer(offer.refits.first(20), Analytic("taken as one", "one", Independent))


def test_a_new_kind_of_standard_error_serves_every_result(stays, monkeypatch):
    monkeypatch.setitem(KINDS, "independent", independent)
    fit = cce("y ~ x", stays, 2, se="independent")
    drawn = cce("y ~ x", stays, 2, se="bootstrap", draws=20)
    assert "taken as one" in str(fit)
    assert_allclose(fit.vcov(), np.eye(4))
    assert_allclose(fit.predictions({"x": 2}).std_error, 5**0.5)
    assert fit.test_zero("x").statistic == pytest.approx((fit.coef().x ** 2).sum())
    assert_allclose(compound_expectation(stays.y, 2, se="independent").tidy().std_error, 1)
    for result in (
        lambda fit: fit.population().tidy(),
        lambda fit: fit.standardized({"x": 1}, {}).tidy(),
        lambda fit: fit.contributions(at={"x": 0}).tidy(),
        lambda fit: fit.predictions({"x": 0}, rearrange=True),
    ):
        assert (result(fit).std_error > 0).all()
        assert_allclose(result(fit).std_error, result(drawn).std_error)
    assert "bootstrap (20 draws" in str(fit.population())
