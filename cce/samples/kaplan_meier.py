"""Pseudo-observations of a censored time, from Kaplan and Meier's curve within each stratum.

Let T be the time, and let R(q) be the area under the curve up to q, which estimates the mean of
min(T, q). A row's *pseudo-observation* is R(q), plus its stratum's weight times the derivative of
R(q) in the row's weight. This is the infinitesimal jackknife, in place of the leave-one-out one of
Andersen, Hansen and Klein (2004).

The pseudo-observation has the form ``a * R(q) + b``, where a and b are running sums up to the
earlier of the row's time and q. So one sort serves any q.
"""

from itertools import pairwise

import numpy as np

from cce.core.arrays import Array, Rows


class KaplanMeier:
    """The Kaplan-Meier curve of each stratum, for times that are capped at a horizon.

    An event comes before a censoring at the same time. Each stratum has a first *knot* at the least
    time of all the strata, and then one at each of its own times. The knots of all the strata are
    held in one array, by stratum and then by time.

    Attributes
    ----------
    times : the distinct times of all the strata, in increasing order.
    """

    def __init__(
        self, y: Array, event: Array, weights: Array, stratum: Array, horizon: float
    ) -> None:
        self.times, place = np.unique(y, return_inverse=True)
        self._y, self._weights, self._horizon = y, weights, horizon
        slots = len(self.times) + 1
        starts = np.arange(stratum.max() + 1) * slots
        keys, knot = np.unique(np.append(stratum * slots + place + 1, starts), return_inverse=True)
        self._knot = knot[: len(y)]  # (n,) each row's knot
        self._strata = list(pairwise([*knot[len(y) :], len(keys)]))  # each stratum's range of knots
        self._place = np.maximum(keys % slots - 1, 0)  # each knot's position in ``times``
        self._since = self.times[self._place] - self.times[0]  # all is measured from the least time
        # The strata are set this far apart on one axis, so that one search serves them all.
        span = 2 * self._since.max() + 1
        self._keys = self._since + keys // slots * span
        self._offsets = stratum * span if len(starts) > 1 else None

        events, others = (
            np.bincount(self._knot, weights * flags, len(keys)) for flags in (event, ~event)
        )
        # Each knot has the curve's height, its area R, the sums a and b, what an event there takes
        # from a, and the inverse of the chance of not being censored before it.
        self._survival, self._area, self._a, self._b, per_event, self._stands_for = np.zeros(
            (6, len(keys))
        )
        for knots in (slice(*ends) for ends in self._strata):
            at_risk = np.cumsum((events[knots] + others[knots])[::-1])[::-1]
            left = np.append(at_risk[1:], 0) + others[knots]
            self._survival[knots] = survival = np.cumprod(left / at_risk)
            self._area[knots][1:] = np.cumsum(survival[:-1] * np.diff(self._since[knots]))
            per_event[knots] = at_risk[0] / np.where(left > 0, left, np.inf)
            steps = events[knots] / at_risk * per_event[knots]
            self._a[knots], self._b[knots] = (
                1 + steps.cumsum(),
                -np.cumsum(steps * self._area[knots]),
            )
            self._stands_for[knots] = at_risk[0] * np.append(1, survival[:-1]) / at_risk
        # Once q has reached a row's time, that row's a and b stay at these values.
        jumps = event * per_event[self._knot]
        self._row_a = self._a[self._knot] - jumps
        self._row_b = self._b[self._knot] + jumps * self._area[self._knot]

    def weights(self, is_uncensored: Array) -> Array:
        """Return each row's weight over its chance of not being censored, or zero if it was."""
        return self._weights * is_uncensored * self._stands_for[self._knot]

    def capped(self, rows: Rows, q: Array) -> Array:
        """Return the (levels, rows) pseudo-observations of min(T, q).

        The values q are (levels, rows), or (levels, 1) if the rows share them.
        """
        since, k, is_past = self._looked_up(rows, q)
        area = self._area[k] + self._survival[k] * (since - self._since[k])
        if_past = self._row_a[rows] * area + self._row_b[rows]
        return np.where(is_past, if_past, self._a[k] * area + self._b[k]) + self.times[0]

    def is_below(self, rows: Rows, q: Array) -> Array:
        """Return the pseudo-observations of the indicator that T <= q.

        They are one less the slope of ``capped`` in q.
        """
        _, k, is_past = self._looked_up(rows, q)
        slope = self._survival[k] * np.where(is_past, self._row_a[rows], self._a[k])
        return 1 - slope * (q < self._horizon)

    def masses(self, weights: Array) -> Array:
        """Return a mass at each of ``times``, which together stand in for the weighted rows.

        For any q, the sum of mass times min(time, q) equals the sum of the (n,) ``weights`` times
        the rows' pseudo-observations of min(T, q).
        """
        at_knot, a_at_knot = (
            np.bincount(self._knot, addends, len(self._keys))
            for addends in (weights, weights * self._row_a)
        )
        masses = np.zeros(len(at_knot))
        for knots in (slice(*ends) for ends in self._strata):
            later = at_knot[knots].sum() - at_knot[knots].cumsum()
            slopes = self._survival[knots] * (self._a[knots] * later + a_at_knot[knots].cumsum())
            masses[knots][1:] = -np.diff(slopes[:-1], append=0)
        return np.bincount(self._place, masses, len(self.times))

    def _looked_up(self, rows: Rows, q: Array) -> tuple[Array, Array, Array]:
        """Locate the values q on the curves of these rows' strata.

        The three arrays are q's distance from the least time (after capping at the horizon), the
        last knot up to q, and whether the row's time is at most q.
        """
        since = np.minimum(q, self._horizon) - self.times[0]
        keys = np.clip(since, 0, self.times[-1] - self.times[0])
        keys = keys if self._offsets is None else keys + self._offsets[rows]
        k = np.searchsorted(self._keys, keys, "right") - 1
        # Before the least time, only a stratum's first knot will do.
        return since, k - ((since < 0) & (self._survival[k] < 1)), self._y[rows] <= q


def censoring_scores(y: Array, event: Array, is_censored: Array, weights: Array, X: Array) -> Array:
    """Return the (n, m) score residuals of Cox's model for the time to censoring.

    They are taken under the hypothesis that the m columns of X have no effect. A row with an event
    is no longer at risk of censoring at its own time.
    """
    place = np.unique(y, return_inverse=True)[1]

    def at_risk(values: Array) -> Array:
        return np.bincount(place, values)[::-1].cumsum()[::-1] - np.bincount(place, values * event)

    censored = np.bincount(place, weights * is_censored)
    risk = np.where(censored > 0, at_risk(weights), np.inf)
    residuals = np.empty(X.shape[::-1])
    hazard = censored / risk
    last = place + 1 - event  # the number of distinct times at which each row is at risk
    exposure = np.append(0, hazard.cumsum())[last]
    for scores, covariate in zip(residuals, (X - X[0]).T, strict=True):
        means = at_risk(weights * covariate) / risk
        scores[:] = is_censored * (covariate - means[place]) - covariate * exposure
        scores += np.append(0, np.cumsum(means * hazard))[last]
    return residuals.T
