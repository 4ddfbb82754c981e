"""Studies of the accuracy of the projection, with families, horizons and fixed effects."""
