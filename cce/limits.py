"""The largest models that cce accepts. docs/limits.md gives the reasons."""

MAX_TERMS = 1000
MAX_FRACTIONS = 1000
# Fractions times terms: the side of the joint covariance matrix.
MAX_CELLS = 10_000
