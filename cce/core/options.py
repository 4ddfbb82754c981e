"""Checks of simple arguments and of a model's size, with errors that name the choices."""

import difflib
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

# The largest models that cce accepts. docs/limits.md gives the reasons.
MAX_TERMS = 1000
MAX_FRACTIONS = 1000
# Fractions times terms: the side of the joint covariance matrix.
MAX_CELLS = 10_000
MAX_DRAWS = 100_000
# Normal draws cost so little that this many are made for each draw that is asked for.
NORMAL_DRAWS_EACH = 5
# The levels of by=.
MAX_GROUPS = 50
# With freq_weights, the most repeated rows that a function such as scale() learns from.
MAX_REPEATED_ROWS = 10_000_000
# The fewest rows of a unit with a fixed effect: each row needs two others, to show a spread.
MIN_UNIT_ROWS = 3


def choice(name: str, value: Any, allowed: Iterable[str]) -> str:
    """``value``, if it is one of ``allowed``."""
    allowed = list(allowed)
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(
            f"{name}={value!r} is unknown.{suggestion(value, allowed)} Choices: {quoted(allowed)}."
        )
    return value


def is_whole(value: Any) -> bool:
    """R writes 4 as 4.0, so that counts too."""
    return isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())


def whole_number(name: str, value: Any, least: int) -> int:
    """``value``, if it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not is_whole(value) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def as_dict(name: str, value: Any, example: str, in_r: str) -> Mapping[Any, Any] | None:
    """``value``, if it is a mapping or None. R's ``list()`` arrives as an empty list."""
    if value is None or isinstance(value, Mapping):
        return value
    if isinstance(value, list) and not value:
        return {}
    raise TypeError(
        f"{name}= must be a dict, such as {example}, or in R {in_r}; got {type(value).__name__}."
    )


def confidence_level(level: Any) -> float:
    """``level``, if it is a proportion."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def suggestion(value: Any, known: Iterable[str]) -> str:
    """A sentence that names the nearest known spelling, or nothing."""
    by_key = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(str(value).casefold(), by_key, n=1, cutoff=0.5)
    return f" Did you mean {by_key[close[0]]!r}?" if close else ""


def quoted(values: Iterable[Any], most: int = 8) -> str:
    """The first few values, quoted, as a list in prose."""
    values = [value.item() if hasattr(value, "item") else value for value in values]
    shown = [repr(value) for value in values[:most]]
    if len(values) > most:
        shown.append(f"{len(values) - most:,} more")
    return in_words(shown)


def in_words(items: list[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join([", ".join(items[:-1]), items[-1]] if len(items) > 1 else items)


def short(value: float) -> str:
    """Three digits, and no exponent for thousands."""
    return f"{value:.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"


def counted(count: float, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def check_cells(fractions: int, terms: int) -> None:
    """Refuse a table too large for its covariance to be held."""
    if fractions * terms > MAX_CELLS:
        raise ValueError(
            f"{fractions:,} fractions by {terms:,} terms is past the limit of {MAX_CELLS:,} "
            "coefficients. Use a coarser grid or fewer terms."
        )


class LeftOut(str):
    """A default that can be told from the same word, typed."""


LINEAR = LeftOut("linear")
