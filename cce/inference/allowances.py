"""Allowances: additions to a variance, for errors that the sandwich and the bootstrap do not see.

An estimator says what they are. This is the one place that applies them, to every kind of
standard error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from cce.core.arrays import Array
from cce.core.options import in_words
from cce.inference.diagnostics import rounding_error
from cce.inference.draws.draws import Draws
from cce.inference.draws.normal import coefficient_noise
from cce.inference.fitted_grid import FittedGrid
from cce.inference.sandwich.covariance import joint_along, variances_along
from cce.quantiles.integrals import Components


class Allowance(Protocol):
    """A covariance of the components, seen through (m, q) contrasts as a ``Covariance`` is."""

    @property
    def name(self) -> str:
        """What it allows for, such as "a point mass"."""

    @property
    def is_in_average(self) -> bool:
        """Whether the Average takes its part, or stays as it is."""

    def variances(self, contrasts: Array) -> Array:
        """(K + 1, m): for each fraction, then for their sum."""

    def joint(self, contrasts: Array) -> Array:
        """(K m, K m), by fraction and then by contrast."""


@dataclass(frozen=True, eq=False)
class Allowances:
    """Those of one fit on one grid. They are independent of each other and of the estimates.

    Its methods take contrasts as ``variances_along`` does.
    """

    fitted: FittedGrid
    each: Sequence[Allowance] = ()
    # Whether a cell with no variance of its own stays so. A fraction of everyone has none if it
    # lies wholly on one tied value. Its error is then a jump, which no allowance here measures.
    spares_ties: bool = False

    def __bool__(self) -> bool:
        return bool(self.each)

    def words(self, contrasts: Array) -> str:
        """For the lines above a table: those that add to the variance of any of its columns."""
        if not self.each:
            return ""
        sample, own = self.fitted.sample, contrasts.reshape(-1, *contrasts.shape[-2:])
        lengths = np.hypot.reduce(list(map(sample.coordinates.rows, own)), axis=-1)
        least = np.square(rounding_error(sample) * lengths)
        names = [x.name for x in self.each if (variances_along(x, contrasts) > least).any()]
        return f", with allowances for {in_words(names)}" if names else ""

    def variances(self, contrasts: Array) -> Array:
        """(K + 1, m) of the components and of their sum."""
        found = np.zeros((len(self.fitted.edges), contrasts.shape[-2]))
        for each in self.each:
            rows = slice(None if each.is_in_average else -1)
            found[rows] += variances_along(each, contrasts)[rows]
        return found

    def joint(self, contrasts: Array) -> Array:
        """(K m, K m) of the components."""
        coordinates = self.fitted.sample.coordinates
        return sum((joint_along(x, contrasts, coordinates) for x in self.each), np.zeros(1))

    def noise(self, draws: Draws, contrasts: Array) -> Array:
        """(draws, K + 1, m) normal noise for the components and their sum, to add to draws."""
        found = np.zeros((len(draws), len(self.fitted.edges), contrasts.shape[-1]))
        adds_up = self.fitted.fractions_add_up or len(self.fitted.edges) == 2
        for number, each in enumerate(self.each):
            seed, pairs = [1, number], (len(draws) + 1) // 2
            noise = coefficient_noise(self.fitted, each.joint, pairs, seed)[: len(draws)]
            found[:, :-1] += noise
            found[:, -1] += noise.sum(axis=1) * (each.is_in_average and adds_up)
        found = (found.swapaxes(0, 1) @ contrasts.swapaxes(-1, -2)).swapaxes(0, 1)
        return found / draws.scatter.scales.sum() ** 0.5

    def added_to(self, draws: Draws, contrasts: Array) -> Draws:
        """The draws of m curves, each with that noise."""
        if not self.each:
            return draws
        net, absolute = draws.parts
        moved = net + self.noise(draws, contrasts)[:, : net.shape[1]]
        return replace(draws, parts=Components(moved, absolute - np.abs(net) + np.abs(moved)))
