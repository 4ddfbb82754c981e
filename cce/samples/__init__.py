"""The rows as arrays: each kind of sample, and the sampling design."""
