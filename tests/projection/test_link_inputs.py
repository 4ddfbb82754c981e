"""A log link on data that is far from the usual: wide means, odd offsets and odd units."""

import numpy as np
import pandas as pd
import pytest

from cce import cce

WITH_OFFSET = "y ~ t + x + offset(log(years))"


def rows(n=2000, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"t": rng.integers(2, size=n), "x": rng.normal(size=n)}), rng


def words(table):
    return " ".join(str(table).split())


@pytest.mark.parametrize("zeros", [0, 0.02, 0.3])
def test_means_that_span_orders_of_magnitude_have_their_true_ratios(zeros):
    """The model is a pure change of scale, so every fraction has the slopes of the mean."""
    data, rng = rows()
    data["y"] = np.exp(2 * data.x + 0.3 * data.t) * rng.gamma(10, size=2000)
    data["y"] *= rng.random(2000) >= zeros
    fit = cce("y ~ t + x", data, [0.5, 0.6, 0.8, 1], family="gamma")
    errors = fit.se()[["t", "x"]]
    assert (np.abs(fit.coef()[["t", "x"]] - [0.3, 2]) < 3 * errors).all(axis=None)
    # The GLM's own error for t is 2 / sqrt(10 n), or 0.014, if there are no zeros.
    assert (errors < 0.045).all(axis=None)


def test_a_wide_offset_does_not_inflate_the_variance_floor(monkeypatch):
    def errors(seed):
        data, rng = rows(1000, seed)
        data["years"] = np.exp(1.5 * rng.normal(size=1000))
        data["y"] = rng.poisson(data.years * np.exp(1 + 0.3 * data.x) * rng.gamma(3, 1 / 3, 1000))
        return cce(WITH_OFFSET, data, [0.4, 0.6, 0.9, 1], family="poisson").se().t

    floored = np.array([errors(seed) for seed in range(6)])
    monkeypatch.setattr("cce.projection.link.model.variance_floor", lambda *_: [])
    ratios = floored / [errors(seed) for seed in range(6)]
    assert np.median(ratios) < 1.4 and ratios.max() < 2.5
