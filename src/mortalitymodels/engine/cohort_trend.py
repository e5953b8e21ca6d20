"""The trend that can move between the period and cohort terms while the fit barely changes."""

import numpy as np

from mortalitymodels.engine.constraints import age_function
from mortalitymodels.engine.design import COHORT, YEAR, Design
from mortalitymodels.grid import Array


def _slope_weights(estimated: Array) -> Array:
    """Weights that give the least-squares slope over the estimated levels."""
    position = np.arange(len(estimated), dtype=float)
    centred = (position - position[estimated].mean()) * estimated
    return centred / max(centred @ centred, 1e-300)


class CohortTrend:
    """The blocks between which the trend moves. `row` gives the tilt, the slope of gamma."""

    def __init__(self, design: Design, loading: int, period: int, cohort: int) -> None:
        self.design, self.cohort = design, cohort
        self.loading, self.period = design.slices[loading], design.slices[period]
        self._period_slope = _slope_weights(design.blocks[period].estimated)
        self._ages = design.blocks[loading].estimated
        row = np.zeros(design.size)
        row[design.slices[cohort]] = _slope_weights(design.blocks[cohort].estimated)
        self.row = design.project(row)

    @classmethod
    def of(cls, design: Design) -> "CohortTrend | None":
        """That of a design that has a bilinear period term and a cohort term."""
        periods = design.pairs_on(YEAR)
        ones = np.ones(design.size)
        cohorts = [b for b in design.on(COHORT) if design.slope(b, ones).shape[1] == 1]
        return cls(design, *periods[0], cohorts[0]) if periods and cohorts else None

    def _cohort_shape(self, theta: Array) -> Array:
        return age_function(self.design, self.cohort, theta) * self._ages

    def _improvement(self, theta: Array) -> Array:
        """By age, the trend of the period term."""
        return theta[self.loading] * (self._period_slope @ theta[self.period])

    def total_trend(self, theta: Array) -> float:
        """The tilt at which the cohort term would carry the whole trend: Kennes' K."""
        shape = self._cohort_shape(theta)
        return float(self.row @ theta + self._improvement(theta) @ shape / (shape @ shape))

    def tilted(self, theta: Array, tilt: float) -> Array:
        """Theta with the period loading that keeps each age's total trend at another tilt."""
        change = tilt - self.row @ theta
        theta = theta.copy()
        trend = self._period_slope @ theta[self.period]
        theta[self.loading] -= change * self._cohort_shape(theta) / trend
        return theta

    def mirrored(self, theta: Array) -> Array | None:
        """Theta with the period loading that lies as far beyond an infinite tilt.

        The tilt is unidentified where beta(x) = c exp(r x) beta0(x) and kappa is exp(-r t), a
        straight line if r = 0. Near there the tilt is inversely proportional to beta's distance
        from that form, and the likelihood passes smoothly through. So a fit that runs off
        towards an infinite tilt continues on the other side, with the distance reversed.
        """
        steps = np.diff(theta[self.period][self._period_slope != 0])
        ratio = steps[1:] @ steps[:-1] / (steps[:-1] @ steps[:-1] + 1e-300)
        if not 0.5 < ratio < 2:
            return None
        loading, shape = theta[self.loading], self._cohort_shape(theta)
        rate, age = -np.log(ratio), np.arange(len(shape)) - len(shape) / 2
        limit = min(0.7, 100 / len(age))
        for _ in range(3):
            form = shape * np.exp(np.clip(rate, -limit, limit) * age)
            level, slope = np.linalg.lstsq(np.c_[form, form * age], loading, rcond=None)[0]
            rate += slope / level if level else 0.0
        form = shape * np.exp(np.clip(rate, -limit, limit) * age)
        theta = theta.copy()
        theta[self.loading] = 2 * form * (form @ loading) / (form @ form) - loading
        return theta
