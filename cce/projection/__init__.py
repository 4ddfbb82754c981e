"""The projection: the estimator whose fractions add up to least squares.

The first stage estimates each row's quantiles, and the second regresses pseudo-outcomes that are
made from them. This folder joins the two on a grid, and finds their covariance.
docs/projection.md has the method.
"""
