"""The parametric simplex solver. docs/solver.md describes the algorithm.

Start at solve.py, or for a bootstrap draw at refitting.py. problem.py makes the scaled program, and
walker.py drives the kernel: walk.py, pivoting.py and screening.py, on the arrays of state.py.
"""
