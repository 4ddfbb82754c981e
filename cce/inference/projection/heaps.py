"""Where the hidden quantiles fit badly: beside a heap of the outcome.

As covariates change, a true quantile rests on a heap and then leaves it sharply. No smooth fit can
follow that, and near a heap its error is no longer of second order.
"""

import numpy as np

from cce.backends.projection.backend import HiddenQuantiles
from cce.core.arrays import Array, blocks
from cce.core.grid import fraction_labels
from cce.core.note import Note
from cce.core.sample import Sample

# A heap holds this share of the outcomes, and so many times as many as the values next to it.
_LEAST_HEAP, _OVER_ITS_NEIGHBOURS = 0.1, 3
# An edge is at a heap if this share of the rows have their modelled quantile there, but not all.
_LEAST_ON = 0.1


def heap_notes(sample: Sample, hidden: HiddenQuantiles, edges: Array) -> list[Note]:
    """They name the fractions that have an edge at a heap."""
    heaps, is_modelled = _heaps(sample), hidden.is_modelled
    if len(heaps) == 0 or not is_modelled.any():
        return []
    quantiles = hidden.at(edges)
    on, off = np.zeros((2, len(heaps), len(edges)))
    for block in blocks(0, len(sample.y), len(edges)):
        is_on = quantiles(block) == heaps[:, None, None]
        shares = sample.weights[block] * is_modelled[block] / sample.size
        on, off = on + is_on @ shares, off + ~is_on @ shares
    is_beside = (on > _LEAST_ON) & (off > 0) & (edges > 0) & (edges < 1)
    marked = is_beside[:, :-1].any(axis=0) | is_beside[:, 1:].any(axis=0)
    if not marked.any():
        return []
    labels = np.array(fraction_labels(tuple(edges)))[marked]
    listed = ", ".join(labels) if len(labels) <= 10 else f"{labels[0]} to {labels[-1]}"
    values = " and ".join(f"{value:g}" for value in heaps[is_beside.any(axis=1)])
    text = (
        f"The outcome is heaped at {values}, where the projection's "
        f"hidden quantiles fit badly. In {listed}, estimates can be biased and intervals can miss. "
        "The Average is not affected."
    )
    return [Note(text, advice="Merge these fractions into one, or use population().")]


def _heaps(sample: Sample) -> Array:
    values, place = np.unique(sample.y, return_inverse=True)
    mass = np.pad(np.bincount(place, sample.weights) / sample.size, 1)
    neighbours = np.maximum(mass[:-2], mass[2:])
    return values[mass[1:-1] >= np.maximum(_LEAST_HEAP, _OVER_ITS_NEIGHBOURS * neighbours)]
