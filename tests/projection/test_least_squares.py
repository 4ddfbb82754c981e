"""``ols=True``, against the textbook's formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cce import Replicates, cce, pool


def shown(fit):
    """The estimates and standard errors in the table's last row."""
    cells = fit.summary(ols=True, digits=9).to_frame().loc["Least squares"]
    return np.array([cell.strip(")\N{DAGGER}").split(" (") for cell in cells], float).T


def clustered(X, y, weights, cluster):
    bread = np.linalg.inv((X.T * weights) @ X)
    b = bread @ (X.T * weights) @ y
    sums = pd.DataFrame(X * (weights * (y - X @ b))[:, None]).groupby(cluster).sum().to_numpy()
    return b, np.sqrt(np.diag(bread @ sums.T @ sums @ bread) * len(sums) / (len(sums) - 1))


def test_weights_and_clusters(stays):
    X, y, w, g = (
        np.column_stack([stays.x * 0 + 1, stays.x]),
        *stays[["y", "w", "hospital"]].values.T,
    )
    assert_allclose(shown(cce("y ~ x", stays)), clustered(X, y, w**0, stays.index), atol=1e-8)
    fit = cce("y ~ x", stays, weights="w", cluster="hospital")
    assert_allclose(shown(fit), clustered(X, y, w, g), atol=1e-8)
    assert_allclose(shown(pool([fit, fit])), shown(fit), atol=1e-8)
    assert fit.plot("x", ols=True).get_legend().texts[-1].get_text() == "Least squares"


def test_for_group_means_it_is_the_average_under_any_design(stays):
    dropping_one = (stays.hospital.to_numpy()[:, None] != np.arange(40)) * stays[["w"]].to_numpy()
    for design in (
        {"strata": "k", "subset": "urgent"},
        {"replicates": Replicates(dropping_one, "jk1")},
    ):
        fit = cce("y ~ ward", stays, 1, weights="w", **design)
        assert_allclose(shown(fit), fit.average()[["estimate", "std_error"]].T, atol=1e-7)


def test_a_panel_gets_the_within_regression(stays):
    data = stays.assign(unit=stays.index % 30)
    X = np.column_stack([data.x, pd.get_dummies(data.unit, dtype=float)])
    b, se = clustered(X, data.y.to_numpy(), np.ones(len(X)), data.unit)
    found = shown(cce("y ~ x | unit", data, 2, draws=2))
    assert_allclose(found[:, 1], [b[0], se[0]], atol=1e-8)
    assert_allclose(found[:, 0], [b[1:].mean(), b[1:].std(ddof=1) / 30**0.5], rtol=0.03)


def test_censoring_and_predictions_are_refused(stays):
    with pytest.raises(ValueError, match="biased by censoring"):
        cce("Surv(y, urgent) ~ x", stays, se="none").summary(ols=True)
    with pytest.raises(ValueError, match="leave out at="):
        cce("y ~ x", stays).summary(ols=True, at={"x": 0})
