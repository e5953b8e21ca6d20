"""The local trend: a Kalman filter of the `Dynamics`, with Poisson deaths, and its forecasts."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mortalitymodels.ensemble.dynamics import Dynamics, StateSpace, state_space
from mortalitymodels.ensemble.evidence import AFTERMATH, Evidence
from mortalitymodels.grid import Array

# Each year's surprise moves the log variance of later steps by the first of these times its excess
# over what was expected. The second is what a year keeps of it, and the third caps the surprise.
_TURBULENCE_GAIN, _TURBULENCE_KEPT, _GREATEST_SURPRISE = 0.05, 0.97, 9.0
# Calm years never narrow the intervals, since they say little of when the calm will end. They earn
# at most this much credit against later surprises.
_CALMEST = -0.5
# In a year's surprise, no age counts for more than this many deaths.
_EVEN_DEATHS = 1000
# The first years only find the level.
_SETTLING = 3
# A year of weight 1/2 has a further error of this size, shared by all ages.
_DISCOUNT = 0.03
# A shock's own unevenness from age to age, as a share of its size.
_SHOCK_SCATTER = 0.05
# A residual shows the dispersion if this many deaths were expected, and this many cells must.
_TELLING_DEATHS, _TELLING_CELLS = 2, 50
# Counts are taken as Poisson if their dispersion lies between these, or within four standard errors
# of 1. Rates alone are rescaled until that of every age is within the last factor of 1.
_POISSON_DISPERSIONS, _NEAR_ENOUGH = (0.5, 1.5), 1.5
# For rates alone, the years of age over which the dispersion is averaged.
_DISPERSION_BANDWIDTH = 8.0
_HORIZON = 125

_SOURCE_OF = {"recent": "drift", "lasting": "drift"}
Normals = Callable[[int], Array]


class _Update(NamedTuple):
    """One period's step, whitened by the root of its covariance: what the smoother needs."""

    prior: Array
    loaded: Array
    rows: Array
    whitener: Array
    residuals: Array


