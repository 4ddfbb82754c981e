"""The parts of the coverage study that rest on draws: contributions, and tests.

``benchmarks.coverage`` calls these on its own fits, and writes their tables.
"""

from unittest.mock import patch

import numpy as np

from benchmarks.report import span, table
from cce import deciles
from cce.inference.hypotheses import wald
from cce.inference.infer import infer
from cce.inference.quantities.curves import Coefficients
from cce.inference.quantities.shares import Shares

KINDS = ("absolute", "net", "signed")
# A term is strong if its Average lies this many standard errors from zero, on average. It is shown
# often if it has an interval in this share of the samples.
STRONG, OFTEN = 5, 0.2


def of_shares(fit):
    """For each kind, (2, K, q) limits; and beside them the draws' plain percentile limits."""
    found = {"t": fit.average().statistic.abs().to_numpy()}
    for kind in KINDS:
        found[kind] = fit.contributions(kind=kind).confint().to_numpy().T.reshape(2, 10, -1)
        plain = infer([Shares(Coefficients(fit._analysis), kind)])
        found[f"plain {kind}"] = np.array(plain.estimates.interval(0.95))
    return found


def share_rows(case, population, found):
    for kind in KINDS:
        truth = population.fit(deciles).contributions(kind=kind).estimate.to_numpy()
        limits, plain = found[kind], found[f"plain {kind}"]
        is_given = ~np.isnan(limits[:, 0]).all(axis=1)
        misses = ((limits[:, 0] > truth + 1e-9) | (limits[:, 1] < truth - 1e-9)).sum(axis=0)
        of_all = 100 - 100 * misses / len(limits)
        of_given = (100 - 100 * misses / np.maximum(is_given.sum(axis=0), 1)).min(axis=0)
        own, other = (
            np.nansum(np.diff(each, axis=1)[:, 0] * is_given[:, None], axis=(0, 1))
            for each in (limits, plain)
        )
        is_strong = np.nanmean(found["t"], axis=0) > STRONG
        yield [
            *case,
            kind,
            ", ".join(f"{100 * share:.0f}" for share in is_given.mean(axis=0)),
            f"{of_all.mean():.1f}",
            f"{of_all.min():.1f}",
            f"{of_given[is_given.mean(axis=0) >= OFTEN].min():.1f}",
            f"{(own[is_strong] / other[is_strong]).max():.2f}" if is_strong.any() else "",
        ]


def share_table(rows):
    return table(rows, ["case", "n", "kind", "given", "mean", "least", "least if given", "width"])


def rejections(tests):
    """(2, tests): whether each of ``tests()`` rejects at 5%, and would with symmetric draws."""
    found = [each.p_value for each in tests()]
    with patch.object(wald, "_on_the_nulls_side", lambda *_: 1.0):
        return np.array([found, [each.p_value for each in tests()]]) < 0.05


def test_row(case, found):
    size, power = (100 * found[key].mean(axis=0) for key in ("true", "false"))
    return [*case, *map(span, size), *(f"{each.mean():.1f}" for each in power)]


def test_table(rows):
    return table(rows, ["case", "n", "size", "size, symmetric", "power", "power, symmetric"])
