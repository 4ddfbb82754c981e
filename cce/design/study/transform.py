"""Increasing transforms of the outcome."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cce.core.arrays import LONG_ROUNDING, ROUNDING, USERS_ROUNDING, Array
from cce.core.options import choice
from cce.design.columns.values import finite
from cce.runtime.portable import Portable

Function = Callable[[Array], Array]


def _signed_square(values: Array) -> Array:
    """The inverse of the root, kept increasing where a fitted quantile dips below zero."""
    return values * np.abs(values)


_NAMED: dict[str, tuple[Function, Function]] = {
    "log": (np.log, np.exp),
    "log1p": (np.log1p, np.expm1),
    "sqrt": (np.sqrt, _signed_square),
}


@dataclass(frozen=True)
class Transform:
    """The way back from the fitted scale."""

    name: str
    inverse: Portable[Function]

    def back(self, values: Array) -> Array:
        """Unlike the user's own function, a method can always be pickled."""
        return self.inverse.get()(values)


def transform_outcome(transform: Any, y: Array, outcome: str) -> tuple[Array, Transform]:
    """Apply a named transform or a (function, inverse) pair, checking both on the data."""
    if isinstance(transform, str):
        name, (forward, inverse) = transform, _NAMED[choice("transform", transform, _NAMED)]
    elif (
        isinstance(transform, tuple | list)
        and len(transform) == 2
        and all(map(callable, transform))
    ):
        forward, inverse = transform
        name = getattr(forward, "__name__", "")
        name = name if name.isidentifier() else "transform"
    else:
        raise ValueError(
            "transform must be 'log', 'log1p', 'sqrt' or a pair (function, inverse); "
            f"got {transform!r}."
        )
    with np.errstate(all="ignore"):
        result = finite(np.array(forward(y.copy()), dtype=float), f"{name}({outcome})")
        restored = np.asarray(inverse(result.copy()), dtype=float)
    ordered = result[np.argsort(y)]
    if (np.diff(ordered) < -ROUNDING * np.abs(ordered[1:])).any():
        raise ValueError(
            f"The transform is not increasing over the values of {outcome!r}. Quantiles carry over "
            "only through an increasing function."
        )
    if not np.allclose(restored, y, rtol=USERS_ROUNDING, atol=LONG_ROUNDING * np.abs(y).mean()):
        raise ValueError(
            f"The second function of transform= is not the inverse of the first on {outcome!r}. "
            "Give a matching pair, such as (np.log, np.exp)."
        )
    return result, Transform(name, Portable("The inverse of the transform", inverse))
