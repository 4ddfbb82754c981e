"""The estimator whose fractions add up to least squares. docs/projection.md has the method.

Read its parts in this order:

1. ``first_stage`` estimates each row's quantile at each edge of the grid. It takes the sample
   quantiles of large ``cells``, and otherwise a ``quantile_regression`` on two ``scales``, or with
   ``point_masses`` a ``distribution_regression``. These are fitted to a ``subsample``, on a
   ``basis`` that expands the ``covariates`` and any ``unit_effects``, and pass ``verification``.
   ``selection`` chooses the basis from ``candidates``. ``unequal_spreads`` may add a caution.
2. ``pseudo_outcomes`` turns the quantiles into an outcome for each row and fraction.
3. ``second_stage`` regresses those outcomes on the terms.
4. ``covariance`` has the sandwich and the allowances, with the ``variance_floor``.

Each kind of sample has its own of the second and third. ``estimator`` joins them on one grid, with
any ``effect_corrections``, and ``model`` offers that to the results. ``link`` has both
stages for a log link.

``averaged`` predicts at a mean row, for ``standardized``.
"""
