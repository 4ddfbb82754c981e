"""The notes under a table of shares: what the shares are of, and when they are unstable."""

from collections.abc import Iterable, Sequence

from cce.core.note import Note, NoteKind
from cce.core.phrases import Terms
from cce.quantiles.grid import Grid, fraction_labels
from cce.quantiles.integrals import Components

# A curve counts as having one sign if the size of its mean is at least this share of its mean
# absolute value. Its absolute and signed shares then hardly differ.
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
    """Return a note on the named columns, whose total is too uncertain to divide by."""
    return [_WEAK.note(terms=Terms.of(names))] if names else []


def is_on_weak_shares(note: Note) -> bool:
    """Return whether a note is the one that explains the mark "weak"."""
    return note.kind == _WEAK


def shares_of_what(grid: Grid, parts: Iterable[Components] = (), cure: str = "") -> list[Note]:
    """Return notes for shares that are not shares of the whole mean.

    That happens if the grid stops short of 0 or 1, or if absolute shares are taken of an outcome
    that has both signs. ``parts`` are the components behind any absolute shares, and ``cure`` says
    how to get signed ones.
    """
    notes = []
    if (grid[0], grid[-1]) != (0, 1):
        (span,) = fraction_labels((grid[0], grid[-1]))
        notes.append(_PART_OF_THE_MEAN.note(span=span))
    if any(
        (abs(part.net.sum(axis=0)) < _ONE_SIGN * part.absolute.sum(axis=0)).any() for part in parts
    ):
        notes.append(_BOTH_SIGNS.note(cure=cure))
    return notes
