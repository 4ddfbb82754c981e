"""Adjustment: the fractions that an outcome would have in a target population."""
