"""The quantile process, grids of fractions, and the integrals of a process over fractions."""
