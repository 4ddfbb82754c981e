"""Notes under a table, and the warnings that go with them."""

from collections.abc import Iterable, Iterator

import numpy as np

from cce import exceptions as warnings
from cce.core.arrays import Array
from cce.core.note import Note
from cce.inference.draws.bootstrap import LEAST_SHARE_OF_DRAWS, Draws


def raise_warnings(notes: Iterable[Note]) -> None:
    """Warn of each note that has a category."""
    for note in notes:
        if note.category is not None:
            warnings.warn(str(note), note.category)


def draw_notes(draws: Draws, fractions: list[str], estimable: Array) -> Iterator[Note]:
    """Draws that failed or stopped short."""
    if draws.failures:
        yield Note(
            f"{len(draws.failures)} of {len(draws.failures) + len(draws.net)} bootstrap draws "
            f"failed and are left out. The first failed with {draws.failures[0]}",
            warnings.FailedDrawsWarning,
        )
    short = np.isnan(draws.net[..., 0]).sum(axis=0) * estimable
    if short.any():
        listed = ", ".join(f"{short[k]} for {fractions[k]}" for k in np.flatnonzero(short))
        too_many = len(draws.net) - short.max() < LEAST_SHARE_OF_DRAWS * len(draws.net)
        yield Note(
            f"Of {len(draws.net)} bootstrap draws, some stopped short of a fraction and are left "
            f"out of it: {listed}. No standard error is given where over "
            f"{1 - LEAST_SHARE_OF_DRAWS:.0%} did.",
            warnings.FailedDrawsWarning if too_many else None,
        )
