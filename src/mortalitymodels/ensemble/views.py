"""The members' life expectancies, and the tables and pictures that results make of them."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from mortalitymodels import plotting
from mortalitymodels._util.attempts import attempt
from mortalitymodels.actuarial import LifeMeasures, LifeRates
from mortalitymodels.ensemble.combination import Group
from mortalitymodels.ensemble.paths import NAME, EnsemblePaths
from mortalitymodels.grid import Array, Grid, Key, key_text
from mortalitymodels.projection import Forecast

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Summaries and plots look this many years ahead, at the age nearest to this.
_YEARS_SHOWN, _AGE_SHOWN = 30, 65


class _Rates(LifeMeasures):
    """Rates to be valued without the checks of a forecast."""

    def __init__(self, grid: Grid, rates: Array, paths: EnsemblePaths) -> None:
        self._surface, self._last = (grid, rates, paths.history.sex), paths.history.grid.years[-1]

    def _last_data_year(self) -> int:
        return int(self._last)

    def _life_surface(self) -> LifeRates:
        return self._surface


def _each_member(paths: EnsemblePaths) -> tuple[pd.Index, Array]:
    """The names and rates of the whole, then of each member."""
    names = pd.Index([NAME, *(member.name for member, _ in paths.fit.kept)], name="member")
    return names, np.array([paths.centre, *np.exp(paths.outlook.by_member)])


def by_member(
    paths: EnsemblePaths, age: int, kind: Literal["period", "cohort"], interest: float | None
) -> pd.DataFrame:
    names, rates = _each_member(paths)
    columns = [
        each.life_expectancy(age, kind)
        if interest is None
        else each.annuity(age, interest=interest, kind=kind)
        for each in (_Rates(paths.grid, own, paths) for own in rates)
    ]
    return pd.concat(columns, axis=1, keys=names)


class Preview:
    """One population's next years in one number: life expectancy, or with too few ages a rate."""

    def __init__(self, group: Group, key: Key) -> None:
        grid = group.fits[key].surface.grid
        self.paths = paths = EnsemblePaths(group, key, max(_YEARS_SHOWN // grid.year_width, 1))
        row = np.abs(grid.ages - _AGE_SHOWN).argmin()
        age, past = int(grid.ages[row]), paths.history
        lives = attempt(by_member, paths, age, "period", None)
        if lives.error is None and not lives.warnings:
            self.caption, self.future, self.style = (
                f"Life expectancy at {age}",
                lives.value,
                "{:.2f}",
            )
            fitted = _Rates(past.grid, past.fitted, paths)
            self.past = attempt(fitted.life_expectancy, age).value
        else:
            names, rates = _each_member(paths)
            self.caption, self.style = f"Death rate at {age}", "{:.4g}"
            self.future = pd.DataFrame(
                rates[:, row].T, pd.Index(paths.grid.years, name="year"), names
            )
            self.past = past.grid.frame(past.fitted).loc[age]

    @property
    def whole(self) -> pd.Series:
        return pd.concat([self.past, self.future.iloc[:, 0]])

    def member_table(self) -> dict[str, pd.DataFrame]:
        count = len(self.future)
        shown = self.future.iloc[sorted({0, max(count // 3 - 1, 0), count - 1})]
        table = shown.T.map(self.style.format)
        weights = [1.0, *(weight for _, weight in self.paths.fit.kept)]
        table.insert(0, "weight", [f"{weight:.2f}" for weight in weights])
        return {self.caption: table}

    def draw(self, kind: str, ax: Axes | None) -> Axes:
        paths = self.paths
        if kind == "rates":
            return Forecast(paths).plot_rates(ax=plotting.panel(ax))
        if kind == "improvement":
            grid, rates = paths.with_past(int(paths.history.grid.years[0]))
            yearly = 1 - (rates[:, 1:] / rates[:, :-1]) ** (1 / grid.year_width)
            title = f"Forecast from {paths.grid.years[0]}"
            return plotting.heat_map(
                replace(grid, years=grid.years[1:]).frame(yearly),
                kind="improvement",
                ax=ax,
                title=title,
                label="Yearly improvement",
                percent=True,
            )
        members = self.future.iloc[:, 1:]
        ax = plotting.lines(members, ax=ax, ylabel=self.caption, title="Members", linewidth=1)
        return plotting.lines(self.whole, ax=ax, label=NAME, color="black", linewidth=2)


def population_table(group: Group) -> dict[str, pd.DataFrame]:
    tables: dict[str, dict[str, object]] = {}
    for key, fit in group.fits.items():
        preview = Preview(group, key)
        ends, show = preview.future.iloc[[0, -1]], preview.style.format
        members = ends.iloc[-1, 1:]
        tables.setdefault(preview.caption, {})[key_text(key)] = {
            "fitted": fit.facts()["Years"],
            **ends.iloc[:, 0].map(show),
            "its members": f"{show(members.min())} to {show(members.max())}",
        }
    return {caption: pd.DataFrame(rows).T for caption, rows in tables.items()}


def draw_populations(group: Group, ax: Axes | None) -> Axes:
    previews = {key_text(key): Preview(group, key) for key in group.fits}
    first = next(iter(previews.values()))
    lines = {key: each.whole for key, each in previews.items() if each.caption == first.caption}
    title = f"{NAME}, forecast from {first.paths.grid.years[0]}"
    return plotting.lines(pd.DataFrame(lines), ax=ax, ylabel=first.caption, title=title)
