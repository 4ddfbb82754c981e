"""The paper's estimator in cvxpy: the backend, and the linear program behind it."""
