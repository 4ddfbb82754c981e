"""The notes under any table of shares."""

from collections.abc import Iterable, Sequence

from cce.core.note import Note, NoteKind
from cce.core.phrases import Terms
from cce.quantiles.grid import Grid, fraction_labels
from cce.quantiles.integrals import Components

# A curve has one sign, for all that shares show, if its mean is this much of its mean size.
_ONE_SIGN = 0.99

_WEAK = NoteKind(
    "Marked weak, with no interval: {terms}. There the total is too uncertain to divide by, so its "
    "shares are unstable.",
    brief="Weak: the total is too uncertain to divide by, so its shares are unstable.",
)
_PART_OF_THE_MEAN = NoteKind.defining(
    "Shares are of the total over {span}, and not of the whole mean."
)
_BOTH_SIGNS = NoteKind(
    "The outcome has both signs, so contributions are shares of its absolute values.",
    advice="{cure}",
)


def weak_shares(names: Sequence[str]) -> list[Note]:
    """For the columns of shares whose whole is not significant."""
    return [_WEAK.note(terms=Terms.of(names))] if names else []


def shares_of_what(grid: Grid, parts: Iterable[Components] = (), cure: str = "") -> list[Note]:
    """Where they are not shares of the whole mean. ``parts`` are those of absolute shares."""
    notes = []
    if (grid[0], grid[-1]) != (0, 1):
        (span,) = fraction_labels((grid[0], grid[-1]))
        notes.append(_PART_OF_THE_MEAN.note(span=span))
    if any((abs(x.net.sum(axis=0)) < _ONE_SIGN * x.absolute.sum(axis=0)).any() for x in parts):
        notes.append(_BOTH_SIGNS.note(cure=cure))
    return notes
