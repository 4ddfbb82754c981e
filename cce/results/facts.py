"""The lines above a table, which say what was fitted."""

import re

from cce.design.build import Design
from cce.inference.infer import Inference
from cce.report.sheet import Facts
from cce.results.member import Members
from cce.results.sample_facts import sample_facts


def model_facts(members: Members, found: Inference) -> Facts:
    """For any table of a regression. Where imputations differ, a line gives each version."""
    each = [
        [
            *data_facts(design),
            ("Backend", analysis.model.backend_name),
            ("Standard errors", single.description),
        ]
        for (design, analysis), single in zip(members, found.singles, strict=True)
    ]
    if len(each) == 1:
        return each[0]
    versions: dict[str, dict[str, None]] = {}
    for name, value in (fact for facts in each for fact in facts):
        versions.setdefault(name, {})[re.sub(r", seed \d+", "", value)] = None
    lines = [(name, "; or ".join(values)) for name, values in versions.items()]
    return [*lines, ("Imputations", f"{len(each)}, pooled by Rubin's rules")]


def data_facts(design: Design) -> Facts:
    """The model and its rows, however it was estimated."""
    lines = [("Formula", design.formula), ("Rows", design.selection.describe())]
    if design.is_simulated:
        lines.append(("Data", "simulated"))
    if design.transform:
        lines.append(("Fitted scale", design.fitted_outcome))
    lines += sample_facts(design.sample, design.sources)
    if design.panel and design.panel.absorbed:
        lines.append(
            ("Absorbed", ", ".join(design.panel.absorbed) + " (by the fixed effects; left out)")
        )
    if design.within:
        lines.append(("Within units", f"{', '.join(design.within)} (in the order of the rows)"))
    if references := design.encoder.references():
        lines.append(("Reference levels", "; ".join(references)))
    return lines
