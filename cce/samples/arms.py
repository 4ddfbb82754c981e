"""*Arms*: the groups of rows that each get a model of their own, such as treated and untreated."""

from typing import NamedTuple

import numpy as np

from cce.core.arrays import Array


class Arms(NamedTuple):
    """Numbers from 0, for the arm that each row is in, and would be in under each scenario."""

    codes: Array  # (1 + scenarios, n)
    names: list[str]  # such as "treated = 1"
    variables: tuple[str, ...] = ()  # the data's columns whose levels they are

    @classmethod
    def one(cls, rows: int, scenarios: int) -> "Arms":
        """All the rows together."""
        return cls(np.broadcast_to(np.int32(0), (1 + scenarios, rows)), [""])

    def crossed(self, variable: str, codes: Array, names: list[str]) -> "Arms":
        """An arm for each combination with another variable's that occurs."""
        pairs = self.codes.astype(np.int64) * len(names) + codes
        occurs = np.bincount(pairs.ravel()) > 0
        each = (divmod(pair, len(names)) for pair in np.flatnonzero(occurs))
        both = [", ".join(filter(None, (self.names[a], names[b]))) for a, b in each]
        return Arms((occurs.cumsum(dtype=np.int32) - 1)[pairs], both, (*self.variables, variable))
