"""An inference with its words, from which tables and plots are made."""

from dataclasses import replace

import numpy as np

from cce.core.note import Note
from cce.core.terms import Term
from cce.inference.infer import Inference, infer
from cce.projection.departure import MeanRegression
from cce.quantiles.grid import average_label
from cce.report.sheet import Sheet
from cce.results.common.facts import model_facts
from cce.results.common.imputations import other_meanings, other_rows
from cce.results.common.single import Fits


def sheet_of(
    fits: Fits, found: Inference, title: str, terms: list[Term], definitions: list[Note]
) -> Sheet:
    """For any quantity with a row for each fraction, and perhaps then the Average."""
    analysis, count = fits[0].analysis, len(found.estimates.estimate)
    return Sheet(
        title=title,
        facts=model_facts(fits, found, any(term.group for term in terms)),
        rows=[*analysis.fractions, average_label(analysis.grid)][:count],
        terms=terms,
        values=found.estimates,
        notes=[*definitions, *found.notes(), *other_rows(fits)],
        totals=count - len(analysis.fractions),
        quantity=found.singles[0].quantity.label,
        weak=frozenset(np.flatnonzero(found.is_weak).tolist()),
        kind_of_error=" or ".join(dict.fromkeys(each.label for each in found.singles)),
    )


def coefficient_sheet(fits: Fits, found: Inference) -> Sheet:
    """The paper's Table 2."""
    design = fits[0].design
    title = f"Conditional compound expectation of {design.fitted_outcome}"
    sheet = sheet_of(fits, found, title, design.encoder.named, kind_of_fraction(fits))
    notes = sheet.notes + other_meanings(fits)
    return replace(sheet, notes=notes, quantity=f"Coefficient ({design.fitted_outcome})")


def with_least_squares(sheet: Sheet, fits: Fits) -> Sheet:
    """With one more row, under the Average."""
    quantities = [MeanRegression(fit.analysis) for fit in fits]
    return sheet.above(MeanRegression.label, infer(quantities).estimates, quantities[0].notes())


def kind_of_fraction(fits: Fits) -> list[Note]:
    """Without covariates, everyone is alike."""
    design = fits[0].design
    has_groups = design.encoder.examples or "unit" in design.sources
    return [Note.defining(design.sample.fractions_are)] if has_groups else []
