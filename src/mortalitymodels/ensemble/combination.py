"""The central forecasts: the members combined, and the populations drawn towards one another."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mortalitymodels.data import Surface
from mortalitymodels.ensemble.fit import EnsembleFit
from mortalitymodels.ensemble.kalman import LocalTrend
from mortalitymodels.ensemble.members import TREND_HALF_LIFE, remaining, smoothed
from mortalitymodels.grid import Array, Key, key_text

# From the first age on, log rates rise by at least this much with each year of age. The fitted past
# is held to that only from the second, above which a fall is a fault of the data.
_ADULT, _OLD, _LEAST_GRADIENT = 40, 85, 0.002
# Below that, a fall that the data shows today may become this many times as steep.
_STEEPER_FALL = 2.0
# A given long-term rate is whole up to the first age and nil from the second, as the CMI's is.
_LONG_TERM_TAPER = (85, 110)
# Against 1 for its own trend, a population counts the other sex's and all others' together by this.
_OTHER_SEX, _OTHERS = 0.5, 0.25
# With this half-life in years, those weights give way to the same ones for all.
_COHERENCE_HALF_LIFE = 25.0
# Men's excess in log rates never falls below this share of the last year's.
_LASTING_GAP = 0.25
_SEX_WORDS = re.compile(r"(?<![a-z])(?:(?:fe)?males?|(?:wo)?men|[mf])(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Outlook:
    """One population's future log rates. Arrays end with (ages, steps).

    Attributes
    ----------
    members, trends
        For each member that was kept: its underlying log rates, and their smooth yearly changes.
    marks, excess
        The part of the rates that is the cohorts' own, and what is left of a shock.
    floor
        Below this the underlying rates may not go.
    """

    local: LocalTrend
    weights: Array
    members: Array
    trends: Array
    marks: Array
    excess: Array
    floor: Array | float = -np.inf

    @property
    def underlying(self) -> Array:
        return self._tidied(np.tensordot(self.weights, self.members, 1))

    @property
    def centre(self) -> Array:
        return ordered(self.underlying + self.excess, self.local)

    @property
    def by_member(self) -> Array:
        return ordered(self._tidied(self.members) + self.excess, self.local)

    def _tidied(self, log_rates: Array) -> Array:
        return ordered(np.maximum(log_rates, self.floor), self.local)


def ordered(log_rates: Array, local: LocalTrend, *, past: bool = False) -> Array:
    """(..., ages, years), raised wherever an adult's rate would be below a younger one's.

    Rates that fall with age today, as those of people who retired in ill health do, may go on so.
    """
    space, result = local.space, log_rates.copy()
    first = np.searchsorted(space.ages, _OLD if past else _ADULT)
    passing = space.excess, space.mark
    today = local.fitted[:, -1] - sum(
        space.loadings[:, each] @ local.mean[each] for each in passing
    )
    ages, steps = space.ages[first:], np.diff(today[first:])
    falls = (steps < 0) & (ages[1:] <= _OLD)
    least = np.where(falls, _STEEPER_FALL * steps, _LEAST_GRADIENT * np.diff(ages))
    rise = np.append(0, least.cumsum())[: len(ages), None]
    result[..., first:, :] = np.maximum.accumulate(log_rates[..., first:, :] - rise, axis=-2) + rise
    return result


def _alone(fit: EnsembleFit, steps: int) -> Outlook:
    ages, width, settings = fit.local.space.ages, fit.local.evidence.grid.year_width, fit.settings
    underlying, trend, marks = fit.local.parts(steps + 1)
    departures = np.array([member.over(steps + 1, ages) for member, _ in fit.kept])
    # A departure's first step may be a misfit and no trend, so each step takes the next one's.
    trends = np.diff(trend, prepend=0)[:, :-1] + smoothed(np.diff(departures), ages)
    members = (underlying + departures)[..., :-1]
    if settings.long_term is not None:
        rate = (
            settings.long_term
            * fit.local.space.response
            * np.interp(ages, _LONG_TERM_TAPER, (1, 0))
        )
        target = width * np.log1p(-rate)[:, None]
        change = (target - trends) * (1 - remaining(steps, width, TREND_HALF_LIFE))
        members, trends = members + change.cumsum(axis=-1), trends + change
    excess = np.outer(fit.local.excess, remaining(steps, width, settings.shock_half_life))
    weights = np.array([weight for _, weight in fit.kept])
    return Outlook(fit.local, weights, members, trends, marks[:, :-1], excess)


def other_sexes(surfaces: Mapping[Key, Surface]) -> dict[Key, Key]:
    """The populations that are alike but for their sex, by their keys or else their names."""
    sexes = {key: each.sex for key, each in surfaces.items()}
    pairs: dict[Key, Key] = {}
    for places in (
        {key: _SEX_WORDS.sub("", key_text(key)) for key in sexes},
        {key: each.name for key, each in surfaces.items()},
        dict.fromkeys(sexes, "" if len(sexes) == 2 else None),
    ):
        found: dict[tuple[str | None, str | None], list[Key]] = {}
        for key in sexes.keys() - pairs.keys():
            found.setdefault((places[key], sexes[key]), []).append(key)
        for (place, sex), men in found.items():
            women = found.get((place, "female"), [])
            if place is not None and sex == "male" and len(men) == len(women) == 1:
                pairs |= {men[0]: women[0], women[0]: men[0]}
    return pairs


class Group:
    """The fits of one population or several, which have the same ages."""

    def __init__(self, fits: Mapping[Key, EnsembleFit]) -> None:
        self.fits = dict(fits)
        self._latest: tuple[int, dict[Key, Outlook]] = (0, {})

    @cached_property
    def other_sex(self) -> dict[Key, Key]:
        return other_sexes({key: fit.surface for key, fit in self.fits.items()})

    def choices(self) -> list[str]:
        """What pooling does, in sentences."""
        borrowing = "Each population borrows the others' trends, and in the long run all share one."
        ordering = "A country's sexes share their shocks, and men's rates stay above women's."
        return [borrowing] * (len(self.fits) > 1) + [ordering] * bool(self.other_sex)

    def outlooks(self, steps: int) -> dict[Key, Outlook]:
        latest = self._latest
        if latest[0] != steps:
            alone = {key: _alone(fit, steps) for key, fit in self.fits.items()}
            pooled = (
                self._with_sexes_in_order(self._pooled(alone, steps)) if len(alone) > 1 else alone
            )
            latest = self._latest = steps, pooled
        return latest[1]

    def _pooled(self, alone: dict[Key, Outlook], steps: int) -> dict[Key, Outlook]:
        """Replace each trend by a mean of all, in which those count most that say most."""
        says = {key: fit.local.evidence.reliability for key, fit in self.fits.items()}
        trends = {key: np.tensordot(each.weights, each.trends, 1) for key, each in alone.items()}
        sexes = {key: fit.surface.sex for key, fit in self.fits.items()}
        totals = {
            sex: (
                sum(says[key] * trends[key] for key in alone if sexes[key] == sex),
                sum(says[key] for key in alone if sexes[key] == sex),
                list(sexes.values()).count(sex),
            )
            for sex in dict.fromkeys(sexes.values())
        }
        common = sum(each[0] for each in totals.values()) / sum(says.values())
        width = next(iter(self.fits.values())).local.evidence.grid.year_width
        apart, pooled = remaining(steps, width, _COHERENCE_HALF_LIFE), {}
        for key, own in alone.items():
            total, weight, marks = says[key] * trends[key], says[key], own.marks
            if (twin := self.other_sex.get(key)) is not None:
                share = _OTHER_SEX * says[twin]
                marks = (weight * marks + share * alone[twin].marks) / (weight + share)
                total, weight = total + share * trends[twin], weight + share
            # Others of the same sex, or failing those, everyone.
            peers, said, count = totals[sexes[key]]
            if count > 1:
                total = total + _OTHERS * (peers - says[key] * trends[key]) / (count - 1)
                weight += _OTHERS * (said - says[key]) / (count - 1)
            elif twin is None:
                share = _OTHERS * sum(says.values()) / len(says)
                total, weight = total + share * common, weight + share
            change = apart * total / weight + (1 - apart) * common - trends[key]
            members = own.members + change.cumsum(axis=1) + marks - own.marks
            pooled[key] = replace(own, members=members)
        return pooled

    def _with_sexes_in_order(self, outlooks: dict[Key, Outlook]) -> dict[Key, Outlook]:
        result = dict(outlooks)
        for men, women in self.other_sex.items():
            if self.fits[men].surface.sex == "male":
                his, hers = (self.fits[key].local for key in (men, women))
                gap = (his.fitted[:, -1] - his.excess) - (hers.fitted[:, -1] - hers.excess)
                gap = smoothed(gap[:, None], his.space.ages)
                floor = outlooks[women].underlying + np.minimum(gap, _LASTING_GAP * gap)
                result[men] = replace(outlooks[men], floor=floor)
        return result
