"""Covariances from a formula for large samples."""
