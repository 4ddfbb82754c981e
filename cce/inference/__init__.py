"""Standard errors, intervals, tests and diagnostics, all on arrays."""
