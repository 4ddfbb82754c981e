"""One set of rules for labels, whether they name levels, clusters or other groups of rows.

The same label may be stored in several ways, such as 2 and 2.0, and must still name one group. A
column of labels becomes a categorical, whose "codes" are each row's position among the labels. The
module also catches labels that were seldom meant, such as numbers that were read as text.
"""

import re
import sys
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.options import counted, quoted
from cce.design.columns.storage import LARGEST_EXACT, as_column
from cce.design.columns.typed_numbers import are_measurements, are_mostly_numbers, how_to_convert
from cce.exceptions import SimilarLevelsWarning, SuspectValuesWarning, warn


def as_labels(column: pd.Series, name: str, *, sort: bool = False) -> pd.Categorical:
    """Return a standard column as a categorical with no unused label.

    A categorical keeps the order of its labels, unless ``sort`` is set. Other labels are sorted. A
    missing value raises an error.
    """
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype)
    if is_ordered:
        factor = column.array.remove_unused_categories()
        codes, distinct = factor.codes, factor.categories
    else:
        codes, distinct = pd.factorize(column)
    if (codes < 0).any():
        raise ValueError(
            f"{name!r} is undefined in {counted((codes < 0).sum(), 'row')}. Give every row a "
            "level, or remove those rows."
        )
    canonical = distinct.tolist() if distinct.dtype.kind in "iu" else _canonical(list(distinct))
    labels = list(dict.fromkeys(canonical))
    if sort or not is_ordered:
        try:
            labels = sorted(labels)
        except TypeError:  # words beside numbers
            labels = sorted(labels, key=str)
    return _recoded(codes, canonical, labels)


def combined(factors: Sequence[pd.Categorical]) -> Array:
    """Return the (n,) code of each row's combination of the factors' labels.

    The combinations that occur are numbered from 0, in the order of the labels.
    """
    codes = factors[0].codes.astype(np.int64)
    for factor in factors[1:]:
        codes = np.unique(codes * len(factor.categories) + factor.codes, return_inverse=True)[1]
    return codes


def crossed(columns: Sequence[pd.Series], joint: str) -> pd.Series:
    """Return a column that labels each row's combination of values, such as "north^1990".

    ``joint`` goes between the parts of a label. The label is missing where any part is.
    """
    if len(columns) == 1:
        return columns[0]
    is_complete = np.all([column.notna() for column in columns], axis=0)
    factors = [as_labels(column[is_complete], column.name) for column in columns]
    places = combined(factors)
    first_rows = np.unique(places, return_index=True)[1]
    codes = np.full(len(is_complete), -1)
    codes[is_complete] = places
    # A label that holds the joint is quoted, so that no two combinations read alike.
    parts = ([_label_text(label, joint) for label in factor[first_rows]] for factor in factors)
    labels = list(map(joint.join, zip(*parts, strict=True)))
    return pd.Series(pd.Categorical.from_codes(codes, labels), columns[0].index)


def _label_text(label: Any, joint: str) -> str:
    """Return one part of a crossed label as text, in quotes if it could be misread."""
    text = str(label)
    return repr(text) if joint.strip() in text or text[:1] in ("'", '"') else text


def find_label(value: Any, known: Sequence[Any]) -> int | None:
    """Return the position in ``known`` of the label that a value stands for, or None.

    It does not matter how the value, or the label's column, was stored.
    """
    value = value.as_py() if hasattr(value, "as_py") else value
    if np.ndim(value) != 0 or pd.isna(value):
        return None
    (label,) = as_column(np.array([value]) if isinstance(value, np.floating) else [value], "")
    for place, candidate in enumerate(known):
        if candidate == label:
            return place
    # Python holds a single-precision number with digits that its column was read without.
    is_single = isinstance(label, float) and float(np.float32(np.clip(label, -1e38, 1e38))) == label
    short = as_column(np.array([label], np.float32), "")[0] if is_single else None
    return list(known).index(short) if is_single and short in known else None


def with_labels(factor: pd.Categorical, known: list[Any], name: str) -> pd.Categorical:
    """Return the factor with its rows coded by ``known``, the labels of a fit.

    A label that the fit never saw raises an error.
    """
    seen = set(known)
    labels = list(factor.categories)
    for j, label in enumerate(labels):
        if label not in seen and isinstance(label, float):
            labels[j] = label if (place := find_label(label, known)) is None else known[place]
    if unseen := [label for label in labels if label not in seen]:
        raise ValueError(
            f"{name!r} has the value {quoted(unseen)}, which the fit never saw. "
            f"Its levels are {quoted(known)}."
        )
    return _recoded(factor.codes, labels, known)


