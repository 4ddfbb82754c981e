"""The estimator whose fractions add up to least squares. docs/projection.md has the method.

It has three parts, which vary apart. Read them in this order:

1. ``first_stage`` guesses each row's quantile at each edge of the grid. It fits a ``widening`` of
   the terms to a ``subsample``, and has help with ``heaps`` and the ``levels`` of fixed effects.
2. ``pseudo_outcomes`` turns those guesses into an outcome for each row and fraction.
3. ``least_squares`` regresses those outcomes on the terms.

Each kind of sample has its own of the last two. ``model`` joins the three.

Scenarios and gaps follow. ``averaged`` predicts at a mean row; ``everyone`` finds a whole
distribution, with a ``working_model``; ``by_term`` splits a gap; and ``stiffness`` checks the
formula. Last, ``departure`` sets the projection beside the default.
"""
