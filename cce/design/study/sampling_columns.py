"""From checked columns to a sample, with its sampling design.

Standard errors depend on which rows were sampled independently. The user says so by arguments such
as ``weights=``, ``cluster=``, ``strata=`` and ``replicates=``. This module reads them, and builds
the matching ``SamplingDesign``.

``extras`` holds those columns, each under its *role*, which is usually the argument's name.
``keep`` marks the rows of the data that are used. A *PSU* (primary sampling unit) is what was
sampled independently: a cluster, or else a row.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.coordinates import full_rank_coordinates
from cce.core.options import counted, quoted
from cce.design.columns.frames import Frame, lists_names
from cce.design.columns.labels import as_labels, crossed, warn_of_slips
from cce.design.columns.storage import take
from cce.design.columns.values import is_factor, numbers
from cce.design.study import row_selection
from cce.design.study.replicates import Replicates, column_names, describe
from cce.exceptions import SuspectValuesWarning, warn
from cce.samples.sample import CensoredSample, Sample
from cce.samples.sampling import (
    BootstrapReplicated,
    Clusters,
    IndependentRows,
    Replicated,
    SamplingDesign,
    Strata,
)
from cce.samples.sources import Sources
from cce.samples.two_way import two_way

# With two-way clustering, the second set of clusters has this role.
SECOND = "second cluster"
_ONE_OR_TWO = (
    "cluster takes one column, or the names of two, as in cluster=['firm', 'year']. For one "
    "cluster for each pair, write cluster='firm^year'."
)


def read_extras(frame: Frame, arguments: Mapping[str, Any]) -> tuple[dict[str, pd.Series], Sources]:
    """Read a column for each sampling argument; return them by role, and their sources."""
    extras: dict[str, pd.Series] = {}
    sources: dict[str, Any] = {}
    for role, value in arguments.items():
        if role == "cluster" and (sets := cluster_sets(value, frame)):
            columns = [
                crossed([frame[name] for name in names], "^").rename("^".join(names))
                for names in sets
            ]
            extras |= dict(zip((role, SECOND), columns, strict=False))
            sources[role] = " and ".join(column.name for column in columns)
            continue
        if role == "subset" and callable(value):
            value = value(frame.for_function(value))
        if lists_names(value, [len(frame)], frame.names) and set(value) <= set(frame.names):
            _refuse_several_names(role, value)
        if role == "cluster" and len(getattr(value, "shape", ())) == 2 and value.shape[1] > 1:
            raise ValueError(_ONE_OR_TWO)
        is_name = isinstance(value, str)
        column = frame[value] if is_name else frame.beside(value, role)
        if role == "subset":
            column = row_selection.condition(column, role)
        # A computed Series keeps the name of its source, so tables do not show that name.
        sources[role] = value if is_name else "an array"
        name = value if is_name else getattr(value, "name", None)
        extras[role] = column.rename(name if isinstance(name, str) and name else role)
    return extras, Sources(**sources)


def cluster_sets(given: Any, frame: Frame) -> list[list[str]]:
    """Return the names of the columns in each set of clusters that ``cluster=`` names.

    The text is read as fixest does, so "~a + b^c" gives ``[["a"], ["b", "c"]]``. The list is empty
    if the argument holds values and not names.
    """
    if not (isinstance(given, str) or lists_names(given, [len(frame)], frame.names)):
        return []
    texts = [given] if isinstance(given, str) else given
    sets: list[list[str]] = []
    for text in texts:
        parts = [part.split("^") for part in text.strip().removeprefix("~").split("+")]
        if text in frame.names:
            sets.append([text])
        else:
            sets += [[name.strip(" `") for name in part] for part in parts]
    if texts is given and not {name for names in sets for name in names} & set(frame.names):
        return []  # The list names no column, so it holds labels, and has the wrong length.
    if len(sets) > 2:
        raise ValueError(_ONE_OR_TWO)
    return sets


def _refuse_several_names(role: str, names: Any) -> None:
    """Raise the error for a list of columns given to an argument that takes only one."""
    cure = f"Write {role}={names[0]!r}"
    if role == "strata" and len(names) > 1:
        cure += f"; for their combinations, {role}=data.groupby({list(names)}).ngroup()"
    raise ValueError(f"{role} takes one column, not a list of them. {cure}.")


def make_sample(
    X: Array,
    y: Array,
    event: Array | None,
    design: SamplingDesign,
    terms: list[str],
    noise: Array | None = None,
) -> Sample:
    """Return the sample, or raise an error if its terms are collinear.

    The terms must differ by more than any rounding ``noise``. For a censored outcome, they must
    also not be collinear among the rows with an event. Replicate weights under which they are
    collinear are left out.
    """
    coordinates = full_rank_coordinates(X, design.weights, terms, noise)
    if event is None:
        return Sample(X, y, coordinates, design.keeping(partial(_has_full_rank, X)))
    try:
        full_rank_coordinates(X[event], design.weights[event], terms)
    except ValueError as error:
        raise ValueError(f"Among the rows with an event: {error}") from None
    design = design.keeping(lambda weights: _has_full_rank(X, weights * event))
    return CensoredSample(X, y, coordinates, design, event)


def _has_full_rank(X: Array, weights: Array) -> bool:
    """Return whether X has full rank among the rows with a positive weight."""
    try:
        full_rank_coordinates(X[weights > 0], weights[weights > 0], [""] * X.shape[1])
    except ValueError:
        return False
    return True


def sampling_design(extras: dict[str, pd.Series], keep: Array) -> SamplingDesign:
    """Return the sampling design of the rows kept, from columns that hold every row.

    In a survey, the PSUs whose rows are all left out were sampled too, and still count.
    """
    counts, sampling_weights = _weights(
        {role: take(column, keep, role) for role, column in extras.items()}, keep.sum()
    )
    if SECOND in extras:
        if "strata" in extras:
            raise ValueError(
                "Two-way clusters do not go with strata=. Give one column as cluster=."
            )
        clusterings = [
            _labels(take(extras[role], keep, role)).codes.astype(np.intp)
            for role in ("cluster", SECOND)
        ]
        _require_two(min(map(np.max, clusterings)) + 1)
        return two_way(counts, sampling_weights, *clusterings)
    design_columns = [
        extras[role] for role in ("cluster", "strata", "freq_weights") if role in extras
    ]
    is_survey = "strata" in extras or "subset" in extras
    sampled = row_selection.complete(design_columns, len(keep)) if is_survey else keep
    sampled_extras = {role: take(column, sampled, role) for role, column in extras.items()}
    used = keep[sampled]
    if "strata" in extras:
        return _strata(sampled_extras, used, counts, sampling_weights)
    if "cluster" not in extras:
        left_out = (
            sampled_extras["freq_weights"][~used].sum()
            if "freq_weights" in extras
            else (~used).sum()
        )
        return IndependentRows(counts, sampling_weights, int(left_out))
    labels = _labels(sampled_extras["cluster"])
    cluster, present = pd.factorize(labels.codes[used], sort=True)
    _require_two(len(present))
    return Clusters(counts, sampling_weights, len(labels.categories) - len(present), cluster)


def _weights(extras: dict[str, pd.Series], rows: int) -> tuple[Array, Array]:
    """Return the (n,) frequency weights, and the (n,) sampling weights scaled to a mean of one."""
    counts = sampling_weights = np.broadcast_to(1.0, rows)
    if (given := row_selection.whole_counts(extras)) is not None:
        counts = given
    if "weights" in extras and (weights := extras["weights"].to_numpy(float)).min() < weights.max():
        sampling_weights = weights / weights.max()
        sampling_weights /= np.average(sampling_weights, weights=counts)
    return counts, sampling_weights


def _strata(
    extras: dict[str, pd.Series], used: Array, counts: Array, sampling_weights: Array
) -> Strata:
    """Return the design of a stratified sample.

    ``extras`` holds every sampled row, and ``used`` marks those that are fitted. A cluster's label
    need be unique only within its stratum.
    """
    strata = _labels(extras["strata"])
    is_by_row = "cluster" not in extras
    if is_by_row and "freq_weights" in extras:
        raise ValueError("strata= with freq_weights= needs cluster=. Or else repeat the rows.")
    within = np.arange(len(used)) if is_by_row else _labels(extras["cluster"]).codes
    psus, psu_of = np.unique(
        strata.codes.astype(np.int64) * len(used) + within, return_inverse=True
    )
    present, cluster = np.unique(psu_of[used], return_inverse=True)
    _require_two(len(present))
    seen, stratum = np.unique(psus[present] // len(used), return_inverse=True)
    sizes = np.bincount(psus // len(used))[seen]
    if (sizes == 1).any():
        raise ValueError(
            f"The stratum {quoted(strata.categories[seen[sizes == 1]])} of "
            f"{extras['strata'].name!r} "
            f"has a single {'row' if is_by_row else 'cluster (PSU)'}, so its variance cannot be "
            "estimated. Merge it with a similar stratum. If you removed rows to study a subgroup, "
            "keep them all and use subset=."
        )
    outside = int(sizes.sum()) - len(present)
    return Strata(counts, sampling_weights, outside, cluster, stratum, sizes, is_by_row=is_by_row)


def _labels(column: pd.Series) -> pd.Categorical:
    """Return a column's labels, and warn of any that look like slips.

    The levels are sorted, so that the order of the rows does not matter.
    """
    labels = as_labels(column, column.name, sort=True)
    warn_of_slips(column, labels.categories, column.name)
    return labels


def warn_of_slips_in(columns: list[pd.Series], extras: dict[str, pd.Series]) -> None:
    """Warn of slips in the text labels of these columns, unless the sampling design will do so."""
    checked = {extras[role].name for role in ("cluster", SECOND, "strata") if role in extras}
    for column in columns:
        if is_factor(column) and column.name not in checked:
            _labels(column)


def _require_two(clusters: int) -> None:
    """Raise an error if there are fewer than two clusters."""
    if clusters < 2:
        raise ValueError(
            "All rows are in one cluster, and standard errors need at least two clusters. "
            "Check the column, or leave cluster= out."
        )


def with_replicates(
    replicates: Replicates,
    frame: Frame,
    extras: dict[str, pd.Series],
    selection: row_selection.Selection,
) -> Replicated:
    """Return the sampling design of the rows kept, for a survey with replicate weights."""
    if others := set(extras) - {"weights", "subset"}:
        raise ValueError(f"Replicate weights carry the whole design. Leave out {min(others)}=.")
    if "weights" not in extras:
        raise ValueError("replicates= needs weights=, the survey's full-sample weights.")
    design = sampling_design(extras, selection.keep)
    weights, names, left_out = read_replicates(replicates, frame, selection)
    warn_of_multipliers(weights, names, design.sampling_weights)
    totals = weights.sum(axis=1, keepdims=True)
    weights *= design.size / np.where(totals > 0, totals, np.inf)
    design_class = BootstrapReplicated if replicates.method == "bootstrap" else Replicated
    scales = np.full(len(names), replicates.factor(len(names)), float)
    settings = describe(replicates), scales, replicates.centre == "estimate", tuple(names)
    return design_class(design.counts, design.sampling_weights, 0, weights, *settings, left_out)


def read_replicates(
    replicates: Replicates, frame: Frame, selection: row_selection.Selection
) -> tuple[Array, list[str], int]:
    """Return the replicate weights, their names, and a count of the rows that only they weight.

    The weights are (replicates, rows kept), and negative ones are set to zero with a warning. The
    rows that are counted were dropped for a full weight of zero, though some replicate gives them a
    positive one.
    """
    given, keep = replicates.columns, selection.keep
    if names := column_names(replicates):
        columns = [frame[name] for name in names]
    else:
        table = given if isinstance(given, pd.DataFrame) else None
        parts = (
            list(np.asarray(given).T) if table is None else [column for _, column in table.items()]
        )
        names = [f"replicate {r + 1}" for r in range(len(parts))]
        names = names if table is None else list(map(str, table.columns))
        columns = [frame.beside(part, name) for part, name in zip(parts, names, strict=True)]
    weights = np.empty((len(names), int(keep.sum())))
    for row, name, column in zip(weights, names, columns, strict=True):
        row[:] = numbers(take(column, keep, name), name)
    if (negative := np.count_nonzero(weights < 0, axis=1)).any():
        warn(
            f"{counted(negative.sum(), 'negative replicate weight')}, in "
            f"{quoted(np.array(names)[negative > 0], 4)}, had to be set to zero.",
            SuspectValuesWarning,
        )
        np.maximum(weights, 0, out=weights)
    left_out = np.any([column.iloc[selection.weightless] > 0 for column in columns], axis=0)
    return weights, names, int(left_out.sum())


def warn_of_multipliers(replicates: Array, names: list[str], full: Array) -> None:
    """Warn if replicate weights look like flags or multipliers, and not like whole weights.

    A whole weight varies with the ``full`` sample's weight, and on average follows it. A flag does
    neither. ``replicates`` is (replicates, n).
    """
    if np.ptp(full) == 0:
        return
    flags = [
        name
        for name, weights in zip(names, replicates, strict=True)
        if weights.any() and np.ptp(weights[weights > 0]) == 0 < np.ptp(full[weights > 0])
    ]
    mean = replicates.mean(axis=0)
    log_mean, log_full = np.log(mean[mean > 0]), np.log(full[mean > 0])
    if flags and len(flags) < len(names) / 2:
        cure = "Each has one value, as a flag has. Take it out of the list."
    elif flags or (len(log_mean) > 1 and 2 * log_mean.var() < (log_mean - log_full).var()):
        flags = names
        cure = "If they are flags or multipliers, multiply each by the full weights."
    else:
        return
    warn(
        f"The replicate weights {quoted(flags, 4)} do not follow the full weights, so the standard "
        f"errors are probably wrong. {cure}",
        SuspectValuesWarning,
    )
