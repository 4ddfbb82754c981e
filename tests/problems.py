"""Seeded random problems, and an independent LP to hold the solvers against."""

import numpy as np
from scipy.optimize import linprog

from cce.simplex.solve import solve_with_jumps

KINDS = (
    "continuous",
    "ties",
    "factors",
    "balanced",
    "rare dummies",
    "duplicates",
    "near collinear",
    "wild weights",
    "outliers",
    "leverage",
    "no intercept",
    "mixed",
)


def random_problem(seed, kind):
    """A full-rank (X, y, weights) of the given kind."""
    rng = np.random.default_rng(seed)
    while True:
        kinds = set(rng.choice(KINDS[:-1], 3)) if kind == "mixed" else {kind}
        X, y, weights = _draw(rng, kinds)
        sizes = np.abs(X).max(axis=0)
        if sizes.all() and np.linalg.matrix_rank(X / sizes, tol=1e-8) == X.shape[1]:
            return X, y, weights


def _draw(rng, kinds):
    q = rng.integers(1, 8)
    n = q + rng.integers(0, rng.choice([8, 60, 400]))
    X = rng.normal(size=(n, q))
    if "ties" in kinds:
        X = X.round(rng.integers(0, 3))
    if "factors" in kinds:
        X = (rng.random((n, q)) < rng.uniform(0.2, 0.8, q)).astype(float)
    if "balanced" in kinds:
        X = (np.arange(2 ** min(q, 5) * rng.integers(1, 9))[:, None] >> np.arange(q)[::-1]) % 2.0
        X, n = X[:, -5:], len(X)
        q = X.shape[1]
    if "rare dummies" in kinds:
        for j in range(q // 2, q):
            X[:, j] = np.isin(np.arange(n), rng.integers(0, n, rng.integers(1, 4)))
    if "no intercept" in kinds:
        X[rng.random(n) < 0.1] = 0
    else:
        X[:, 0] = 1
    y = X @ rng.normal(size=q) + rng.lognormal(size=n)
    if kinds & {"ties", "factors", "balanced", "rare dummies"} and rng.random() < 0.75:
        y = np.clip(y.round(), 0, rng.integers(1, 12))
    if "near collinear" in kinds and q > 2:
        X[:, -1] = X[:, -2] + 10 ** rng.uniform(-6, -2) * rng.normal(size=n)
    if "outliers" in kinds:
        rows = rng.integers(0, n, rng.integers(1, 4))
        y[rows] = rng.choice([-1, 1], len(rows)) * 10 ** rng.uniform(4, 12, len(rows))
    if "leverage" in kinds and q > 1:
        X[rng.integers(n), -1] = 10 ** rng.uniform(3, 8)
    if "duplicates" in kinds:
        rows = np.concatenate([np.arange(n), rng.integers(0, max(n // 3, 1), 2 * n)])
        X, y, n = X[rows], y[rows], len(rows)
    return X, y, 10 ** rng.uniform(-4, 4, n) if "wild weights" in kinds else np.ones(n)


def check_loss(X, y, weights, level, b):
    residual = y.astype(np.longdouble) - X.astype(np.longdouble) @ b
    return float(weights @ (residual * (level - (residual < 0))))


def linear_program(X, y, weights, level):
    """The regression quantile by HiGHS, from the dual LP."""
    scale = np.abs(X).max(axis=0)
    X, weights = X / scale, weights / np.median(weights)
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    bounds = np.column_stack([-(1 - level) * weights, level * weights])
    for shrink, options in [(1, tight), (1, {}), (np.abs(y).max(), tight), (np.abs(y).max(), {})]:
        result = linprog(
            -y / shrink, A_eq=X.T, b_eq=np.zeros(X.shape[1]), bounds=bounds, options=options
        )
        if result.status == 0:
            return -result.eqlin.marginals * shrink / scale
    raise AssertionError(f"the reference LP failed: {result.message}")


def excess_loss(X, y, weights, seed):
    """The most that the exact process loses to HiGHS, relative to the loss, over five levels."""
    process, _ = solve_with_jumps(X, y, weights)
    worst = 0.0
    for level in [0.001, 0.999, *np.random.default_rng(seed).uniform(0.001, 0.999, 3)]:
        b = process(level)[0]
        best = check_loss(X, y, weights, level, linear_program(X, y, weights, level))
        # Coefficients held in doubles cannot place a plane more exactly than this.
        rounding = 1e-14 * weights.sum() * (np.abs(X) @ np.abs(b) + np.abs(y)).max()
        excess = check_loss(X, y, weights, level, b) - best - rounding
        worst = max(worst, excess / best if excess > 0 else 0.0)
    return worst
