"""Time two-way clusters beside one-way clusters.

python -m benchmarks.speed.time_two_way
"""

import numpy as np

from benchmarks.harness.report import publish, table
from benchmarks.harness.timing import in_turn, ours
from benchmarks.populations.workloads import simulate

BOTH = ["a", "b"]


def speed():
    formula, data = simulate(10**6, 6)
    data["a"], data["b"] = np.divmod(np.arange(10**6), 40)
    rows = []
    for name, model in [("no effects", formula), ("both sets of effects", f"{formula} | a + b")]:
        runs = [ours(model, data, backend="projection", cluster=cluster) for cluster in ("a", BOTH)]
        one_way, both = in_turn(runs, 2)
        rows.append([name, f"{one_way:.1f}", f"{both:.1f}", f"{both / one_way:.2f}"])
    headers = ["25,000 x 40 clusters", "one-way, seconds", "two-way", "ratio"]
    publish("performance.md", "two-way", table(rows, headers))


if __name__ == "__main__":
    speed()
