"""*Point masses*: values of the outcome that very many rows share, such as zero spending."""

import numpy as np

from cce.core.arrays import ROUNDING, Array
from cce.core.note import Note, NoteKind
from cce.core.phrases import Figure, Fractions
from cce.quantiles.grid import fraction_labels
from cce.samples.sample import Sample

# A value that holds this share of the outcomes is always a point mass.
_LARGE_MASS = 0.25
# A value that holds less than this share is never a point mass.
LEAST_MASS = 0.1
# Between those shares, a point mass holds this many times as much as each value next to it.
_OVER_ITS_NEIGHBOURS = 3
# An edge of the grid is near the end of a point mass if it is within this many standard errors.
_NEAR = 2.0

_NEAR_AN_EDGE = NoteKind(
    "A point mass at {values} ends near an edge of the grid, so intervals can miss in {fractions}.",
    advice="{cure}",
)


def find_point_masses(y: Array, weights: Array) -> Array:
    """Return the values of y that are point masses, if there are any."""
    values, place = np.unique(y, return_inverse=True)
    mass = np.pad(np.bincount(place, weights) / weights.sum(), 1)
    neighbours = np.maximum(mass[:-2], mass[2:])
    least = np.clip(_OVER_ITS_NEIGHBOURS * neighbours, LEAST_MASS, _LARGE_MASS)
    return values[mass[1:-1] >= least * (1 - ROUNDING)]


def point_mass_notes(
    sample: Sample, weights: Array, cell: Array, masses: Array, edges: Array
) -> list[Note]:
    """Return a note if an edge of the grid lies near the end of a point mass, in any cell.

    This is for a formula with a term for each cell, or combination of covariates. ``cell`` holds
    each row's cell, and ``masses`` the values of the point masses. The standard errors are then the
    cells' own, and can be too small at an edge that noise could move past a point mass's end.
    """
    totals = np.bincount(cell, weights)
    effective_rows = totals**2 / np.bincount(cell, weights**2 / sample.sampling.counts)
    inner = edges[1:-1, None]
    is_near = np.zeros(len(edges), bool)
    for is_below in (mask for mass in masses for mask in (sample.y < mass, sample.y <= mass)):
        ends = np.bincount(cell, weights * is_below) / totals
        is_near[1:-1] |= (
            np.square(inner - ends) < _NEAR**2 * ends * (1 - ends) / effective_rows
        ).any(axis=1)
    if not is_near.any():
        return []
    labels = np.array(fraction_labels(tuple(edges)))[is_near[:-1] | is_near[1:]]
    values = Figure(" and ".join(f"{value:g}" for value in masses))
    grid = ", ".join(f"{edge:g}" for edge in edges[~is_near])
    leaves_two = np.count_nonzero(~is_near) > 2
    cure = f"Merge the fractions there: regrid([{grid}])." if leaves_two else ""
    return [_NEAR_AN_EDGE.note(values=values, fractions=Fractions.of(labels), cure=cure)]
