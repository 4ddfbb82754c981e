"""The largest models that cce accepts. docs/limits.md gives the reasons."""

MAX_TERMS = 1000
MAX_FRACTIONS = 1000
# Fractions times terms: the side of the joint covariance matrix.
MAX_CELLS = 10_000
# The levels of by=.
MAX_GROUPS = 50
# With freq_weights, the most repeated rows that a function such as scale() learns from.
MAX_REPEATED_ROWS = 10_000_000
# The fewest rows of a unit with a fixed effect: each row needs two others, to show a spread.
MIN_UNIT_ROWS = 3


def check_cells(fractions: int, terms: int) -> None:
    """Refuse a table too large for its covariance to be held."""
    if fractions * terms > MAX_CELLS:
        raise ValueError(
            f"{fractions:,} fractions by {terms:,} terms is past the limit of {MAX_CELLS:,} "
            "coefficients. Use a coarser grid or fewer terms."
        )
