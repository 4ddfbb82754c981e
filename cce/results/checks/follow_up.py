"""Checks of a censored outcome: whether its follow-up can bear what is asked of it."""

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

_LEAST_AT_RISK = 10
# Censoring depends on a term below this p-value, after Bonferroni's allowance for their number. It
# is tested from so many censored rows.
_DEPENDS, _LEAST_CENSORED = 0.015, 10
# Times were cut at a horizon if this share of them are the longest.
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
    """For any regression, or gap."""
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
    """At the horizon, in the stratum that has fewest; unless all its rows are accounted for."""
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
    """Strata that follow from the outcome, such as the reason for leaving a trial."""
    counts = sample.sampling.counts
    censored = np.bincount(sample.stratum, counts * ~sample.is_uncensored)
    censored_there = np.where(np.bincount(sample.stratum, sample.event) == 0, censored, 0)
    if strata and censored_there.sum() >= max(censored.sum() / 2, _LEAST_CENSORED):
        stratum = strata.named(int(censored_there.argmax()))
        yield _STRATA_WITHOUT_EVENTS.note(stratum=Condition(stratum))


def _dependent_censoring(fit: SingleFit, sample: RestrictedSample) -> Iterator[Note]:
    """A score test of each variable, in Cox's model for the time to censoring, by stratum."""
    design, sampling, is_censored = fit.design, sample.sampling, ~sample.is_uncensored
    tested: dict[str, Array] = {}
    for term, columns in formula_terms(design.encoder.named).items():
        name = term.group[0].column or term.name
        if len(term.group) == 1 and name not in tested:
            tested[name] = np.array(columns)
    X = sample.X
    if design.groups:
        X, tested[design.groups.name] = np.column_stack([X, design.groups.is_other]), np.array([-1])
    if (censored := sampling.counts @ is_censored) < _LEAST_CENSORED or not tested:
        return
    scores, order = np.empty(X.shape), np.argsort(sample.stratum, kind="stable")
    for rows in np.split(order, np.bincount(sample.stratum).cumsum()[:-1]):
        parts = sample.y, sample.event, is_censored, sample.weights, X
        scores[rows] = censoring_scores(*(each[rows] for each in parts))
    varies = np.asarray(scores.any(axis=0))  # not if it is constant within the strata
    tested = {name: own[varies[own]] for name, own in tested.items() if varies[own].any()}
    p_values = {}
    for name, own in tested.items():
        mean, covariance = sampling.mean_and_covariance(scores[:, own])
        df, max_df = np.full(len(own), np.inf), min(sampling.max_df, censored - 1)
        cells = Cells([name] * len(own), mean, covariance, df, max_df)
        p_values[name] = quiet_test("", np.eye(len(own)), np.zeros(1), cells).p_value
    clear = sorted(
        (x for x in tested if p_values[x] < _DEPENDS / len(tested)), key=p_values.__getitem__
    )
    if clear:
        kind = _DEPENDENT_WITHIN_STRATA if design.strata else _DEPENDENT_CENSORING
        yield kind.note(variables=Names.of(*clear), cure=_strata_to_pass(fit, clear))


def _strata_to_pass(fit: SingleFit, names: list[str]) -> str:
    """For these variables, and any strata that were given."""
    design, covariates = fit.design, fit.design.rows.covariates()

    def is_number(name: str) -> bool:
        if (column := covariates.get(name)) is None or column.dtype.kind not in "fiu":
            return False
        is_factor = any(each.name.startswith(f"C({name}") for each in design.factors)
        return column.nunique() > 5 and not is_factor

    given = list(design.sources.censoring)
    cuts = 5 if len(names + given) == 1 else 3
    parts = [f"pd.qcut(data[{x!r}], {cuts})" if is_number(x) else repr(x) for x in names]
    if not set(given) <= set(design.names):
        return f"Add {', '.join(parts)} to censoring=, in a list; or cut a number more finely."
    parts = [*map(repr, given), *parts]
    return (
        f"Pass censoring={parts[0]}."
        if len(parts) == 1
        else f"Pass censoring=[{', '.join(parts)}]."
    )


def _past_a_levels_follow_up(fit: SingleFit, sample: CensoredSample) -> Iterator[Note]:
    """A level's typical row may have fitted times beyond any that were seen in that level."""
    analysis, found = fit.analysis, []
    is_given, planes = ~np.isnan(analysis.means[:-1, 0]), analysis.model.process(analysis.edges[1:])
    for factor in fit.design.factors:
        longest = factor.longest(sample.y)
        for level in map(int, np.flatnonzero(factor.ends_censored(sample.y, sample.event))):
            weights = sample.weights * (factor.codes == level)
            upper = planes @ (weights @ sample.X / weights.sum())
            is_past = is_given & (upper > longest[level] + analysis.diagnostics.on_plane)
            if is_past.any():
                found.append((int(is_past.argmax()), factor.named(level), longest[level]))
    if found:
        first, name, end = min(found)
        yield _PAST_FOLLOW_UP.note(
            level=Condition(name),
            time=fit.back(np.array([end]))[0],
            fraction=Figure(analysis.fractions[first]),
        )


def _cut_by_hand(sample: CensoredSample) -> Iterator[Note]:
    """Quantiles that rest on a cap are not linear, unless the formula is saturated."""
    is_longest = sample.y == sample.y.max()
    share, rows = sample.weights @ is_longest / sample.size, sample.sampling.counts @ is_longest
    if (
        share >= _CUT
        and rows >= _LEAST_AT_RISK
        and len(distinct_rows(sample.X)[0]) > sample.X.shape[1]
    ):
        yield _CUT_BY_HAND.note(share=share)
