"""The hinges and products that forward selection chooses among.

At first the candidates are three hinges in each numeric variable and in the index, and the product
of each pair of variables. A variable *curves* once a hinge in it has been selected. It is then
offered finer knots, and its three hinges are multiplied by the other variables.

``basis`` defines hinges, variables and the index. The variables have s standardized columns.
"""

from collections.abc import Collection, Sequence
from itertools import product

import numpy as np

from cce.core.arrays import Array
from cce.projection.first_stage.regressors.basis import Hinge, Product, Variable, values_of

# A variable has its first knots at the quantiles of these levels.
_KNOTS = (0.2, 0.5, 0.8)
# A variable that curves gains knots at these levels.
_FINER_KNOTS = (0.02, 0.05, 0.1, 0.3, 0.4, 0.6, 0.7, 0.9, 0.95, 0.98)
# To bound the time, only so many of the most promising products are tested at once.
_SCREENED_PRODUCTS = 100

# A candidate's columns enter the basis together. It has several only in a product with a spline.
Candidate = tuple[Hinge | Product, ...]
# A multiplier is one side of a product: a variable's columns, or a hinge.
_Multiplier = tuple[int | Hinge, ...]


class Candidates:
    """The hinges and products that could be added to a basis.

    ``standardized`` holds the variables' (s, rows) columns in the fitted rows. The rows' ``shares``
    add up to one, and ``size`` is their effective number.
    """

    def __init__(
        self, variables: Sequence[Variable], standardized: Array, shares: Array, size: float
    ) -> None:
        self._variables, self._shares = variables, shares
        self._hinges = {
            column: [Hinge(column, knot) for knot in _knots(standardized[column], shares, size)]
            for (column, *_), takes_hinges, _ in variables
            if takes_hinges
        }

    def in_index(self) -> list[Hinge]:
        """Return the first three hinges in the index, or none if the terms predict nothing."""
        columns = [variable.columns[0] for variable in self._variables if variable.is_index]
        return self._hinges[columns[0]][: len(_KNOTS)] if columns else []

    def screened(
        self, standardized: Array, direction: Array, curving: Collection[int]
    ) -> tuple[list[Candidate], int]:
        """Return the candidates that are worth testing, and the number of all the candidates.

        A product is promising if it has a large dot product with ``direction``. That has a value
        for each row of ``standardized``, in which any further rows follow the fitted ones.
        ``curving`` holds the columns of the variables that curve.
        """
        hinges: list[Candidate] = []
        multipliers: list[_Multiplier] = [variable.columns for variable in self._variables]
        sources = [variable.columns[0] for variable in self._variables]
        for column, in_column in self._hinges.items():
            coarse = in_column[: len(_KNOTS)]
            hinges += [(hinge,) for hinge in (in_column if column in curving else coarse)]
            if column in curving:
                multipliers += [(hinge,) for hinge in coarse]
                sources += [column] * len(coarse)
        pairs = np.argwhere(np.triu(np.not_equal.outer(sources, sources)))
        count = len(hinges) + len(pairs)
        if len(pairs) > _SCREENED_PRODUCTS:
            promise = self._promise(multipliers, standardized, direction)[tuple(pairs.T)]
            pairs = pairs[np.argsort(-promise, kind="stable")[:_SCREENED_PRODUCTS]]
        products = [
            tuple(Product(*parts) for parts in product(multipliers[first], multipliers[second]))
            for first, second in pairs
        ]
        return [*hinges, *products], count

    def _promise(
        self, multipliers: Sequence[_Multiplier], standardized: Array, direction: Array
    ) -> Array:
        """Return how promising the product of each pair of multipliers is, as a square matrix.

        The promise is the squared dot product with ``direction``, averaged over the product's
        columns. Each multiplier's columns are first scaled to a mean square of one.
        """
        values = np.array(
            [values_of(part, standardized) for multiplier in multipliers for part in multiplier]
        )
        values /= np.sqrt(np.square(values[:, : len(self._shares)]) @ self._shares)[:, None]
        squares = np.square((values * direction) @ values.T)
        widths = np.array(list(map(len, multipliers)))
        starts = widths.cumsum() - widths
        sums = np.add.reduceat(np.add.reduceat(squares, starts), starts, axis=1)
        return sums / np.outer(widths, widths)


def _knots(values: Array, shares: Array, size: float) -> list[float]:
    """Return the quantiles at ``_KNOTS`` and then at ``_FINER_KNOTS``, for ``size`` rows.

    A knot lies on a tied value, so that the basis runs straight between whole numbers. It passes to
    the next value over one row's share of the ranks, so that rounding error cannot make it jump.
    """
    order = np.argsort(values)
    starts = np.flatnonzero(np.diff(values[order].round(9), prepend=-np.inf))
    mass = np.add.reduceat(shares[order], starts)
    reached, margin = mass.cumsum(), np.minimum(mass, 1 / size) / 2
    ranks = np.column_stack([reached - mass + margin, reached - margin]).ravel()
    distinct = values[order[starts]].repeat(2)
    return np.interp(_KNOTS + _FINER_KNOTS, np.maximum.accumulate(ranks), distinct).tolist()
