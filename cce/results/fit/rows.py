"""What a fit says of its own rows: their ranks, and a panel's units."""

import numpy as np
import pandas as pd

from cce.core.arrays import LONG_ROUNDING
from cce.design.build import Design
from cce.inference.analysis import Analysis
from cce.inference.process_model import ProcessModel
from cce.samples.sample import PanelSample


def rank_frame(design: Design, analysis: Analysis) -> pd.DataFrame:
    """See ``Fit.ranks``."""
    ranks, sample, edges = analysis.model.ranks, analysis.sample, analysis.edges
    rank, bound = design.rows.in_data_order(ranks.middle), {}
    end = analysis.process.identified[1]
    if sample.is_censored or end < 1:
        is_known = sample.is_seen
        if end < 1:
            is_known = is_known & (ranks.above + ranks.on < end - LONG_ROUNDING)
        rank, bound = np.where(is_known, rank, np.nan), {"at_least": rank}
    # A rank on an edge belongs to the fraction that ends there.
    codes = np.searchsorted(edges[1:-1], rank - LONG_ROUNDING)
    is_inside = (rank >= edges[0] - LONG_ROUNDING) & (rank <= edges[-1] + LONG_ROUNDING)
    fraction = pd.Categorical.from_codes(np.where(is_inside, codes, -1), analysis.fractions, True)
    return pd.DataFrame({"rank": rank, "fraction": fraction, **bound}, design.rows.index.copy())


def effect_frame(design: Design, analysis: Analysis) -> pd.DataFrame:
    """See ``Fit.effects``."""
    if (panel := design.panel) is None:
        raise ValueError("effects() needs fixed effects. Write the formula as 'y ~ x | patient'.")
    assert isinstance(analysis.model, ProcessModel) and isinstance(design.sample, PanelSample)
    columns = {"effect": analysis.model.effects, "rows": np.bincount(design.sample.unit)}
    return pd.DataFrame({k: x[panel.numbers] for k, x in columns.items()}, panel.labels.copy())
