"""Time cce beside its peers on the same data, and write the tables in docs/performance.md.

python -m benchmarks.speed [peers] [others] [variants] [rest]
"""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import cvxpy as cp
import formulaic
import numpy as np
from statsmodels.regression.quantile_regression import QuantReg

from benchmarks.report import machine, publish, table
from benchmarks.workloads import seconds, simulate
from cce import cce

LEVELS = np.arange(1, 100) / 100
# A peer that takes longer than this is stopped, and shown as slower than it.
PATIENCE = 60


def matrices(formula, data):
    y, X = formulaic.model_matrix(formula, data, output="numpy")
    return np.asarray(X, dtype=float), np.asarray(y, dtype=float)[:, 0]


def r_peer(solver, X, y, repeats=1):
    with tempfile.NamedTemporaryFile() as file:
        np.vstack([y, X.T]).tofile(file.name)
        script = Path(__file__).with_name("peers.R")
        command = ["Rscript", script, solver, file.name, *map(str, (*X.shape, repeats))]
        try:
            return float(subprocess.check_output(command, timeout=PATIENCE, text=True))
        except subprocess.TimeoutExpired:
            return np.inf


def statsmodels_peer(X, y):
    total = 0.0
    with warnings.catch_warnings(action="ignore"):
        for level in LEVELS:
            if (total := total + seconds(partial(QuantReg(y, X).fit, level))) > PATIENCE:
                return np.inf
    return total


def cvxpy_loop(X, y):
    """The dual LP at each level, with the level as a parameter: the fastest plain form."""
    scores, rest = cp.Variable(len(y), bounds=[0, 1]), cp.Parameter()
    balance = X.T @ scores - rest * X.sum(axis=0) == 0
    problem, answers = cp.Problem(cp.Maximize(y @ scores), [balance]), []
    for level in LEVELS:
        rest.value = 1 - level
        problem.solve(solver="CLARABEL")
        answers.append(balance.dual_value)
    return np.array(answers)


def shown(time):
    return f"over {PATIENCE}" if np.isinf(time) else f"{time:.3g}"


def in_turn(functions, rounds):
    """The median time of each, taken in turns so that a busy machine slows them alike."""
    return np.median([[function() for function in functions] for _ in range(rounds)], axis=0)


def ours(formula, data, repeats=1, **options):
    return partial(seconds, lambda: cce(formula, data, **options).se(), repeats)


# Rows, terms, variant, and how many times each is timed.
CASES = [
    (31_828, 4, "continuous", 7),
    (100_000, 10, "continuous", 3),
    (50_000, 20, "continuous", 3),
    (1_000_000, 10, "continuous", 1),
    (50_000, 3, "factor", 1),
]


def label(X, variant):
    return f"{len(X):,} x {X.shape[1]}" + " (a 100-level factor)" * (variant == "factor")


def against_pfnb():
    rows = []
    for n, q, variant, rounds in CASES:
        model = simulate(n, q, variant)
        X, y = matrices(*model)
        repeats = 3 if rounds > 1 else 1
        runs = [ours(*model, repeats), ours(*model, repeats, n_jobs=1)]
        both, one, pfnb = in_turn([*runs, partial(r_peer, "pfnb", X, y, repeats)], rounds)
        ratios = [
            f"{'over ' * bool(np.isinf(pfnb))}{min(pfnb, PATIENCE) / t:.1f}" for t in (both, one)
        ]
        rows.append([label(X, variant), shown(both), shown(one), shown(pfnb), *ratios])
        print(rows[-1], flush=True)
    headers = ["rows x terms", "cce", "cce, 1 thread", "pfnb", "pfnb / cce", "pfnb / cce, 1 thread"]
    return table(rows, headers)


def other_peers():
    rows = []
    for n, q, variant, rounds in CASES:
        if n < 10**6:
            X, y = matrices(*simulate(n, q, variant))
            times = [shown(r_peer(solver, X, y)) for solver in ("pfnb", "qfnb", "conquer")]
            times.append(shown(statsmodels_peer(X, y)) if q <= 10 and rounds > 1 else "not run")
            rows.append([label(X, variant), *times])
    return table(rows, ["rows x terms", "pfnb", "qfnb", "conquer", "statsmodels"])


