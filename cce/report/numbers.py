"""Numbers as text."""

import math

import numpy as np

from cce.core.arrays import LARGEST_WHOLE, LONG_ROUNDING, Array

MISSING = "n/a"
# Past this many decimals a column is written in scientific notation.
_MOST_DECIMALS = 7


def choose_decimals(estimates: Array, errors: Array) -> int:
    """Enough for three digits of a typical estimate and two of a typical standard error."""
    needs = []
    for values, digits in ((estimates, 3), (errors, 2)):
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        if len(sizes):
            needs.append(digits - 1 - math.floor(math.log10(np.median(sizes)) + LONG_ROUNDING))
            if digits == 2:  # and one digit of the smallest, within reason
                needs.append(min(-math.floor(math.log10(sizes.min())), needs[-1] + 1))
    return max([*needs, 0]) if needs else 2


def number(value: float, decimals: int, *, fixed: bool = False, noise: float = 0.0) -> str:
    """Never "-0.00". Unless the decimals are ``fixed``, only ``noise`` may round to zero."""
    if math.isnan(value):
        return MISSING
    if not fixed and (decimals > _MOST_DECIMALS or abs(value) >= LARGEST_WHOLE):
        return f"{value:.2e}" if value else "0"
    text = f"{value:.{decimals}f}"
    if float(text) != 0:
        return text
    return text.lstrip("-") if fixed or abs(value) <= noise else f"{value:.0e}"


def standard_error(value: float, decimals: int, *, fixed: bool = False) -> str:
    """Like ``number``, but a small standard error is never shown as none at all."""
    text = number(value, decimals, fixed=fixed)
    return f"<{10.0**-decimals:.{decimals}f}" if value > 0 and float(text) == 0 else text


def p_value(value: float) -> str:
    """Three decimals, or "<0.001"."""
    return "<0.001" if value < 0.001 else number(value, 3)


def significance(value: float) -> str:
    """Stars for a p-value; none if it is missing."""
    return "*" * sum(value < limit for limit in (0.05, 0.01, 0.001))
