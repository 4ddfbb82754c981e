"""Results and standard errors of the projection, which are those of least squares."""
