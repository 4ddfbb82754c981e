"""Pseudo-observations of a censored time, from Kaplan and Meier's curve within each stratum.

Let R(q) be the area under the curve up to q, which estimates the mean of min(T, q). A row's
*pseudo-observation* is R(q), plus its stratum's weight times the derivative of R(q) in the row's
weight. This is the infinitesimal jackknife, in place of the leave-one-out one of Andersen, Hansen
and Klein (2004). It is a R(q) + b, where a and b are running sums up to the earlier of the row's
time and q. So one sort serves any q.
"""

from itertools import pairwise

import numpy as np

from cce.core.arrays import Array, Rows


class KaplanMeier:
    """For times that are capped at a horizon. An event comes before a censoring at the same time.

    Each stratum has a *knot* at each of its times, after one at the least time of all.

    Attributes
    ----------
    times : the distinct ones, of all the strata.
    """

    def __init__(
        self, y: Array, event: Array, weights: Array, stratum: Array, horizon: float
    ) -> None:
        self.times, place = np.unique(y, return_inverse=True)
        self._y, self._weights, self._horizon, slots = y, weights, horizon, len(self.times) + 1
        starts = np.arange(stratum.max() + 1) * slots
        keys, knot = np.unique(np.append(stratum * slots + place + 1, starts), return_inverse=True)
        self._knot, self._strata = knot[: len(y)], list(pairwise([*knot[len(y) :], len(keys)]))
        self._place = np.maximum(keys % slots - 1, 0)
        self._since = self.times[self._place] - self.times[0]  # all is measured from the least time
        span = 2 * self._since.max() + 1
        self._keys = self._since + keys // slots * span
        self._offsets = stratum * span if len(starts) > 1 else None

        events, others = (np.bincount(self._knot, weights * x, len(keys)) for x in (event, ~event))
        self._survival, self._area, self._a, self._b, per_event, self._stands_for = np.zeros(
            (6, len(keys))
        )
        for own in (slice(*ends) for ends in self._strata):
            at_risk = np.cumsum((events[own] + others[own])[::-1])[::-1]
            left = np.append(at_risk[1:], 0) + others[own]
            self._survival[own] = survival = np.cumprod(left / at_risk)
            self._area[own][1:] = np.cumsum(survival[:-1] * np.diff(self._since[own]))
            per_event[own] = at_risk[0] / np.where(left > 0, left, np.inf)
            steps = events[own] / at_risk * per_event[own]
            self._a[own], self._b[own] = 1 + steps.cumsum(), -np.cumsum(steps * self._area[own])
            self._stands_for[own] = at_risk[0] * np.append(1, survival[:-1]) / at_risk
        jumps = event * per_event[self._knot]
        self._own_a = self._a[self._knot] - jumps
        self._own_b = self._b[self._knot] + jumps * self._area[self._knot]

    def weights(self, is_uncensored: Array) -> Array:
        """(n,) each row's weight over its chance of not being censored; zero if it was."""
        return self._weights * is_uncensored * self._stands_for[self._knot]

    def capped(self, rows: Rows, q: Array) -> Array:
        """The pseudo-observations of min(T, q), for (levels, rows) or (levels, 1) values q."""
        since, k, is_past = self._looked_up(rows, q)
        area = self._area[k] + self._survival[k] * (since - self._since[k])
        own = self._own_a[rows] * area + self._own_b[rows]
        return np.where(is_past, own, self._a[k] * area + self._b[k]) + self.times[0]

    def is_below(self, rows: Rows, q: Array) -> Array:
        """Those of T <= q, which are one less the slope of the others."""
        _, k, is_past = self._looked_up(rows, q)
        slope = self._survival[k] * np.where(is_past, self._own_a[rows], self._a[k])
        return 1 - slope * (q < self._horizon)

    def masses(self, weights: Array) -> Array:
        """At ``times``: they give min(T, q) the sum that the weights give its stand-ins."""
        each, past = (
            np.bincount(self._knot, x, len(self._keys)) for x in (weights, weights * self._own_a)
        )
        found = np.zeros(len(each))
        for own in (slice(*ends) for ends in self._strata):
            later = each[own].sum() - each[own].cumsum()
            slopes = self._survival[own] * (self._a[own] * later + past[own].cumsum())
            found[own][1:] = -np.diff(slopes[:-1], append=0)
        return np.bincount(self._place, found, len(self.times))

    def _looked_up(self, rows: Rows, q: Array) -> tuple[Array, Array, Array]:
        """The time since the least, the last knot up to q, and whether the row's time is past."""
        since = np.minimum(q, self._horizon) - self.times[0]
        keys = np.clip(since, 0, self.times[-1] - self.times[0])
        keys = keys if self._offsets is None else keys + self._offsets[rows]
        k = np.searchsorted(self._keys, keys, "right") - 1
        # Before the least time, only a stratum's first knot will do.
        return since, k - ((since < 0) & (self._survival[k] < 1)), self._y[rows] <= q


def censoring_scores(y: Array, event: Array, is_censored: Array, weights: Array, X: Array) -> Array:
    """(n, m) the score residuals of Cox's model for the censoring times, where X has no effect."""
    place = np.unique(y, return_inverse=True)[1]

    def at_risk(values: Array) -> Array:
        return np.bincount(place, values)[::-1].cumsum()[::-1] - np.bincount(place, values * event)

    censored = np.bincount(place, weights * is_censored)
    risk, found = np.where(censored > 0, at_risk(weights), np.inf), np.empty(X.shape[::-1])
    hazard, last = censored / risk, place + 1 - event
    exposure = np.append(0, hazard.cumsum())[last]
    for scores, x in zip(found, (X - X[0]).T, strict=True):
        means = at_risk(weights * x) / risk
        scores[:] = is_censored * (x - means[place]) - x * exposure
        scores += np.append(0, np.cumsum(means * hazard))[last]
    return found.T