def refuse_numbers_as_text(factor: pd.Categorical, name: str) -> None:
    """Raise an error if a column of text holds mostly numbers, and warn if they have a unit.

    Numbers that were read as text must never turn into dummies unasked.
    """
    labels = factor.categories
    as_factor = f"Or write C({name}) to use it as a factor."
    if are_mostly_numbers(labels, np.bincount(factor.codes, minlength=len(labels))):
        raise ValueError(
            f"{name!r} holds numbers as text. {how_to_convert(labels, name)} {as_factor}"
        )
    if are_measurements(labels):
        warn(
            f"{name!r} holds numbers with a unit, and is fitted as a factor of {len(labels):,} "
            f"levels. {how_to_convert(labels, name)} {as_factor}",
            SuspectValuesWarning,
        )


def warn_of_partial_labels(labels: list[Any], name: str) -> None:
    """Warn if a factor's levels mix numbers with words.

    Stata and SPSS let a few values of a numeric variable carry labels, and pandas then makes a
    factor of the variable.
    """
    words = [label for label in labels if isinstance(label, str)]
    if words and any(isinstance(label, Real) for label in labels):
        warn(
            f"{name!r} mixes numbers with the labels {quoted(words, 3)}, and is fitted as a factor "
            f"of {len(labels):,} levels. If it is a number, read the file with "
            f"convert_categoricals=False; if it is a factor, write C({name}).",
            SuspectValuesWarning,
        )


def warn_of_labelled_number(column: pd.Series, name: str) -> None:
    """Warn if a categorical seems to be a numeric variable from a file with value labels.

    If none of the value labels is in use, its levels are all numbers, and only the way in which it
    is stored gives it away.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return
    used = column.cat.remove_unused_categories().cat.categories
    is_from_a_file = column.cat.ordered or column.cat.categories.dtype.kind in "fO"
    are_numbers = all(isinstance(label, Real) and not isinstance(label, bool) for label in used)
    if is_from_a_file and are_numbers and len(used) > 2:
        warn(
            f"{name!r} holds numbers, but is stored as a categorical, and so is fitted as a factor "
            f"of {len(used):,} levels. If it is a number, read the file with "
            f"convert_categoricals=False; if it is a factor, write C({name}).",
            SuspectValuesWarning,
        )


def warn_of_slips(column: pd.Series, labels: pd.Index, name: str) -> None:
    """Warn of labels that are probably one label typed in two ways, missing, or run together."""
    if column.dtype.kind == "f" and column.abs().between(LARGEST_EXACT, np.inf, "left").any():
        warn(
            f"{name!r} holds labels too long for floating point, so different ones may have become "
            "equal. Read the column as text, or as 'Int64'.",
            SuspectValuesWarning,
        )
    spellings = defaultdict(list)
    for label in labels if column.dtype.kind == "O" else []:
        if isinstance(label, str):
            spellings[spelling(label)].append(label)
    if blank := spellings.pop("", None):
        warn(
            f"{name!r} has the blank level {quoted(blank)}, which is treated like any other. "
            "If it means missing, replace it with None.",
            SimilarLevelsWarning,
        )
    if "NA" in spellings.get("na", ()) and "rpytools" in sys.modules:
        warn(
            f"{name!r} has the level 'NA', which is how reticulate hands over missing text. If it "
            "is missing, load cce.R, as in the manual's 'From R and Stata'.",
            SuspectValuesWarning,
        )
    groups = [group for group in spellings.values() if len(group) > 1]
    if similar := [label for group in groups for label in group]:
        cure = ".str.strip().str.lower()"
        if len({label.strip().lower() for label in similar}) > len(groups):
            cure = ".str.normalize('NFKC').str.casefold().str.split().str.join('')"
        warn(
            f"The levels {quoted(similar)} of {name!r} differ only in case or spaces, and are "
            f"treated as different. To merge them, use {cure}.",
            SimilarLevelsWarning,
        )


def spelling(label: str) -> str:
    """Return a label without its case and spaces, and with one encoding of each accent."""
    return "".join(unicodedata.normalize("NFKC", label).casefold().split())


def _canonical(labels: list[Any]) -> list[Any]:
    """Return the labels in one form, so that 2, 2.0 and, among numbers, "2" are the same label."""
    kinds = set(map(type, labels))
    if any(issubclass(kind, Real) for kind in kinds) and any(
        issubclass(kind, str) for kind in kinds
    ):
        labels = [_number_in(label) if isinstance(label, str) else label for label in labels]
    return [
        int(label) if isinstance(label, float | np.floating) and label % 1 == 0 else label
        for label in labels
    ]


def _number_in(text: str) -> Any:
    """Return the number that the text spells, or else the text itself."""
    if re.fullmatch(r"\s*[-+]?\d+\s*", text):
        return int(text)
    return float(text) if re.fullmatch(r"\s*[-+]?\d*\.\d+\s*", text) else text


def _recoded(codes: Any, old: list[Any], new: list[Any]) -> pd.Categorical:
    """Return a categorical with the labels ``new``, from codes that are positions in ``old``."""
    position = {label: i for i, label in enumerate(new)}
    new_codes = np.array([position[label] for label in old], np.min_scalar_type(-len(new)))
    return pd.Categorical.from_codes(new_codes[codes], pd.Index(new, object, tupleize_cols=False))
