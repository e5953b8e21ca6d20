"""The unlabelled arrays behind a `MortalityData`, and how they are cut and pooled."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from mortalitymodels._util.remedies import Call
from mortalitymodels._util.text import label, span
from mortalitymodels.errors import DataError, warn
from mortalitymodels.grid import Array, Grid

# A (first, last) pair in which None stands for the end of the data, a range, or a single one.
Selection = int | Iterable[int | None] | None
# As in typeshed: the value may be None, but no caller is made to test for that.
MaybeNone: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Surface:
    """What is known of one population, as age-by-year arrays."""

    grid: Grid
    deaths: Array | None = None
    exposure: Array | None = None
    rates: Array | MaybeNone = None  # None only until `completed`
    covariates: dict[str, Array] = field(default_factory=dict)
    sex: str | None = None
    name: str | None = None
    notes: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        """The name and the sex, as far as they are known."""
        # HMD's "Total Population" means not only civilians, and would seem to contradict the sex.
        name = (self.name or "").removesuffix(", Total Population")
        return ", ".join(filter(None, [name, self.sex]))

    @property
    def has_counts(self) -> bool:
        return self.deaths is not None and self.exposure is not None

    @property
    def columns(self) -> dict[str, Array]:
        """The arrays that a formula can name."""
        own = {"deaths": self.deaths, "exposure": self.exposure, "rate": self.rates}
        return {k: v for k, v in (own | self.covariates).items() if v is not None}

    def facts(self) -> dict[str, str]:
        """What the data covers and holds, for display."""
        grid = self.grid
        facts = {
            "Ages": f"{span(grid.ages, grid.age_widths)} ({len(grid.ages)})",
            "Years": f"{span(grid.years, grid.year_width)} ({len(grid.years)})",
        }
        missing = int(np.isnan(self.rates).sum())
        if self.deaths is not None and self.exposure is not None:
            facts["Deaths"] = f"{np.nansum(self.deaths):,.0f}"
            facts["Exposure"] = f"{np.nansum(self.exposure):,.0f} person-years"
        elif missing < self.rates.size:
            facts["Holds"] = "rates alone"
        if missing:
            facts["No rate"] = f"{missing:,} of {self.rates.size:,} cells"
        if self.covariates:
            facts["Covariates"] = ", ".join(self.covariates)
        return facts

    def noted(self, note: str, *, warning: bool = False) -> Surface:
        if warning:
            warn(note)
        return replace(self, notes=(*self.notes, note))

    def completed(self) -> Surface:
        """Derive the third of deaths, exposure and rates from the other two."""
        deaths, exposure, rates = self.deaths, self.exposure, self.rates
        with np.errstate(all="ignore"):
            if rates is None and deaths is not None and exposure is not None:
                rates = deaths / exposure
            elif rates is None:
                rates = np.full(self.grid.shape, np.nan)
            elif exposure is not None and deaths is None:
                deaths = np.where(exposure == 0, 0.0, rates * exposure)
            elif deaths is not None and exposure is None:
                exposure = np.where((rates > 0) & (deaths > 0), deaths / rates, np.nan)
        if exposure is not None:
            rates = np.where(exposure == 0, np.nan, rates)
        return replace(self, deaths=deaths, exposure=exposure, rates=rates)

    def frozen(self) -> Surface:
        """A copy whose arrays no one can write to."""
        grid = self.grid
        return replace(
            self,
            grid=replace(grid, ages=_frozen(grid.ages, int), years=_frozen(grid.years, int)),
            deaths=_frozen(self.deaths, float),
            exposure=_frozen(self.exposure, float),
            rates=_frozen(self.rates, float),
            covariates={
                name: _frozen(values, float if values.dtype.kind in "fiub" else object)
                for name, values in self.covariates.items()
            },
        )

    def cut(self, rows: slice, columns: slice) -> Surface:
        def part(values: Array | None) -> Array | MaybeNone:
            return None if values is None else values[rows, columns]

        grid = self.grid
        return replace(
            self,
            grid=replace(
                grid,
                ages=grid.ages[rows],
                years=grid.years[columns],
                last_age_width=float(grid.age_widths[rows][-1]),
            ),
            deaths=part(self.deaths),
            exposure=part(self.exposure),
            rates=part(self.rates),
            covariates={name: part(values) for name, values in self.covariates.items()},
        )

    def selected(self, ages: Selection, years: Selection) -> Surface:
        grid = self.grid
        year_widths = np.full(len(grid.years), grid.year_width)
        return self.cut(
            _window(ages, grid.ages, grid.age_widths, "ages"),
            _window(years, grid.years, year_widths, "years"),
        )

    def closed_at(self, age: int) -> Surface:
        grid = self.grid
        if not isinstance(age, Real) or age not in grid.ages:
            raise DataError(
                f"Cannot close at {age!r}: no age group starts there. "
                f"The data has ages {span(grid.ages, grid.age_widths)}."
            )
        row = grid.ages.tolist().index(age)
        head = self.cut(slice(row + 1), slice(None))
        head = replace(head, grid=replace(head.grid, last_age_width=np.inf))
        if row == len(grid.ages) - 1:
            return head
        if self.deaths is None or self.exposure is None:
            raise DataError(
                "Pooling ages needs exposures, and this data has rates alone. "
                f"Read the exposures too, or drop the oldest ages with {Call('select')}."
            )
        known = ~np.isnan(self.deaths[row:] + self.exposure[row:])

        def pooled(values: Array) -> Array:
            total = np.where(known, values[row:], 0.0).sum(axis=0)
            return np.vstack([values[:row], np.where(known.any(axis=0), total, np.nan)])

        head = replace(head, deaths=pooled(self.deaths), exposure=pooled(self.exposure), rates=None)
        lost = int((~known & ((self.deaths[row:] > 0) | (self.exposure[row:] > 0))).sum())
        if lost:
            note = f"{lost} cells that lack deaths or exposure are left out of the group {age}+."
            head = head.noted(note, warning=True)
        if not grid.open_age:
            head = head.noted(
                f"The group {age}+ pools ages {span(grid.ages[row:], grid.age_widths[row:])} only."
            )
        return head


def _frozen(values: Array | None, dtype: type) -> Array | MaybeNone:
    if values is None:
        return None
    copy: Array = np.array(values, dtype=dtype, order="C")
    copy.flags.writeable = False
    return copy


def _window(wanted: Selection, starts: Array, widths: Array, what: str) -> slice:
    """The positions that a selection of ages or years stands for."""
    if wanted is None:
        return slice(None)
    malformed = DataError(
        f"{what} must be a (first, last) pair of whole numbers or a range, not {wanted!r}."
    )
    if isinstance(wanted, str):
        raise malformed
    pair = wanted if isinstance(wanted, Iterable) else (wanted, wanted)
    listed = pair if isinstance(pair, range) else list(pair)
    if not listed:
        raise DataError(f"The selection of {what} is empty.")
    first = starts[0] if listed[0] is None else listed[0]
    last = starts[-1] if listed[-1] is None else listed[-1]
    if not all(isinstance(end, Real) and float(end).is_integer() for end in (first, last)):
        raise malformed
    if first > last:
        raise DataError(f"The selection of {what} runs backwards, from {first} to {last}.")
    ends = np.where(np.isinf(widths), starts, starts + widths - 1)
    if first < starts[0] or last > ends[-1]:
        raise DataError(
            f"The selection of {what} {first}-{last} is outside the data, "
            f"which has {what} {span(starts, widths)}."
        )
    low, high = (int(at) - 1 for at in np.searchsorted(starts, [first, last], side="right"))
    for row, whole in ((low, first == starts[low]), (high, last in (starts[high], ends[high]))):
        if not whole:
            raise DataError(
                f"The selection of {what} {first}-{last} splits the group "
                f"{label(starts[row], widths[row])}. Select whole groups."
            )
    is_pair = not isinstance(listed, range) and len(listed) <= 2
    runs = (starts[low : high + 1].tolist(), list(range(int(first), int(last) + 1)))
    if not is_pair and list(listed) not in runs:
        raise DataError(
            f"The selection of {what} has gaps. Select a (first, last) pair, and give "
            "weight zero to the cells that a fit should leave out."
        )
    return slice(low, high + 1)
