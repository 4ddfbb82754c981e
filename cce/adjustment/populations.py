"""The target populations of an adjusted result, and the arms that stand for them.

A *target* is some of the rows, with the covariates that a scenario would give them. An *arm* is a
group of a gap, or a level of the categorical and binary variables that a scenario sets. Scenarios
and gaps are both put in these terms here, so that the same code can adjust either.

In shapes, n is the number of rows, and r the number of targets.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cce.adjustment.prognostic import PrognosticScore
from cce.core.arrays import Array
from cce.core.terms import Term, with_offset
from cce.design.study.groups import TwoGroups
from cce.inference.quantities.curves import Target
from cce.inference.single_fit import SingleFit
from cce.projection.first_stage.subsample import Subsample, draw_subsample
from cce.projection.second_stage.least_squares import EVERY_ROW, least_squares
from cce.runtime.lazy import lazy
from cce.samples.absorbed import AbsorbedSample
from cce.samples.capabilities import Capability
from cce.samples.sample import PanelSample, Sample


@dataclass(frozen=True, eq=False)
class TargetPopulations:
    """The r targets and their arms, in the formula's own design with any offset as last column."""

    sample: Sample  # with the outcome in its own units
    terms: Sequence[Term]
    targets: Sequence[Target]
    arms: Array  # (n,) the arm that each row is in
    assigned: Sequence[Array]  # for each target, (n,) the arm that each row would be in
    names: Sequence[str]  # the name of each arm
    contrasts: Array  # (m, r) the combinations of the targets that tables will show
    variables: Sequence[str] = ()  # the covariates whose levels the arms are
    is_apart: bool = False  # whether the design lacks the arms, so that no one model serves them

    @property
    def covariate_columns(self) -> list[int]:
        """The design's columns that do not involve the variables of the arms."""
        terms = enumerate(self.terms)
        return [
            j for j, term in terms if not any(part.column in self.variables for part in term.parts)
        ]

    @lazy
    def subsample(self) -> Subsample:
        """The rows on which columns are selected, with any fixed effects taken out of y."""
        sample, y = self.sample, self.sample.y
        if isinstance(sample, PanelSample | AbsorbedSample):
            within = least_squares(sample, sample.y[None].copy())
            y = sample.X @ within.coefficients[0] + within.residuals(EVERY_ROW)[0]
        elif sample.can(Capability.FLEXIBLE):
            return draw_subsample(sample)
        # Censored times are taken as they are here, which serves to rank the rows.
        return draw_subsample(Sample(sample.X, y, sample.coordinates, sample.sampling))

    @lazy
    def prognostic_score(self) -> PrognosticScore:
        """A function that predicts the outcome's normal score from design rows."""
        return PrognosticScore(self.subsample, self.terms, self.arms if self.is_apart else None)

    def thinned(self, rows: Array, factors: Array) -> "TargetPopulations":
        """Keep only some rows, with weights multiplied by ``factors`` so as to stand for all."""
        return replace(
            self,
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
    scenarios: Sequence[str] = ()  # each scenario in words; the targets repeat them for each group
    changed: Collection[str] = ()  # the data's columns that the scenarios set


def for_scenarios(
    fit: SingleFit,
    scenarios: Sequence[str],
    changes: Sequence[Mapping[str, pd.Series]],
    designs: Sequence[Array],
    groups: Sequence[Array | None],
    contrasts: Array,
) -> Request:
    """Return a request with a target for each group of rows and, within it, each scenario.

    For each scenario, ``scenarios`` has its words, ``changes`` the columns that it sets, and
    ``designs`` the encoder's design for it. Each of ``groups`` is an (n,) mask, or None for all
    rows.
    """
    design, sample = fit.design, fit.design.sample.without_link()
    if design.transform:
        sample = replace(sample, y=fit.back(sample.y.copy()))
    split = list(map(design.encoder.split, designs))
    in_fit = [Target(X, rows, offset) for rows in groups for X, offset in split]

    terms = with_offset(design.encoder.named, sample.X.shape[1])
    designs = [X[:, : len(terms)] for X in designs]
    (arms, *assigned), names, variables = design.rows.arms(changes)
    targets = [Target(X, rows) for rows in groups for X in designs]
    populations = TargetPopulations(
        sample, terms, targets, arms, assigned * len(groups), names, contrasts, variables
    )
    changed = {name for scenario in changes for name in scenario}
    return Request(fit, in_fit, populations, scenarios, changed)


def for_gap(fit: SingleFit, groups: TwoGroups, contrasts: Array) -> Request:
    """Return the request for a gap, which has three targets.

    They are the reference group, the other group under the reference group's model, and the other
    group as observed. The fit's design is the formula's, and its analysis that of ``groups.apart``.
    """
    sample, is_other = fit.design.sample, groups.is_other
    as_reference = groups.design_by_group(sample, np.zeros_like(is_other))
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
