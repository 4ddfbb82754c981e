"""Time scenarios and gaps under the flexible and the linear adjustment.

python -m benchmarks.speed.time_adjustment
"""

import subprocess
import sys
from functools import partial
from unittest.mock import patch

import numpy as np

from benchmarks.harness.report import publish, table
from benchmarks.harness.timing import in_turn, peak_megabytes, seconds
from benchmarks.populations.workloads import simulate
from cce import cce, decompose


def workload(rows, terms=10):
    formula, data = simulate(rows, terms)
    is_other = np.random.default_rng(0).random(rows) < 0.3 + 0.2 * data.x2
    return formula, data.copy().assign(g=is_other, fifty=np.arange(rows) % 50)


def printed(what, adjust, formula, data, **options):
    """Return a function that prints a gap, or a difference from a fit that is already made."""
    if what == "gap":
        return lambda: str(decompose(formula, data, "g", adjust=adjust))
    fit = cce(formula, data, backend="projection")
    return lambda: str(fit.population({"x1": 1}, {"x1": 0}, adjust=adjust, **options))


def unchecked(run):
    with patch("cce.adjustment.discrepancy.discrepancy", lambda *_: None):
        return seconds(run)


def peak(what, adjust):
    printed(what, adjust, *workload(10**6))()
    print(peak_megabytes())


def speed():
    cases = [(what, adjust) for adjust in ("flexible", "linear") for what in ("difference", "gap")]
    for case in cases:
        printed(*case, *workload(6000))()
    (formula, data), tenth = workload(10**6), workload(10**5)
    runs = [printed(*case, formula, data) for case in cases]
    timed = [lambda: cce(formula, data, backend="projection").tidy(), *runs]
    timed = [partial(seconds, x) for x in timed + [printed(*case, *tenth) for case in cases]]
    fit, *times = in_turn(timed + [partial(unchecked, run) for run in runs[2:]], 2)
    code, rows = "from benchmarks.speed.time_adjustment import peak; peak({!r}, {!r})", []
    for k, (what, adjust) in enumerate(cases):
        megabytes = float(
            subprocess.check_output([sys.executable, "-c", code.format(what, adjust)])
        )
        ratios = (f"{times[k] / other:.1f}" for other in (1, fit, times[4 + k]))
        added = f"{times[k] / times[6 + k] - 1:.0%}" if adjust == "linear" else ""
        rows.append([f"a {adjust} {what}", *ratios, added, f"{megabytes:,.0f}"])
    headers = ["1,000,000 x 10", "seconds", "projection fits", "over a tenth of the rows"]
    wide, grouped = (
        " and ".join(f"{seconds(run(adjust)):.0f}" for adjust in ("linear", "flexible"))
        for run in (
            lambda adjust: printed("gap", adjust, *workload(10_000, 200)),
            lambda adjust: printed("difference", adjust, *tenth, by="fifty"),
        )
    )
    text = (
        f"{table(rows, [*headers, 'the check adds', 'peak MB'])}\n\nLinear and flexible, a gap on "
        f"10,000 x 200 takes {wide} s, and a difference in 50 groups of 100,000 x 10 {grouped} s."
    )
    publish("performance.md", "gaps", text)


if __name__ == "__main__":
    speed()