def variants():
    rows = []
    for n, q in [(31_828, 4), (100_000, 10)]:
        runs = [
            ours(*simulate(n, q, name), se="asymptotic")
            for name in ("continuous", "whole days", "sorted")
        ]
        runs.append(ours(*simulate(n, q, "clustered"), cluster="site"))
        plain, *others = in_turn(runs, 11)
        rows.append([f"{n:,} x {q}", *(f"{time / plain:.2f}" for time in others)])
    return table(rows, ["rows x terms", "whole-day outcome", "rows sorted by y", "1,000 clusters"])


def alone(n, q, draws=0):
    command = [sys.executable, "-m", "benchmarks.workloads", *map(str, (n, q, draws))]
    return tuple(map(float, subprocess.check_output(command, text=True).split()))


def python(code, **variables):
    command, env = [sys.executable, "-c", code], {**os.environ, **variables}
    return seconds(partial(subprocess.run, command, env=env, check=True, capture_output=True))


def the_rest():
    model = simulate(31_828, 4)
    X, y = matrices(*model)
    (million, memory), (ten_million, more_memory) = alone(10**6, 10), alone(10**7, 10)
    draws, pfnb = in_turn([ours(*model, se="bootstrap"), partial(r_peer, "pfnb", X, y)], 3)
    few, many = (alone(31_828, 4, count)[1] for count in (50, 400))
    answers = []
    plain = seconds(lambda: answers.append(cvxpy_loop(X, y)))
    pooled = seconds(lambda: answers.append(cce(*model, backend="cvxpy").quantiles(LEVELS)))
    losses = [
        ((r := y[:, None] - X @ np.transpose(b)) * (LEVELS - (r < 0))).sum(axis=0) for b in answers
    ]
    np.testing.assert_allclose(*losses, rtol=1e-6)
    fit = "import cce; cce.cce('y ~ x + z', cce.datasets.simulate_section5())"
    start, base = in_turn([partial(python, c) for c in (fit, "import pandas, formulaic, numba")], 7)
    with tempfile.TemporaryDirectory() as empty:
        first = python(fit, NUMBA_CACHE_DIR=empty) - start
    rows = [
        ("1,000,000 x 10", f"{million:.3g} s; peak memory of the process {memory:,.0f} MB"),
        ("10,000,000 x 10", f"{ten_million / million:.1f} times as long; {more_memory:,.0f} MB"),
        ("200 bootstrap draws, 31,828 x 4", f"{draws:.3g} s, or {draws / pfnb:.1f} pfnb calls"),
        ("peak memory with 50 and 400 draws", f"{few:,.0f} MB and {many:,.0f} MB"),
        (
            '`backend="cvxpy"`, 31,828 x 4',
            f"{pooled:.3g} s, {plain / pooled:.0f} times faster than a plain cvxpy loop "
            f"({plain:.3g} s); check losses agree to {abs(losses[1] / losses[0] - 1).max():.0e}",
        ),
        (
            "import and a small fit",
            f"{start / base:.2f} times importing pandas, formulaic and numba",
        ),
        ("the first compile", f"{first:.1f} s"),
    ]
    return table(rows, ["case", "result"])


def r_versions():
    code = (
        'cat(sprintf("R %s, quantreg %s, conquer %s, on %s", getRversion(), '
        'packageVersion("quantreg"), packageVersion("conquer"), '
        'basename(dirname(extSoftVersion()[["BLAS"]]))))'
    )
    return subprocess.check_output(["Rscript", "-e", code], text=True)


if __name__ == "__main__":
    cce(*simulate(1000, 4, "whole days"), cluster="x1").tidy()
    setting = f"{machine('numpy', 'pandas', 'numba', 'cvxpy', 'statsmodels')}; {r_versions()}."
    publish("performance.md", "machine", setting)
    tables = {"peers": against_pfnb, "others": other_peers, "variants": variants, "rest": the_rest}
    for name in sys.argv[1:] or tables:
        publish("performance.md", name, tables[name]())
