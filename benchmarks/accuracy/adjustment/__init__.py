"""Studies of the accuracy of scenarios and gaps, which are adjusted for covariates."""
