"""Bias and coverage with 30% censoring, for docs/coverage.md.

python -m benchmarks.censoring [samples]
"""

import sys
import warnings

import joblib
import numpy as np

from benchmarks.cases import NORMAL, covariates, location_scale, location_scale_truth
from benchmarks.report import publish, table
from cce import CCEWarning, cce

GRID = (0, 0.2, 0.4, 0.6, 0.8)
ROWS, DRAWS = 500, 50


def one_sample(seed):
    rng = np.random.default_rng([2026, seed])
    data = location_scale(covariates(rng, ROWS), rng.normal(size=ROWS))
    limit = rng.uniform(-1.5, 9.8, ROWS)
    data = data.assign(time=np.minimum(data.y, limit), event=data.y <= limit)
    with warnings.catch_warnings(action="ignore", category=CCEWarning):
        fit = cce("Surv(time, event) ~ a + b + c", data, GRID, draws=DRAWS, seed=seed, n_jobs=1)
    return fit.tidy()[["estimate", "conf_low", "conf_high"]].to_numpy().T, 1 - data.event.mean()


def main(samples=500):
    results, censored = zip(
        *joblib.Parallel(-1)(map(joblib.delayed(one_sample), range(samples))), strict=True
    )
    estimate, low, high = np.array(results).reshape(samples, 3, 4, 4).swapaxes(0, 1)
    truth = location_scale_truth(NORMAL, GRID)
    cover = 100 * ((low <= truth) & (truth <= high)).mean(axis=0)
    bias = np.abs(estimate.mean(axis=0) - truth) / estimate.std(axis=0)
    rows = [
        [
            f"{20 * k}-{20 * k + 20}%",
            f"{bias[k].max():.2f}",
            f"{cover[k].min():.1f}-{cover[k].max():.1f}",
        ]
        for k in range(4)
    ]
    setting = (
        f"{samples:,} samples of {ROWS} rows, {np.mean(censored):.0%} censored, {DRAWS} draws each."
    )
    headers = ["fraction", "largest bias, in SDs of the estimate", "coverage over the terms"]
    publish("coverage.md", "censoring", f"{setting}\n\n{table(rows, headers)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
