"""Whether a prediction or a scenario is estimable, given the fixed effects."""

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
    """A spline may hold a straight line that the effects absorb."""
    found = fit.design.encoder.estimability
    if not (found and found.unidentified):
        return []
    reason = next(each.reason for each in found.words if found.unidentified[0] in each.terms)
    return [_UNIDENTIFIED.note(terms=Terms.of(found.unidentified), reason=reason)]


def where_estimable(
    fit: SingleFit, frames: Sequence[Any], designs: Sequence[Array], rearrange: bool = False
) -> tuple[list[Array], list[Note]]:
    """The designs of one frame, or of two to compare, with NaN in any rows that are not."""
    _refuse_named_effects(fit, frames)
    is_linear = len(designs) == 2 and not (rearrange or fit.design.transform)
    each = list(
        map(fit.design.encoder.obstacle, [designs[0] - designs[1]] if is_linear else designs)
    )
    notes = _unit_ignored(fit, frames)
    if not (reason := next((x.reason for x in each if x.reason), None)):
        return list(designs), notes
    rows = np.any([x.rows for x in each], axis=0)
    note = _ROWS_NOT_ESTIMABLE.note(rows=Figure(counted(rows.sum(), "row")), reason=reason)
    masked = [np.where(rows[:, None], np.nan, X) for X in designs]
    return masked, [note, *notes]


def _refuse_named_effects(fit: SingleFit, frames: Sequence[Any]) -> None:
    """Unless they come with the unit, which is warned of."""
    given = list(map(Frame, frames))
    for columns in [] if _unit_ignored(fit, frames) else fit.design.effect_columns[1:]:
        named = [x for x in given if set(columns) <= set(x.names)]
        values, name = [np.array([x[k] for k in columns], object) for x in named], "^".join(columns)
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
    """Why one or two scenarios' own means are not estimable. If their result is not, it raises."""
    encoder = fit.design.encoder
    if named := [x for each in fit.design.effect_columns for x in each if x in changed]:
        raise ValueError(
            f"That is not estimable: each row keeps its own fixed effects, so a scenario cannot "
            f"change {quoted(named)}. {_CURE}"
        )
    if not encoder.estimability:
        return ""
    observed = fit.design.rows.design({})
    of_sides = next(
        filter(None, (encoder.obstacle(each - observed).reason for each in designs)), ""
    )
    is_linear = len(designs) == 2 and not fit.design.transform
    if obstacle := encoder.obstacle(designs[0] - designs[1]).reason if is_linear else of_sides:
        raise ValueError(f"That is not estimable: {obstacle}. {_CURE}")
    return str(of_sides)


def _unit_ignored(fit: SingleFit, newdata: Iterable[Any]) -> list[Note]:
    """If any of these frames names a unit."""
    design = fit.design
    given = {name for f in map(Frame, newdata) for name in (*f.names, *f.index.names)}
    named = ["^".join(each) for each in design.effect_columns if set(each) <= given]
    if not named or named[0] != design.sources.unit:
        return []
    verb = "are" if named[1:] else "is"
    return [_UNIT_IGNORED.note(sets=Names.of(*named), verb=verb, outcome=design.fitted_outcome)]
