"""Asymptotic covariances, which come from a formula for large samples and need no draws."""
