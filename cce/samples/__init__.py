"""The data as arrays: each kind of sample, and the sampling design."""
