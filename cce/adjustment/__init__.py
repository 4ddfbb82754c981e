"""Adjustment: the fractions that an outcome would have in a target population.

A *target* is some of the rows, with the covariates that a scenario would give them. An *arm* is a
group of a gap, or a level of the categorical and binary variables that a scenario sets. *Marginal*
fractions rank all of a target's people together. *Standardized* ones rank people who have the same
covariates, and are then averaged over the target. ``entry.py`` chooses the method, and
docs/scenarios.md describes each.

In shapes, n is the number of rows, q of design columns, K of fractions, and r of targets.
"""
