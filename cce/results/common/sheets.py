"""An inference with its words: the lines above a table, and what else tables and plots need."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from cce.core.note import Fact, Note, NoteKind, reference_levels
from cce.core.options import counted
from cce.core.terms import Term, Vocabulary
from cce.design.study.row_selection import Selection
from cce.inference.infer import Inference
from cce.inference.single_fit import Fits, SingleFit
from cce.quantiles.grid import average_label
from cce.report.sheet import EVERYONE, Facts, Sheet
from cce.results.checks.collector import Collector
from cce.samples.sample import Sample
from cce.samples.sampling import Strata
from cce.samples.sources import Sources

if TYPE_CHECKING:
    from cce.design.build import Design

# The columns that a fit's results have, besides its terms, groups and scenarios.
_HEADINGS = {
    *(
        "Mean",
        "Difference",
        "Ratio",
        "First",
        "Second",
        "as observed",
        "Observed mean",
        "fitted mean",
    ),
    *("Contribution (%)", "Observed contribution (%)", "Change in contribution (points)"),
    *("Share of difference (%)", "Gap", "Explained", "Unexplained", "Observed gap", "Remainder"),
}

_FORMED_AMONG = NoteKind.defining("Fractions are formed among {whom}.")
_OWN_AVERAGE = NoteKind.defining(
    "The Average is from {model}, and is not the mean of the rows above."
)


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
        title=title + up_to_horizon(analysis.sample),
        reaches_horizon=analysis.reaches_horizon,
        formed_among=analysis.sample.formed_among if formed_among_notes(fits) else EVERYONE,
        outcome=fits[0].design.fitted_outcome if of_terms else fits[0].design.outcome,
        effects=fits[0].design.effects,
        facts=model_facts(fits, found, any(term.group for term in terms)),
        rows=[*analysis.fractions, average_label(analysis.grid)][:count],
        terms=terms,
        values=found.estimates,
        notes=notes.for_table(found, own, of_terms, [term.name for term in terms]),
        totals=count - len(analysis.fractions),
        quantity=found.singles[0].quantity.label,
        weak=frozenset(np.flatnonzero(found.is_weak).tolist()),
        kind_of_error=" or ".join(dict.fromkeys(each.label for each in found.singles)),
        vocabulary=vocabulary(fits[0]),
    )


def up_to_horizon(sample: Sample) -> str:
    """For a title."""
    return f", up to {sample.horizon:g}" if np.isfinite(sample.horizon) else ""


def vocabulary(fit: SingleFit) -> Vocabulary:
    """What ``labels=`` may name."""
    design = fit.design
    return Vocabulary(design.outcome, design.encoder.named, frozenset([*_HEADINGS, *design.names]))


def formed_among_notes(fits: Fits) -> list[Note]:
    """Without covariates, everyone is alike."""
    design = fits[0].design
    has_groups = design.encoder.examples or design.sources.unit
    return [_FORMED_AMONG.note(whom=design.sample.formed_among)] if has_groups else []


def average_notes(found: Inference) -> list[Note]:
    """What the Average then is."""
    family, grid = found.analysis.sample.family, found.analysis.grid
    if found.analysis.fitted.fractions_add_up:
        return []
    whole = f"the {'Poisson' if family == 'poisson' else family} GLM of the outcome itself"
    if (grid[0], grid[-1]) != (0, 1):
        whole = "the same model for the whole grid as one fraction"
    return [_OWN_AVERAGE.note(model=whole)]


def model_facts(fits: Fits, found: Inference, of_terms: bool) -> Facts:
    """For any table of a regression. Where imputations differ, a line gives each version."""
    each = [
        [
            *data_facts(design, of_terms),
            Fact(
                "Backend",
                analysis.model.backend_name + analysis.model.why_chosen,
                f"Estimator: {analysis.model.estimator}",
            ),
            Fact("Standard errors", single.description),
        ]
        for (design, analysis), single in zip(fits, found.singles, strict=True)
    ]
    if len(each) == 1:
        return each[0]
    versions: dict[str, list[Fact]] = {}
    for fact in (fact for facts in each for fact in facts):
        unseeded = fact._replace(value=re.sub(r", seed \d+| \(seed \d+\)", "", fact.value))
        versions.setdefault(fact.name, []).append(unseeded)
    lines = [
        facts[0]._replace(
            value=_either(x.value for x in facts), brief=_either(x.brief for x in facts)
        )
        for facts in versions.values()
    ]
    pooled = f"{len(each)} imputations, pooled by Rubin's rules"
    return [*lines, Fact("Imputations", f"{len(each)}, pooled by Rubin's rules", pooled)]


def _either(texts: Iterable[str]) -> str:
    return "; or ".join(dict.fromkeys(texts))


def data_facts(design: "Design", of_terms: bool = False) -> Facts:
    """The model and its rows. Only a table ``of_terms`` needs the reference levels in print."""
    lines = [Fact("Formula", design.formula), rows_fact(design.selection, design.sample)]
    if design.is_simulated:
        lines.append(Fact("Data", "simulated", "The data are simulated"))
    if design.transform:
        scale = design.fitted_outcome
        lines.append(Fact("Fitted scale", scale, "" if of_terms else f"Fitted to {scale}"))
    lines += sample_facts(design.sample, design.sources)
    if design.panel and (absorbed := design.panel.estimability.absorbed):
        names = ", ".join(absorbed) + " (by the fixed effects; left out)"
        lines.append(Fact("Absorbed", names, "Terms that those effects absorb are left out"))
    if design.within:
        lines.append(Fact("Within units", ", ".join(design.within)))
    if references := design.encoder.references():
        lines.append(reference_levels(references, in_print=of_terms))
    return lines


def rows_fact(selection: Selection, sample: Sample) -> Fact:
    """How many were used, and how many were not."""
    dropped = int(np.count_nonzero(~selection.keep))
    excluded = f" ({counted(dropped, 'row')} excluded)" if dropped else ""
    return Fact("Rows", selection.describe(), f"N = {sample.size:,}{excluded}", "rows")


def sample_facts(sample: Sample, sources: Sources) -> Facts:
    """Censoring and the sampling design. ``sources`` says where each part of that came from."""
    lines, design = sample.facts(sources), sample.sampling
    clusters = counted(design.psus, "cluster")
    if len(design.clusterings) > 1:
        clusters = "{:,} by {:,} clusters".format(*(x.max() + 1 for x in design.clusterings))
    strata = f"{len(design.sizes):,}" if isinstance(design, Strata) else ""
    for source, label, detail, brief in [
        (sources.weights, "Sampling weights", "", "Weighted"),
        (sources.freq_weights, "Frequency weights", f" ({sample.size:,} observations)", ""),
        (sources.cluster, "Clusters", f" ({clusters})", clusters),
        (sources.strata, "Strata", f" ({strata})", f"{strata} strata"),
        (sources.subset, "Subset", "", ""),
    ]:
        if source:
            lines.append(Fact(label, source + detail, brief))
    return lines
