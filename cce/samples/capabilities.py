"""The results that some kinds of sample cannot give."""

from enum import Enum, auto


class Capability(Enum):
    """Something that a sample may be asked for. Each kind of sample lists those that it refuses."""

    PROJECTION = auto()  # backend="projection"
    LEAST_SQUARES = auto()  # the row that ols=True adds
    COMPONENTS = auto()  # effects that add up over the fractions
    QUANTILES = auto()
    REARRANGE = auto()
    RANKS = auto()
    CHECK = auto()
    CHOOSE_GRID = auto()
    POPULATION = auto()  # population(), the marginal fractions
    FLEXIBLE = auto()  # adjust="flexible"
    BY_TERM = auto()  # a gap's explained part, split by term
