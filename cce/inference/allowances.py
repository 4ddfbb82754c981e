"""Allowances: additions to a variance, for errors that the sandwich and the bootstrap do not see.

An estimator says which allowances it has. This is the one place that applies them, to every kind of
standard error: as a variance added to a formula's, or as normal noise added to draws.

There are K fractions, q terms and m contrasts of the terms. A *component* is the integral of a
coefficient over a fraction, and a *cell* is one fraction of one contrast.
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
    """An extra covariance of the components, for one source of error.

    Like a ``Covariance``, it is asked only about (m, q) contrasts of the terms.
    """

    @property
    def name(self) -> str:
        """The source of error that is allowed for, such as "a point mass"."""

    @property
    def is_in_average(self) -> bool:
        """Whether the allowance is added to the Average's variance too, or to fractions only.

        An allowance is an extra variance, for an error that the sandwich and the bootstrap miss.
        """

    def variances(self, contrasts: Array) -> Array:
        """Return the (K + 1, m) added variances: for each fraction, then for their sum."""

    def joint(self, contrasts: Array) -> Array:
        """Return the (K m, K m) added covariance, ordered by fraction and then by contrast."""


@dataclass(frozen=True, eq=False)
class Allowances:
    """All the allowances of one fit on one grid.

    They are independent of each other and of the estimates. The methods take contrasts as
    ``variances_along`` does: (m, q), or (K + 1, m, q) if each fraction has its own.
    """

    fitted: FittedGrid
    members: Sequence[Allowance] = ()
    # Whether a cell with zero variance gets no allowance. A marginal fraction has zero variance if
    # it lies wholly on one tied value. Its error is then a jump, which no allowance here measures.
    skips_zero_variance: bool = False

    def __bool__(self) -> bool:
        return bool(self.members)

    def words(self, contrasts: Array) -> str:
        """Return a phrase that names the allowances, for the lines above a table.

        An allowance is named only if it adds more than rounding error to the variance of some
        contrast. The phrase is empty if none does.
        """
        if not self.members:
            return ""
        sample = self.fitted.sample
        by_fraction = contrasts.reshape(-1, *contrasts.shape[-2:])
        lengths = np.hypot.reduce(list(map(sample.coordinates.rows, by_fraction)), axis=-1)
        negligible = np.square(rounding_error(sample) * lengths)
        names = [
            allowance.name
            for allowance in self.members
            if (variances_along(allowance, contrasts) > negligible).any()
        ]
        return f", with allowances for {in_words(names)}" if names else ""

    def variances(self, contrasts: Array) -> Array:
        """Return the (K + 1, m) total added to the variances of the components and their sum."""
        total = np.zeros((len(self.fitted.edges), contrasts.shape[-2]))
        for allowance in self.members:
            rows = slice(None if allowance.is_in_average else -1)
            total[rows] += variances_along(allowance, contrasts)[rows]
        return total

    def joint(self, contrasts: Array) -> Array:
        """Return the (K m, K m) total added to the covariance of the components."""
        coordinates = self.fitted.sample.coordinates
        return sum(
            (joint_along(allowance, contrasts, coordinates) for allowance in self.members),
            np.zeros(1),
        )

    def noise(self, draws: Draws, contrasts: Array) -> Array:
        """Draw normal noise that adds the allowances to the variance of ``draws``.

        The result is (draws, K + 1, m): for the components, and then for their sum.
        """
        total = np.zeros((len(draws), len(self.fitted.edges), contrasts.shape[-1]))
        adds_up = self.fitted.fractions_add_up or len(self.fitted.edges) == 2
        for number, allowance in enumerate(self.members):
            seed = [1, number]
            pairs = (len(draws) + 1) // 2
            noise = coefficient_noise(self.fitted, allowance.joint, pairs, seed)[: len(draws)]
            total[:, :-1] += noise
            total[:, -1] += noise.sum(axis=1) * (allowance.is_in_average and adds_up)
        total = (total.swapaxes(0, 1) @ contrasts.swapaxes(-1, -2)).swapaxes(0, 1)
        return total / draws.scatter.scales.sum() ** 0.5

    def added_to(self, draws: Draws, contrasts: Array) -> Draws:
        """Return the draws of m curves, with the allowances' ``noise`` added to each draw."""
        if not self.members:
            return draws
        net, absolute = draws.parts
        moved = net + self.noise(draws, contrasts)[:, : net.shape[1]]
        return replace(draws, parts=Components(moved, absolute - np.abs(net) + np.abs(moved)))
