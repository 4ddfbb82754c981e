"""The lines above a table that say how the rows were sampled."""

from cce.core.options import counted
from cce.core.sample import Sample
from cce.core.sampling import Strata
from cce.report.sheet import Facts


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
