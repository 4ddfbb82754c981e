"""Simulated data for the speed benchmark, and the runs that need a process of their own.

python -m benchmarks.populations.workloads ROWS TERMS DRAWS [VARIANT BACKEND [tables]]

It prints seconds and peak megabytes.
"""

import sys

import numpy as np
import pandas as pd

from benchmarks.harness.timing import peak_megabytes, seconds
from cce import cce


def simulate(n, q, variant="continuous"):
    """A skewed, heteroscedastic outcome on alternating binary and continuous covariates."""
    rng = np.random.default_rng(0)
    columns = {
        f"x{j}": 1.0 * (rng.random(n) < 0.4) if j % 2 else rng.uniform(0, 2, n) for j in range(1, q)
    }
    y = 0.3 * sum(columns.values()) + (1 + columns["x1"] / 2 + columns["x2"] / 3) * rng.lognormal(
        size=n
    )
    formula = "y ~ " + " + ".join(columns)
    if variant == "factor":
        columns["site"] = rng.integers(0, 100, n)
        y, formula = y + columns["site"] / 100, f"{formula} + C(site)"
    if variant == "clustered":
        columns["site"] = rng.integers(0, 1000, n)
    frame = pd.DataFrame({"y": np.ceil(y) if variant == "whole days" else y, **columns}, copy=False)
    return formula, frame.sort_values("y") if variant == "sorted" else frame


def both_tables(fit):
    """The paper's two, as they print."""
    return str(fit), str(fit.contributions())


if __name__ == "__main__":
    n, q, draws = map(int, sys.argv[1:4])
    variant, backend = sys.argv[4:6] or ("continuous", "exact")
    options = {"se": "bootstrap", "draws": draws} if draws else {}
    options["backend"] = backend
    cce(*simulate(1000, q), backend=backend)
    formula, data = simulate(n, q, variant)
    read = both_tables if sys.argv[6:] else lambda fit: fit.tidy()
    elapsed = seconds(lambda: read(cce(formula, data, **options)))
    print(elapsed, peak_megabytes())
