"""The design stage of ``describe``: the outcome's sample, and the variables to describe in it.

The outcome and the sampling design alone choose the rows, so that the fractions do not depend on
which variables are listed. Each variable then uses those of the rows in which it has a value.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cce.core.arrays import Array
from cce.core.options import check_cells
from cce.core.terms import Part, Term
from cce.design.build import Design, design_for, parse
from cce.design.columns.frames import Frame
from cce.design.columns.storage import take
from cce.design.formula.lags import looks_back
from cce.design.formula.parsing import ParsedFormula
from cce.design.formula.recipes import Rows, learn_recipe
from cce.design.formula.scope import Bound, Scope
from cce.design.formula.variables import Factor, Number
from cce.design.matrix.encoder import variable_part
from cce.design.model_frame import rows_with_a_value
from cce.design.specification import Specification
from cce.design.study.totals import warn_of_totals


@dataclass(frozen=True, eq=False)
class Line:
    """One line of a description: a number, or the indicator of one level of a factor."""

    term: Term
    stored: Array  # (n,) the numbers, which are 0 where missing; or the factor's codes, or -1
    level: int | None = None  # the code of the level, for a factor
    is_missing: Array | None = None  # (n,), or None if every row has a value

    def values(self) -> Array:
        """Return the (n,) values, with 0 where they are missing."""
        return self.stored if self.level is None else (self.stored == self.level).astype(float)


def read_description(study: Specification, fractions: int) -> tuple[Design, list[Line]]:
    """Return the design of the outcome alone, and the lines to describe, the outcome's first."""
    frame = Frame(study.data)
    parsed = parse(study, frame)
    _refuse_a_model(parsed)
    outcome_alone = replace(parsed, variables=(), terms=((),))
    design = design_for(study, frame, outcome_alone, fractions, absorbs=False)
    outcome = (Part(design.outcome, design.outcome, design.outcome),)
    lines = [Line(Term(design.outcome, outcome, outcome), design.sample.y)]
    scope = Scope(frame, study.context)
    for variable in parsed.variables:
        if variable.text != design.outcome:
            lines += _lines_of(scope.bind(variable), scope, design)
            check_cells(fractions, len(lines))
    # A row that totals the outcome is its largest, and has had its warning.
    unchecked = design.selection.keep.copy()
    unchecked[np.flatnonzero(unchecked)[np.abs(design.sample.y).argmax()]] = False
    warn_of_totals(scope.columns, unchecked, ())
    return design, lines


def _refuse_a_model(parsed: ParsedFormula) -> None:
    """Raise an error for the parts of a formula that belong to a regression."""
    if len(parsed.left) > 1:
        raise ValueError(
            "describe cannot rank a censored time, since a censored row's fraction is not known. "
            "If everyone was followed to some time, cap it there, as in 'pmin(time, 365) ~ age'. "
            "For the fractions' means alone, use compound_expectation(time, event=event)."
        )
    if parsed.effects:
        raise ValueError(
            "describe has no fixed effects, and so no '|'. For dependent rows, write "
            f"cluster={parsed.effects[0][0]!r}; for one group, use subset=."
        )
    if parsed.offsets:
        raise ValueError("describe has no offset(). List that variable as an ordinary term.")
    for term in parsed.terms:
        if len(term) > 1:
            names = [parsed.variables[i].text for i in term]
            raise ValueError(
                f"describe lists variables, and has no interaction such as {':'.join(names)!r}. "
                f"Write {' + '.join(names)!r}; for a product, I({' * '.join(names)}); or for "
                "combinations of levels, add a column that holds them."
            )


def _lines_of(bound: Bound, scope: Scope, design: Design) -> Iterator[Line]:
    """Yield the line of a numeric variable, or a line for each level of a factor."""
    if looks_back(bound):
        raise ValueError(f"{bound.text!r} needs other rows. Add it to the data as a column.")
    keep, sampling = design.selection.keep, design.sample.sampling
    columns = {name: take(scope.columns[name], keep, name) for name in bound.columns}
    rows = Rows(columns, design.rows.index)
    has_value = rows_with_a_value([bound], rows)
    if not has_value.any():
        raise ValueError(f"{bound.text!r} is missing in every row used. Leave it out.")
    is_missing = None if has_value.all() else ~has_value
    if is_missing is not None:
        columns = {name: take(column, has_value, name) for name, column in columns.items()}
        rows = Rows(columns, rows.index[has_value])
    counts = sampling.counts[has_value] if sampling.has_counts else None
    recipe, values = learn_recipe(bound, rows, counts)
    variable, part = recipe.variable, variable_part(recipe, scope.aliases)
    if not isinstance(variable, Number | Factor):
        column = next(iter(bound.columns), "x")
        raise ValueError(
            f"describe takes a number or a factor, and {bound.text!r} makes the columns of a "
            f"model. Write {column}, or for its groups C({column}) or cut({column}, 4)."
        )
    is_factor = isinstance(variable, Factor)
    stored = np.full(len(has_value), -1, np.int32) if is_factor else np.zeros(len(has_value))
    stored[slice(None) if is_missing is None else has_value] = values
    if isinstance(variable, Number):
        yield Line(Term(bound.text, (part,), (part,)), stored, None, is_missing)
        return
    for code, level in enumerate(variable.levels):
        term = Term(f"{bound.text}[{level}]", (replace(part, level=str(level)),), (part,))
        yield Line(term, stored, code, is_missing)
