"""Put words around a result's numbers, to make the ``Sheet`` that tables and plots are made from.

The words are the title, the *facts* (the lines above a table, such as the formula and the rows
used), the notes below it, and the *vocabulary* (the names that ``labels=`` may replace).
"""

import re
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from cce.core.note import Fact, Note, NoteKind, reference_levels
from cce.core.options import counted
from cce.core.phrases import Condition, Phrase, Variables
from cce.core.terms import Term, Vocabulary, formula_terms
from cce.design.study.row_selection import Selection
from cce.inference.draws.normal import NormalDraws
from cce.inference.infer import Inference
from cce.inference.single_fit import Fits, SingleFit
from cce.quantiles.grid import average_label
from cce.report.sheet import ADJUSTED_FOR, EVERYONE, Facts, Sheet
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

_FORMED_AMONG = NoteKind.defining(
    "Fractions are formed among {whom}.", "Fractions are formed among {whom}, ranked by outcome."
)
AMONG_EVERYONE = NoteKind.in_print("Fractions are formed among everyone, ranked by outcome.")
_COVARIATES = NoteKind.in_print("The model's covariates are {covariates}.")
_UNADJUSTED = NoteKind.in_print("Adjusted for no other covariates.")
_MUTUALLY_ADJUSTED = NoteKind.in_print("Each term is adjusted for all the others.")
_HELD = NoteKind.defining("All columns have {values}.")
_NORMAL_DRAWS = NoteKind.in_print(
    "Normal draws are simulated from the estimates' asymptotic (sandwich) covariance."
)
_OWN_AVERAGE = NoteKind.defining(
    "The Average is from {model}, and is not the mean of the rows above."
)


def sheet_of(
    collector: Collector,
    inference: Inference,
    title: str,
    terms: list[Term],
    result_notes: Iterable[Note] = (),
    of_terms: bool = False,
) -> Sheet:
    """Return the sheet of any quantity with a row for each fraction, and perhaps then the Average.

    ``result_notes`` are particular to this result, and come before the fit's notes. ``of_terms``
    says that the columns are the model's coefficients, which are on the fitted scale.
    """
    fits = collector.fits
    analysis = fits[0].analysis
    row_count = len(inference.estimates.estimate)
    kind_of_error = " or ".join(dict.fromkeys(single.label for single in inference.singles))
    if NormalDraws.label in kind_of_error:
        result_notes = [*result_notes, _NORMAL_DRAWS.note()]
    return Sheet(
        title=title + up_to_horizon(analysis.sample),
        reaches_horizon=analysis.reaches_horizon,
        formed_among=analysis.sample.formed_among if _has_groups(fits[0].design) else EVERYONE,
        outcome=fits[0].design.fitted_outcome if of_terms else fits[0].design.outcome,
        effects=fits[0].design.effects,
        facts=model_facts(fits, inference, any(term.group for term in terms)),
        rows=[*analysis.fractions, average_label(analysis.grid)][:row_count],
        terms=terms,
        values=inference.estimates,
        notes=collector.for_table(inference, result_notes, of_terms, [term.name for term in terms]),
        totals=row_count - len(analysis.fractions),
        quantity=inference.singles[0].quantity.label,
        weak=frozenset(np.flatnonzero(inference.is_weak).tolist()),
        kind_of_error=kind_of_error,
        vocabulary=vocabulary(fits[0]),
    )


def up_to_horizon(sample: Sample) -> str:
    """Return the end of a title, such as ", up to 365", or "" if there is no horizon."""
    return f", up to {sample.horizon:g}" if np.isfinite(sample.horizon) else ""


def vocabulary(fit: SingleFit) -> Vocabulary:
    """Return the names that ``labels=`` may replace in this fit's tables and plots."""
    design = fit.design
    return Vocabulary(design.outcome, design.encoder.named, frozenset([*_HEADINGS, *design.names]))


def adjusted_for(design: "Design", besides: Collection[str] = ()) -> Note:
    """Return the note that names a result's covariates, other than those that it sets."""
    names = tuple(name for name in design.encoder.covariate_names if name not in besides)
    return ADJUSTED_FOR.note(covariates=Variables(names)) if names else _UNADJUSTED.note()


def covariate_notes(design: "Design") -> list[Note]:
    """Return the note that names the model's covariates, for a result that compares nothing."""
    names = tuple(design.encoder.covariate_names)
    return [_COVARIATES.note(covariates=Variables(names))] if names else []


def mutual_adjustment_notes(design: "Design") -> list[Note]:
    """Return the note that says what each column of a table of terms is adjusted for."""
    count = len(formula_terms(design.encoder.named))
    return [(_MUTUALLY_ADJUSTED if count > 1 else _UNADJUSTED).note()] if count else []


