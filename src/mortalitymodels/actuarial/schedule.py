"""Closed rates, and the run of them that a life meets in a period or along its cohort."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from numbers import Real
from typing import Literal

import numpy as np

from mortalitymodels._util.remedies import Call, Option
from mortalitymodels.actuarial.closure import Closed, Closure, check_closure, close
from mortalitymodels.actuarial.intervals import infant_rule, rates_from_q, single_ages
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array, Grid

Kind = Literal["period", "cohort"]
# The force that stands for q = 1: exp(-CERTAIN) is zero, and sums of it stay finite.
CERTAIN = 1e6


@dataclass(frozen=True)
class Basis:
    """Whose life is valued, and by which conventions. See `LifeValues.life_expectancy`.

    `span` is the number of years that matter, if not the whole of life.
    """

    age: int
    kind: str = "period"
    year: int | None = None
    a0: str = "andreev-kingkade"
    closure: Closure = "auto"
    span: int | None = None

    def __post_init__(self) -> None:
        if self.kind not in ("period", "cohort"):
            raise SpecificationError(f"kind must be 'period' or 'cohort', not {self.kind!r}.")
        if not isinstance(self.age, Real):
            raise SpecificationError(f"age must be one or more whole numbers, not {self.age!r}.")
        if self.year is not None and not isinstance(self.year, Real):
            raise SpecificationError(f"year must be one calendar year, not {self.year!r}.")
        object.__setattr__(self, "a0", infant_rule(self.a0))
        check_closure(self.closure)

    @property
    def cohort_year(self) -> int | None:
        """The year in which one cohort is valued, if one is."""
        return self.year if self.kind == "cohort" else None


@dataclass(frozen=True, eq=False)
class Life:
    """The rates (..., ages, years) that a life meets, with a column for each year of valuation.

    `years` is None where the rates hold in any year.
    """

    ages: Array
    rates: Array
    years: Array | None


@dataclass(frozen=True, eq=False)
class Schedule:
    """One closed surface, or a block of them.

    Attributes
    ----------
    grid
        Gives the years. None for a table by age alone.
    last_data_year
        The year that a forecast's steps count from.
    given_as_q
        For a `MortalityTable`, whose rates are the forces -log(1 - q): how deaths fall in a year.
    settled_age
        From this age on, a table's cohort that outlives its years keeps the last year's rates.
    """

    closed: Closed
    grid: Grid | None
    sex: str | None
    last_data_year: int | None = None
    given_as_q: Literal["uniform", "constant-force"] | None = None
    settled_age: float = np.inf

    @cached_property
    def by_single_age(self) -> tuple[Array, Array]:
        return single_ages(self.closed.rates, self.closed.ages)

    def paths(self, block: slice) -> "Schedule":
        return replace(self, closed=replace(self.closed, rates=self.closed.rates[block]))

    def life(self, basis: Basis, by_single_age: bool = True) -> Life:
        """The rates from `basis.age` on. Age groups that are kept whole keep the younger ones."""
        ages, rates, grid = self.closed.ages, self.closed.rates, self.grid
        by_single_age = by_single_age or basis.kind == "cohort"
        if by_single_age:
            ages, rates = self.by_single_age
        if basis.age not in ages:
            raise SpecificationError(
                f"age={basis.age} does not start an age group of the table, which runs from "
                f"{ages[0]} to {ages[-1]}+."
            )
        first = int(np.searchsorted(ages, basis.age)) if by_single_age else 0
        rows = slice(first, basis.span and first + basis.span)
        ages, rates = ages[rows], rates[..., rows, :]
        if grid is None or basis.kind == "period":
            return Life(ages, rates, None if grid is None else grid.years)
        if (np.diff(grid.years) != grid.year_width).any():
            raise SpecificationError(
                f"A cohort cannot be followed through years that skip. Use {_PERIOD}."
            )
        periods_on = np.arange(len(ages)) // grid.year_width
        settled = int(np.clip(self.settled_age, ages[0], ages[-1]))
        columns = self._covered_columns(grid, basis, settled)
        reached = np.minimum(columns + periods_on[:, None], len(grid.years) - 1)
        return Life(ages, rates[..., np.arange(len(ages))[:, None], reached], grid.years[columns])

    def central(self, life: Life, a0: str) -> Array:
        """A life's central rates, which for a table are not its forces."""
        if self.given_as_q is None:
            return life.rates
        rates = rates_from_q(-np.expm1(-life.rates), life.ages, 1, self.sex, a0)
        if self.given_as_q == "uniform":
            return rates
        return np.where((life.ages == 0)[:, None] | (life.rates >= CERTAIN), rates, life.rates)

    def _covered_columns(self, grid: Grid, basis: Basis, last_age: int) -> Array:
        """The years whose cohort reaches `last_age` within the grid."""
        count, years_on = len(grid.years), last_age - int(basis.age)
        if basis.year is None:
            first = 0
        elif basis.year > grid.years[-1]:
            first = int(basis.year - grid.years[0]) // grid.year_width
        else:
            first = year_column(grid, basis.year)
        periods_on = years_on // grid.year_width
        needed = first + periods_on + 1
        if needed <= count:
            return np.arange(count - periods_on) if basis.year is None else np.array([first])
        year = int(grid.years[0] + first * grid.year_width)
        past = int((grid.years <= (self.last_data_year or -np.inf)).sum())
        remedy = f"Use a forecast with {Option('steps', needed - past)} or more"
        if first < past:
            remedy += f" and ask it for {Option('year', year)}"
        if self.given_as_q:
            until = Call("project", Option("until", year + years_on))
            remedy = f"Make the table from a longer forecast, extend it with {until}"
        raise SpecificationError(
            f"The cohort aged {basis.age} in {year} reaches age {last_age} in {year + years_on}, "
            f"but the rates end in {grid.years[-1] + grid.year_width - 1}. {remedy}, or {_PERIOD}."
        )


