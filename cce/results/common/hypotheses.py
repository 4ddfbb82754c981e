"""Turn a user's hypothesis into a Wald test of linear restrictions, R b = r.

A table has K fractions and q columns, and a *cell* is one column in one fraction. The vector b
holds the cells of the columns that are tested, by fraction and then by column. R has a row for each
restriction, and r holds their right-hand sides.
"""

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
    inference: Inference,
    terms: list[Term],
    asked: str | Sequence[str],
    *,
    constant: bool,
    are_log_ratios: bool = False,
) -> WaldTest:
    """Test that the ``asked`` terms' effects are equal in every fraction, or zero in every one.

    ``constant`` chooses the first hypothesis. ``are_log_ratios`` changes only its wording.
    """
    names = [asked] if isinstance(asked, str) else list(asked)
    if not (columns := {j: terms[j].name for j in find_terms(names, terms)}):
        raise ValueError("There is nothing to test. Give at least one term.")
    noun, gloss = "effect", ""
    if constant and are_log_ratios:
        noun, gloss = "ratio", " (a pure change of scale)"
    subject = f"the {noun} of {names[0]} is"
    if len(names) > 1:
        subject = f"the {noun}s of {', '.join(names[:-1])} and {names[-1]} are"
    return with_warning(
        across_fractions(inference, columns, subject, constant=constant, gloss=gloss)
    )


def across_fractions(
    inference: Inference, columns: dict[int, str], subject: str, *, constant: bool, gloss: str = ""
) -> WaldTest:
    """Test that each of some columns is equal in every fraction, or zero in every one.

    ``columns`` maps their positions to their names, and ``constant`` chooses the first hypothesis.
    ``subject`` and ``gloss`` begin and end its wording. Fractions with no estimate are left out.
    No warning is raised.
    """
    is_withheld = inference.analysis.fitted.is_withheld
    tested_fractions = np.eye(len(is_withheld))[~is_withheld | is_withheld.all()]
    if constant and len(tested_fractions) == 1:
        raise ValueError("test_constant compares fractions, and this grid has one. Use regrid.")
    R = np.kron(
        np.diff(tested_fractions, axis=0) if constant else tested_fractions, np.eye(len(columns))
    )
    hypothesis = f"{subject} {'the same' if constant else 'zero'} in every fraction"
    if is_withheld.any():
        hypothesis += " that has an estimate"
    hypothesis += gloss
    return _test(inference, hypothesis, list(columns), list(columns.values()), R)


def of_restrictions(inference: Inference, terms: list[Term], R: Any, r: Any) -> WaldTest:
    """Test restrictions given as the arrays R and r, or as equations in the cells' names."""
    analysis = inference.analysis
    hypothesis = "R b = r"
    K, q = len(analysis.fractions), len(terms)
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
        weights = dict(zip(analysis.fractions, np.eye(K), strict=True))
        R, r = equations(texts, terms, weights | {"Average": widths / widths.sum()})
        hypothesis = " and ".join(texts)
    R, r = restrictions(R, r, K * q)
    by_term = R.reshape(len(R), K, q)
    columns = np.flatnonzero(by_term.any(axis=(0, 1))).tolist()
    names = [terms[j].name for j in columns]
    R = by_term[..., columns].reshape(len(R), -1)
    return with_warning(_test(inference, hypothesis, columns, names, R, r))


def of_groups(
    inference: Inference, columns: list[int], names: list[str]
) -> tuple[WaldTest, WaldTest]:
    """Return two tests: that the groups are equal in every fraction, and that their Averages are.

    ``columns`` holds each group's position in the table. No warning is raised.
    """
    widths = np.diff(inference.analysis.edges)
    differences = np.diff(np.eye(len(columns)), axis=0)
    in_every_fraction, on_average = (
        _test(inference, f"the groups are equal {where}", columns, names, np.kron(R, differences))
        for where, R in [("in every fraction", np.eye(len(widths))), ("on average", widths[None])]
    )
    return in_every_fraction, on_average


def require_standard_errors(analysis: Analysis) -> None:
    """Raise an error if the fit was made with ``se="none"``."""
    if not analysis.has_errors:
        raise ValueError("This needs standard errors, and the fit has se='none'. Fit it again.")


def _test(
    inference: Inference,
    hypothesis: str,
    columns: list[int],
    names: list[str],
    R: Array,
    r: Any = 0.0,
) -> WaldTest:
    """Test R b = r for the cells of ``columns``, and raise no warning.

    The test gets a note if it involves an end fraction whose tail may have no finite variance.
    """
    analysis = inference.analysis
    require_standard_errors(analysis)
    cells = [f"{name} in {fraction}" for fraction in analysis.fractions for name in names]
    test = quiet_test(hypothesis, R, np.atleast_1d(r), inference.cells(columns, cells))
    if np.isnan(test.p_value):
        return test
    by_fraction = R.reshape(len(R), -1, len(columns))
    is_tested = {"lower": by_fraction[:, 0].any(), "upper": by_fraction[:, -1].any()}
    heavy_sides = {
        side for single in inference.singles for side in heavy_tails_reached(single.analysis)
    }
    notes = [_HEAVY.format(side) for side in sorted(heavy_sides) if is_tested[side]]
    return replace(test, note=" ".join([test.note, *notes]).strip())
