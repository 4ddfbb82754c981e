"""Studies of the accuracy of the default estimator, which fits linear quantiles."""
