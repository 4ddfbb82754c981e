"""The lines above a table that say how the rows were sampled."""

import numpy as np

from cce.core.note import Fact
from cce.core.options import counted
from cce.design.study.rows import Selection
from cce.report.sheet import Facts
from cce.samples.sample import Sample
from cce.samples.sampling import Strata


def rows_fact(selection: Selection, sample: Sample) -> Fact:
    """How many were used, and how many were not."""
    dropped = int(np.count_nonzero(~selection.keep))
    excluded = f" ({counted(dropped, 'row')} excluded)" if dropped else ""
    return Fact("Rows", selection.describe(), f"N = {sample.size:,}{excluded}")


def sample_facts(sample: Sample, sources: dict[str, str]) -> Facts:
    """Censoring and the sampling design. ``sources`` says where each part of that came from."""
    lines, design = sample.facts(sources), sample.sampling
    clusters = counted(design.psus, "cluster")
    strata = f"{len(design.sizes):,}" if isinstance(design, Strata) else ""
    for role, label, detail, brief in [
        ("weights", "Sampling weights", "", "Weighted"),
        ("freq_weights", "Frequency weights", f" ({sample.size:,} observations)", ""),
        ("cluster", "Clusters", f" ({clusters})", clusters),
        ("strata", "Strata", f" ({strata})", f"{strata} strata"),
        ("subset", "Subset", "", ""),
    ]:
        if role in sources:
            lines.append(Fact(label, sources[role] + detail, brief))
    return lines
