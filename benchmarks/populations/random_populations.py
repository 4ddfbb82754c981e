"""Simulated studies that are drawn at random, and whose truth is known.

Populations that we choose share our blind spots. Here a seed chooses everything: the covariates,
how they act on the outcome, the noise, who is treated, and the study's design. An outcome is the
true quantile function of its row at a uniform level, so each estimand can be computed from a large
population, without cce.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special, stats

FRACTIONS = 10
POPULATION_ROWS, PILOT_ROWS = 200_000, 20_000
# The normal variable behind a covariate is cut off here, at about 1 in 1,000 on each side, and a
# nonlinear signal at so many standard deviations. A mean that rested on rarer rows than these could
# not be found from the population, let alone from a sample.
COVARIATE_BOUND, SIGNAL_BOUND = 3.1, 4.0
# Arms overlap if under this share of either lies outside the central 99.8% of the other.
MOST_BEYOND = 0.03

# Each kind of covariate is a rising function of a standard normal variable.
COVARIATES = {
    "normal": lambda z: z,
    "uniform": special.ndtr,
    "skewed": lambda z: np.exp(0.6 * z),
    "binary": lambda z: 1.0 * (z > 0.4),
    "whole numbers": lambda z: np.floor(2 * np.exp(0.45 * z)),
}
CURVES = {
    "absolute value": np.abs,
    "square": np.square,
    "wave": lambda x: np.sin(1.5 * x),
    "threshold": lambda x: np.tanh(3 * (x - 0.5)),
}
# The noise is interpolated between these normal scores, and so is bounded at about 1 in 30,000.
SCORES = np.linspace(-4, 4, 801)
NOISES = {
    "normal": stats.norm(),
    "long tails": stats.t(5),
    "skewed": stats.gamma(2),
    "short tails": stats.beta(1.5, 1.5),
}
DESIGNS = {
    "simple": 0.4,
    "weights": 0.12,
    "clusters": 0.12,
    "horizon": 0.12,
    "panel": 0.12,
    "offset": 0.12,
}
# The levels of the factor g: each one's share of the rows, and its effect in units of the noise.
LEVEL_SHARES, LEVEL_EFFECTS = np.array([0.6, 0.25, 0.12, 0.03]), np.array([0, 0.3, -0.3, 0.6])


@dataclass(frozen=True)
class Study:
    """The features of one random study. Sizes of effects are in standard deviations of the noise.

    The covariates are x0, x1, ..., of which x0 is never binary, and the arm is t.
    """

    seed: int
    rows: int
    design: str
    covariates: tuple[str, ...]
    correlation: float  # between the normal variables behind any two covariates
    has_rare_level: bool
    slopes: tuple[float, ...]  # of the first few covariates; the others are irrelevant
    shape: str  # "linear", "product", or one of the CURVES
    nonlinear_share: float  # of the signal's variance
    signal: float
    noise: str
    spread: str  # "constant", "by arm" or "by x0"
    log_noise: float  # the noise's standard deviation on the log scale, or 0 if the terms add
    most_log_signal: float  # bounds the signal's standard deviation on the log scale
    is_rounded: bool
    zeros: float  # about this share of the outcomes
    effect: float
    effect_by_x0: float
    assignment: str  # "random", "linear", "as the outcome" or "shifts x0"
    confounding: float  # the standard deviation of the log odds, or the shift
    treated: float  # about this share of the rows
    family: str  # for the fit with a log link
    group_rows: int  # in a cluster, or in a unit of a panel
    log_exposure: float  # its standard deviation, if there is an offset
    within_horizon: float  # the share of the outcomes
    censored: float  # about this share of those that reach the horizon

    @property
    def names(self):
        return [f"x{j}" for j in range(len(self.covariates))]

    @property
    def is_never_negative(self):
        return self.log_noise > 0 or self.zeros > 0

    @property
    def has_linear_quantiles(self):
        is_altered = self.log_noise or self.zeros or self.is_rounded or self.effect_by_x0
        is_linear = self.shape == "linear" and self.spread != "by x0"
        return is_linear and not is_altered and self.design != "panel"

    def formula(self, with_arm=True):
        """Return the plain formula that a user would type, with each covariate once."""
        outcome = "Surv(y, dead)" if self.design == "horizon" else "y"
        terms = ["t"] * with_arm + self.names + ["g"] * self.has_rare_level
        ending = {"offset": " + offset(log(years))", "panel": " | unit"}.get(self.design, "")
        return f"{outcome} ~ {' + '.join(terms)}{ending}"


def draw_study(seed):
    rng = np.random.default_rng([2050, seed])

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    def log_uniform(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    design = str(rng.choice(list(DESIGNS), p=list(DESIGNS.values())))
    must_multiply = design in ("horizon", "offset")
    # Few studies would have linear quantiles by chance, and the default is judged only on those.
    is_textbook = not must_multiply and rng.random() < 0.15
    multiplies = must_multiply or (not is_textbook and rng.random() < 0.5)
    count, rows = one_of(2, 3, 5, 8, 12, 20, 30), round(log_uniform(600, 8000))
    first = one_of("normal", "uniform", "skewed", "whole numbers")
    signal = log_uniform(0.3, 5)
    log_noise, most_log_signal = rng.uniform(0.3, 0.9), one_of(1, 1, 1, 2)
    has_zeros = not is_textbook and design != "horizon" and rng.random() < 0.25
    return Study(
        seed=seed,
        rows=rows,
        design=design,
        covariates=(first, *(one_of(*COVARIATES) for _ in range(count - 1))),
        correlation=one_of(0, 0, 0.2, 0.5),
        has_rare_level=rng.random() < 0.25,
        slopes=(1.0, *rng.normal(size=rng.integers(min(count, 5))).round(2).tolist()),
        shape="linear" if is_textbook else one_of("linear", "product", one_of(*CURVES)),
        nonlinear_share=rng.uniform(0.3, 1),
        signal=signal,
        noise=one_of(*NOISES),
        spread=one_of("constant", "by arm", *["by x0"] * (not is_textbook)),
        log_noise=min(log_noise, most_log_signal / signal) * multiplies,
        most_log_signal=most_log_signal,
        is_rounded=not is_textbook and rng.random() < 0.25,
        zeros=rng.uniform(0.03, 0.5) * has_zeros,
        effect=one_of(0, rng.uniform(-1, 1)),
        effect_by_x0=0 if is_textbook else one_of(0, 0, 0.3),
        assignment=one_of("random", "linear", "as the outcome", "shifts x0"),
        confounding=rng.uniform(0.3, 1.1),
        treated=rng.uniform(0.2, 0.6),
        family=one_of("poisson", "gamma"),
        group_rows=one_of(10, 20, 40) if design == "panel" else rows // one_of(40, 80, 200),
        log_exposure=rng.uniform(0.3, 1.5),
        within_horizon=rng.uniform(0.6, 0.9),
        censored=rng.uniform(0.15, 0.55),
    )


class Population:
    """The rows and outcomes of a study. A pilot sample fixes the constants that scale them."""

    def __init__(self, study):
        self.study, self._moments = study, {}
        rng, noise = self._rng("pilot"), NOISES[study.noise]
        self._noise = (noise.ppf(special.ndtr(SCORES)) - noise.mean()) / noise.std()
        self.pilot = self._rows(rng, PILOT_ROWS)
        # A skewed covariate reaches no farther on the log scale than a nonlinear signal may.
        reach = study.signal * np.abs(self._signal(self.pilot)).max()
        self._log_scale = min(study.log_noise, SIGNAL_BOUND * study.most_log_signal / reach)
        levels, self._floor, self.horizon = rng.random(PILOT_ROWS), -np.inf, np.inf
        if study.zeros and not study.log_noise:
            self._floor = np.quantile(self._latent(self.pilot, levels), study.zeros)
        if study.design == "horizon":
            self.horizon = np.quantile(self.quantile(self.pilot, levels), study.within_horizon)

    def sample(self):
        """Return the study's data, and the arguments of ``cce`` that describe its design."""
        study, rng = self.study, self._rng("sample")
        rows = self._rows(rng, study.rows * (3 if study.design == "weights" else 1))
        scores = rng.normal(size=len(rows))
        if study.design == "clusters":
            scores = 0.4 * rng.normal(size=len(rows))[rows.unit] + 0.84**0.5 * scores
        rows["y"] = self.quantile(rows, special.ndtr(scores))
        if study.design == "weights":  # High outcomes, and high x0, are sampled more often.
            rows["w"] = 1 / (0.2 + 0.8 * special.ndtr(0.7 * scores + 0.7 * self._x(rows, 0)))
            return rows[rng.random(len(rows)) * rows.w < 1][: study.rows], {"weights": "w"}
        if study.design == "horizon":
            lost = rng.exponential(self.horizon / -np.log1p(-study.censored), len(rows))
            is_dead = (rows.y <= lost) & (rows.y < self.horizon)
            return rows.assign(y=np.minimum(rows.y, lost), dead=is_dead), {"horizon": self.horizon}
        return rows, {"cluster": "unit"} if study.design == "clusters" else {}

    def quantile(self, rows, levels):
        """Return each row's true quantile at its level."""
        study = self.study
        if not study.log_noise:
            y = self._latent(rows, levels)
            y = np.maximum(y - self._floor, 0) if study.zeros else y
            return np.round(2 * y) if study.is_rounded else y
        # As in a two-part model of costs, the chance of a zero falls as x0 rises.
        zeros = special.expit(special.logit(study.zeros) - 0.5 * self._x(rows, 0))
        positive = self._latent(rows, np.maximum(levels - zeros, 0) / (1 - zeros))
        y = 5 * np.exp(self._log_scale * positive) * (levels >= zeros)
        y = y * rows.years.to_numpy() if study.design == "offset" else y
        return np.minimum(np.ceil(y) if study.is_rounded else y, self.horizon)

    def narrowed(self, rows):
        """Return x0 under the continuous scenario, which halves its distance from its mean.

        Whole numbers stay whole, since nothing can be learnt about the values between them.
        """
        x0 = (rows.x0 + self._moments["x0"][0]) / 2
        return x0.round() if self.study.covariates[0] == "whole numbers" else x0

    @cached_property
    def arms_overlap(self):
        score, is_treated = self.pilot.arm_score.to_numpy(), self.pilot.t.to_numpy() == 1
        for arm in (is_treated, ~is_treated):
            low, high = np.quantile(score[arm], [0.001, 0.999])
            if np.mean((score[~arm] < low) | (score[~arm] > high)) >= MOST_BEYOND:
                return False
        return True

    def true_slopes(self):
        """Return the (10, slopes) least-squares planes through the true fraction means."""
        X, means = self._design[:, 1:], self._fraction_means
        if self.study.design == "panel":
            by_unit = X.reshape(-1, self.study.group_rows, X.shape[1])
            X = (by_unit - by_unit.mean(axis=1, keepdims=True)).reshape(X.shape)
        else:
            X = X - X.mean(axis=0)
        return np.linalg.solve(X.T @ X, X.T @ means).T

    def true_log_ratios(self):
        """Return the (10, slopes) fit of the study's family to the true fraction means."""
        X, means = self._design, self._fraction_means
        offset, y = np.zeros(len(X)), means.mean(axis=1)
        if self.study.design == "offset":
            offset = np.log(self._everyone.years.to_numpy())
        start = np.linalg.solve(X.T @ X, X.T @ (np.log(y + y.mean() / 100) - offset))
        if self.study.family == "gamma":  # Its loss is Poisson's for an outcome 1 with mean y / m.
            coefficients = -poisson_root(X, y, -offset, X.sum(axis=0), -start)
            weights = np.exp(-X @ coefficients - offset)
        else:
            weights = np.ones(len(X))
            coefficients = poisson_root(X, weights, offset, y @ X, start)
        log_ratios = np.full((FRACTIONS, X.shape[1]), np.nan)
        for k in np.flatnonzero((means > 0).mean(axis=0) > 0.1)[::-1]:
            fitted = weights @ np.exp(X @ coefficients + offset)
            coefficients[0] += np.log(weights @ means[:, k] / fitted)
            sums = (weights * means[:, k]) @ X
            log_ratios[k] = coefficients = poisson_root(X, weights, offset, sums, coefficients)
        return log_ratios[:, 1:]

    def true_effect(self):
        """Return the (10, 1) difference that the arm makes to the fractions of everyone."""
        treated, untreated = (self._marginal(self._everyone.assign(t=t)) for t in (1, 0))
        return (treated - untreated)[:, None]

    def true_scenario(self):
        """Return the (10, 1) difference that ``narrowed`` makes to the fractions of everyone."""
        rows = self._everyone
        return (self._marginal(rows.assign(x0=self.narrowed(rows))) - self._marginal(rows))[:, None]

    def true_gap(self):
        """Return the (10, 2) explained and unexplained parts of the gap between the arms."""
        untreated, treated = (self._everyone[self._everyone.t == t] for t in (0, 1))
        fractions = [self._marginal(rows) for rows in (untreated, treated.assign(t=0), treated)]
        return np.diff(fractions, axis=0).T

    def _rng(self, purpose):
        return np.random.default_rng([2050, self.study.seed, *purpose.encode()])

    def _standardized(self, name, values):
        """Centre and scale the values, as those of that name were in the pilot sample."""
        mean, deviation = self._moments.setdefault(name, (np.mean(values), np.std(values)))
        return (np.asarray(values) - mean) / deviation

    def _x(self, rows, j):
        return self._standardized(f"x{j}", rows[f"x{j}"].to_numpy())

    def _rows(self, rng, count):
        study = self.study
        unit = np.arange(count) // study.group_rows
        in_group = 0.3 if study.design in ("clusters", "panel") else 0.0

        def normal():
            shared = in_group**0.5 * rng.normal(size=unit[-1] + 1)[unit]
            return shared + (1 - in_group) ** 0.5 * rng.normal(size=count)

        common, columns = study.correlation**0.5 * normal(), {"unit": unit}
        for name, kind in zip(study.names, study.covariates, strict=True):
            z = common + (1 - study.correlation) ** 0.5 * normal()
            columns[name] = COVARIATES[kind](np.clip(z, -COVARIATE_BOUND, COVARIATE_BOUND))
        rows = pd.DataFrame(columns)
        x0 = self._x(rows, 0)
        rows["g"] = pd.Categorical.from_codes(rng.choice(4, count, p=LEVEL_SHARES), list("abcd"))
        rows["years"] = np.exp(study.log_exposure * np.clip(normal(), -3, 3))
        unit_means = np.bincount(unit, x0) / np.bincount(unit)
        rows["unit_effect"] = (unit_means + 0.8 * rng.normal(size=len(unit_means)))[unit]

        score = np.zeros(count)
        if study.assignment == "linear":
            score = self._standardized("score", x0 - 0.5 * self._x(rows, len(study.names) - 1))
        elif study.assignment == "as the outcome":
            score = self._signal(rows)
        odds = special.logit(study.treated) + study.confounding * score
        rows["t"] = 1 * (rng.random(count) < special.expit(odds))
        if study.assignment == "shifts x0":
            score = rows["x0"] = rows.x0 + study.confounding * self._moments["x0"][1] * rows.t
        return rows.assign(arm_score=score)

    def _signal(self, rows):
        """Return the covariates' part of the outcome, with a variance of 1."""
        study = self.study
        linear = sum(slope * self._x(rows, j) for j, slope in enumerate(study.slopes))
        linear = self._standardized("linear", linear)
        if study.shape == "linear":
            return linear
        x0 = self._x(rows, 0)
        curve = x0 * self._x(rows, 1) if study.shape == "product" else CURVES[study.shape](x0)
        share, curve = study.nonlinear_share, self._standardized("curve", curve)
        signal = self._standardized("signal", share**0.5 * curve + (1 - share) ** 0.5 * linear)
        return np.clip(signal, -SIGNAL_BOUND, SIGNAL_BOUND)

    def _location(self, rows):
        study = self.study
        effect = study.effect + study.effect_by_x0 * self._x(rows, 0)
        location = study.signal * self._signal(rows) + effect * rows.t.to_numpy()
        if study.has_rare_level:
            location += LEVEL_EFFECTS[rows.g.cat.codes]
        return location + rows.unit_effect.to_numpy() if study.design == "panel" else location

    def _latent(self, rows, levels):
        """Return the quantiles on the scale on which the signal and the noise add."""
        spread = 1.0
        if self.study.spread == "by arm":
            spread = 0.8 + 0.4 * rows.t.to_numpy()
        elif self.study.spread == "by x0":
            spread = np.exp(0.5 * np.tanh(0.6 * self._x(rows, 0)))
        noise = np.interp(special.ndtri(levels), SCORES, self._noise)
        if self.study.log_noise:  # The exponential of a long tail has no finite mean.
            noise = np.minimum(noise, SIGNAL_BOUND / spread)
        return self._location(rows) + spread * noise

    @cached_property
    def _everyone(self):
        return self._rows(self._rng("population"), POPULATION_ROWS)

    @cached_property
    def _design(self):
        """The population's design matrix, with the columns in the formula's order."""
        rows = self._everyone
        levels = [rows.g == level for level in "bcd" if self.study.has_rare_level]
        return np.column_stack([np.ones(len(rows)), rows[["t", *self.study.names]], *levels])

    @cached_property
    def _fraction_means(self):
        """(rows, 10) unbiased estimates of the true means, from two antithetic levels in each."""
        within = self._rng("levels").random(POPULATION_ROWS)
        draws = self._in_each_fraction(self._everyone, within)
        return (draws + self._in_each_fraction(self._everyone, 1 - within)).T / 2

    def _in_each_fraction(self, rows, within):
        return self.quantile(rows, (np.arange(FRACTIONS)[:, None] + within) / FRACTIONS)

    def _marginal(self, rows):
        """Return the fraction means of these rows' outcomes, ranked together."""
        outcomes = self._in_each_fraction(rows, self._rng("levels").random(len(rows)))
        return np.sort(outcomes, axis=None).reshape(FRACTIONS, -1).mean(axis=1)


def poisson_root(X, weights, offset, sums, start):
    """Return the b at which sum(weights x exp(x'b + offset)) = sums, or NaN if there is none.

    This is Newton's method with step halving. Fisher scoring can cycle on a misspecified model.
    """

    def loss(b):
        with np.errstate(over="ignore", invalid="ignore"):
            return weights @ np.exp(X @ b + offset) - sums @ b

    b = start.copy()
    for _ in range(50 if np.isfinite(b).all() else 0):
        means = weights * np.exp(X @ b + offset)
        step = np.linalg.lstsq((X.T * means) @ X, sums - means @ X, rcond=None)[0]
        if np.abs(step).max() < 1e-3:  # The next step would be about its square.
            return b + step
        before = loss(b)
        while not loss(b + step) <= before:
            step /= 2
        b += step
    return np.full(len(b), np.nan)
