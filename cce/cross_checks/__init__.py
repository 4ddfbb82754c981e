"""Least squares and the projection, set beside a fit that another estimator made."""
