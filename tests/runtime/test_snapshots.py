"""A fit keeps what it was given, whatever happens to it afterwards."""

import threading
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cce import QuantileProcess, cce, pool
from cce.runtime.portable import snapshot
from tests.helpers import ROOT

POWER = 0.5
cutoff = 85  # a global that a function's own must hide


class Mean:
    def __init__(self, **extras):
        self.settings, self.extras = {"factor": 1.0}, extras

    def fit(self, X, y, weights):
        mean = self.settings["factor"] * np.average(y, weights=weights)
        return QuantileProcess([0, 1], [[mean]])


@pytest.mark.parametrize("extras", [{}, {"lock": threading.Lock()}])
def test_a_backend_that_is_changed_after_the_fit(stays, extras):
    backend = Mean(**extras)
    fit = cce("y ~ 1", stays, backend=backend, draws=20)
    backend.settings["factor"] = -9.0
    later = fit.regrid([0, 0.12345, 1])
    assert_allclose(later.se(), fit.se()[:2])


def test_transforms_and_terms_made_in_a_loop(stays):
    fits = []
    for power in (0.5, 2.0):
        pair = (lambda y: y**power, lambda z: np.abs(z) ** (1 / power))  # noqa: B023
        context = {"curved": lambda w: w**power}  # noqa: B023
        fits.append(cce("y ~ curved(w)", stays, 2, transform=pair, context=context, se="none"))
    expected = cce("y ~ sqrt(w)", stays, 2, transform="sqrt", se="none")
    assert_allclose(fits[0].predict({"w": 2}), expected.predict({"w": 2}))


def raised(z):
    return z**POWER


def test_globals_helpers_and_wrapped_functions_are_kept(monkeypatch):
    scale = [1.0]

    def recursive(z, depth=1):
        return scale[0] * raised(z) if depth == 0 else recursive(z, depth - 1)

    kept = snapshot([raised, recursive, partial(recursive, depth=2), np.vectorize(recursive)])
    monkeypatch.setitem(globals(), "POWER", 3)
    scale[0] = 7.0
    assert [each(4.0) for each in kept] == [2.0] * 4
    assert snapshot(np.log) is np.log and snapshot(cce) is cce and snapshot(Mean) is Mean


MODEL = {"formula": "y ~ I(age > cutoff)", "grid": 1, "se": "none"}


def in_a_generator(sets, cutoff):
    return pool(cce(data=data, **MODEL) for data in sets)


def in_nested_comprehensions(sets, cutoff):
    return pool([[cce(data=data, **MODEL) for data in sets] for _ in "a"].pop())


def in_an_inner_function(sets, cutoff):
    def one(data):
        return cce(data=data, **MODEL)

    return pool(map(one, sets))


def after_returning(sets, cutoff):
    return (cce(data=data, **MODEL) for data in sets)


@pytest.mark.parametrize("way", [in_a_generator, in_nested_comprehensions, in_an_inner_function])
def test_a_formula_sees_the_variables_of_the_function_that_it_is_written_in(stays, way):
    means = stays.y.groupby(stays.age > 40).mean()
    assert way([stays, stays], 40).coef().iloc[0, 1] == pytest.approx(means[True] - means[False])


def test_a_variable_that_is_out_of_reach_is_not_taken_from_a_global(stays):
    with pytest.raises(ValueError, match=r"context=\{'cutoff': cutoff\}"):
        pool(after_returning([stays, stays], 40))


def test_a_function_inside_a_librarys_decorator_is_shared_as_the_manual_says(stays):
    shift = [0.0]
    inverse = np.errstate(all="ignore")(lambda values: np.exp(values) + shift[0])
    fit = cce("y ~ x", stays, 2, transform=(np.log, inverse), se="none")
    before, shift[0] = fit.predict({"x": 0}), 100.0
    assert np.allclose(fit.predict({"x": 0}), before + 100)
    limits = " ".join((ROOT / "docs/limits.md").read_text().split())
    assert "`lru_cache` or `np.errstate`" in limits
