"""The design stage from end to end."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cce.arrays import Array
from cce.design import rows as row_rules
from cce.design.encoder import Encoder
from cce.design.formula import ParsedFormula, parse_formula
from cce.design.frames import Frame, take
from cce.design.matrix import Materializer
from cce.design.sampling import make_sample
from cce.design.scope import evaluate, refuse_silent_casts, resolve
from cce.design.transform import Transform, transform_outcome
from cce.design.values import numbers, warn_of_similar_levels
from cce.runtime.portable import Portable
from cce.sample import Sample


@dataclass(frozen=True, eq=False)
class Design:
    """The arrays to fit, and the words that describe them."""

    formula: str
    outcome: str
    sample: Sample
    encoder: Encoder
    selection: row_rules.Selection
    transform: Transform | None
    sources: dict[str, str]  # for weights, freq_weights and cluster, if given: the column's name
    is_simulated: bool


def build_design(
    formula: str,
    data: Any,
    context: Mapping[str, Any],
    transform: Any,
    fractions: int,
    **by_row: Any,
) -> Design:
    """Read the data. ``by_row`` holds the arguments weights, freq_weights and cluster."""
    frame = Frame(data)
    given = {role: value for role, value in by_row.items() if value is not None}
    named = {role: value for role, value in given.items() if isinstance(value, str)}
    parsed = parse_formula(formula, [name for name in frame.names if name not in named.values()])
    columns, objects = resolve([*parsed.left, *parsed.factors], frame, context)
    extras = {
        role: frame[value] if role in named else frame.beside(value, role)
        for role, value in given.items()
    }
    selection = row_rules.select(columns, extras, len(frame))

    # Rows go first, so that transforms learn from the rows kept and from no others.
    columns = {name: take(column, selection.keep, name) for name, column in columns.items()}
    extras = {role: take(column, selection.keep, role) for role, column in extras.items()}
    n = int(selection.keep.sum())
    for expression in [*parsed.left, *parsed.factors]:
        refuse_silent_casts(expression, columns)

    outcome, event, back = parsed.outcome.text, None, None
    y = numbers(evaluate(parsed.outcome, columns, objects, n), outcome).copy()
    if transform is not None:
        y, back = transform_outcome(transform, y, outcome)
    if parsed.event is not None:
        indicator = evaluate(parsed.event, columns, objects, n)
        event = row_rules.event_indicator(indicator, parsed.event.text)
    X, encoder = _right_side(parsed, columns, objects, n, fractions)
    sample = make_sample(X, y, event, extras, encoder.terms)
    sources = {role: named.get(role, "an array") for role in given}
    return Design(formula, outcome, sample, encoder, selection, back, sources, frame.is_simulated)


def _right_side(
    parsed: ParsedFormula,
    columns: dict[str, pd.Series],
    objects: dict[str, Any],
    n: int,
    fractions: int,
) -> tuple[Array, Encoder]:
    used = dict.fromkeys(name for factor in parsed.factors for name, _ in factor.names())
    covariates = {name: columns[name] for name in used if name in columns}
    table = pd.DataFrame(covariates, index=pd.RangeIndex(n), copy=False)
    objects = {name: value for name, value in objects.items() if name in used}
    materializer = Materializer(table, context=objects)
    X, spec = materializer.build(parsed.terms, parsed.factors, fractions=fractions)
    materializer.factor_cache.clear()
    materializer.encoded_cache.clear()
    for name, levels in materializer.levels.items():
        warn_of_similar_levels(levels or [], name)
    witnesses = np.unique(np.linspace(0, n - 1, 5).astype(int))
    return X, Encoder(
        spec=spec,
        factors=parsed.factors,
        levels=materializer.levels,
        logical=frozenset(materializer.logical),
        objects={name: Portable(f"{name!r} in the formula", v) for name, v in objects.items()},
        witnesses=table.iloc[witnesses].copy(),
        witness_rows=X[witnesses],
    )
