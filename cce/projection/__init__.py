"""The projection: the estimator whose fractions add up to least squares.

The first stage estimates each row's quantiles, and the second stage regresses pseudo-outcomes that
are made from those quantiles. This folder joins the two stages on a grid, and finds the covariance
of the estimates. docs/projection.md has the method.
"""
