"""An inference with its words, from which tables and plots are made."""

from collections.abc import Iterable

import numpy as np

from cce.core.note import Note
from cce.core.terms import Term
from cce.inference.infer import Inference
from cce.quantiles.grid import average_label
from cce.report.sheet import Sheet
from cce.results.common.facts import model_facts
from cce.results.common.notes import Collector
from cce.results.common.single import Fits


def sheet_of(
    notes: Collector,
    found: Inference,
    title: str,
    terms: list[Term],
    own: Iterable[Note] = (),
    of_terms: bool = False,
) -> Sheet:
    """For any quantity with a row for each fraction, and perhaps then the Average."""
    fits = notes.fits
    analysis, count = fits[0].analysis, len(found.estimates.estimate)
    return Sheet(
        title=title,
        facts=model_facts(fits, found, any(term.group for term in terms)),
        rows=[*analysis.fractions, average_label(analysis.grid)][:count],
        terms=terms,
        values=found.estimates,
        notes=notes.for_table(found, own, of_terms),
        totals=count - len(analysis.fractions),
        quantity=found.singles[0].quantity.label,
        weak=frozenset(np.flatnonzero(found.is_weak).tolist()),
        kind_of_error=" or ".join(dict.fromkeys(each.label for each in found.singles)),
    )


def kind_of_fraction(fits: Fits) -> list[Note]:
    """Without covariates, everyone is alike."""
    design = fits[0].design
    has_groups = design.encoder.examples or "unit" in design.sources
    return [Note.defining(design.sample.fractions_are)] if has_groups else []
