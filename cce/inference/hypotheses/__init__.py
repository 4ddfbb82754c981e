"""Hypothesis tests: Wald tests of the estimates, and tests of whether the model fits."""
