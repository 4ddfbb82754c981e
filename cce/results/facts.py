"""The lines above a table, which say what was fitted."""

from cce.core.options import counted
from cce.core.sample import Sample
from cce.core.sampling import Strata
from cce.design.build import Design
from cce.inference.kinds.registry import NoErrors
from cce.inference.kinds.uncertainty import Uncertainty
from cce.report.sheet import Facts


def model_facts(design: Design, backend: str, uncertainty: Uncertainty) -> Facts:
    """For any table of a regression, whose standard errors are of this kind."""
    return [*data_facts(design), ("Backend", backend), errors_fact(design.sample, uncertainty)]


def data_facts(design: Design) -> Facts:
    """The model and its rows, however it was estimated."""
    lines = [("Formula", design.formula), ("Rows", design.selection.describe())]
    if design.is_simulated:
        lines.append(("Data", "simulated"))
    if design.transform:
        lines.append(("Fitted scale", design.fitted_outcome))
    lines += sample_facts(design.sample, design.sources)
    if references := design.encoder.references():
        lines.append(("Reference levels", "; ".join(references)))
    return lines


def sample_facts(sample: Sample, sources: dict[str, str]) -> Facts:
    """Censoring and the sampling design. ``sources`` says where each part of that came from."""
    lines, design = sample.facts(sources), sample.design
    for role, label, detail in [
        ("weights", "Sampling weights", ""),
        ("freq_weights", "Frequency weights", f" ({sample.size:,} observations)"),
        ("cluster", "Clusters", f" ({counted(design.psus, 'cluster')})"),
        ("strata", "Strata", f" ({len(design.sizes):,})" if isinstance(design, Strata) else ""),
        ("subset", "Subset", ""),
    ]:
        if role in sources:
            lines.append((label, sources[role] + detail))
    return lines


def errors_fact(sample: Sample, uncertainty: Uncertainty) -> tuple[str, str]:
    """The kind of standard error."""
    design = "" if isinstance(uncertainty, NoErrors) else sample.design.description
    return "Standard errors", uncertainty.description + design


def kind_of_error(sample: Sample, uncertainty: Uncertainty) -> str:
    """The same in short, for a cell."""
    if isinstance(uncertainty, NoErrors):
        return uncertainty.label
    if not sample.design.has_formula:
        return sample.design.draws_label
    return uncertainty.label + sample.design.description
