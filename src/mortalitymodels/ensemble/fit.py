"""One population's ensemble: its options, its fitted members, and what it chose."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mortalitymodels._util.remedies import Call, Option
from mortalitymodels._util.text import listing, span
from mortalitymodels._util.threads import single_thread
from mortalitymodels.candidates import Candidate
from mortalitymodels.data import Surface
from mortalitymodels.ensemble.doubts import low_last_year, unseen_pandemic, wild_cell
from mortalitymodels.ensemble.dynamics import Dynamics
from mortalitymodels.ensemble.evidence import read_evidence
from mortalitymodels.ensemble.kalman import LocalTrend, fit_trend, fit_with_dispersion
from mortalitymodels.ensemble.members import (
    RECENT_YEARS,
    TREND_HALF_LIFE,
    TRENDS,
    Member,
    fit_member,
)
from mortalitymodels.ensemble.weights import stack
from mortalitymodels.errors import DataError, ReliabilityWarning, SpecificationError, warn
from mortalitymodels.grid import Array
from mortalitymodels.projection import Finding

# Below this reliability of its own trend, a population is told that it has borrowed most.
_LITTLE_OWN = 0.5
# The least volatility, and the least excess in the last year, that are worth a sentence.
_TURBULENT, _NOTABLE_EXCESS = 1.5, 0.005


@dataclass(frozen=True, eq=False)
class Settings:
    """The options of `Ensemble`, read. `weights` are None if they are to be stacked."""

    candidates: list[Candidate]
    default_members: bool
    weights: Array | None
    window: int
    year_weights: dict[int, float]
    shocks: tuple[int, ...] | None
    shock_half_life: float
    long_term: float | None


@dataclass(frozen=True, eq=False)
class EnsembleFit:
    """`weights` sum to 1, and are zero for the members that were dropped."""

    settings: Settings
    surface: Surface
    local: LocalTrend
    members: list[Member]
    weights: Array

    @property
    def kept(self) -> list[tuple[Member, float]]:
        pairs = zip(self.members, self.weights.tolist(), strict=True)
        return [(member, weight) for member, weight in pairs if member.departure is not None]

    @property
    def shock_years(self) -> list[int]:
        evidence = self.local.evidence
        return evidence.grid.years[evidence.shocks > 0].tolist()

    @property
    def last_excess(self) -> float:
        """The share by which shocks raised the last year's deaths."""
        deaths = self.local.evidence.deaths[:, -5:].sum(axis=1)
        return float(np.expm1(self.local.excess) @ deaths / max(deaths.sum(), 1e-12))

    def extended(self, surface: Surface) -> EnsembleFit:
        """With later years, and every choice as it was: window, shocks, members and weights.

        The default structural members keep their departures from the local trend, which one more
        year hardly changes, and which would take most of the time.
        """
        old, new = self.local.evidence.grid, surface.grid
        same = np.array_equal(old.ages, new.ages) and old.year_width == new.year_width
        if not same or new.years[0] > old.years[0] or new.years[-1] < old.years[-1]:
            raise DataError(
                "A refit needs the same ages and years as the fit, and then later years."
            )
        settings = self.settings
        with single_thread():
            evidence = self.local.evidence.extended(surface, settings.year_weights)
            local = fit_trend(evidence, self.local.dynamics, self.local)
            members = list(self.members)
            for place, candidate in enumerate(settings.candidates):
                fixed = settings.default_members and candidate.label not in TRENDS
                if self.weights[place] and not fixed:
                    members[place] = fit_member(
                        candidate, surface, local, False, False, members[place].trend
                    )
        for member, weight in zip(members, self.weights, strict=True):
            if weight and member.departure is None:
                raise SpecificationError(
                    f"{member.name} could not be fitted again. {member.reason}"
                )
        return replace(self, surface=surface, local=local, members=members)

    def warn(self) -> None:
        """A member that the user chose is not dropped in silence."""
        if (dropped := self._dropped()) and not self.settings.default_members:
            warn(dropped, ReliabilityWarning)

    def findings(self) -> list[Finding]:
        dropped, share = self._dropped(), self.local.evidence.reliability
        noise = self.local.evidence.trend_noise
        text = f"Sampling noise moves the recent trend by {noise:.2%} a year."
        remedy = f"Rate a small population against its nation with {Call('mm.Relative')}."
        if share < _LITTLE_OWN:
            text += " So the forecast's trend is mostly borrowed."
        return [
            *self._doubts(),
            Finding("members", "note" if dropped else "ok", dropped or "No member was dropped."),
            Finding("sampling noise", "note", text, remedy=remedy)
            if share < _LITTLE_OWN
            else Finding("sampling noise", "ok", text),
        ]

    def facts(self) -> dict[str, object]:
        grid = self.local.evidence.grid
        return {
            "Ages": span(grid.ages, grid.age_widths),
            "Years": span(grid.years, grid.year_width),
            "Members": f"{len(self.kept)} of {len(self.members)}",
            "Shocks": listing(self.shock_years) or "none",
        }

    def choices(self) -> list[str]:
        """What it chose, in sentences."""
        return list(
            filter(
                None,
                [
                    *self._about_data(),
                    *(f"{each.text} {each.remedy}" for each in self._doubts()),
                    *self._about_trend(),
                    self._dropped(),
                ],
            )
        )

    def _about_data(self) -> Iterator[str]:
        evidence, settings = self.local.evidence, self.settings
        grid = evidence.grid
        if grid.years[0] > self.surface.grid.years[0]:
            window = Option("window", settings.window)
            yield f"The years before {grid.years[0]} are not used ({window})."
        if discounted := grid.years[evidence.weights < 1].tolist():
            yield f"As asked, these years count for less or nothing: {listing(discounted, 20)}."
        if self.shock_years:
            yield f"Treated as shocks, and kept out of the trend: {listing(self.shock_years, 20)}."
        if abs(self.last_excess) > _NOTABLE_EXCESS:
            life = settings.shock_half_life
            fate = (
                "is dropped"
                if life == 0
                else "stays"
                if np.isinf(life)
                else f"halves every {life:g} years"
            )
            yield (
                f"Deaths in {grid.years[-1]} lay {self.last_excess:+.1%} from the underlying "
                f"level, where the forecast starts. That excess {fate} "
                f"({Option('shock_half_life', life)})."
            )
        if self.surface.exposure is None:
            deaths = evidence.deaths.sum(axis=0)[evidence.ordinary].mean()
            about = float(f"{deaths:.2g}")
            yield f"There are rates alone, which scatter as if from {about:,.0f} deaths a year."
        elif (evidence.lives != 1).any():
            yield (
                f"The counts vary {1 / np.median(evidence.lives):.2g} times as much as Poisson "
                "counts would, and are weighted accordingly."
            )
        if (solid := evidence.solid_ages) < np.isfinite(grid.age_widths).sum():
            yield (
                f"From age {grid.ages[solid]} the data is thin. Those rates lean on a logistic "
                "curve and on the ages below, and no structural member is fitted to them."
            )

    def _about_trend(self) -> Iterator[str]:
        settings, dynamics = self.settings, self.local.dynamics
        if settings.default_members and any(each.name not in TRENDS for each, _ in self.kept):
            yield (
                f"The structural members are fitted to the last {RECENT_YEARS} years, with three "
                "cohorts clipped at each end. They start from the local trend's level, and their "
                f"own trends give way to it with a half-life of {TREND_HALF_LIFE:g} years."
            )
        if settings.long_term is not None:
            rate = f"{settings.long_term:.2%}"
            yield f"Improvement tends to {rate} a year up to age 85, and to none at 110."
        elif any(each.name in TRENDS for each, _ in self.kept):
            yield (
                "Recent trends give way to a long-run one, between the population's own and the "
                f"usual {dynamics.improvement[3]:.1%} a year at age 70. To set it, use "
                f"{Option('long_term', ...)}."
            )
        if settings.weights is None:
            yield "The weights are stacked: they would best have forecast the data's last years."
        if self.local.volatility > _TURBULENT:
            yield (
                f"Mortality has lately swung {self.local.volatility:.1f} times as much as is "
                "usual, and the intervals are wider for it."
            )

    def _doubts(self) -> list[Finding]:
        settings, evidence = self.settings, self.local.evidence
        found = [wild_cell(self.local), low_last_year(evidence)]
        if settings.shocks is None:
            found.append(unseen_pandemic(evidence, settings.year_weights))
        return list(filter(None, found))

    def _dropped(self) -> str:
        names: dict[str, list[str]] = {}
        for member in self.members:
            if member.departure is None:
                names.setdefault(member.reason, []).append(member.name)
        return " ".join(f"Dropped: {listing(each, 20)}. {reason}" for reason, each in names.items())


def fit_ensemble(
    surface: Surface, settings: Settings, candidates: list[Candidate], other_sex: Surface | None
) -> EnsembleFit:
    """`candidates` are those of the `settings`, as this population is to fit them."""
    adjust = settings.default_members
    with single_thread():
        evidence = read_evidence(
            surface, settings.year_weights, settings.shocks, settings.window, other_sex
        )
        local = fit_with_dispersion(evidence, Dynamics(), surface.exposure is not None)
        members = [fit_member(each, surface, local, adjust, True) for each in candidates]
        weights = np.array([each.departure is not None for each in members], float)
        if settings.weights is not None:
            weights *= settings.weights
        elif weights.any():
            weights = stack(candidates, members, surface, local, adjust)
    if not weights.any():
        reasons = " ".join(f"{each.name}: {each.reason}" for each in members if each.reason)
        raise SpecificationError(
            f"No member with any weight is left. {reasons} Choose others, or leave out "
            f"{Option('members')}."
        )
    return EnsembleFit(settings, surface, local, members, weights / weights.sum())
