"""Checks that a coefficient, a prediction or a scenario is estimable, given the fixed effects.

A combination of terms is *confounded* if the fixed effects give it exactly. A number that depends
on such a combination is not estimable, and an *obstacle* is the reason why. There may be several
*sets* of effects, and the levels of the first set are the *units*. A *design* here is an array of
design rows.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from cce.core.arrays import Array
from cce.core.note import Note, NoteKind
from cce.core.options import counted, quoted
from cce.core.phrases import Figure, Names, Terms
from cce.design.columns.frames import Frame
from cce.exceptions import CCEWarning, NotEstimableWarning
from cce.inference.single_fit import SingleFit

_CURE = "Change only what varies within the effects, or read the coefficients."

_UNIDENTIFIED = NoteKind(
    "{terms} cannot be estimated, since {reason}.",
    NotEstimableWarning,
    "The other terms are still adjusted for it.",
)
_ROWS_NOT_ESTIMABLE = NoteKind(
    "Not estimable for {rows}: {reason}.",
    NotEstimableWarning,
    "Use comparisons() between rows that differ only in what varies within the effects.",
)
_UNIT_IGNORED = NoteKind(
    "The {sets} given {verb} ignored: this is for the average unit.",
    CCEWarning,
    "For a unit's own, add its effects() to the means of {outcome}.",
)


def unidentified_terms(fit: SingleFit) -> list[Note]:
    """Return a note on coefficients that the fixed effects leave arbitrary.

    For example, a spline may hold a straight line that the effects absorb.
    """
    estimability = fit.design.encoder.estimability
    if not (estimability and estimability.unidentified):
        return []
    reason = next(
        confounded.reason
        for confounded in estimability.words
        if estimability.unidentified[0] in confounded.terms
    )
    return [_UNIDENTIFIED.note(terms=Terms.of(estimability.unidentified), reason=reason)]


def where_estimable(
    fit: SingleFit, frames: Sequence[Any], designs: Sequence[Array], rearrange: bool = False
) -> tuple[list[Array], list[Note]]:
    """Return the designs with NaN in the rows that are not estimable, and the notes on them.

    ``frames`` holds the new data for a prediction, or the two sides of a comparison, and
    ``designs`` holds their design rows. If a comparison is linear in the coefficients, only the
    difference of its sides need be estimable.
    """
    _refuse_named_effects(fit, frames)
    is_linear = len(designs) == 2 and not (rearrange or fit.design.transform)
    obstacles = list(
        map(fit.design.encoder.obstacle, [designs[0] - designs[1]] if is_linear else designs)
    )
    notes = _unit_ignored(fit, frames)
    if not (reason := next((obstacle.reason for obstacle in obstacles if obstacle.reason), None)):
        return list(designs), notes
    rows = np.any([obstacle.rows for obstacle in obstacles], axis=0)
    note = _ROWS_NOT_ESTIMABLE.note(rows=Figure(counted(rows.sum(), "row")), reason=reason)
    masked = [np.where(rows[:, None], np.nan, X) for X in designs]
    return masked, [note, *notes]


def _refuse_named_effects(fit: SingleFit, frames: Sequence[Any]) -> None:
    """Raise an error if the new data name a set of fixed effects other than the units.

    Two cases pass. A comparison may hold the set equal on both sides. And data that also name the
    unit get a warning instead.
    """
    given = list(map(Frame, frames))
    for columns in [] if _unit_ignored(fit, frames) else fit.design.effect_columns[1:]:
        named = [frame for frame in given if set(columns) <= set(frame.names)]
        values = [np.array([frame[column] for column in columns], object) for frame in named]
        name = "^".join(columns)
        if values and not (len(values) == 2 and np.all(values[0] == values[1])):
            by = list(columns) if columns[1:] else columns[0]
            raise ValueError(
                f"The new data name {name!r}, but predictions are for the average of its fixed "
                f"effects. Leave it out, or hold it equal in comparisons(). For each one's own "
                f"means, use standardized(by={by!r})."
            )


def obstacle_to_scenarios(
    fit: SingleFit, designs: Sequence[Array], changed: Collection[str]
) -> str:
    """Return why the scenarios' separate means are not estimable, or "" if they are.

    Raise an error if the result itself is not estimable: one scenario's means, or the difference of
    two. ``designs`` has each scenario's design rows, and ``changed`` names the columns that they
    change.
    """
    encoder = fit.design.encoder
    named = [name for columns in fit.design.effect_columns for name in columns if name in changed]
    if named:
        raise ValueError(
            f"That is not estimable: each row keeps its own fixed effects, so a scenario cannot "
            f"change {quoted(named)}. {_CURE}"
        )
    if not encoder.estimability:
        return ""
    observed = fit.design.rows.design({})
    obstacle_to_sides = next(
        filter(None, (encoder.obstacle(X - observed).reason for X in designs)), ""
    )
    is_linear = len(designs) == 2 and not fit.design.transform
    obstacle = encoder.obstacle(designs[0] - designs[1]).reason if is_linear else obstacle_to_sides
    if obstacle:
        raise ValueError(f"That is not estimable: {obstacle}. {_CURE}")
    return str(obstacle_to_sides)


def _unit_ignored(fit: SingleFit, newdata: Iterable[Any]) -> list[Note]:
    """Return a note if the new data name a unit, since predictions are for the average one."""
    design = fit.design
    given = {name for frame in map(Frame, newdata) for name in (*frame.names, *frame.index.names)}
    named = ["^".join(columns) for columns in design.effect_columns if set(columns) <= given]
    if not named or named[0] != design.sources.unit:
        return []
    verb = "are" if named[1:] else "is"
    return [_UNIT_IGNORED.note(sets=Names.of(*named), verb=verb, outcome=design.fitted_outcome)]
