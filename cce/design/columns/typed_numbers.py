"""Recognising numbers that were read as text, and saying how to convert them.

A sheet may hold "€1.234,50" or "72 kg". cce never converts these itself, since "1,234" has two
readings. Its error gives a line of pandas that suits the column's own values. A value's *unit* is
whatever stands beside its digits: a currency, a percent sign or a word.
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.options import quoted

_CURRENCY = (
    r"(?:[A-Z]{0,2}[$¢-¥\u20a0-\u20c0฿元円￡￥]"
    r"|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|BRL|ZAR|kr\.?|Rs\.?|zł|Kč)"
)
# The minus sign and the en dash, which word processors put for a hyphen.
_DASHES = "\u2212\u2013"
# A space or an apostrophe may set off the thousands.
_GAP = r"[\s'\u2019]"
_DIGITS = rf"[.,]*\d(?:[\d.,]|{_GAP}(?=\d{{3}}(?!\d)))*(?:[eE][-+]?\d+)?"
_SIGN = rf"[-+{_DASHES}]?"
# This matches a number as people type it: "12", " 1,5", "-$1,200", "1 200 €", "12%".
_NUMBER = rf"\s*{_SIGN}(?:{_CURRENCY}\s*{_SIGN})?{_DIGITS}\s*(?:%|{_CURRENCY})?\s*"
_NUMBER_LIKE = re.compile(_NUMBER)
# This matches text that is as likely among numbers as among words: a mark for a missing value, a
# spreadsheet's error, a bound such as "<1", or an accountant's negative, "(5)" or "5-".
_NEUTRAL = re.compile(
    rf"\s*(\.[a-z]?|[-{_DASHES}]|\?|n/?a|nan|null|none|missing|#[a-z/0]+[!?a]"
    rf"|[<>=~]+{_NUMBER}|\({_NUMBER}\)|{_NUMBER}-)?\s*",
    re.IGNORECASE,
)
# This splits a number, with any unit or sign, into what precedes, its digits, and what follows.
_PARTS = re.compile(
    rf"[-+({_DASHES}\s]*({_CURRENCY})?[-+({_DASHES}\s]*({_DIGITS})\s*"
    rf"(%|{_CURRENCY}|(?<=\s)[^\W\d]+(?:/[^\W\d]+)?|[a-z]+)?[-)\s]*"
)
# For each decimal mark, this matches the digits that can be read with it.
_READINGS = {
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}([{other}]\d\d)*([{other}]\d{{3}})+)([{mark}]\d*)?(e.*)?"
    )
    for mark, other in (".,", ",.")
}
# With no more levels than this, labels such as "10 mg" and "20 mg" are taken to be meant as such.
_MOST_DOSES = 12
# Each step of a conversion is a regular expression, and what replaces it.
_Steps = list[tuple[str, str]]


def are_mostly_numbers(labels: Iterable[Any], row_counts: Array) -> bool:
    """Return whether text is mostly numbers, given its distinct labels and the rows of each."""
    texts = list(map(str, labels))
    is_numeric = np.array([bool(_NUMBER_LIKE.fullmatch(text)) for text in texts])
    if not is_numeric.any():
        return False
    is_word = ~is_numeric & [not _NEUTRAL.fullmatch(text) for text in texts]
    return bool(
        row_counts[is_numeric].sum() >= row_counts[is_word].sum() or is_numeric.mean() > 0.8
    )


def holds_typed_numbers(column: pd.Series) -> bool:
    """Return whether a column is text that holds mostly numbers, with or without a unit."""
    if column.dtype != object:
        return False
    counts = column.value_counts()
    if not any(isinstance(label, str) for label in counts.index):
        return False
    return are_mostly_numbers(counts.index, counts.to_numpy()) or are_measurements(counts.index)


def are_measurements(labels: pd.Index) -> bool:
    """Return whether there are many labels, and most are a number and one unit, as "72 kg" is."""
    if len(labels) <= _MOST_DOSES:
        return False
    matches = (_PARTS.fullmatch(str(label)) for label in labels)
    units = pd.Series([match[3] for match in matches if match and match[3]], dtype=object)
    return bool(units.value_counts().max() > 0.8 * len(labels))


def how_to_convert(distinct: Iterable[Any], name: str) -> str:
    """Return sentences that name a column's values which are not numbers, and give the cure."""
    texts = pd.Series([value for value in distinct if isinstance(value, str)], dtype=object)
    unread = _unread(texts, [])
    finding = f"These values are not numbers: {quoted(unread)}. " if len(unread) else ""
    matches = [match for match in map(_PARTS.fullmatch, texts) if match]
    units = sorted({unit for match in matches for unit in (match[1], match[3]) if unit})
    if len({unit.removesuffix("s") for unit in units}) > 1:  # "1 day" goes with "2 days"
        return f"{finding}They mix the units {quoted(units)}. Put them in one, and leave it out."
    digits = [re.sub(_GAP, "", match[2]).lower() for match in matches]
    marks = [mark for mark, reading in _READINGS.items() if all(map(reading.fullmatch, digits))]
    if not marks:
        return f"{finding}No one decimal mark fits them all. Correct them where they were typed."
    cures = [_cure(texts, _steps(matches, units, mark), name) for mark in marks]
    # As in pandas, a point is the decimal mark of a number that has nothing else about it.
    if len(set(cures)) == 1 or not _steps(matches, units, "."):
        return f"{finding}Convert it with {cures[0]}."
    example = next(match[0] for match in matches if re.search("[.,]", match[2]))
    return (
        f"{finding}{example!r} can be read in two ways. If the decimal mark is a point, convert it "
        f"with {cures[0]}. If it is a comma, use {cures[1]}."
    )


def _steps(matches: list[re.Match[str]], units: list[str], mark: str) -> _Steps:
    """Return the replacements that these numbers need, if ``mark`` is their decimal mark."""
    typed = "\n".join(match[0].strip() for match in matches)
    in_digits = set("".join(match[2] for match in matches))
    needless = [re.escape(unit) for unit in sorted(units, key=len, reverse=True)]
    needless += map(re.escape, sorted(in_digits & set(".,'\u2019") - {mark}))
    needless += [r"\s"] if re.search(r"[^\S\n]", typed) else []
    steps = [("|".join(needless), "")] if needless else []
    steps += [(",", ".")] if mark == "," and mark in in_digits else []
    steps += [(dash, "-") for dash in _DASHES if dash in typed]
    steps += [(r"^\((.+)\)$", r"-\1")] if "(" in typed else []
    return steps + ([(r"^(.+)-$", r"-\1")] if re.search("(?m)-$", typed) else [])


def _cure(texts: pd.Series, steps: _Steps, name: str) -> str:
    """Return the line of pandas that takes these steps, and say what it would make missing."""
    # Unlike .str.replace, this method keeps any cells that are numbers already.
    replaced = "".join(f".replace({old!r}, {new!r}, regex=True)" for old, new in steps)
    call = f"pd.to_numeric(data[{name!r}]{replaced}"
    if len(lost := _unread(texts, steps)):
        return f"{call}, errors='coerce'), which makes {quoted(lost, 4)} missing"
    return f"{call})"


def _unread(texts: pd.Series, steps: _Steps) -> pd.Series:
    """Return the texts that are still not numbers after these steps."""
    replaced = texts
    for old, new in steps:
        replaced = replaced.str.replace(old, new, regex=True)
    return texts[pd.to_numeric(replaced, errors="coerce").isna()]