def profile_notes(design: "Design", *frames: Any) -> list[Note]:
    """Return the notes on the covariates of a table whose columns are the rows of these frames."""
    held = [design.encoder.describe_constants(frame) for frame in frames]
    values = [Condition(text) for text in dict.fromkeys(held) if text]
    notes = [_HELD.note(values=Phrase.joined(", against ", values))] if values else []
    return covariate_notes(design) + notes


def _has_groups(design: "Design") -> bool:
    """Return whether the model has covariates or units, within which fractions are formed."""
    return bool(design.encoder.examples or design.sources.unit)


def formed_among_notes(fits: Fits) -> list[Note]:
    """Return the note that says among whom the fractions are formed.

    With no covariates and no units they are formed among everyone, which only an export says.
    """
    design = fits[0].design
    has_groups = _has_groups(design)
    return (
        [_FORMED_AMONG.note(whom=design.sample.formed_among)]
        if has_groups
        else [AMONG_EVERYONE.note()]
    )


def average_notes(inference: Inference) -> list[Note]:
    """Return a note that defines the Average, if it is not the mean of the fractions.

    That is so with ``family=``, where the Average comes from a fit of its own.
    """
    family, grid = inference.analysis.sample.family, inference.analysis.grid
    if inference.analysis.fitted.fractions_add_up:
        return []
    model = f"the {'Poisson' if family == 'poisson' else family} GLM of the outcome itself"
    if (grid[0], grid[-1]) != (0, 1):
        model = "the same model for the whole grid as one fraction"
    return [_OWN_AVERAGE.note(model=model)]


def model_facts(fits: Fits, inference: Inference, of_terms: bool) -> Facts:
    """Return the lines above any table of a regression: its data, backend and standard errors.

    Where the imputations differ in more than their seeds, a line gives each version.
    """
    by_imputation = [
        [
            *data_facts(design, of_terms),
            Fact(
                "Backend",
                analysis.model.backend_name + analysis.model.why_chosen,
                f"Estimator: {analysis.model.estimator}",
            ),
            Fact("Standard errors", single.description),
        ]
        for (design, analysis), single in zip(fits, inference.singles, strict=True)
    ]
    if len(by_imputation) == 1:
        return by_imputation[0]
    versions: dict[str, list[Fact]] = {}
    for fact in (fact for facts in by_imputation for fact in facts):
        unseeded = fact._replace(value=re.sub(r", seed \d+| \(seed \d+\)", "", fact.value))
        versions.setdefault(fact.name, []).append(unseeded)
    lines = [
        facts[0]._replace(
            value=_either(fact.value for fact in facts), brief=_either(fact.brief for fact in facts)
        )
        for facts in versions.values()
    ]
    pooled = f"{len(by_imputation)} imputations, pooled by Rubin's rules"
    return [*lines, Fact("Imputations", f"{len(by_imputation)}, pooled by Rubin's rules", pooled)]


def _either(texts: Iterable[str]) -> str:
    """Join the distinct texts as alternatives."""
    return "; or ".join(dict.fromkeys(texts))


def data_facts(design: "Design", of_terms: bool = False) -> Facts:
    """Return the lines above a table that describe the formula and the rows.

    Only a table of coefficients (``of_terms``) needs the reference levels in print.
    """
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
        readings = "; ".join(design.within)
        lines.append(Fact("Lag", readings, f"Lag: {readings}"))
    if references := design.encoder.references():
        lines.append(reference_levels(references, in_print=of_terms))
    return lines


def rows_fact(selection: Selection, sample: Sample) -> Fact:
    """Return the line that says how many rows were used, and how many were excluded."""
    dropped = int(np.count_nonzero(~selection.keep))
    excluded = f" ({counted(dropped, 'row')} excluded)" if dropped else ""
    return Fact("Rows", selection.describe(), f"N = {sample.size:,}{excluded}", "rows")


def sample_facts(sample: Sample, sources: Sources) -> Facts:
    """Return the lines that describe any censoring and the sampling design.

    ``sources`` says where each part of the design came from, such as the name of a column.
    """
    lines = sample.facts(sources)
    sampling = sample.sampling
    clusters = counted(sampling.psus, "cluster")
    if len(sampling.clusterings) > 1:
        clusters = "{:,} by {:,} clusters".format(
            *(codes.max() + 1 for codes in sampling.clusterings)
        )
    strata = f"{len(sampling.sizes):,}" if isinstance(sampling, Strata) else ""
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
