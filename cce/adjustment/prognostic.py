"""The *prognostic score* (Hansen 2008): one number that says how high a row's outcome tends to be.

The score is the least-squares fit to the outcome's normal scores, on the terms and on the hinges
and products that forward selection adds. No reported estimate is computed from it. It shows which
of an arm's rows are like a target's, and how much the rows beyond an arm matter.
"""

from collections.abc import Sequence

import numpy as np

from cce.core.arrays import Array, over_rows
from cce.core.terms import Part, Term
from cce.projection.first_stage.regressors.selection import ForwardSelection
from cce.projection.first_stage.subsample import Subsample

_GROUP = (Part("group()", "group", ""),)


class PrognosticScore:
    """The prognostic score, fitted to all the arms together.

    Attributes
    ----------
    noise : the standard deviation of the outcome's normal scores around the prognostic score.
    """

    def __init__(self, subsample: Subsample, terms: Sequence[Term], groups: Array | None) -> None:
        """Fit the score to a subsample.

        If the terms lack the group, as in a gap, ``groups`` is the (n,) group of each sample row.
        """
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
        """Return the scores of some design rows.

        In a gap, ``groups`` says which group each row is scored in. The default is the reference.
        """

        def of_block(rows: slice) -> Array:
            block = X[rows]
            if self._has_group:
                block = np.column_stack([block, np.broadcast_to(groups, len(X))[rows]])
            return self._coefficients @ self._basis.centred(block)

        return np.concatenate([[], *over_rows(of_block, len(X), len(self._coefficients))])
