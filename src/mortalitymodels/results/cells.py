"""The cells that a fit rests on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mortalitymodels.engine import Family, Likelihood
from mortalitymodels.engine.design import Axes
from mortalitymodels.grid import Array, Grid
from mortalitymodels.terms import Component


@dataclass(frozen=True, eq=False)
class Cells:
    """A structure's components on the data, and the cells that enter the likelihood.

    Attributes
    ----------
    grid, columns
        The data's, less an open age group where there is a cohort term.
    left_out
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
        return Axes(self.grid.shape)

    @cached_property
    def index(self) -> pd.MultiIndex:
        years, ages = np.nonzero(self.used.T)
        levels: Any = [self.grid.ages, self.grid.years]
        codes: Any = [ages, years]
        return pd.MultiIndex(levels, codes, names=["age", "year"])

    def by_cell(self, values: Array, name: str | None = None) -> pd.Series:
        """The used cells, in the order of ``data.to_frame()``."""
        return pd.Series(values.T[self.used.T], self.index, name=name)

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
