"""An analysis with labels on: DataFrames for users, and sheets for tables and plots."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.grid import Grid, average_label, fraction_labels
from cce.core.note import Note
from cce.core.terms import Term
from cce.design.build import Design
from cce.inference.analysis import Analysis
from cce.inference.cautions import fit_notes
from cce.inference.intervals.estimates import Estimates
from cce.inference.quantities.least_squares import least_squares
from cce.report.sheet import Inferred, Known, Sheet
from cce.results.facts import kind_of_error, model_facts
from cce.results.profiles import Profiles


def by_fraction(analysis: Analysis, values: Array) -> pd.DataFrame:
    """A (K, q) array as a frame of its own."""
    return pd.DataFrame(
        values.copy(), pd.Index(analysis.fractions, name="fraction"), analysis.terms
    )


def cells(fractions: list[str], terms: list[str]) -> pd.MultiIndex:
    """The index (fraction, term), with levels in the table's order so that it can be sliced."""
    fraction, term = np.indices((len(fractions), len(terms))).reshape(2, -1)
    codes, distinct = pd.factorize(np.array(terms, object))  # rows of at= may share a label
    return pd.MultiIndex(
        [fractions, list(distinct)], [fraction, codes[term]], names=["fraction", "term"]
    )


def tidy(analysis: Analysis, level: float) -> pd.DataFrame:
    """(K + 1) q rows: each fraction's terms, then the Average's."""
    return tidy_cells(analysis.coefficients, analysis.grid, analysis.terms, level)


def tidy_cells(values: Inferred, grid: Grid, columns: list[str], level: float) -> pd.DataFrame:
    """A row for each cell, by fraction and then by column. Any last row is the Average."""
    rows, q = values.estimate.shape
    labels: dict[str, Any] = {name: np.repeat(x[:rows], q) for name, x in _fractions(grid).items()}
    labels["term"] = columns * rows
    numbers = _inference(values, level)
    return pd.DataFrame(labels | {name: cells.ravel() for name, cells in numbers.items()})


def tidy_profiles(grid: Grid, found: Profiles, level: float, average: bool) -> pd.DataFrame:
    """K rows for each profile, and then its Average if that is wanted."""
    m, rows = len(found.index), len(grid) - 1 + bool(average)
    columns = {"row": found.index.to_flat_index().repeat(rows)}
    columns |= {name: np.tile(labels[:rows], m) for name, labels in _fractions(grid).items()}
    for name, values in _inference(found.estimates, level).items():
        columns[name] = values[:rows].T.ravel()
    return pd.DataFrame(columns | {"crossing": found.crossing.repeat(rows)})


def coefficient_sheet(design: Design, analysis: Analysis) -> Sheet:
    """The paper's Table 2."""
    outcome = design.fitted_outcome
    return Sheet(
        title=f"Conditional compound expectation of {outcome}",
        facts=model_facts(design, analysis.model.backend_name, analysis.uncertainty),
        rows=row_labels(analysis),
        terms=design.encoder.named,
        estimate=analysis.means,
        se=analysis.se,
        inference=partial(getattr, analysis, "coefficients"),
        notes=[*kind_of_fraction(design), *fit_notes(analysis, analysis.uncertainty)],
        totals=1,
        quantity=f"Coefficient ({outcome})",
        kind_of_error=kind_of_error(design.sample, analysis.uncertainty),
    )


def least_squares_sheet(design: Design, analysis: Analysis) -> Sheet:
    """One row, to stand under the Average. It shares the Average's degrees of freedom."""
    design.sample.require("least squares")
    terms = np.eye(len(analysis.terms))
    with analysis.working():
        estimate, se = (values[None] for values in least_squares(design.sample))
        values = Estimates.without_errors(estimate)
        if analysis.has_errors:
            df = analysis.degrees.of_sandwich(terms)[-1:]
            values = Estimates(estimate, analysis.screened(se, estimate, terms), df)
    errors = ", with the design's sandwich standard errors" * analysis.has_errors
    note = (
        f"Least squares fits the same terms to the mean{errors}. It can differ from the Average "
        "where the quantiles are not linear in the terms."
    )
    rows = ["Least squares"]
    return Sheet(
        "", [], rows, design.encoder.named, estimate, values.se, Known(values), [Note(note)]
    )


def profile_sheet(
    design: Design, analysis: Analysis, found: Profiles, at: Any, versus: Any
) -> Sheet:
    """Predictions or comparisons, a column for each row."""
    title, columns = f"Mean {design.outcome} by fraction", design.encoder.describe_rows(at)
    if versus is not None:
        title = f"Difference in mean {design.outcome} by fraction"
        pairs = np.broadcast(
            np.array(columns, object), np.array(design.encoder.describe_rows(versus), object)
        )
        columns = [f"({a}) - ({b})" for a, b in pairs]
    remarks = [*kind_of_fraction(design), *fit_notes(analysis, found.uncertainty), *found.notes]
    return Sheet(
        title=title,
        facts=model_facts(design, analysis.model.backend_name, found.uncertainty),
        rows=row_labels(analysis),
        terms=list(map(Term, columns)),
        estimate=found.estimates.estimate,
        se=found.estimates.se,
        inference=Known(found.estimates),
        notes=list(dict.fromkeys(remarks)),
        totals=1,
        quantity=f"Mean {design.outcome}",
    )


def row_labels(analysis: Analysis) -> list[str]:
    """The fractions, and the Average."""
    return [*analysis.fractions, average_label(analysis.grid)]


def kind_of_fraction(design: Design) -> list[Note]:
    """Without covariates, everyone is alike."""
    has_groups = design.encoder.examples or "unit" in design.sources
    return [Note(design.sample.fractions_are)] if has_groups else []


def _fractions(grid: Grid) -> dict[str, list[Any]]:
    return {
        "fraction": [*fraction_labels(grid), average_label(grid)],
        "lower": [*grid[:-1], grid[0]],
        "upper": [*grid[1:], grid[-1]],
    }


def _inference(values: Inferred, level: float) -> dict[str, Array]:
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
