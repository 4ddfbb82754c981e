"""Time the projection with two sets of fixed effects, beside pyfixest.

python -m benchmarks.speed.time_fixed_effects

It needs pyfixest, here or in the Python that the variable PYFIXEST names.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

from benchmarks.harness.report import publish, table
from benchmarks.harness.timing import in_turn, ours, peak_megabytes
from benchmarks.populations.panel_populations import MAIN
from cce import cce


def firms(n):
    """Return the formula and rows of a simulated panel with five terms and 20 years."""
    rng = np.random.default_rng(0)
    rows = MAIN["skewed, 2"].sample(rng, n, 20)[1][["y", "x", "d", "unit", "year"]]
    rows = rows.assign(**{name: rng.normal(size=n) for name in "abc"})
    return "y ~ x + d + a + b + c | unit + year", rows


_FEOLS = """
import sys, time, pandas, pyfixest
rows, times = pandas.read_csv(sys.argv[1]), []
for _ in range(4):
    start = time.perf_counter()
    pyfixest.feols(sys.argv[2], rows, vcov={"CRV1": "unit"}).tidy()
    times.append(time.perf_counter() - start)
print(sorted(times[1:])[1])
"""


def feols(path, formula):
    python = os.environ.get("PYFIXEST", sys.executable)
    return float(subprocess.check_output([python, "-c", _FEOLS, path, formula], text=True))


def peak():
    str(cce(*firms(10**6), backend="projection"))
    print(peak_megabytes())


def speed():
    (formula, data), tenth = firms(10**6), ours(*firms(10**5), 3, backend="projection")
    tenth()
    with tempfile.NamedTemporaryFile() as file:
        data.to_csv(file.name, index=False)
        runs = [ours(formula, data, 3, backend="projection"), partial(feols, file.name, formula)]
        elapsed, peer, small = in_turn([*runs, tenth], 3)
    code = "from benchmarks.speed.time_fixed_effects import peak; peak()"
    megabytes = float(subprocess.check_output([sys.executable, "-c", code]))
    row = [
        f"{elapsed:.2f}",
        f"{peer:.2f}",
        f"{elapsed / peer:.1f}",
        f"{elapsed / small:.1f}",
        f"{megabytes:,.0f}",
    ]
    headers = ["cce, seconds", "feols, seconds", "ratio", "over a tenth of the rows", "peak MB"]
    publish("performance.md", "absorbed", table([row], headers))


if __name__ == "__main__":
    speed()
