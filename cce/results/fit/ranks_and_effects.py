"""The conditional ranks of a fit's own rows, and the fixed effects of a panel's units."""

import numpy as np
import pandas as pd

from cce.core.arrays import LONG_ROUNDING
from cce.exceptions import CCEWarning, warn
from cce.inference.single_fit import SingleFit
from cce.samples.capabilities import Capability


def ranks(fit: SingleFit) -> pd.DataFrame:
    """Return each row's conditional rank and the fraction that it lies in, for ``Fit.ranks``.

    A row has only a lower bound if it is censored, or lies past the last identified quantile level.
    """
    design, analysis = fit
    analysis.sample.require(Capability.RANKS)
    ranks, sample, edges = analysis.model.ranks, analysis.sample, analysis.edges
    rank = design.rows.in_data_order(ranks.middle)
    bound = {}
    last_level = analysis.level_range.identified[1]
    if sample.is_censored or last_level < 1:
        is_known = sample.is_uncensored
        if last_level < 1:
            is_known = is_known & (ranks.above + ranks.on < last_level - LONG_ROUNDING)
        bound = {"at_least": rank}
        rank = np.where(is_known, rank, np.nan)
    # A rank on an edge belongs to the fraction that ends there.
    codes = np.searchsorted(edges[1:-1], rank - LONG_ROUNDING)
    is_inside = (rank >= edges[0] - LONG_ROUNDING) & (rank <= edges[-1] + LONG_ROUNDING)
    fraction = pd.Categorical.from_codes(np.where(is_inside, codes, -1), analysis.fractions, True)
    return pd.DataFrame({"rank": rank, "fraction": fraction, **bound}, design.rows.index.copy())


def effects(fit: SingleFit) -> pd.DataFrame:
    """Return each level's fixed effect and its number of rows, for ``Fit.effects``."""
    design, analysis = fit
    if (panel := design.panel) is None:
        raise ValueError("effects() needs fixed effects. Write the formula as 'y ~ x | patient'.")
    with analysis.working():
        fixed_effects = design.sample.effects
        effects_by_set = analysis.model.fitted_effects()
    if not fixed_effects.are_identified:
        text = "The sets nest, or no rows link some of their levels, so only sums of their"
        warn(f"{text} effects have a meaning. The slopes are not affected.", CCEWarning)
    tables = {
        labels.name: pd.DataFrame(
            {"effect": set_effects[panel.numbers], "rows": np.bincount(codes)[panel.numbers]},
            labels.copy(),
        )
        for labels, set_effects, codes in zip(
            panel.labels, effects_by_set, fixed_effects.codes, strict=True
        )
    }
    if len(tables) == 1:
        return tables.popitem()[1]
    return pd.concat(tables, names=["set", "level"])
