"""The quantile process, grids of fractions, and the integrals of one over the other."""
