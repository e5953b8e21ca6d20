"""The second stage: solve the first period index again, one equation a year."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mortalitymodels._util.remedies import Option
from mortalitymodels._util.text import listing
from mortalitymodels.actuarial import Basis, life_expectancy
from mortalitymodels.actuarial.closure import YOUNGEST_END
from mortalitymodels.engine.roots import solve_each
from mortalitymodels.errors import DataError
from mortalitymodels.grid import Array, Grid
from mortalitymodels.projection.predictor import zero_where

AIMS = {
    "deaths": "total deaths",
    "life_expectancy": "life expectancy",
    "age_distribution": "deaths by age",
}
_TOLERANCE = 1e-11
_Gap = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Adjustment:
    """One kind of equation on one population. Log rates are NaN where the fit has none."""

    kind: str
    grid: Grid
    exposure: Array | None
    sex: str | None
    a0: str
    deathless_ages: Array

    def shifts(self, observed: Array, fitted: Array, beta: Array) -> Array:
        """What to add to kappa in each year, given crude rates and the fitted log rates."""
        years = np.isfinite(fitted).sum(axis=0) > 0
        fitted, unit = fitted[:, years], np.nanmax(abs(beta))
        gap = self._gap(observed[:, years], fitted, beta / unit, years)
        slope = beta[:, None] / unit
        roots, found = solve_each(
            lambda x: gap(fitted + slope * x), np.zeros(years.sum()), _TOLERANCE
        )
        if not found.all():
            raise DataError(
                f"No kappa matches the observed {AIMS[self.kind]} in "
                f"{listing(self.grid.years[years][~found])}. That happens where beta changes sign "
                "with age, or where those years have too few deaths. Use adjust=None, other ages, "
                f'{Option("exclude_years")}, or the Poisson fit, GAPC("LC", data), which '
                "needs no adjustment."
            )
        shifts = np.zeros(len(years))
        shifts[years] = roots / unit
        return shifts

    def influence(self, fitted: Array, beta: Array) -> Array:
        """(ages, years): the change in the adjusted kappa for each unit of a cell's log rate."""
        years = np.isfinite(fitted).sum(axis=0) > 0
        fitted, weights = fitted[:, years], np.zeros(fitted.shape)
        gap = self._gap(np.exp(fitted), fitted, beta, years)
        centre = gap(fitted)
        for row, nudge in enumerate(1e-6 * np.eye(len(beta))):
            weights[row, years] = gap(fitted + nudge[:, None]) - centre
        weights[:, years] /= np.nan_to_num(beta) @ weights[:, years]
        return weights

    def _gap(self, observed: Array, fitted: Array, beta: Array, years: Array) -> _Gap:
        """The equations, as a function of log rates that is zero at their solution."""
        if self.kind == "life_expectancy":
            return self._life_gap(observed, fitted)
        assert self.exposure is not None
        # A cell with no deaths has no log rate, but it counts here as it does in the total.
        counted = np.isfinite(observed + fitted) & (self.exposure[:, years] > 0)
        exposure = np.where(counted, self.exposure[:, years], 0.0)
        deaths = exposure * np.nan_to_num(observed)

        def expected(log_rates: Array) -> Array:
            return exposure * np.exp(np.where(counted, log_rates, 0.0))

        total = deaths.sum(axis=0)
        if self.kind == "deaths":
            return lambda log_rates: np.log(expected(log_rates).sum(axis=0) / total)
        # The score of a Poisson regression of the year's deaths on beta.
        return lambda log_rates: np.nan_to_num(beta) @ (expected(log_rates) - deaths) / total

    def _life_gap(self, observed: Array, fitted: Array) -> _Gap:
        grid = self.grid
        short = not grid.open_age and grid.ages[-1] + grid.last_age_width < YOUNGEST_END
        basis = Basis(int(grid.ages[0]), a0=self.a0, closure="constant" if short else "auto")

        def expectancy(rates: Array) -> Array:
            rates = zero_where(self.deathless_ages[:, None], rates)
            return life_expectancy(rates, grid, self.sex, basis).values

        target = expectancy(observed)
        if np.isnan(target).any():
            # The life table fills gaps at the oldest ages. Elsewhere the fitted rate stands in.
            lacking = np.isnan(observed)
            lacking[-1] |= observed[-1] == 0
            filled = expectancy(np.where(lacking, np.exp(fitted), observed))
            target = np.where(np.isnan(target), filled, target)
        if np.isnan(target).all():
            raise DataError(
                "Life expectancy cannot be matched, because some age has no rate in any year. "
                "Select other ages, or use adjust=None."
            )
        return lambda log_rates: (expectancy(np.exp(log_rates)) - target) / 10
