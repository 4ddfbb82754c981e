"""The result of ``balance``: how well an estimate's weights match each arm to its target.

An *arm* is a group of a gap, or a level of the categorical variables that a scenario sets. The
*target* is the population that the arms must stand for. The *regression weights* are those that the
estimate gives to each row's outcome. See "Balance" in docs/scenarios.md.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cce.adjustment.arm_balance import SCORE_EDGES, Balanced
from cce.adjustment.entry import Adjusted
from cce.core.note import Fact, NoteKind
from cce.core.options import counted
from cce.core.terms import Term, readable_names
from cce.inference.single_fit import Fits
from cce.report import layouts
from cce.report.table import PathLike, Table, Tabular
from cce.results.common.sheets import data_facts, vocabulary
from cce.runtime.docstrings import documented

_DISTANCES = "smd_before", "smd_after", "ks_before", "ks_after"
_MEANS = "target_mean", "mean_before", "mean_after"
_BY_CONSTRUCTION = NoteKind(
    "The means balance by construction: the weights give each term the target's mean. So judge the "
    "weights by KS after, by the effective size, and by how many are negative."
)
_WITH_EACH_OTHER = NoteKind(
    "The means balance by construction, but between the arms: one model serves both, so its "
    "weights give them the same means, which need not be the target's."
)
_DEFINITIONS = (
    "Before and after are without and with the regression weights of the estimate.",
    "SMD is the standardized mean difference: the arm's mean less the target's, over the standard "
    "deviation in the target. KS is the Kolmogorov-Smirnov distance: the greatest difference "
    "between their distribution functions.",
    "The effective size is Kish's. A negative weight marks extrapolation.",
)


@dataclass(frozen=True, eq=False, repr=False)
class Balance(Tabular):
    """How like its target each arm is, before and after the weights that an estimate uses.

    It comes from the ``balance`` method of a scenario or a gap. Under ``pool``, each figure is the
    mean over the imputations.
    """

    _fits: Fits
    _imputations: Sequence[Balanced]
    _target: str  # the target population, in words

    @classmethod
    def _of(cls, adjusted: Sequence[Adjusted], target: str) -> "Balance":
        """Return the balance of each imputation's adjustment. ``target`` describes the target."""
        return cls(
            [single.fit for single in adjusted], [single.balance() for single in adjusted], target
        )

    @property
    def weights(self) -> pd.DataFrame:
        """The regression weights, with the data's index and a column for each arm.

        A column adds up to 1. It is 0 in the other arms' rows, and in any that were not used.
        """
        frames = [
            pd.DataFrame(
                {arm.name: fit.design.rows.in_whole_data(arm.weights) for arm in single.arms}
            )
            for fit, single in zip(self._fits, self._imputations, strict=True)
        ]
        if len({len(frame) for frame in frames}) > 1:
            raise ValueError(
                "The imputed data sets differ in length, so their weights cannot be averaged. "
                "Take each one's own from its fit."
            )
        return pd.DataFrame(np.mean(frames, axis=0), frames[0].index, frames[0].columns)

    def tidy(self) -> pd.DataFrame:
        """Return the distances and means, with a row for each arm and term.

        Returns
        -------
        DataFrame
            ``arm`` and ``term``; the distances from the target, ``smd_before, smd_after,
            ks_before, ks_after``; the means, ``target_mean, mean_before, mean_after``; and the
            arm's ``effective_size`` and ``negative_share``.

        Examples
        --------
        >>> from cce import datasets, decompose
        >>> gap = decompose("weight_change ~ age + sex", datasets.load_nhefs(), "quit_smoking", 2)
        >>> gap.balance().tidy()[["arm", "term", "smd_before", "smd_after"]].round(2).head(1)
                        arm term  smd_before  smd_after
        0  quit_smoking = 0  age       -0.28        0.0
        """
        frames = [
            pd.DataFrame(
                {"arm": arm.name, "term": [term.name for term in single.terms]}
                | {name: arm.by_term[name] for name in (*_DISTANCES, *_MEANS)}
                | {"effective_size": arm.effective_size, "negative_share": arm.negative_share}
            )
            for single in self._imputations
            for arm in single.arms
        ]
        return pd.concat(frames).groupby(["arm", "term"], sort=False).mean().reset_index()

    @documented
    def summary(self, *, digits: int = 2, labels: Mapping[str, str] | None = None) -> Table:
        """Return the table that the result prints, with options.

        Parameters
        ----------
        digits : int
            Decimal places of the distances. A term's means have as many as its size needs.
        {labels}

        Returns
        -------
        Table
            It prints itself, and has the exports, such as ``to_docx``.

        Examples
        --------
        >>> from cce import datasets, decompose
        >>> gap = decompose("weight_change ~ age + sex", datasets.load_nhefs(), "quit_smoking", 2)
        >>> table = gap.balance().summary(labels={"age": "Age", "quit_smoking": "Quit"})
        """
        tidy = self._labelled(labels)
        first = self._imputations[0]
        facts = [
            fact for fact in data_facts(self._fits[0].design) if fact.topic != "reference levels"
        ]
        facts.insert(1, Fact("Target", self._target, f"The target is {self._target}"))
        for j, (name, arm) in enumerate(tidy.groupby("arm", sort=False).first().iterrows()):
            rows = float(np.mean([single.arms[j].rows for single in self._imputations]))
            description = (
                f"{counted(rows, 'row')}; effective size {arm.effective_size:,.0f}; "
                f"{arm.negative_share:.0%} of the weights are negative"
            )
            facts.append(Fact(f"Arm {name}", description, f"Arm {name}: {description}"))
        if (count := len(self._fits)) > 1:
            facts.append(Fact("Imputations", f"{count}, averaged", f"Mean of {count} imputations"))
        notes = [(_WITH_EACH_OTHER if first.shares_one_model else _BY_CONSTRUCTION).note()]
        notes += [NoteKind.defining(text).note() for text in _DEFINITIONS]
        return layouts.balance(facts, tidy, notes, digits)

    @documented
    def plot(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        ax: Any = None,
        path: PathLike | None = None,
    ) -> Any:
        """Plot the standardized differences, and each arm's histogram of a propensity score.

        That score is from a logistic regression of the arm on the terms. The estimate does not use
        it. Where one arm has rows and the other has none, they do not overlap.

        Parameters
        ----------
        {labels, ax, path}

        Returns
        -------
        array of Axes
            The two panels.

        Examples
        --------
        >>> from cce import datasets, decompose
        >>> gap = decompose("weight_change ~ age + sex", datasets.load_nhefs(), "quit_smoking", 2)
        >>> axes = gap.balance().plot()
        """
        from cce.report import plots

        first = self._imputations[0]
        scored, *names = self._names([first.scored, *first.histograms], labels)
        counts = np.mean([list(single.histograms.values()) for single in self._imputations], axis=0)
        histograms = dict(zip(names, counts, strict=True))
        tidy = self._labelled(labels)
        canvas = plots.Canvas(ax, path)
        return plots.balance(tidy, histograms, SCORE_EDGES, scored, canvas)

    def _labelled(self, labels: Mapping[str, str] | None) -> pd.DataFrame:
        """Return ``tidy``, with the names that a reader sees."""
        tidy, first = self.tidy(), self._imputations[0]
        terms = vocabulary(self._fits[0]).relabelled(first.terms, labels)
        arms = self._names([arm.name for arm in first.arms], labels)
        return tidy.assign(
            arm=np.repeat(arms, len(terms)), term=readable_names(terms) * len(first.arms)
        )

    def _names(self, arms: list[str], labels: Mapping[str, str] | None) -> list[str]:
        """Return the arms' names, with the user's labels applied."""
        relabelled = vocabulary(self._fits[0]).relabelled(list(map(Term, arms)), labels)
        return [arm.name for arm in relabelled]
