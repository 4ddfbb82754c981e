"""Checks that the follow-up of a censored outcome can support the fractions that are asked for.

With ``horizon=``, times are cut at the horizon and the sample is a ``RestrictedSample``. Its
*strata* are the groups of ``censoring=``, each with its own Kaplan-Meier curve. A row is *at risk*
at the horizon if it was followed that far. With no horizon, the sample is a ``CensoredSample``.
"""

from collections.abc import Iterator

import numpy as np

from cce.core.arrays import Array, distinct_rows
from cce.core.note import Note, NoteKind
from cce.core.options import counted
from cce.core.phrases import Condition, Figure, Names, Phrase
from cce.core.terms import formula_terms
from cce.design.study.horizon import Grouping
from cce.exceptions import FewRowsWarning, MisfitWarning, NotEstimableWarning, SuspectValuesWarning
from cce.inference.hypotheses.wald import Cells, quiet_test
from cce.inference.single_fit import SingleFit
from cce.samples.kaplan_meier import censoring_scores
from cce.samples.sample import CensoredSample, RestrictedSample, Sample

# Fewer rows than this at risk at the horizon get a warning. Times count as cut by hand only if at
# least this many equal the longest.
_LEAST_AT_RISK = 10
# Censoring depends on a variable below this p-value, after Bonferroni's allowance for the number
# of variables.
_DEPENDS = 0.015
# The pattern of censoring is checked only if at least this many rows are censored.
_LEAST_CENSORED = 10
# Times count as cut at a horizon by hand if this share of them equal the longest.
_CUT = 0.05

_FEW_AT_RISK = NoteKind(
    "Few rows are at risk at the horizon: {rows}{where}. The upper fractions and the Average rest "
    "on them, so their intervals are rough.",
    FewRowsWarning,
    "Use a shorter horizon.",
)
_STRATA_WITHOUT_EVENTS = NoteKind(
    "Most censored rows lie in strata with no events, as with {stratum}, so they count as reaching "
    "the horizon.",
    SuspectValuesWarning,
    "Give censoring= only what is known at the start.",
)
_DEPENDENT_CENSORING = NoteKind(
    "Censoring depends on {variables}, which biases the fractions.", MisfitWarning, "{cure}"
)
_DEPENDENT_WITHIN_STRATA = NoteKind(
    "Censoring depends on {variables} within the strata of censoring=, which biases the fractions.",
    MisfitWarning,
    "{cure}",
    "Censoring depends on {variables} within the strata, which biases the fractions.",
)
_PAST_FOLLOW_UP = NoteKind(
    "The rows with {level} were followed only to {time:g}. From {fraction} up, their fractions lie "
    "past that, and are extrapolated.",
    NotEstimableWarning,
    "End the grid sooner, or give horizon=.",
)
_CUT_BY_HAND = NoteKind(
    "{share:.0%} of the times are the longest, as if cut at a horizon. This estimator then "
    "misstates the upper fractions, and its Average is not the restricted mean.",
    advice="For that, give the horizon as horizon=.",
)


def follow_up(fit: SingleFit) -> Iterator[Note]:
    """Yield the notes on the follow-up of a regression or a gap, if its outcome is censored."""
    sample = fit.design.sample
    if isinstance(sample, RestrictedSample):
        yield from few_at_risk(sample, fit.design.strata)
        yield from _strata_without_events(sample, fit.design.strata)
        with fit.analysis.working():
            yield from _dependent_censoring(fit, sample)
    elif isinstance(sample, CensoredSample) and fit.design.groups is None:
        yield from _past_a_levels_follow_up(fit, sample)
        yield from _cut_by_hand(sample)


def few_at_risk(sample: Sample, strata: Grouping | None = None) -> list[Note]:
    """Return a note if few rows are at risk at the horizon, in the stratum that has fewest.

    A stratum is passed over if all its rows are accounted for: none is censored before the horizon,
    or none is left at risk there.
    """
    if not isinstance(sample, RestrictedSample):
        return []
    counts, stratum = sample.sampling.counts, sample.stratum
    at_risk = np.bincount(stratum, counts * (sample.y >= sample.horizon))
    at_risk[(at_risk == 0) | (np.bincount(stratum, ~sample.is_uncensored) == 0)] = np.inf
    if at_risk.min() >= _LEAST_AT_RISK:
        return []
    fewest = int(at_risk.argmin())
    where = Phrase(" with {stratum}", stratum=Condition(strata.named(fewest))) if strata else ""
    return [_FEW_AT_RISK.note(rows=Figure(counted(at_risk[fewest], "row")), where=where)]


def _strata_without_events(sample: RestrictedSample, strata: Grouping | None) -> Iterator[Note]:
    """Yield a note if most censored rows lie in strata that have no events.

    Such strata probably follow from the outcome, as the reason for leaving a trial does.
    """
    counts = sample.sampling.counts
    censored = np.bincount(sample.stratum, counts * ~sample.is_uncensored)
    censored_there = np.where(np.bincount(sample.stratum, sample.event) == 0, censored, 0)
    if strata and censored_there.sum() >= max(censored.sum() / 2, _LEAST_CENSORED):
        stratum = strata.named(int(censored_there.argmax()))
        yield _STRATA_WITHOUT_EVENTS.note(stratum=Condition(stratum))


