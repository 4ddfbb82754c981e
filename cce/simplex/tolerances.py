"""Every tolerance of the solver. Rows have unit length, and the outcome has unit robust scale."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tolerances:
    """Relative sizes of the perturbation of y, and of the smallest acceptable pivot."""

    perturbation: float
    pivot_tolerance: float
    least_spread: float = 0.0  # the perturbation shrinks with the residuals, down to this
    on_residuals: bool = False  # whether least squares' plane is first taken from y


# Tried in turn. Each answer is certified; the later settings suit worse-conditioned bases.
# The fourth is for a perfect fit, whose residuals are all rounding error. The last two are for
# outcomes that span far more orders of magnitude than their residuals do.
TOLERANCES = (
    Tolerances(1e-10, 1e-11),
    Tolerances(7e-10, 1e-9),
    Tolerances(3e-9, 1e-13),
    Tolerances(1e-10, 1e-11, least_spread=1.0),
    Tolerances(1e-10, 1e-11, on_residuals=True),
    Tolerances(3e-9, 1e-13, on_residuals=True),
)

# Breaking ties. The perturbation of y grows with the rows, so that tied rows stay as far apart,
# from this many on. It lies between the first size and the second times the outcome.
PERTURBATION_ROWS = 1000
MOST_PERTURBATION, LEAST_PERTURBATION = 1e-6, 1e-13
# The shift of the right-hand side is this times the root of the rows, up to the second size.
RHS_SHIFT, MOST_RHS_SHIFT = 1e-11, 1e-9
# The shift may carry the last breakpoint past level 0 or 1, so a walk runs on by this much.
OVERRUN = 2 * MOST_RHS_SHIFT
# The process ends at a breakpoint within the first distance of level 0 or 1, or within the second
# if its edge meets no row.
AT_THE_END, NEAR_THE_END = 1e-13, 1e-7
# Without the shift, a breakpoint that lies farther off than this is on a facet all but parallel to
# the path. Both of its vertices are then optimal over a long stretch.
MOST_CORRECTION = 1e-6

# Optimality. A row may lie this far on its wrong side, relative to the plane and to the largest
# plane so far. A dual value may pass its bound by this much, relative to the terms of its sum.
SIDE_TOLERANCE, HISTORY_TOLERANCE = 1e-10, 1e-14
DUAL_TOLERANCE = 1e-11

# Rounding. A dual value whose slope is below this, relative to its edge, never reaches a bound.
LEAST_SLOPE = 1e-13
# A residual is a tie below the first size, or below the second before its row was scaled down.
TIED_RESIDUAL, TIED_UNSCALED_RESIDUAL = 1e-12, 1e-10
# The error of one inner product, relative to the plane: a few units in the last place.
PRODUCT_ERROR = 1e-15
# A coefficient that moves no fitted value by this much is zero.
ZERO_COEFFICIENT = 1e-14
# The inverse is recomputed when its estimated error, in roundings, passes (base + slope q) sqrt(q).
REFACTORISE_BASE, REFACTORISE_SLOPE = 600, 8
