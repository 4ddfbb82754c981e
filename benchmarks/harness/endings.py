"""Classify how a call on arbitrary data ended: in a sane result, a refusal or a fault."""

import traceback
import warnings
from pathlib import Path

import numpy as np

import cce as package
from cce import CCEWarning, SolverError

# No fitted mean may lie more than this many ranges of the outcome outside it.
SANE = 100
ENDS = {
    "result": "gave sane results",
    "refused": "were refused with the reason",
    "warned": "extrapolated wildly and said so",
    "unsolved": "ended in `SolverError`",
}


def outcome_of(name, function, y):
    """Call the function, and return the key of ``ENDS`` for how it ended, or what went wrong."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CCEWarning)
            values = np.asarray(function(), float)
    except SolverError:
        return "unsolved"
    except Exception as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        is_ours = Path(last.filename).is_relative_to(Path(package.__file__).parent)
        if is_ours and last.line.startswith("raise"):
            return "refused"
        return f"{type(error).__name__} at {Path(last.filename).name}:{last.lineno}: {error}"[:300]
    if not np.isfinite(values).all():
        is_explained = any(
            str(warning.message).startswith("Not estimable for") for warning in caught
        )
        return "refused" if is_explained and np.isnan(values).all() else "not finite"
    largest = np.abs(values).max()
    if name.startswith("means") and largest > y.abs().max() + SANE * (y.max() - y.min()):
        if any(str(warning.message).startswith("A fitted mean is") for warning in caught):
            return "warned"
        return f"a mean of {largest:.3g}, for outcomes up to {y.abs().max():.3g}"
    return "result"
