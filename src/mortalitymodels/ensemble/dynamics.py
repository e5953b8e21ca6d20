"""How mortality moves from year to year, as a linear Gaussian state-space model.

At age x in year t, with B a spline in age,

    log m = curve(x) - improvement(x) t + level + B excess + wave(t - x) + mark(t - x) + weather
    level(t + 1) = level(t) + B (recent + lasting) + a random step

`recent` and `lasting` are the population's own departures from the usual improvement. The first
dies away in a decade and climbs the ages with the cohorts, and the second in a century. `excess`
is what a shock leaves. `wave` and `mark` are stationary series in the year of birth, each scaled
by age: a slow one that fades in old age, and a jagged one. `weather` lasts one year.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from mortalitymodels._util.remedies import Call
from mortalitymodels.errors import DataError
from mortalitymodels.grid import Array, Grid

# The ages at which a profile is given. It is smooth between them, since a kink in the yearly
# improvement would grow without end, and level beyond.
PROFILE_AGES = (0, 25, 55, 70, 90, 110)
Profile = tuple[float, ...]
# Neighbouring ages differ more in childhood, so distances are taken in log(age + this).
_AGE_OFFSET = 10
_KNOT_SPACING = 0.1
_OLDEST_AGE, _WIDEST_PERIOD = 130, 25
# Paths leave out the most jagged part of each year's steps, up to this share of their variance.
_NEGLECTED_VARIANCE = 0.002
# An open group grows older as mortality falls, so its rate falls by only this share of its ages'.
_OPEN_GROUP_RESPONSE = 0.5
# A new cohort is predicted from at least this many before it.
_FEWEST_COHORTS = 30
# Improvement does not climb the ages before the first of these, and from the second it ages fully.
_CLIMBS_FROM = (20, 50)


@dataclass(frozen=True)
class Dynamics:
    """The model's constants. Sizes are standard deviations of log rates, and times are in years.

    A `reach` is the share of the variance that is common to all ages, then the range of the rest
    in log(age + 10). benchmarks/tuning.py tunes them, as docs/ensemble.md describes.
    """

    improvement: Profile = (0.038, 0.026, 0.0175, 0.021, 0.0135, 0.0)
    step: Profile = (0.033, 0.045, 0.008, 0.0075, 0.0085, 0.0085)
    step_reach: tuple[float, float] = (0.29, 0.4)
    weather: Profile = (0.004, 0.004, 0.004, 0.0055, 0.016, 0.02)
    weather_reach: tuple[float, float] = (0.37, 0.2)
    recent: Profile = (0.0115, 0.0065, 0.006, 0.004, 0.0033, 0.001)
    recent_reach: tuple[float, float] = (0.85, 0.1)
    recent_memory: float = 14.0
    lasting_ratio: float = 0.53  # of the size of `recent`
    lasting_reach: tuple[float, float] = (0.5, 0.3)
    lasting_memory: float = 100.0
    wave: Profile = (0.064, 0.06, 0.07, 0.078, 0.015, 0.0)
    wave_range: float = 12.5
    mark: Profile = (0.0, 0.005, 0.011, 0.0145, 0.013, 0.0)
    scatter: float = 0.004  # of a single cell, beyond the Poisson's
    shock_half_life: float = 1.5


# A third of the variance of the cohorts' marks is shared by neighbours, over this many years.
_MARK_SHARE, _MARK_RANGE = 0.3, 2.5
# Beyond the scatter of one cell, the first year's level is all but unknown.
_FIRST_LEVEL, _FIRST_JAGGEDNESS, _BROAD_REACH = 0.3, 0.009, (0.5, 0.2)


def central_ages(grid: Grid) -> Array:
    """The age, last birthday, that stands for each group. An open one's is that of its deaths."""
    widths = grid.age_widths
    into_open_group = np.maximum((105 - grid.ages) / 4, 1)
    return grid.ages + np.where(np.isinf(widths), into_open_group, (widths - 1) / 2)


def at_ages(profile: Profile, ages: Array) -> Array:
    from scipy.interpolate import PchipInterpolator

    return np.maximum(
        PchipInterpolator(PROFILE_AGES, profile)(np.clip(ages, 0, PROFILE_AGES[-1])), 0
    )


