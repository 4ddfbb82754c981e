"""The *prognostic score* (Hansen 2008): one number that says how high a row's outcome tends to be.

It is the least-squares fit to the outcome's normal scores, on the terms and on the hinges and
products that forward selection adds. No estimate is made of it. It shows which of an arm's rows are
like a target's, and how much the rows beyond an arm matter.
"""

from collections.abc import Sequence

import numpy as np

from cce.core.arrays import Array, over_rows
from cce.core.terms import Part, Term
from cce.projection.first_stage.regressors.selection import ForwardSelection
from cce.projection.first_stage.subsample import Subsample

_GROUP = (Part("group()", "group", ""),)


class PrognosticScore:
    """A score that is fitted to all the arms together.

    Attributes
    ----------
    noise : the standard deviation of the normal scores around it.
    """

    def __init__(self, subsample: Subsample, terms: Sequence[Term], groups: Array | None) -> None:
        """``groups`` is (n,) the group of each of the sample's rows, if the terms lack it."""
        self._has_group = groups is not None
        if groups is not None:
            subsample = subsample.with_design(
                np.column_stack([subsample.X, groups[subsample.rows]])
            )
            terms = [*terms, Term("group()", _GROUP, _GROUP)]
        selection = ForwardSelection(subsample, terms)
        self._coefficients, self.noise = selection.fit_scores()
        self._basis = selection.basis

    def __call__(self, X: Array, groups: Array | int = 0) -> Array:
        """Return the scores of some design rows. A gap's are by default in its reference group."""

        def of_block(rows: slice) -> Array:
            block = X[rows]
            if self._has_group:
                block = np.column_stack([block, np.broadcast_to(groups, len(X))[rows]])
            return self._coefficients @ self._basis.centred(block)

        return np.concatenate([[], *over_rows(of_block, len(X), len(self._coefficients))])
