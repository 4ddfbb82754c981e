"""Estimates with labels on: the DataFrames that users get."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.inference.analysis import Analysis
from cce.quantiles.grid import Grid, average_label, fraction_labels
from cce.report.sheet import Inferred


def by_fraction(analysis: Analysis, values: Array) -> pd.DataFrame:
    """A (K, q) array as a frame of its own."""
    return pd.DataFrame(
        values.copy(), pd.Index(analysis.fractions, name="fraction"), analysis.terms
    )


def cells(fractions: list[str], terms: list[str], name: str = "term") -> pd.MultiIndex:
    """The index (fraction, term), with levels in the table's order so that it can be sliced."""
    fraction, term = np.indices((len(fractions), len(terms))).reshape(2, -1)
    codes, distinct = pd.factorize(np.array(terms, object))  # rows of at= may share a label
    return pd.MultiIndex(
        [fractions, list(distinct)], [fraction, codes[term]], names=["fraction", name]
    )


def limit_frame(limits: Sequence[Array], index: pd.MultiIndex) -> pd.DataFrame:
    """The limits of the fractions, without the Average's."""
    low, high = (limit[:-1].ravel() for limit in limits)
    return pd.DataFrame({"conf_low": low, "conf_high": high}, index)


def tidy_cells(
    values: Inferred, grid: Grid, columns: list[Any], level: float, name: str = "term"
) -> pd.DataFrame:
    """A row for each cell, by fraction and then by column. Any last row is the Average."""
    rows, q = values.estimate.shape
    labels: dict[str, Any] = {
        key: np.repeat(x[:rows], q) for key, x in fraction_columns(grid).items()
    }
    labels[name] = columns * rows
    numbers = inference_columns(values, level)
    return pd.DataFrame(labels | {key: cells.ravel() for key, cells in numbers.items()})


def fraction_columns(grid: Grid) -> dict[str, list[Any]]:
    return {
        "fraction": [*fraction_labels(grid), average_label(grid)],
        "lower": [*grid[:-1], grid[0]],
        "upper": [*grid[1:], grid[-1]],
    }


def inference_columns(values: Inferred, level: float) -> dict[str, Array]:
    low, high = values.interval(level)
    return {
        "estimate": values.estimate,
        "std_error": values.se,
        "statistic": values.statistic,
        "df": values.df,
        "p_value": values.p_value,
        "conf_low": low,
        "conf_high": high,
    }
