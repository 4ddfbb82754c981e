"""formulaic's materializer, with each variable checked before it is encoded."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FactorEvaluationError, FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor

from cce.arrays import Array, blocks
from cce.design import values as checks
from cce.design.formula import Expression
from cce.design.scope import evaluation_error, one_per_row
from cce.limits import MAX_TERMS, check_cells
from cce.options import quoted

# For each variable, its levels; or None if it is numeric.
Levels = dict[str, list[Any] | None]


class Materializer(PandasMaterializer):
    """Builds X from complete rows. Given the ``levels`` of a fit, it holds new rows to them."""

    REGISTER_NAME = None  # stay out of formulaic's global registry
    INTERFACE_EXPLICIT_OVERRIDES = False

    def build(
        self,
        spec: Any,
        factors: Sequence[Expression],
        levels: Levels | None = None,
        fractions: int = 1,
    ) -> tuple[Array, Any]:
        """The matrix, and the specification that builds it again for other rows."""
        self._expressions = {factor.text: factor for factor in factors}
        self._fitted, self._fractions = levels, fractions
        self._widths: dict[str, int] = {}
        self.levels: Levels = {}
        self.logical: set[str] = set()
        try:
            with np.errstate(all="ignore"):
                matrix = self.get_model_matrix(spec, output="numpy", na_action="ignore")
        except FormulaicError as error:
            raise ValueError(f"The design matrix could not be built: {error}") from error
        except ValueError as error:
            error.__suppress_context__ = True  # formulaic calls us while handling a TypeError
            raise
        for name, coding in matrix.model_spec.factor_contrasts.items():
            if left_out := [x for x in self.levels[name.expr] or [] if x not in coding.levels]:
                raise ValueError(
                    f"The levels given in {name.expr!r} leave out {quoted(left_out)}. List every "
                    "level, or remove those rows."
                )
        return matrix.__wrapped__, matrix.model_spec

    def _evaluate_factor(self, factor: Any, spec: Any, drop_rows: set[int]) -> Any:
        name = factor.expr
        if name in self.factor_cache or factor.eval_method.value == "literal":
            return super()._evaluate_factor(factor, spec, drop_rows)
        try:
            evaluated = super()._evaluate_factor(factor, spec, drop_rows)
        except FactorEvaluationError as error:
            cause = error.__cause__ or error
            raise evaluation_error(self._expressions[name], self.data, cause) from cause
        self.factor_cache[name] = evaluated.replace(values=self._checked(name, evaluated.values))
        return self.factor_cache[name]

    def _checked(self, name: str, values: Any) -> Any:
        raw, metadata = values.__wrapped__, values.__formulaic_metadata__
        self.levels[name], self._widths[name] = None, 1
        if isinstance(raw, Mapping) or np.ndim(raw) == 2:  # a spline or a polynomial
            if isinstance(raw, Mapping):
                raw = np.column_stack([v for k, v in raw.items() if not str(k).startswith("__")])
            one_per_row(checks.finite(np.asarray(raw, dtype=float), name)[:, 0], name, self.nrows)
            self._widths[name] = raw.shape[1]
            return values
        column, declared = one_per_row(raw, name, self.nrows), metadata.encoder is not None
        known = None if self._fitted is None else self._fitted[name]
        if known is None and not declared and (self._fitted or not checks.is_factor(column)):
            if column.dtype == bool:
                self.logical.add(name)
            return FactorValues(checks.numbers(column, name), kind=Factor.Kind.NUMERICAL)
        factor = checks.levels_of(column, name)
        if known is not None:
            factor = _with_fitted_levels(factor, known, name)
        elif column.dtype == object and not declared:
            checks.refuse_numbers_as_text(factor, name)
        self.levels[name], self._widths[name] = list(factor.categories), len(factor.categories)
        if declared:
            return FactorValues(pd.Series(factor), metadata=metadata)
        return FactorValues(pd.Series(factor), kind=Factor.Kind.CATEGORICAL, spans_intercept=True)

    def _build_model_matrix(self, spec: Any, drop_rows: Sequence[int]) -> Any:
        if self._fitted is None:
            self._check_size(spec)
        return super()._build_model_matrix(spec, drop_rows)

    def _check_size(self, spec: Any) -> None:
        """Count the columns before any is built."""
        widths = {
            str(term): sum(
                math.prod(self._widths[f.factor.expr] - f.reduced for f in part.factors)
                for part in parts
            )
            for term, parts in self._get_scoped_terms(spec.formula)
        }
        total, widest = sum(widths.values()), max(widths, key=widths.__getitem__)
        if total > MAX_TERMS:
            raise ValueError(
                f"The model has {total:,} terms, {widths[widest]:,} of them from {widest!r}, and "
                f"the limit is {MAX_TERMS:,}. Merge levels or remove terms; an identifier of "
                "patients or hospitals belongs in cluster=."
            )
        check_cells(self._fractions, total)
        for name, levels in self.levels.items():
            if levels is not None and len(levels) == 1:
                raise ValueError(
                    f"{name!r} is constant: it has the one level {levels[0]!r} in the rows used. "
                    "Remove it from the formula."
                )

    def _get_columns_for_term(
        self, factors: list[dict[str, Any]], spec: Any, scale: float = 1
    ) -> dict[str, Any]:
        """Each column as the list of things to multiply, so that only X itself is allocated."""
        columns = {}
        for backwards in itertools.product(*(factor.items() for factor in reversed(factors))):
            names, parts = zip(*reversed(backwards), strict=True)
            arrays = [np.asarray(getattr(part, "__wrapped__", part)) for part in parts]
            columns[":".join(names)] = arrays + [np.broadcast_to(scale, self.nrows)] * (scale != 1)
        return columns

    def _combine_columns(
        self, cols: Sequence[tuple[str, Any]], spec: Any, drop_rows: Sequence[int]
    ) -> Array:
        for name, count in Counter(name for name, _ in cols).items():
            if count > 1:
                raise ValueError(
                    f"Two terms are both named {name!r}: a column clashes with a name that the "
                    "formula makes. Rename the column."
                )
        columns = [parts if isinstance(parts, list) else [parts] for _, parts in cols]
        X = np.empty((self.nrows, len(cols)))
        for block in blocks(0, self.nrows, min(len(cols), 16)):
            strip = np.empty((len(cols), block.stop - block.start))
            for row, (first, *others) in zip(strip, columns, strict=True):
                row[:] = first[block]
                for other in others:
                    row *= other[block]
            X[block] = strip.T
        if not np.isfinite([X.min(), X.max()]).all():  # a product overflowed
            for j, (name, _) in enumerate(cols):
                checks.finite(X[:, j], name)
        return X


def _with_fitted_levels(factor: pd.Categorical, known: list[Any], name: str) -> pd.Categorical:
    position = {level: i for i, level in enumerate(known)}
    if unseen := [level for level in factor.categories if level not in position]:
        raise ValueError(
            f"{name!r} has the value {quoted(unseen)}, which the fit never saw. "
            f"Its levels are {quoted(known)}."
        )
    codes = np.array([position[level] for level in factor.categories])[factor.codes]
    return pd.Categorical.from_codes(codes, pd.Index(known, dtype=object, tupleize_cols=False))