def _dependent_censoring(fit: SingleFit, sample: RestrictedSample) -> Iterator[Note]:
    """Yield a note that names the variables on which censoring depends, within the strata.

    Each variable gets a score test in Cox's model for the time to censoring, by stratum. The
    variables are the formula's main effects, and the group of a gap.
    """
    design, sampling = fit.design, sample.sampling
    is_censored = ~sample.is_uncensored
    tested: dict[str, Array] = {}  # each variable's columns of X
    for term, columns in formula_terms(design.encoder.named).items():
        name = term.group[0].column or term.name
        if len(term.group) == 1 and name not in tested:
            tested[name] = np.array(columns)
    X = sample.X
    if design.groups:
        X = np.column_stack([X, design.groups.is_other])
        tested[design.groups.name] = np.array([-1])
    if (censored := sampling.counts @ is_censored) < _LEAST_CENSORED or not tested:
        return
    scores = np.empty(X.shape)
    order = np.argsort(sample.stratum, kind="stable")
    for rows in np.split(order, np.bincount(sample.stratum).cumsum()[:-1]):
        arrays = sample.y, sample.event, is_censored, sample.weights, X
        scores[rows] = censoring_scores(*(array[rows] for array in arrays))
    # A column that is constant within the strata has no score, and cannot be tested.
    varies = np.asarray(scores.any(axis=0))
    tested = {
        name: positions[varies[positions]]
        for name, positions in tested.items()
        if varies[positions].any()
    }
    p_values = {}
    for name, positions in tested.items():
        mean, covariance = sampling.mean_and_covariance(scores[:, positions])
        df = np.full(len(positions), np.inf)
        max_df = min(sampling.max_df, censored - 1)
        cells = Cells([name] * len(positions), mean, covariance, df, max_df)
        p_values[name] = quiet_test("", np.eye(len(positions)), np.zeros(1), cells).p_value
    significant = sorted(
        (name for name in tested if p_values[name] < _DEPENDS / len(tested)),
        key=p_values.__getitem__,
    )
    if significant:
        kind = _DEPENDENT_WITHIN_STRATA if design.strata else _DEPENDENT_CENSORING
        yield kind.note(variables=Names.of(*significant), cure=_strata_to_pass(fit, significant))


def _strata_to_pass(fit: SingleFit, names: list[str]) -> str:
    """Return advice on the ``censoring=`` that adds these variables to any strata already given.

    A number with many values is to be cut into groups at its quantiles.
    """
    design, covariates = fit.design, fit.design.rows.covariates()

    def is_number(name: str) -> bool:
        if (column := covariates.get(name)) is None or column.dtype.kind not in "fiu":
            return False
        is_factor = any(
            factor.name.startswith((f"C({name})", f"C({name},")) for factor in design.factors
        )
        return column.nunique() > 5 and not is_factor

    given = list(design.sources.censoring)
    cuts = 5 if len(names + given) == 1 else 3
    parts = [
        f"pd.qcut(data[{name!r}], {cuts})" if is_number(name) else repr(name) for name in names
    ]
    if not set(given) <= set(design.names):
        return f"Add {', '.join(parts)} to censoring=, in a list; or cut a number more finely."
    parts = [*map(repr, given), *parts]
    return (
        f"Pass censoring={parts[0]}."
        if len(parts) == 1
        else f"Pass censoring=[{', '.join(parts)}]."
    )


def _past_a_levels_follow_up(fit: SingleFit, sample: CensoredSample) -> Iterator[Note]:
    """Yield a note if a factor's level has fractions beyond the longest time seen in that level.

    A level is judged by the fitted quantiles of its mean row. The note names the level whose
    extrapolation starts in the lowest fraction.
    """
    analysis = fit.analysis
    extrapolated = []
    has_estimate = ~np.isnan(analysis.means[:-1, 0])
    planes = analysis.model.process(analysis.edges[1:])
    for factor in fit.design.factors:
        longest = factor.longest(sample.y)
        for level in map(int, np.flatnonzero(factor.ends_censored(sample.y, sample.event))):
            weights = sample.weights * (factor.codes == level)
            upper_quantiles = planes @ (weights @ sample.X / weights.sum())
            is_past = has_estimate & (
                upper_quantiles > longest[level] + analysis.diagnostics.on_plane
            )
            if is_past.any():
                extrapolated.append((int(is_past.argmax()), factor.named(level), longest[level]))
    if extrapolated:
        first_fraction, name, longest_time = min(extrapolated)
        yield _PAST_FOLLOW_UP.note(
            level=Condition(name),
            time=fit.back(np.array([longest_time]))[0],
            fraction=Figure(analysis.fractions[first_fraction]),
        )


def _cut_by_hand(sample: CensoredSample) -> Iterator[Note]:
    """Yield a note if many times equal the longest, as if the user had cut them at a horizon.

    Quantiles that rest on such a cap are not linear, unless the formula is saturated.
    """
    is_longest = sample.y == sample.y.max()
    share = sample.weights @ is_longest / sample.size
    rows = sample.sampling.counts @ is_longest
    if (
        share >= _CUT
        and rows >= _LEAST_AT_RISK
        and len(distinct_rows(sample.X)[0]) > sample.X.shape[1]
    ):
        yield _CUT_BY_HAND.note(share=share)
