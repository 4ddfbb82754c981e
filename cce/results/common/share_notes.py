"""The notes under any table of shares."""

from collections.abc import Iterable, Sequence

from cce.core.note import Note
from cce.core.terms import listed
from cce.quantiles.grid import Grid, fraction_labels
from cce.quantiles.integrals import Components

# A curve has one sign, for all that shares show, if its mean is this much of its mean size.
_ONE_SIGN = 0.99


def weak_shares(names: Sequence[str]) -> list[Note]:
    """For the columns of shares whose whole is not significant."""
    if not names:
        return []
    reason = "the total is too uncertain to divide by, so its shares are unstable."
    text, brief = (
        f"Marked weak, with no interval: {listed(names)}. There {reason}",
        f"Weak: {reason}",
    )
    return [Note(text, brief=brief, terms=tuple(names))]


def shares_of_what(grid: Grid, parts: Iterable[Components] = (), cure: str = "") -> list[Note]:
    """Where they are not shares of the whole mean. ``parts`` are those of absolute shares."""
    notes = []
    if (grid[0], grid[-1]) != (0, 1):
        (span,) = fraction_labels((grid[0], grid[-1]))
        notes.append(f"Shares are of the total over {span}, and not of the whole mean.")
    if any((abs(x.net.sum(axis=0)) < _ONE_SIGN * x.absolute.sum(axis=0)).any() for x in parts):
        text = "The outcome has both signs, so contributions are shares of its absolute values."
        return [*map(Note.defining, notes), Note(text, advice=cure)]
    return list(map(Note.defining, notes))
