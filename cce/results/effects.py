"""A panel's fixed effects, and what a result that leaves them out must say."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from cce.core.note import Note
from cce.design.build import Design
from cce.design.columns.frames import Frame
from cce.exceptions import CCEWarning
from cce.inference.analysis import Analysis
from cce.inference.process_model import ProcessModel
from cce.samples.sample import PanelSample


def effect_frame(design: Design, analysis: Analysis) -> pd.DataFrame:
    """See ``Fit.effects``."""
    if (panel := design.panel) is None:
        raise ValueError("effects() needs fixed effects. Write the formula as 'y ~ x | patient'.")
    assert isinstance(analysis.model, ProcessModel) and isinstance(design.sample, PanelSample)
    columns = {"effect": analysis.model.effects, "rows": np.bincount(design.sample.unit)}
    return pd.DataFrame({k: x[panel.numbers] for k, x in columns.items()}, panel.labels.copy())


def unit_ignored(design: Design, newdata: Iterable[Any]) -> list[Note]:
    """If any of these frames names a unit."""
    name = design.sources.get("unit")
    if name is None or not any(name in (*f.names, *f.index.names) for f in map(Frame, newdata)):
        return []
    advice = f"For a unit's own, add its effects() to the means of {design.fitted_outcome}."
    return [
        Note(f"The {name!r} given is ignored: this is for the average unit.", CCEWarning, advice)
    ]


def of_the_average_unit(design: Design) -> list[Note]:
    """Through a transform, the units' effects do not cancel."""
    if design.panel is None or design.transform is None:
        return []
    text = (
        f"Every row is taken to be in the unit whose {design.fitted_outcome} is average. That is "
        f"not the mean of {design.outcome} over the units."
    )
    return [
        Note(text, advice=f"For that mean, use cluster={design.sources['unit']!r} for the '|'.")
    ]