_PERIOD = Option("kind", "period")


def schedule(
    grid: Grid, rates: Array, sex: str | None, basis: Basis, last_data_year: int | None = None
) -> Schedule:
    """Close the years that a valuation needs. `basis.age` is that of its oldest life."""
    if basis.kind == "period" and basis.year is not None:
        column = [year_column(grid, basis.year)]
        rates, grid = rates[..., column], replace(grid, years=grid.years[column])
    closure = basis.closure
    if basis.span and closure == "auto" and basis.age + basis.span <= grid.ages[-1] + 1:
        # A term that ends within the rates needs nothing beyond them, however young they stop.
        closure = "constant" if grid.last_age_width == 1 else closure
    closed = close(rates, grid.ages, grid.last_age_width, closure)
    return Schedule(closed, grid, sex, last_data_year)


def year_column(grid: Grid, year: int) -> int:
    """The position of a year, or of the period that starts in it."""
    if not isinstance(year, Real) or year not in grid.years:
        step = f" in steps of {grid.year_width}" if grid.year_width > 1 else ""
        raise SpecificationError(
            f"year={year!r} is not among the years {grid.years[0]}-{grid.years[-1]}{step}."
        )
    return int(np.searchsorted(grid.years, year))


def in_common_years(lives: list[Life]) -> tuple[list[Array], Array | None]:
    """Each life's rates in the years of valuation that all of them cover, and those years."""
    dated = [life.years for life in lives if life.years is not None]
    if not dated:
        return [life.rates for life in lives], None
    years = dated[0]
    for other in dated[1:]:
        years = np.intersect1d(years, other)
    if not len(years):
        raise SpecificationError("The two lives' rates have no year of valuation in common.")
    return [
        life.rates
        if life.years is None or len(life.years) == len(years)
        else life.rates[..., np.isin(life.years, years)]
        for life in lives
    ], years


def paired(ours: Iterator[Schedule], theirs: Iterator[Schedule]) -> Iterator[list[Schedule]]:
    """Two lives' blocks, path for path. One surface serves every path of the other."""
    first: Schedule | None = (one := next(ours))
    second: Schedule | None = (other := next(theirs))
    if min(one.closed.rates.ndim, other.closed.rates.ndim) == 2:
        yield from chain([[one, other]], ([a, other] for a in ours), ([one, b] for b in theirs))
        return
    while first is not None and second is not None:
        sizes = len(first.closed.rates), len(second.closed.rates)
        taken, rest = slice(min(sizes)), slice(min(sizes), None)
        yield [first.paths(taken), second.paths(taken)]
        first = first.paths(rest) if sizes[0] > sizes[1] else next(ours, None)
        second = second.paths(rest) if sizes[1] > sizes[0] else next(theirs, None)
    if first is not None or second is not None:
        raise SpecificationError("The two lives' simulations must have the same number of paths.")
