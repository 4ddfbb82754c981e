"""Seeded properties of generated formulas on generated frames."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.helpers import design_of

AWKWARD = ["a b", "CD4+", "class", "x.y", "1st", "µg", "v0", "a b 2", "(~)", "C:D", "l'a", "日数"]


def dummies(column, levels):
    return [1.0 * (column == level) for level in levels]


# For each column, ways to write it, and the columns that each way means, given the fitted rows.
def ways(x):
    return (
        [
            ("{}", lambda v, fitted: [v]),
            ("log({} + 9)", lambda v, fitted: [np.log(v + 9)]),
            ("scale({})", lambda v, fitted: [(v - fitted.mean()) / fitted.std()]),
            ("I({0} - {0}.median())", lambda v, fitted: [v - fitted.median()]),
            ("I({0}.clip(upper={0}.quantile(.8)))", lambda v, f: [v.clip(upper=f.quantile(0.8))]),
            ("poly({}, 2, raw=TRUE)", lambda v, fitted: [v, v**2]),
            ("cut({}, c(-Inf, 0, Inf))", lambda v, fitted: [1.0 * (v > 0)]),
            ("ifelse({0} > 0 & {0} < 1, 2, 0)", lambda v, fitted: [2.0 * ((v > 0) & (v < 1))]),
        ]
        if x in "xz"
        else [
            ("C({})", lambda v, fitted: dummies(v, sorted(set(fitted))[1:])),
            ("factor({})", lambda v, fitted: dummies(v, sorted(set(fitted))[1:])),
            ("relevel(factor({}), 3)", lambda v, fitted: dummies(v, sorted(set(fitted))[:2])),
        ]
    )


class Case:
    def __init__(self, seed):
        rng, n = np.random.default_rng(seed), 400
        self.rng = rng
        self.data = pd.DataFrame(
            {
                **{name: rng.normal(size=n) for name in "xzy"},
                "g": rng.choice(["p", "q", "r"], n),
                "k": rng.choice([0.5, 2, 10], n),
            }
        ).mask(rng.random((n, 5)) < 0.03)
        self.used = list(rng.permutation(list("xzgk"))[: rng.integers(2, 5)])
        self.ways = [ways(x)[rng.integers(len(ways(x)))] for x in self.used]
        self.fitted = self.data.dropna(subset=["y", *self.used])

    def formula(self, names=None):
        quoted = [f"`{(names or {}).get(x, x)}`" for x in self.used]
        first, *rest = (way[0].format(x) for way, x in zip(self.ways, quoted, strict=True))
        return f"y ~ {first} * {' + '.join(rest)}"

    def by_hand(self, rows):
        pairs = zip(self.ways, self.used, strict=True)
        parts = [way[1](rows[x], self.fitted[x]) for way, x in pairs]
        crossed = [a * b for b in parts[1] for a in parts[0]]
        return np.column_stack([np.ones(len(rows)), *itertools.chain(*parts), *crossed])


@pytest.fixture(params=range(25))
def case(request):
    return Case(request.param)


def test_the_matrix_is_the_one_built_by_hand(case):
    before = case.data.copy()
    assert_allclose(
        design_of(case.formula(), case.data).sample.X, case.by_hand(case.fitted), atol=1e-12
    )
    assert case.data.equals(before)


def test_a_new_row_does_not_depend_on_the_others(case):
    encoder = design_of(case.formula(), case.data).encoder
    new = case.fitted.sample(5, random_state=0).assign(x=lambda d: 2 * d.x, z=lambda d: d.z + 3)
    assert_allclose(encoder.encode(new)[0], case.by_hand(new), atol=1e-12)
    assert_allclose(encoder.encode(new[2:3])[0], case.by_hand(new)[2:3], atol=1e-12)


@pytest.mark.slow
def test_order_index_and_names_change_nothing(case):
    names = dict(zip("xzgk", case.rng.permutation(AWKWARD).tolist(), strict=False))
    shuffled = case.data.sample(frac=1, random_state=1)
    expected = case.by_hand(shuffled.dropna(subset=["y", *case.used]))
    n = len(shuffled)
    pairs = pd.MultiIndex.from_arrays([np.arange(n) % 7, np.arange(n) // 7])
    for index in (shuffled.index, np.arange(n) % 9, [f"p{i}" for i in range(n)], pairs):
        data = shuffled.set_axis(index).rename(columns=names)
        design = design_of(case.formula(names), data)
        assert_allclose(design.sample.X, expected, atol=1e-12)
        assert_allclose(
            design.encoder.encode(data.dropna()[:2])[0],
            case.by_hand(shuffled.dropna()[:2]),
            atol=1e-12,
        )
