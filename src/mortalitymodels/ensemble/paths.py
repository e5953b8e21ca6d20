"""An ensemble's future rates: the combined centre, with lognormal errors of trend and model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from mortalitymodels._util.arguments import whole_number
from mortalitymodels._util.remedies import Option
from mortalitymodels._util.text import listing
from mortalitymodels._util.threads import single_thread
from mortalitymodels.candidates import one_or_several
from mortalitymodels.ensemble.combination import Group, ordered
from mortalitymodels.ensemble.evidence import since
from mortalitymodels.ensemble.fit import EnsembleFit
from mortalitymodels.ensemble.kalman import Normals
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array, Key
from mortalitymodels.projection import History, RatePaths
from mortalitymodels.projection.observation import Observation, future_exposure

NAME = "Ensemble"
SOURCES = ("process", "drift", "parameters", "model", "observation")
_MOST_STEPS = 1000
# The correlation of the errors of any two populations, and of a country's women and men.
_BETWEEN_POPULATIONS, _BETWEEN_SEXES = 0.3, 0.8


def history_of(fit: EnsembleFit) -> History:
    local = fit.local
    table = since(fit.surface, int(local.evidence.grid.years[0]))
    fitted = np.exp(ordered(local.fitted, local, past=True))
    return History(table.grid, fitted, table.rates, table.exposure, table.sex, table.title)


def read_sources(uncertainty: object) -> tuple[str, ...]:
    if uncertainty is None:
        return SOURCES[:-1]
    chosen = one_or_several(uncertainty)
    if not chosen or any(name not in (*SOURCES, "all") for name in chosen):
        raise SpecificationError(
            f"{Option('uncertainty')} must be 'all', or one or more of {SOURCES}, not "
            f"{uncertainty!r}."
        )
    return tuple(name for name in SOURCES if name in chosen or "all" in chosen)


class EnsemblePaths(RatePaths):
    """The errors are the local trend's own, and the members' spread about their mean."""

    own_trend = False  # the filter shrinks a noisy trend, and has its own finding on that

    def __init__(
        self,
        group: Group,
        key: Key,
        steps: int,
        uncertainty: object = None,
        exposure: object = None,
    ) -> None:
        self.steps, self.sources = (
            whole_number("steps", steps, 1, _MOST_STEPS),
            read_sources(uncertainty),
        )
        self.group, self.key, self.fit = group, key, group.fits[key]
        with single_thread():
            outlook = group.outlooks(self.steps)[key]
        self.log_centre, self.outlook = outlook.centre, outlook
        super().__init__(NAME, history_of(self.fit), np.exp(self.log_centre))
        evidence = self.fit.local.evidence
        self.year_weights = evidence.weights * (evidence.shocks == 0)
        self.findings += self.fit.findings()
        if exposure is None:
            self.exposure = future_exposure(
                replace(self.history, exposure=evidence.exposure), self.grid, None
            )
        else:
            self.exposure = evidence.lives[:, None] * future_exposure(
                self.history, self.grid, exposure
            )

    @cached_property
    def spread(self) -> Array:
        """(members, ages, steps), whose squares sum to the variance between the members."""
        shares = np.sqrt(self.outlook.weights) * ("model" in self.sources)
        return shares[:, None, None] * (self.outlook.by_member - self.log_centre)

    @cached_property
    def variance(self) -> Array:
        with single_thread():
            return self.fit.local.variance(self.steps, self.sources) + (self.spread**2).sum(axis=0)

    @cached_property
    def observation(self) -> Observation:
        count = len(self.grid.ages)
        none, scatter = np.zeros(count), np.full(count, self.fit.local.dynamics.scatter**2)
        return Observation(
            none, none, none, none, none, scatter, none, np.zeros((count, 0)), self.exposure
        )

    def quantiles(self, levels: Array, rows: Array) -> Array:
        from scipy.special import ndtri

        deviates = ndtri(levels)
        if "observation" not in self.sources:
            return np.exp(self.log_centre + deviates[:, None, None] * np.sqrt(self.variance))[
                :, rows
            ]
        variance = self.variance + self.observation.variance(self.steps)
        return np.stack(
            [self.observation.quantile(self.log_centre, variance, z)[rows] for z in deviates]
        )

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        seed = rng.integers(2**32, size=4).tolist()
        normals = self._normals(seed, count)
        with single_thread():
            errors = self.fit.local.errors(self.steps, self.sources, normals).T
            errors = errors + np.tensordot(normals(len(self.spread)).T, self.spread, 1)
        rates = self.centre * np.exp(errors)
        if "observation" in self.sources:
            place = list(self.group.fits).index(self.key)
            self.observation.disturb(rates, np.arange(len(self.centre)), [*seed, 3, place])
        return rates

    def _normals(self, seed: list[int], count: int) -> Normals:
        """Deviates that the populations of a group share in part, if their `seed` is the same."""
        keys = list(self.group.fits)
        place, twin = (
            keys.index(k) for k in (self.key, self.group.other_sex.get(self.key, self.key))
        )
        shares = np.diff([0, _BETWEEN_POPULATIONS, _BETWEEN_SEXES, 1]) if len(keys) > 1 else [1.0]
        streams = [
            (np.sqrt(share), np.random.Generator(np.random.SFC64([*seed, level, label])))
            for level, (share, label) in enumerate(
                zip(shares, (0, min(place, twin), place), strict=False)
            )
        ]
        return lambda rows: reduce(
            np.add, (size * rng.standard_normal((rows, count)) for size, rng in streams)
        )

    def jump_off(self) -> Array:
        return self.history.fitted[:, -1]

    def facts(self) -> dict[str, object]:
        facts = {"Members": listing(member.name for member, weight in self.fit.kept if weight)}
        return facts | ({"Shocks": listing(self.fit.shock_years)} if self.fit.shock_years else {})
