"""What a fit says of its own rows: their ranks, a panel's units, and the model check."""

from typing import Any, cast

import numpy as np
import pandas as pd

from cce.core.arrays import LONG_ROUNDING
from cce.exceptions import CCEWarning, warn
from cce.inference.process_model import ProcessModel
from cce.results.check import Check, check_model
from cce.results.fit.coefficients import OfCoefficients
from cce.samples.absorbed import AbsorbedSample
from cce.samples.sample import PanelSample


class OfOwnRows(OfCoefficients):
    """The part of ``Fit`` that belongs to one data set."""

    def ranks(self) -> pd.DataFrame:
        """Each row's conditional rank: its place among those with the same covariates.

        It is the share of the levels at which the row lies above its fitted quantile. Levels
        at which it lies on it, as tied rows do, count half.

        Returns
        -------
        DataFrame
            ``rank``, from 0 to 1, and ``fraction``, with the index of the rows used. With
            censoring, a row that has only a lower bound has that in ``at_least``, and no rank.

        Examples
        --------
        >>> from cce import cce
        >>> cce("y ~ 1", {"y": [5, 1, 5, 9]}, grid=2, se="none").ranks()
            rank fraction
        0  0.500    0-50%
        1  0.125    0-50%
        2  0.500    0-50%
        3  0.875  50-100%
        """
        design, analysis = self._alone("ranks")
        analysis.sample.require("ranks")
        ranks, sample, edges = analysis.model.ranks, analysis.sample, analysis.edges
        rank, bound = design.rows.in_data_order(ranks.middle), {}
        end = analysis.process.identified[1]
        if sample.is_censored or end < 1:
            is_known = sample.is_uncensored
            if end < 1:
                is_known = is_known & (ranks.above + ranks.on < end - LONG_ROUNDING)
            rank, bound = np.where(is_known, rank, np.nan), {"at_least": rank}
        # A rank on an edge belongs to the fraction that ends there.
        codes = np.searchsorted(edges[1:-1], rank - LONG_ROUNDING)
        is_inside = (rank >= edges[0] - LONG_ROUNDING) & (rank <= edges[-1] + LONG_ROUNDING)
        fraction = pd.Categorical.from_codes(
            np.where(is_inside, codes, -1), analysis.fractions, True
        )
        return pd.DataFrame({"rank": rank, "fraction": fraction, **bound}, design.rows.index.copy())

    def effects(self) -> pd.DataFrame:
        """A panel's fixed effects: how far each unit lies above the average one, as fitted.

        Returns
        -------
        DataFrame
            By label, each unit's ``effect`` and its number of ``rows``. With several sets of
            effects, the index is (set, level).

        Examples
        --------
        >>> from cce import cce
        >>> visits = {"id": list("aaabbbb"), "y": [1, 2, 3, 5, 6, 6, 7]}
        >>> cce("y ~ 1 | id", visits, grid=1).effects()
            effect  rows
        id
        a     -2.0     3
        b      2.0     4
        """
        design, analysis = self._alone("effects")
        if (panel := design.panel) is None:
            raise ValueError(
                "effects() needs fixed effects. Write the formula as 'y ~ x | patient'."
            )
        model, fixed = analysis.model, cast(PanelSample | AbsorbedSample, design.sample).effects
        with analysis.working():
            is_default = isinstance(model, ProcessModel)
            each = [cast(Any, model).effects] if is_default else cast(Any, model).mean.effects()
        if not fixed.are_identified:
            text = "The sets nest, or no rows link some of their levels, so only sums of their"
            warn(f"{text} effects have a meaning. The slopes are not affected.", CCEWarning)
        tables = {
            labels.name: pd.DataFrame(
                {"effect": found[panel.numbers], "rows": np.bincount(codes)[panel.numbers]},
                labels.copy(),
            )
            for labels, found, codes in zip(panel.labels, each, fixed.codes, strict=True)
        }
        if len(tables) == 1:
            return tables.popitem()[1]
        return pd.concat(tables, names=["set", "level"])

    def check(self) -> Check:
        """Test whether each fraction holds its share of the rows, along each covariate.

        A ``MisfitWarning`` names any covariate that needs a spline or an interaction.

        Returns
        -------
        Check
            It prints the tests, and has ``p_value``, ``tests`` and ``plot``.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking + age", datasets.load_nhefs(), grid=2)
        >>> fit.check().tests.along.tolist()
        ['age', 'fitted mean', 'quit_smoking:age']
        """
        return check_model(self._alone("check"))
