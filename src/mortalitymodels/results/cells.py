"""The cells that a fit rests on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mortalitymodels.engine import Family, Likelihood
from mortalitymodels.engine.design import AGE, YEAR, Axes
from mortalitymodels.grid import POPULATION, Array, Grid, key_index
from mortalitymodels.terms import Component


@dataclass(frozen=True, eq=False)
class Cells:
    """A structure's components on the data, and the cells that enter the likelihood.

    Attributes
    ----------
    grid, columns
        The data's, less an open age group where there is a cohort term.
    left_out, left_out_by_population
        The number of cells left out for each reason.
    weightless, deathless
        The cells that the user gave no weight, and those of an age or cohort with no deaths. The
        latter's rate is zero where no parameter gives another.
    warnings
        What the user must be told at once.
    weights, year_weights
        As the user gave them, by cell and by year, if at all. The likelihood has their product.
    money_per_life
        Where deaths and exposure are amounts, the sum that counts as one life in the likelihood.
    """

    grid: Grid
    columns: dict[str, Array]
    components: tuple[Component, ...]
    offset: Array | None
    likelihood: Likelihood
    left_out: dict[str, int]
    weightless: Array
    deathless: Array
    warnings: list[str]
    weights: Array | None = None
    year_weights: Array | None = None
    money_per_life: Array | float = 1.0
    left_out_by_population: tuple[dict[str, int], ...] = ()

    @property
    def size(self) -> Array:
        """Exposure, trials or 1, in the data's own unit."""
        return self.likelihood.size * (self.money_per_life if self.family.counts else 1.0)

    @property
    def lives(self) -> Array | None:
        """The central exposure that would give plain counts of deaths the same variance."""
        exposure = self.columns.get("exposure")
        return None if exposure is None else exposure / self.money_per_life

    @property
    def used(self) -> Array:
        return self.likelihood.used

    @property
    def family(self) -> Family:
        return self.likelihood.family

    @cached_property
    def axes(self) -> Axes:
        return Axes(self.grid.shape, len(self.grid.populations) or 1)

    def long(self, values: Array) -> Array:
        """Every cell (the last two axes) in the order of ``data.to_frame()``."""
        lead = values.shape[:-2]
        tables = np.broadcast_to(values, (*lead, *self.grid.shape))
        return tables.reshape(*lead, -1, *self.axes.single).swapaxes(-1, -2).reshape(*lead, -1)

    @cached_property
    def positions(self) -> tuple[Array, Array]:
        """The row and the column of each cell used, in that order."""
        rows, columns = self.long(np.indices(self.grid.shape))[:, self.long(self.used)]
        return rows, columns

    @cached_property
    def index(self) -> pd.MultiIndex:
        grid, (rows, columns) = self.grid, self.positions
        populations, ages = np.divmod(rows, len(grid.ages))
        levels: Any = [grid.ages, grid.years]
        codes: Any = [ages, columns]
        if not grid.populations:
            return pd.MultiIndex(levels, codes, names=[AGE, YEAR])
        levels, codes = [key_index(grid.populations), *levels], [populations, *codes]
        return pd.MultiIndex(levels, codes, names=[POPULATION, AGE, YEAR])

    def by_cell(self, values: Array, name: str | None = None) -> pd.Series:
        return pd.Series(values[self.positions], self.index, name=name)

    def of_population(self, population: int) -> "Cells":
        """The cells of the population at this position, with the terms that it has."""
        rows, whole = self.grid.rows(population), self.likelihood

        def cut(values: Any) -> Any:
            return values[rows] if np.ndim(values) else values

        own = [(c.vector, c.of_population(self.grid, population)) for c in self.components]
        return replace(
            self,
            grid=self.grid.single,
            columns={name: cut(values) for name, values in self.columns.items()},
            # The reference group of a contrast has no copy of its vector.
            components=tuple(c for vector, c in own if not vector.groups or c.multiplier.any()),
            offset=cut(self.offset),
            likelihood=Likelihood(
                self.family, *map(cut, (whole.response, whole.size, whole.prior))
            ),
            left_out=self.left_out_by_population[population],
            weightless=cut(self.weightless),
            deathless=cut(self.deathless),
            weights=cut(self.weights),
            money_per_life=cut(self.money_per_life),
        )

    @property
    def counts_deaths(self) -> bool:
        """Whether `endog` is a number of deaths, as statsmodels has it, and not the response."""
        return self.family.counts and not self.family.proportion

    @property
    def endog(self) -> pd.Series:
        values = self.columns["deaths"] if self.counts_deaths else self.likelihood.response
        return self.by_cell(values, self.family.response)

    def left_out_notes(self) -> list[str]:
        reasons = "; ".join(f"{reason}: {count}" for reason, count in self.left_out.items())
        return [f"Cells left out: {reasons}."] if reasons else []
