"""Confidence limits and p-values, from estimates and their sampling spread."""
