"""The parametric simplex solver. docs/solver.md describes the algorithm."""
