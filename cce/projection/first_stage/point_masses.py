"""*Point masses*: values of the outcome that very many rows share, such as zero spending."""

import numpy as np

from cce.core.arrays import ROUNDING, Array
from cce.core.note import Note, NoteKind
from cce.core.phrases import Figure, Fractions
from cce.quantiles.grid import fraction_labels
from cce.samples.sample import Sample

# One holds the first share of the outcomes; or the second, and so many times its neighbours'.
_LARGE_MASS, LEAST_MASS, _OVER_ITS_NEIGHBOURS = 0.25, 0.1, 3
# An edge of the grid is near the end of one within this many standard errors.
_NEAR = 2.0

_NEAR_AN_EDGE = NoteKind(
    "A point mass at {values} ends near an edge of the grid, so intervals can miss in {fractions}.",
    advice="Merge the fractions there: regrid([{grid}]).",
)


def find_point_masses(y: Array, weights: Array) -> Array:
    """Their values, if there are any."""
    values, place = np.unique(y, return_inverse=True)
    mass = np.pad(np.bincount(place, weights) / weights.sum(), 1)
    neighbours = np.maximum(mass[:-2], mass[2:])
    least = np.clip(_OVER_ITS_NEIGHBOURS * neighbours, LEAST_MASS, _LARGE_MASS)
    return values[mass[1:-1] >= least * (1 - ROUNDING)]


def point_mass_notes(
    sample: Sample, weights: Array, cell: Array, masses: Array, edges: Array
) -> list[Note]:
    """For a formula with a term for each of the (n,) cells, whose errors are the groups' own.

    Those can be too small at an edge of the grid that noise could move past a point mass's end.
    """
    totals = np.bincount(cell, weights)
    rows = totals**2 / np.bincount(cell, weights**2 / sample.sampling.counts)
    inner, is_near = edges[1:-1, None], np.zeros(len(edges), bool)
    for is_below in (each for mass in masses for each in (sample.y < mass, sample.y <= mass)):
        ends = np.bincount(cell, weights * is_below) / totals
        is_near[1:-1] |= (np.square(inner - ends) < _NEAR**2 * ends * (1 - ends) / rows).any(axis=1)
    if not is_near.any():
        return []
    labels = np.array(fraction_labels(tuple(edges)))[is_near[:-1] | is_near[1:]]
    values = Figure(" and ".join(f"{value:g}" for value in masses))
    grid = ", ".join(f"{edge:g}" for edge in edges[~is_near])
    return [_NEAR_AN_EDGE.note(values=values, fractions=Fractions.of(labels), grid=grid)]
