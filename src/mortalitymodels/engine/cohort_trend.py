"""The trend that can move between the period and cohort terms while the fit barely changes."""

from collections.abc import Iterator

import numpy as np

from mortalitymodels.engine.constraints import age_function
from mortalitymodels.engine.design import COHORT, YEAR, Design
from mortalitymodels.grid import Array


def _slope_weights(design: Design, b: int) -> Array:
    """For each population, weights that give the least-squares slope over the estimated levels."""
    weights = []
    for estimated in design.by_population(b, design.estimated):
        position = np.arange(len(estimated), dtype=float)
        centred = (
            (position - position[estimated].mean()) * estimated if estimated.any() else 0 * position
        )
        weights.append(centred / max(centred @ centred, 1e-300))
    return np.array(weights)


class CohortTrend:
    """The blocks between which the trend moves.

    `row` gives the tilt, the slope of gamma, as a mean over the populations.
    """

    def __init__(self, design: Design, loading: int, period: int, cohort: int) -> None:
        self.design, self.loading, self.period, self.cohort = design, loading, period, cohort
        self._period_slope = _slope_weights(design, period)
        self._cohort_slope = _slope_weights(design, cohort)
        self._ages = design.by_population(loading, design.estimated)
        row = np.zeros(design.size)
        row[design.slices[cohort]] = design.fold(self._cohort_slope, design.blocks[cohort].groups)
        self.row = design.project(row / design.populations)

    @property
    def rows(self) -> Iterator[Array]:
        """Rows that are zero where each group's gamma has no tilt."""
        for population in np.unique(self.design.groups(self.cohort), return_index=True)[1]:
            row, levels = np.zeros(len(self.row)), self.design.levels_of(self.cohort, (population,))
            row[levels] = self.row[levels]
            yield row

    @classmethod
    def of(cls, design: Design) -> "CohortTrend | None":
        """That of a design that has a bilinear period term and a cohort term."""
        periods = design.pairs_on(YEAR)
        if not periods:
            return None
        ones = np.ones(design.size)
        cohorts = [b for b in design.on(COHORT) if design.slope(b, ones).shape[1] == 1]
        return cls(design, *periods[0], cohorts[0]) if cohorts else None

    def _cohort_shape(self, theta: Array) -> Array:
        return age_function(self.design, self.cohort, theta) * self._ages

    def _period_trend(self, theta: Array) -> Array:
        """(populations, 1): the slope of the period index."""
        index = self.design.by_population(self.period, theta)
        return (self._period_slope[:, None] @ index[:, :, None])[:, 0]

    def total_trend(self, theta: Array) -> float:
        """The tilt at which the cohort term would carry the whole trend: Kennes' K."""
        shape = self._cohort_shape(theta)
        improvement = self.design.by_population(self.loading, theta) * self._period_trend(theta)
        return float(self.row @ theta + np.vdot(improvement, shape) / np.vdot(shape, shape))

    def tilted(self, theta: Array, tilt: float) -> Array:
        """Theta with the period loading that keeps each age's total trend at another tilt."""
        design, shape, change = self.design, self._cohort_shape(theta), tilt - self.row @ theta
        trend = design.pooled(self.loading, self._period_trend(theta) * np.ones_like(shape))
        theta = theta.copy()
        theta[design.slices[self.loading]] -= change * design.pooled(self.loading, shape) / trend
        return theta

    def mirrored(self, theta: Array) -> Array | None:
        """Theta with the period loading that lies as far beyond an infinite tilt.

        The tilt is unidentified where beta(x) = c exp(r x) beta0(x) and kappa is exp(-r t), a
        straight line if r = 0. Near there the tilt is inversely proportional to beta's distance
        from that form, and the likelihood passes smoothly through. So a fit that runs off
        towards an infinite tilt continues on the other side, with the distance reversed.
        Of several populations, the one with the steepest tilt is followed.
        """
        design = self.design
        tilts = (self._cohort_slope * design.by_population(self.cohort, theta)).sum(axis=1)
        p = int(np.argmax(abs(tilts) * abs(self._cohort_shape(theta)).max(axis=1)))
        steps = np.diff(design.by_population(self.period, theta)[p][self._period_slope[p] != 0])
        ratio = steps[1:] @ steps[:-1] / (steps[:-1] @ steps[:-1] + 1e-300)
        if not 0.5 < ratio < 2:
            return None
        levels = design.levels_of(self.loading, (p,))
        loading, shape = theta[levels], self._cohort_shape(theta)[p]
        rate, age = -np.log(ratio), np.arange(len(shape)) - len(shape) / 2
        limit = min(0.7, 100 / len(age))
        for _ in range(3):
            form = shape * np.exp(np.clip(rate, -limit, limit) * age)
            level, slope = np.linalg.lstsq(np.c_[form, form * age], loading, rcond=None)[0]
            rate += slope / level if level else 0.0
        form = shape * np.exp(np.clip(rate, -limit, limit) * age)
        theta = theta.copy()
        theta[levels] = 2 * form * (form @ loading) / (form @ form) - loading
        return theta
