"""From a user's hypothesis to restrictions on the table of coefficients."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cce.core.arrays import Array
from cce.core.terms import Term, find_terms
from cce.inference.analysis import Analysis
from cce.inference.cautions import heavy_tails_reached
from cce.inference.hypotheses.wald import WaldTest, quiet_test, restrictions, with_warning
from cce.inference.infer import Inference

_HEAVY = (
    "Do not trust this test: the {} tail may be too heavy for a finite variance, and it then "
    "rejects too often. End the grid short of that tail."
)


def of_terms(
    found: Inference,
    terms: list[Term],
    asked: str | Sequence[str],
    *,
    constant: bool,
    are_log_ratios: bool = False,
) -> WaldTest:
    """That their effects are the same in every fraction, or else zero in every one."""
    names = [asked] if isinstance(asked, str) else list(asked)
    if not (columns := {j: terms[j].name for j in find_terms(names, terms)}):
        raise ValueError("There is nothing to test. Give at least one term.")
    noun, gloss = "effect", ""
    if constant and are_log_ratios:
        noun, gloss = "ratio", " (a pure change of scale)"
    subject = f"the {noun} of {names[0]} is"
    if len(names) > 1:
        subject = f"the {noun}s of {', '.join(names[:-1])} and {names[-1]} are"
    return across_fractions(found, columns, subject, constant=constant, gloss=gloss)


def across_fractions(
    found: Inference, columns: dict[int, str], subject: str, *, constant: bool, gloss: str = ""
) -> WaldTest:
    """The same for any columns, which come with their names."""
    is_withheld = found.analysis.fitted.is_withheld
    across = np.eye(len(is_withheld))[~is_withheld | is_withheld.all()]
    if constant and len(across) == 1:
        raise ValueError("test_constant compares fractions, and this grid has one. Use regrid.")
    R = np.kron(np.diff(across, axis=0) if constant else across, np.eye(len(columns)))
    hypothesis = f"{subject} {'the same' if constant else 'zero'} in every fraction"
    hypothesis += " that has an estimate" * bool(is_withheld.any()) + gloss
    return with_warning(_test(found, hypothesis, list(columns), list(columns.values()), R))


def of_restrictions(found: Inference, terms: list[Term], R: Any, r: Any) -> WaldTest:
    """Given as matrices, or written in names."""
    analysis, hypothesis = found.analysis, "R b = r"
    fractions, q = len(analysis.fractions), len(terms)
    texts = [R] if isinstance(R, str) else R
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        if np.any(r):
            raise ValueError("A restriction in names holds its own constant. Leave out r.")
        if not analysis.fitted.fractions_add_up and any("[Average]" in text for text in texts):
            raise ValueError(
                "With family=, the Average is no combination of the fractions. Its own tests are "
                "in average()."
            )
        from cce.design.formula.constraints import equations  # it loads formulaic

        widths = np.diff(analysis.edges)
        weights = dict(zip(analysis.fractions, np.eye(fractions), strict=True))
        R, r = equations(texts, terms, weights | {"Average": widths / widths.sum()})
        hypothesis = " and ".join(texts)
    R, r = restrictions(R, r, fractions * q)
    by_term = R.reshape(len(R), fractions, q)
    columns = np.flatnonzero(by_term.any(axis=(0, 1))).tolist()
    names, R = [terms[j].name for j in columns], by_term[..., columns].reshape(len(R), -1)
    return with_warning(_test(found, hypothesis, columns, names, R, r))


def of_groups(found: Inference, columns: list[int], names: list[str]) -> tuple[WaldTest, WaldTest]:
    """That these columns are equal in every fraction; and that their Averages are. No warnings."""
    widths, steps = np.diff(found.analysis.edges), np.diff(np.eye(len(columns)), axis=0)
    every, average = (
        _test(found, f"the groups are equal {where}", columns, names, np.kron(R, steps))
        for where, R in [("in every fraction", np.eye(len(widths))), ("on average", widths[None])]
    )
    return every, average


def require_standard_errors(analysis: Analysis) -> None:
    """Or say why not."""
    if not analysis.has_errors:
        raise ValueError("This needs standard errors, and the fit has se='none'. Fit it again.")


def _test(
    found: Inference, hypothesis: str, columns: list[int], names: list[str], R: Array, r: Any = 0.0
) -> WaldTest:
    analysis = found.analysis
    require_standard_errors(analysis)
    cells = [f"{name} in {each}" for each in analysis.fractions for name in names]
    test = quiet_test(hypothesis, R, np.atleast_1d(r), found.cells(columns, cells))
    if np.isnan(test.p_value):
        return test
    by_fraction = R.reshape(len(R), -1, len(columns))
    is_tested = {"lower": by_fraction[:, 0].any(), "upper": by_fraction[:, -1].any()}
    heavy = {side for each in found.singles for side in heavy_tails_reached(each.analysis)}
    notes = [_HEAVY.format(side) for side in sorted(heavy) if is_tested[side]]
    return replace(test, note=" ".join([test.note, *notes]).strip())
