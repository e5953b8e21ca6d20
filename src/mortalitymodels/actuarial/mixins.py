"""Life expectancy, annuities and life tables as methods of anything that has rates."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortalitymodels._util.text import listing
from mortalitymodels.actuarial import measures
from mortalitymodels.actuarial.closure import Closure
from mortalitymodels.actuarial.measures import Basis, Measure
from mortalitymodels.actuarial.table import build_table
from mortalitymodels.errors import warn
from mortalitymodels.grid import Array, Grid

# The grid, the central rates (..., ages, years) with NaN where there are none, and the sex.
LifeRates = tuple[Grid, Array, str | None]
Valuation = Callable[[Array, Grid, str | None], Measure]


class LifeValues:
    """Life expectancy and annuities, for a class that can apply a valuation to its rates."""

    def _life_blocks(self, since: int | None) -> Iterator[LifeRates]:
        """One surface, or blocks of paths, after any fitted rates from the year `since` on."""
        raise NotImplementedError

    def _value(self, valuation: Valuation, since: int | None) -> Measure:
        parts = [valuation(rates, grid, sex) for grid, rates, sex in self._life_blocks(since)]
        doubt = next((part.doubt for part in parts if part.doubt), None)
        return replace(parts[0], values=np.concatenate([p.values for p in parts]), doubt=doubt)

    def _last_data_year(self) -> int | None:
        """The year that a forecast's steps count from, if not the one before the rates."""
        return None

    def life_expectancy(
        self,
        age: int,
        kind: str = "period",
        *,
        year: int | None = None,
        a0: str = "andreev-kingkade",
        closure: Closure = "auto",
    ) -> Any:
        """Complete life expectancy at an age, by year.

        Parameters
        ----------
        age : int
            The exact age, which must start an age group.
        kind : {"period", "cohort"}
            "period" uses each year's own rates. "cohort" follows someone aged `age` in that
            year through later years, and gives the years whose cohort the rates cover to its end.
        year : int, optional
            Value this year alone. For a cohort, a forecast or simulation also takes a year of
            the data, and uses the fitted rates until its own begin.
        a0, closure
            As in `mortalitymodels.life_table`. Rates that stop short of age 110 without an
            open group are extended by a Kannisto curve.

        Returns
        -------
        Series
            By year, or a number if `year` is given. A simulation gives a path-by-year DataFrame,
            or a Series by path. ``attrs["closure"]`` states how the table was closed.

        Examples
        --------
        >>> data = mm.datasets.denmark("female")
        >>> round(float(data.life_expectancy(65)[2012]))
        20
        """
        basis = Basis(age, kind, year, a0, closure, self._last_data_year())
        measure = self._value(
            lambda m, grid, sex: measures.life_expectancy(m, grid, sex, basis), basis.cohort_year
        )
        return _labelled(measure, "life_expectancy", basis)

    def annuity(
        self,
        age: int,
        *,
        interest: float,
        timing: str = "advance",
        kind: str = "period",
        year: int | None = None,
        closure: Closure = "auto",
    ) -> Any:
        """The expected present value of 1 a year for life, by year.

        The force of mortality is constant within each year of age, so a year's survival
        probability is exp(-m).

        Parameters
        ----------
        age : int
            The exact age at valuation.
        interest : float
            The effective yearly rate: 0.03 for 3%.
        timing : {"advance", "arrears"}
            Whether the first payment falls now or in a year.
        kind, year, closure
            As in `life_expectancy`.

        Returns
        -------
        Series
            Shaped as for `life_expectancy`.

        Examples
        --------
        >>> data = mm.datasets.denmark("female")
        >>> round(data.annuity(65, interest=0.03, year=2012))
        15
        """
        basis = Basis(age, kind, year, closure=closure, last_data_year=self._last_data_year())
        measure = self._value(
            lambda m, grid, _: measures.annuity(m, grid, basis, interest, timing), basis.cohort_year
        )
        return _labelled(measure, "annuity", basis)


LifePaths = LifeValues


class LifeMeasures(LifeValues):
    """Life expectancy, annuities and life tables, for a class with one surface of rates."""

    def _life_surface(self) -> LifeRates:
        raise NotImplementedError

    def _life_blocks(self, since: int | None) -> Iterator[LifeRates]:
        yield self._life_surface()

    def life_table(
        self, year: int, *, a0: str = "andreev-kingkade", closure: Closure = "auto"
    ) -> pd.DataFrame:
        """The period life table of one year.

        Parameters
        ----------
        year : int
            The year, or the first year of a period.
        a0, closure
            As in `mortalitymodels.life_table`.

        Returns
        -------
        DataFrame
            Columns mx, qx, ax, lx, dx, Lx, Tx and ex by age.

        Examples
        --------
        >>> mm.datasets.denmark("male").life_table(2012).columns.tolist()
        ['mx', 'qx', 'ax', 'lx', 'dx', 'Lx', 'Tx', 'ex']
        """
        grid, rates, sex = self._life_surface()
        column = rates[:, measures.year_column(grid, year)]
        return build_table(column, grid.ages, grid.last_age_width, sex, a0, closure)


def _labelled(measure: Measure, name: str, basis: Basis) -> Any:
    values, years = measure.values, pd.Index(measure.years, name="year")
    if measure.doubt:
        warn(measure.doubt)
    missing = years[np.isnan(values).reshape(-1, len(years)).any(axis=0)]
    if len(missing):
        warn(
            f"The {name.replace('_', ' ')} at age {basis.age} is NaN in {listing(missing)}: a "
            "rate that it needs is missing. Choose an older age, or rates without gaps."
        )
    if values.ndim == 1:
        if basis.year is not None:
            return float(values[0])
        result = pd.Series(values, index=years, name=name)
    else:
        paths = pd.RangeIndex(len(values), name="path")
        result = pd.DataFrame(values, index=paths, columns=years, copy=False)
        if basis.year is not None:
            result = result.iloc[:, 0].rename(name)
    result.attrs["closure"] = measure.closure
    return result