def root(covariance: Array) -> Array:
    """R with R R' = the covariance, less the directions that hardly vary."""
    sizes = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    kept = values.cumsum() > _NEGLECTED_VARIANCE * len(values)
    return sizes[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def _matern(distance: Array, length: float) -> Array:
    scaled = np.sqrt(3) * np.abs(distance) / length
    return (1 + scaled) * np.exp(-scaled)


def _over_ages(ages: Array, size: Array | float, reach: tuple[float, float]) -> Array:
    common, length = reach
    position = np.log(ages + _AGE_OFFSET)
    return np.outer(size, size) * (
        common + (1 - common) * _matern(position[:, None] - position, length)
    )


def _spline(ages: Array) -> tuple[Array, Array]:
    """The ages of the knots, and the matrix that interpolates from them to `ages`."""
    from scipy.interpolate import CubicSpline

    if len(ages) == 1:
        return ages, np.ones((1, 1))
    position = np.log(ages + _AGE_OFFSET)
    count = 1 + int(np.ceil(np.ptp(position) / _KNOT_SPACING))
    knots = np.linspace(position[0], position[-1], count)
    basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(position)
    return np.exp(knots) - _AGE_OFFSET, basis


def _cohort_loadings(grid: Grid, profile: Profile) -> Array:
    """(ages, cohorts by their age in the middle of a period): each one's part in each cell."""
    half = grid.year_width // 2
    closed = np.isfinite(grid.age_widths)
    ends = grid.ages + np.where(closed, grid.age_widths, 0).astype(int)
    ages = np.arange(grid.ages[0] - half, max(ends[-1] + half, grid.ages[0] + _FEWEST_COHORTS))
    over_period = np.arange(grid.year_width) - (grid.year_width - 1) // 2
    later = ages[:, None] + over_period
    within = (later >= grid.ages[:, None, None]) & (later < ends[:, None, None])
    sizes = (within * at_ages(profile, later)).mean(axis=2)
    return sizes / grid.age_widths[:, None]


class StateSpace:
    """The model's matrices on one grid of ages, for steps of one year.

    Attributes
    ----------
    recent, lasting, level, excess, wave, mark
        Each part's place in the state. The trends come first.
    loadings
        (ages, state): log rates less the base curve and its usual improvement.
    response
        (ages,): the share of an improvement at its ages that shows in each group's rate.
    first
        The covariance of the first state.
    noises
        For each part that moves at random, the covariance of its step, which fills its first rows.
    """

    def __init__(self, grid: Grid, dynamics: Dynamics) -> None:
        self.grid, self.dynamics, self.ages = grid, dynamics, (ages := central_ages(grid))
        knots, self.basis = _spline(ages)
        waves, marks = (_cohort_loadings(grid, each) for each in (dynamics.wave, dynamics.mark))
        sizes = [len(knots), len(knots), len(ages), len(knots), waves.shape[1], marks.shape[1]]
        ends = np.cumsum(sizes).tolist()
        parts = list(map(slice, [0, *ends], ends))
        self.recent, self.lasting, self.level, self.excess, self.wave, self.mark = parts
        no_trend = np.zeros((len(ages), 2 * len(knots)))
        self.loadings = np.hstack([no_trend, np.eye(len(ages)), self.basis, waves, marks])
        self.response = np.where(np.isinf(grid.age_widths), _OPEN_GROUP_RESPONSE, 1.0)
        self.improvement = self.response * at_ages(dynamics.improvement, ages)
        weather = _over_ages(ages, at_ages(dynamics.weather, ages), dynamics.weather_reach)
        self.weather = weather / grid.year_width

        younger = knots - np.interp(knots, _CLIMBS_FROM, (0, 1))
        climb = np.column_stack([np.interp(younger, knots, each) for each in np.eye(len(knots))])
        kept, self._lasting_kept = np.exp(
            -1 / np.array([dynamics.recent_memory, dynamics.lasting_memory])
        )
        self._recent_kept, self._excess_kept = kept * climb, 0.5 ** (1 / dynamics.shock_half_life)

        size = at_ages(dynamics.recent, knots)
        recent = _over_ages(knots, size, dynamics.recent_reach)
        lasting = _over_ages(knots, dynamics.lasting_ratio * size, dynamics.lasting_reach)
        self.noises = {
            "recent": recent * (1 - kept**2),
            "lasting": lasting * (1 - self._lasting_kept**2),
            "level": _over_ages(ages, at_ages(dynamics.step, ages), dynamics.step_reach),
            "excess": _over_ages(knots, np.ones(len(knots)), _BROAD_REACH),
        }
        self.places = dict(zip(self.noises, parts, strict=False))
        self.first = np.zeros((ends[-1], ends[-1]))
        self.first[self.recent, self.recent] = recent
        self.first[self.lasting, self.lasting] = lasting
        level = _over_ages(ages, _FIRST_LEVEL, _BROAD_REACH)
        self.first[self.level, self.level] = level + _FIRST_JAGGEDNESS**2 * np.eye(len(ages))

        lags = np.arange(sizes[-1] + 1)
        apart = np.abs(lags[:, None] - lags)
        jagged = _MARK_SHARE * np.exp(-apart / _MARK_RANGE) + (1 - _MARK_SHARE) * (apart == 0)
        self._newcomers = []
        for name, part, kernel in (
            ("wave", self.wave, _matern(apart, dynamics.wave_range)),
            ("mark", self.mark, jagged),
        ):
            # The regression of the next cohort on those before it.
            self.first[part, part] = kernel[1:, 1:]
            coefficients = np.linalg.solve(kernel[1:, 1:], kernel[0, 1:])
            self._newcomers.append((part, coefficients))
            self.noises[name] = np.array([[kernel[0, 0] - coefficients @ kernel[0, 1:]]])
            self.places[name] = slice(part.start, part.start + 1)

    def advance(self, states: Array) -> Array:
        """The transition matrix times a state, or times each column of a matrix."""
        moved = np.empty(states.shape)
        recent, lasting = states[self.recent], states[self.lasting]
        moved[self.recent] = self._recent_kept @ recent
        moved[self.lasting] = self._lasting_kept * lasting
        moved[self.level] = states[self.level] + self.basis @ (recent + lasting)
        moved[self.excess] = self._excess_kept * states[self.excess]
        for part, coefficients in self._newcomers:
            moved[part.start] = coefficients @ states[part]
            moved[part.start + 1 : part.stop] = states[part.start : part.stop - 1]
        return moved

    def scales(self, volatility: float, shock: float) -> dict[str, float]:
        """By how much a year's `volatility`, and the size of any `shock`, multiply each step."""
        chosen = {"level": volatility, "recent": np.sqrt(volatility), "excess": shock}
        return {name: chosen.get(name, 1.0) for name in self.noises}

    def spread(self, covariance: Array, scales: dict[str, float]) -> Array:
        """The state's covariance a year later."""
        moved = self.advance(self.advance(covariance).T)
        for name, scale in scales.items():
            moved[self.places[name], self.places[name]] += scale**2 * self.noises[name]
        return moved

    @cached_property
    def transition(self) -> Array:
        return self.advance(np.eye(len(self.first)))

    @cached_property
    def roots(self) -> dict[str, Array]:
        return {name: root(each) for name, each in {**self.noises, "weather": self.weather}.items()}


def state_space(grid: Grid, dynamics: Dynamics) -> StateSpace:
    """The same object for the same ages, which refits and populations then share."""
    if central_ages(grid)[-1] > _OLDEST_AGE or grid.year_width > _WIDEST_PERIOD:
        raise DataError(
            f"An ensemble takes ages up to {_OLDEST_AGE}, in periods of up to {_WIDEST_PERIOD} "
            f"years. Choose such data with {Call('select')}."
        )
    return _cached(tuple(grid.ages.tolist()), grid.last_age_width, grid.year_width, dynamics)


@lru_cache(maxsize=8)
def _cached(ages: tuple[int, ...], last: float, width: int, dynamics: Dynamics) -> StateSpace:
    return StateSpace(Grid(np.array(ages), np.zeros(1, int), last, width), dynamics)
