"""The parametric simplex solver, which finds the regression quantiles at every level exactly.

docs/solver.md describes the algorithm, and the header of state.py defines its terms.

Start at solve.py, or for a bootstrap draw at refitting.py. problem.py makes the scaled linear
program, and walker.py drives the compiled kernel. The kernel is in walk.py, pivoting.py and
screening.py, and works on the arrays of state.py.
"""
