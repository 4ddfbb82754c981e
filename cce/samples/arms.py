"""Arms: the groups of rows that each get a model of their own, such as treated and untreated."""

from typing import NamedTuple

import numpy as np

from cce.core.arrays import Array


class Arms(NamedTuple):
    """The arm that each of n rows is in, and the arm that it would be in under each scenario."""

    codes: Array  # (1 + scenarios, n) numbers from 0, with the observed arms first
    names: list[str]  # such as "treated = 1"
    variables: tuple[str, ...] = ()  # the data's columns whose levels make the arms

    @classmethod
    def one(cls, rows: int, scenarios: int) -> "Arms":
        """Return a single arm that holds all the rows, under every scenario."""
        return cls(np.broadcast_to(np.int32(0), (1 + scenarios, rows)), [""])

    def crossed(self, variable: str, codes: Array, names: list[str]) -> "Arms":
        """Split the arms by another variable, with an arm for each combination that occurs.

        ``codes`` numbers that variable's levels as ``self.codes`` does the arms, and ``names`` has
        a name for each level.
        """
        pairs = self.codes.astype(np.int64) * len(names) + codes
        occurs = np.bincount(pairs.ravel()) > 0
        combinations = (divmod(pair, len(names)) for pair in np.flatnonzero(occurs))
        joined = [
            ", ".join(filter(None, (self.names[arm], names[level]))) for arm, level in combinations
        ]
        return Arms((occurs.cumsum(dtype=np.int32) - 1)[pairs], joined, (*self.variables, variable))
