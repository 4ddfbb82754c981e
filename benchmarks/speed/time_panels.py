"""Time the default estimator on a large panel, with and without its fixed effects.

python -m benchmarks.speed.time_panels
"""

from functools import partial

import numpy as np

from benchmarks.harness.report import publish, table
from benchmarks.harness.timing import in_turn, seconds
from benchmarks.populations.workloads import simulate
from cce import cce


def speed():
    rows = []
    for q in (4, 10):
        formula, data = simulate(10**6, q)
        data = data.assign(id=np.arange(10**6) // 10)
        cce(f"{formula} | id", data[:1000])
        runs = [partial(seconds, partial(cce, f, data)) for f in (formula, f"{formula} | id")]
        plain, panel = in_turn(runs, 3)
        rows.append([str(q), f"{plain:.2f}", f"{panel:.2f}", f"{panel / plain:.1f}"])
    return table(rows, ["terms", "plain fit", "panel", "ratio"])


if __name__ == "__main__":
    publish("performance.md", "panel", speed())
