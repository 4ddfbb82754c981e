"""Backends: each turns (X, y, weights) into a quantile process."""
