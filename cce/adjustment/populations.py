"""Whom an adjusted result is for: its target populations, and the arms that stand for them.

A *target* is some of the rows, with the covariates that a scenario would give them. An *arm* is a
group of a gap, or a level of the categorical and binary variables that a scenario sets.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.terms import Term, with_offset
from cce.design.study.groups import TwoGroups
from cce.inference.quantities.curves import Target
from cce.inference.single_fit import SingleFit
from cce.samples.sample import Sample


class TargetPopulations(NamedTuple):
    """The r targets in the formula's own design, with any offset as its last column."""

    sample: Sample  # with the outcome in its own units
    terms: Sequence[Term]
    targets: Sequence[Target]
    arms: Array  # (n,) the arm that each row is in
    assigned: Sequence[Array]  # for each target, (n,) the arm that each row would be in
    names: Sequence[str]  # of the arms
    contrasts: Array  # (m, r) the combinations of the targets that tables will show
    is_apart: bool = False  # whether the design lacks the arms, so that no one model serves them

    def thinned(self, rows: Array, factors: Array) -> "TargetPopulations":
        """Keep some rows, whose weights are multiplied so that they stand for all."""
        return self._replace(
            sample=self.sample.thinned(rows, factors),
            targets=[target.of(rows) for target in self.targets],
            arms=self.arms[rows],
            assigned=[arms[rows] for arms in self.assigned],
        )


class Request(NamedTuple):
    """One data set's fit, and the targets that it is to be adjusted to."""

    fit: SingleFit
    targets: Sequence[Target]  # in the design of the fit's analysis
    populations: TargetPopulations


def for_scenarios(
    fit: SingleFit,
    changes: Sequence[Mapping[str, pd.Series]],
    designs: Sequence[Array],
    groups: Sequence[Array | None],
    contrasts: Array,
) -> Request:
    """Return a target for each group of rows and, within it, for each scenario.

    A scenario has the columns that it ``changes``, and the encoder's design that results.
    """
    design, sample = fit.design, fit.design.sample.without_link()
    if design.transform:
        sample = replace(sample, y=fit.back(sample.y.copy()))
    split = list(map(design.encoder.split, designs))
    in_fit = [Target(X, rows, offset) for rows in groups for X, offset in split]

    terms = with_offset(design.encoder.named, sample.X.shape[1])
    designs = [X[:, : len(terms)] for X in designs]
    (arms, *assigned), names = design.rows.arms(changes)
    targets = [Target(X, rows) for rows in groups for X in designs]
    populations = TargetPopulations(
        sample, terms, targets, arms, assigned * len(groups), names, contrasts
    )
    return Request(fit, in_fit, populations)


def for_gap(fit: SingleFit, groups: TwoGroups, contrasts: Array) -> Request:
    """Return three targets: the reference group, the other under its model, and the other.

    The fit's design is the formula's, and its analysis that of ``groups.apart``.
    """
    sample, is_other = fit.design.sample, groups.is_other
    as_reference = groups.placed(sample, np.zeros_like(is_other))
    members = ~is_other, is_other, is_other
    in_fit = list(map(Target, [as_reference, as_reference, fit.analysis.sample.X], members))

    arms = is_other.astype(np.int8)
    populations = TargetPopulations(
        sample,
        fit.design.encoder.named,
        [Target(sample.X, rows) for rows in members],
        arms,
        [arms, np.zeros_like(arms), arms],
        list(groups.rows),
        contrasts,
        is_apart=True,
    )
    return Request(fit, in_fit, populations)
