"""The estimator whose fractions add up to least squares. See docs/projection.md."""
