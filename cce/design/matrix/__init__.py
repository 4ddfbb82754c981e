"""The design matrix: of the fitted rows, of new data, and under a scenario."""
