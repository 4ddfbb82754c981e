"""R's two regression splines, ``bs`` and ``ns``, for use in a formula.

The argument ``_state`` holds what they learn from the fitted rows, such as the knots, so that new
rows get the same basis.
"""

from typing import Any

import numpy as np
from formulaic.transforms import basis_spline

from cce.core.arrays import Array
from cce.core.options import quoted

_DEGREE = 3


def bs(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
    """Return formulaic's B-spline basis of x, accepting R's names for the options too."""
    x = np.asarray(x)
    if len(args) > 1 and args[1] is not None:
        args = (args[0], _sorted_knots(args[1]), *args[2:])
    if options.get("knots") is not None:
        options["knots"] = _sorted_knots(options["knots"])
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    if "Boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = _sorted_knots(
            options.pop("Boundary_knots")
        )
    if "ends" not in _state:
        given = (options.get("lower_bound"), options.get("upper_bound"))
        seen = (np.min(x), np.max(x))
        _state["ends"] = [
            extreme if bound is None else bound for bound, extreme in zip(given, seen, strict=True)
        ]
    low, high = _state["ends"]
    outside = np.unique(x[(x < low) | (x > high)])
    if len(outside) and len(args) < 4 and options.get("extrapolation", "raise") == "raise":
        raise ValueError(
            f"{quoted(outside, 3)} lies outside the spline's range, {low:g} to {high:g}. Keep "
            "inside it, widen it with lower_bound= and upper_bound=, or use ns(), which runs on "
            "in a straight line"
        )
    return basis_spline(x, *args, _state=_state.setdefault("spline", {}), **options)


def _sorted_knots(knots: Any) -> list[float]:
    return sorted(np.ravel(knots).tolist())


def ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
) -> dict[int, Array]:
    """Return a natural cubic spline basis of x: B-splines that are straight beyond the outer knots.

    The arguments are R's. The dict holds the (n,) columns, numbered from 1.
    """
    from scipy.interpolate import BSpline  # slow to import, and seldom needed

    x = np.asarray(x, dtype=float)
    if not _state:
        ends = np.sort([x.min(), x.max()] if Boundary_knots is None else Boundary_knots)
        if knots is None:
            levels = np.linspace(0, 1, max((df or 1) + 1 - bool(intercept), 2))[1:-1]
            knots = np.quantile(x[(x >= ends[0]) & (x <= ends[1])], levels)
        knots = np.sort(np.atleast_1d(knots))
        if ends[0] == ends[1] or ((knots <= ends[0]) | (knots >= ends[1])).any():
            raise ValueError(
                f"its knots must lie strictly between {ends[0]:g} and {ends[1]:g}, and ties can "
                "put them on an end. Use a smaller df, or give knots="
            )
        _state["knots"] = np.pad([ends[0], *knots, ends[1]], _DEGREE, mode="edge").astype(float)
    padded = _state["knots"]
    ends = padded[[0, -1]]
    basis = np.eye(len(padded) - _DEGREE - 1)[:, 0 if intercept else 1 :]
    # A natural spline is a combination of B-splines with no curvature at either end. Householder's
    # QR decomposition chooses the same combinations as R does.
    curvature = BSpline(padded, basis, _DEGREE)(ends, nu=2).T + 0.0
    natural = BSpline(padded, basis @ np.linalg.qr(curvature, "complete")[0][:, 2:], _DEGREE)
    inside = np.clip(x, *ends)
    values = natural(inside)
    beyond = np.flatnonzero(x != inside)
    values[beyond] += (x - inside)[beyond, None] * natural(inside[beyond], nu=1)
    return dict(enumerate(values.T, start=1))