@dataclass(frozen=True, eq=False)
class LocalTrend:
    """The state in the middle of the evidence's last period.

    Attributes
    ----------
    turbulence, shock
        The log of the factor on the variance of the steps, and the size of the last excess.
    fitted
        (ages, years): smoothed log rates, without the weather.
    """

    dynamics: Dynamics
    evidence: Evidence
    mean: Array
    covariance: Array
    turbulence: float
    shock: float
    fitted: Array

    @property
    def space(self) -> StateSpace:
        return state_space(self.evidence.grid, self.dynamics)

    @property
    def volatility(self) -> float:
        return _volatility(self.turbulence)

    @property
    def excess(self) -> Array:
        """(ages,): what shocks add to the last log rates."""
        return self.space.basis @ self.mean[self.space.excess]

    @cached_property
    def underlying(self) -> Array:
        """The first of `parts`, for as long as anyone now born may live."""
        return self.parts(max(_HORIZON // self.evidence.grid.year_width, 2))[0]

    def parts(self, steps: int) -> tuple[Array, Array, Array]:
        """The underlying log rates (ages, steps), then the trend's and the marks' parts in them."""
        space, grid, state = self.space, self.evidence.grid, self.mean.copy()
        state[space.excess] = 0
        states = np.empty((len(state), steps))
        for step in range(steps):
            for _ in range(grid.year_width):
                state = space.advance(state)
            states[:, step] = state
        usual = -np.outer(space.improvement, grid.year_width * np.arange(1, steps + 1))
        start = _baseline(space, self.evidence)[:, -1:]
        trend = states[space.level] - self.mean[space.level, None] + usual
        marks = space.loadings[:, space.mark] @ states[space.mark]
        return start + usual + space.loadings @ states, trend, marks

    def variance(self, steps: int, sources: Collection[str]) -> Array:
        """(ages, steps): of the errors of the log rates."""
        space, start = self.space, self._start_root(sources)
        covariance, result = start @ start.T, np.empty((len(space.ages), steps))
        for step, years in enumerate(self._future_scales(steps, sources)):
            for scales in years:
                covariance = space.spread(covariance, scales)
            result[:, step] = np.einsum("ij,ij->i", space.loadings @ covariance, space.loadings)
        weather = self.volatility**2 * space.weather.diagonal() * ("process" in sources)
        return result + weather[:, None]

    def errors(self, steps: int, sources: Collection[str], normals: Normals) -> Array:
        """Draws of those errors (steps, ages, paths). `normals(k)` gives k rows of deviates."""
        space, start, result = self.space, self._start_root(sources), []
        states = start @ normals(start.shape[1])
        weather = self.volatility * space.roots["weather"] * ("process" in sources)
        for years in self._future_scales(steps, sources):
            for scales in years:
                states = space.advance(states)
                for name, scale in scales.items():
                    root = space.roots[name]
                    states[space.places[name]] += (scale * root) @ normals(root.shape[1])
            result.append(space.loadings @ states + weather @ normals(weather.shape[1]))
        return np.array(result)

    def _future_scales(
        self, steps: int, sources: Collection[str]
    ) -> Iterator[list[dict[str, float]]]:
        """For each step, the scales of the chosen sources in each of its years."""
        space, width = self.space, self.evidence.grid.year_width
        for step in range(steps):
            years = step * width + np.arange(1, width + 1)
            yield [
                {k: v for k, v in scales.items() if _SOURCE_OF.get(k, "process") in sources}
                for scales in (
                    space.scales(self.volatility, self.shock * AFTERMATH**y) for y in years
                )
            ]

    @cached_property
    def _root(self) -> Array:
        return np.linalg.cholesky(self.covariance + 1e-11 * np.eye(len(self.mean)))

    def _start_root(self, sources: Collection[str]) -> Array:
        """The first columns carry all doubt about the trends, and the others what is left."""
        of_trend = np.arange(len(self.mean)) < self.space.lasting.stop
        return self._root * np.where(of_trend, "drift" in sources, "parameters" in sources)


def fit_trend(
    evidence: Evidence, dynamics: Dynamics, start: LocalTrend | None = None
) -> LocalTrend:
    """Filter the evidence, or only its years after those of `start`."""
    return _filter(evidence, dynamics, start)[0]


def fit_with_dispersion(evidence: Evidence, dynamics: Dynamics, counted: bool) -> LocalTrend:
    """Filter the evidence, with its exposure scaled until the residuals have a Poisson's scatter.

    Deaths that were `counted` have one dispersion, and rates alone a smooth one by age.
    """
    trend, squares = _filter(evidence, dynamics)
    for _ in range(3):
        known = np.isfinite(squares)
        if known.sum() < _TELLING_CELLS:
            break
        # No single wild cell may decide. The median of a squared normal deviate is 0.455.
        squares = np.where(known, np.minimum(squares, 25 * np.nanmedian(squares) / 0.455), 0)
        overall, ages = max(squares.sum() / known.sum(), 1e-4), trend.space.ages
        near = np.exp(-0.5 * ((ages[:, None] - ages) / _DISPERSION_BANDWIDTH) ** 2)
        by_age = (near @ squares.sum(axis=1) + 10 * overall) / (near @ known.sum(axis=1) + 10)
        if counted:
            (low, high), dispersion = _POISSON_DISPERSIONS, np.full(len(ages), overall)
            if low < overall < high or abs(overall - 1) < 4 * np.sqrt(2 / known.sum()):
                break
        elif np.abs(np.log(dispersion := by_age)).max() < np.log(_NEAR_ENOUGH):
            break
        trend, squares = _filter(trend.evidence.thinned(dispersion), dynamics)
    return trend


def _volatility(turbulence: float) -> float:
    return float(np.exp(max(turbulence, 0) / 2))


def _baseline(space: StateSpace, evidence: Evidence) -> Array:
    years = evidence.grid.years
    return evidence.curve[:, None] - np.outer(space.improvement, years - years[0])


def _filter(
    evidence: Evidence, dynamics: Dynamics, start: LocalTrend | None = None
) -> tuple[LocalTrend, Array]:
    """The result, and the squared standardised residuals (ages, years), NaN where untelling."""
    from scipy.linalg.lapack import dtrtri

    space, grid, deaths = state_space(evidence.grid, dynamics), evidence.grid, evidence.deaths
    mean, covariance, turbulence, shock = np.zeros(len(space.first)), space.first, 0.0, 0.0
    before = np.empty((len(grid.ages), 0))
    if start is not None:
        mean, covariance, before = start.mean, start.covariance, start.fitted
        turbulence, shock = start.turbulence, start.shock
    baseline, squares, updates = _baseline(space, evidence), np.full(grid.shape, np.nan), []
    settled = (evidence.exposure.any(axis=0) & (evidence.weights > 0)).cumsum() > _SETTLING
    for t in range(before.shape[1], len(grid.years)):
        volatility, weight = _volatility(turbulence), evidence.weights[t]
        for left in reversed(range(grid.year_width if t else 1)):
            shock = max(AFTERMATH * shock, 0 if left else evidence.shocks[t])
            mean = space.advance(mean)
            covariance = space.spread(covariance, space.scales(volatility, shock))
        prior, loaded = baseline[:, t] + space.loadings @ mean, space.loadings @ covariance
        rows = np.flatnonzero(evidence.exposure[:, t] * weight)
        if not len(rows):
            updates.append(_Update(prior, loaded, rows, np.empty((0, 0)), np.empty(0)))
            continue
        doubt = (loaded @ space.loadings.T + volatility**2 * space.weather)[np.ix_(rows, rows)]
        doubt += _DISCOUNT**2 * (1 / weight - 1)
        diagonal = np.diag_indices(len(rows))
        doubt[diagonal] += dynamics.scatter**2 + (_SHOCK_SCATTER * shock) ** 2

        # Expand the Poisson likelihood about each cell's posterior mode, under a gamma prior.
        seen, precision = deaths[rows, t], 1 / doubt[diagonal]
        expected = evidence.exposure[rows, t] * np.exp(prior[rows])
        mode = (seen + precision) / (1 + precision / expected)
        surprise = np.log(mode / expected) + seen / mode - 1

        blend = 1 / (1 / expected + 1 / _EVEN_DEATHS)
        signal = blend @ doubt @ blend
        doubt[diagonal] += 1 / (weight * mode)
        total = blend @ doubt @ blend
        if settled[t] and not evidence.shocks[t]:
            size = min((blend @ surprise) ** 2 / total, _GREATEST_SURPRISE)
            turbulence = max(_TURBULENCE_KEPT * turbulence, _CALMEST)
            turbulence += _TURBULENCE_GAIN * weight * signal / total * (size - 1)

        whitener = dtrtri(np.linalg.cholesky(doubt), lower=1)[0]
        gain, residuals = whitener @ loaded[rows], whitener @ surprise
        mean, covariance = mean + residuals @ gain, covariance - gain.T @ gain
        updates.append(_Update(prior, loaded, rows, whitener, residuals))
        if settled[t] and not evidence.shocks[t]:
            squares[rows, t] = np.where(expected > _TELLING_DEATHS, residuals**2, np.nan)
    fitted = np.column_stack([before, *_smoothed(space, updates)])
    return LocalTrend(dynamics, evidence, mean, covariance, turbulence, shock, fitted), squares


def _smoothed(space: StateSpace, updates: list[_Update]) -> list[Array]:
    """Each period's log rates given all the periods, by de Jong's backward recursion."""
    later, result = np.zeros(len(space.first)), []
    for prior, loaded, rows, whitener, residuals in reversed(updates):
        unexplained = residuals - whitener @ (loaded[rows] @ later)
        later = later + unexplained @ whitener @ space.loadings[rows]
        result.append(prior + loaded @ later)
        for _ in range(space.grid.year_width):
            later = later @ space.transition
    return result[::-1]
