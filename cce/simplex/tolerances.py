"""Every tolerance of the solver.

They apply to the scaled problem, whose rows have unit length and whose outcome y has unit robust
scale. n counts rows and q terms, and state.py defines the other terms.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tolerances:
    """The settings of one attempt to solve a problem."""

    perturbation: float  # the relative size of the perturbation of y
    pivot_tolerance: float  # the relative size of the smallest acceptable pivot
    least_spread: float = 0.0  # the perturbation shrinks with the residuals, down to this
    on_residuals: bool = False  # whether the least-squares plane is first subtracted from y


# These are tried in turn. Each answer is certified; the later ones suit worse-conditioned bases.
TOLERANCES = (
    Tolerances(1e-10, 1e-11),
    Tolerances(7e-10, 1e-9),
    Tolerances(3e-9, 1e-13),
    # This one is for a perfect fit, whose residuals are all rounding error.
    Tolerances(1e-10, 1e-11, least_spread=1.0),
    # These two are for outcomes that span far more orders of magnitude than their residuals do.
    Tolerances(1e-10, 1e-11, on_residuals=True),
    Tolerances(3e-9, 1e-13, on_residuals=True),
)

# Breaking ties.

# From this many rows on, the perturbation of y grows with n, so that tied rows stay as far apart.
PERTURBATION_ROWS = 1000
# The size of the perturbation is capped at this.
MOST_PERTURBATION = 1e-6
# This times 1 + |y| is then added to the size, so that rounding does not wipe the perturbation out.
LEAST_PERTURBATION = 1e-13
# The size of the shift of the right-hand side is this times sqrt(n).
RHS_SHIFT = 1e-11
# The size of the shift is capped at this.
MOST_RHS_SHIFT = 1e-9
# The shift may carry the last breakpoint past level 0 or 1, so a walk runs on by this much.
OVERRUN = 2 * MOST_RHS_SHIFT
# The process ends at a breakpoint that is within this distance of level 0 or 1.
AT_THE_END = 1e-13
# It also ends at a breakpoint within this distance, if that breakpoint's edge meets no row.
NEAR_THE_END = 1e-7
# If taking the shift away moves a breakpoint farther than this, the breakpoint is on a facet all
# but parallel to the path. Both of its vertices are then optimal over a long stretch.
MOST_CORRECTION = 1e-6

# Checking optimality.

# A row may lie this far on its wrong side, times 1 plus the norm of the plane.
SIDE_TOLERANCE = 1e-10
# It may lie farther by this much, times the norm of the largest plane so far.
HISTORY_TOLERANCE = 1e-14
# A dual value may pass its bound by this much, relative to the terms of its sum.
DUAL_TOLERANCE = 1e-11

# Allowing for rounding.

# A dual value whose slope is below this, relative to its edge, never reaches a bound.
LEAST_SLOPE = 1e-13
# A residual is a tie only if it is below this.
TIED_RESIDUAL = 1e-12
# It must also have been below this before its row was scaled to unit length.
TIED_UNSCALED_RESIDUAL = 1e-10
# One inner product has this error, relative to the plane: a few units in the last place.
PRODUCT_ERROR = 1e-15
# A coefficient that moves no fitted value by this much is zero.
ZERO_COEFFICIENT = 1e-14
# The inverse of the basis is recomputed when its estimated error, counted in roundings, passes
# (REFACTORISE_BASE + REFACTORISE_SLOPE * q) * sqrt(q).
REFACTORISE_BASE, REFACTORISE_SLOPE = 600, 8
