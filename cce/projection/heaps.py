"""Where the first-stage quantiles fit badly: beside a heap of the outcome.

As covariates change, a true quantile rests on a heap and then leaves it sharply. No smooth fit can
follow that, and near a heap its error is no longer of second order.
"""

import numpy as np

from cce.core.arrays import Array, blocks
from cce.core.note import Note
from cce.projection.first_stage import FirstStage
from cce.quantiles.grid import fraction_labels
from cce.samples.sample import Sample

# A heap holds the first share of the outcomes; or the second, and so many times its neighbours'.
_LARGE_HEAP, _LEAST_HEAP, _OVER_ITS_NEIGHBOURS = 0.25, 0.1, 3
# An edge is at a heap if this share of the rows have their quantile there.
_LEAST_ON = 0.1


def heap_notes(sample: Sample, first_stage: FirstStage, edges: Array) -> list[Note]:
    """They name the fractions that have an edge at a heap."""
    heaps = _heaps(sample)
    if len(heaps) == 0 or first_stage.is_saturated:
        return []
    quantiles = first_stage.at(edges)
    on = np.zeros((len(heaps), len(edges)))
    for block in blocks(0, len(sample.y), len(edges)):
        on += (quantiles(block) == heaps[:, None, None]) @ sample.weights[block] / sample.size
    is_beside = (on > _LEAST_ON) & (edges > 0) & (edges < 1)
    marked = is_beside[:, :-1].any(axis=0) | is_beside[:, 1:].any(axis=0)
    if not marked.any():
        return []
    labels = np.array(fraction_labels(tuple(edges)))[marked]
    listed = ", ".join(labels) if len(labels) <= 10 else f"{labels[0]} to {labels[-1]}"
    values = " and ".join(f"{value:g}" for value in heaps[is_beside.any(axis=1)])
    text = (
        f"The outcome is heaped at {values}, where the projection's first-stage quantiles fit "
        f"badly. In {listed}, estimates can be biased and intervals can miss. The Average is not "
        "affected."
    )
    brief = f"The outcome is heaped at {values}, so estimates in {listed} can be biased."
    return [Note(text, advice="Merge these fractions into one, or use population().", brief=brief)]


def _heaps(sample: Sample) -> Array:
    values, place = np.unique(sample.y, return_inverse=True)
    mass = np.pad(np.bincount(place, sample.weights) / sample.size, 1)
    neighbours = np.maximum(mass[:-2], mass[2:])
    least = np.clip(_OVER_ITS_NEIGHBOURS * neighbours, _LEAST_HEAP, _LARGE_HEAP)
    return values[mass[1:-1] >= least]
