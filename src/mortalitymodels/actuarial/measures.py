"""Life expectancy and annuities on arrays of rates (..., ages, years)."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from mortalitymodels._util.remedies import Option
from mortalitymodels.actuarial.closure import Closed, Closure, check_closure, close
from mortalitymodels.actuarial.intervals import (
    dying_and_lived,
    infant_rule,
    rule_sex,
    single_ages,
    years_lived,
)
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array, Grid


@dataclass(frozen=True)
class Basis:
    """Whose life is valued, and by which conventions. See `LifeValues.life_expectancy`."""

    age: int
    kind: str = "period"
    year: int | None = None
    a0: str = "andreev-kingkade"
    closure: Closure = "auto"
    last_data_year: int | None = None

    def __post_init__(self) -> None:
        if self.kind not in ("period", "cohort"):
            raise SpecificationError(f"kind must be 'period' or 'cohort', not {self.kind!r}.")
        if not isinstance(self.age, Real):
            raise SpecificationError(f"age must be one whole number, not {self.age!r}.")
        object.__setattr__(self, "a0", infant_rule(self.a0))
        check_closure(self.closure)

    @property
    def cohort_year(self) -> int | None:
        """The year in which one cohort is valued, if one is."""
        return self.year if self.kind == "cohort" and isinstance(self.year, Real) else None


@dataclass(frozen=True, eq=False)
class Measure:
    """Values (..., years), NaN where a rate is missing, and how the table was closed."""

    values: Array
    years: Array
    closure: str
    doubt: str | None


def life_expectancy(rates: Array, grid: Grid, sex: str | None, basis: Basis) -> Measure:
    """Complete life expectancy from central rates (..., ages, years). It never warns."""
    sex = rule_sex(sex)
    table, years = _lives(rates, grid, basis, by_single_age=False)
    ages, m = table.ages, table.rates
    with np.errstate(divide="ignore"):
        values = np.where(m[..., -1, :] > 0, 1 / m[..., -1, :], np.nan)
    for row in range(len(ages) - 2, int(np.searchsorted(ages, basis.age)) - 1, -1):
        ax = years_lived(m, ages, row, sex, basis.a0)
        dying, lived = dying_and_lived(m[..., row, :], ax, ages[row + 1] - ages[row])
        values = lived + (1 - dying) * values
    return Measure(values, years, table.statement, table.doubt)


def annuity(rates: Array, grid: Grid, basis: Basis, interest: float, timing: str) -> Measure:
    """The value of 1 a year for life, at a constant force within each year of age."""
    if timing not in ("advance", "arrears"):
        raise SpecificationError(f"timing must be 'advance' or 'arrears', not {timing!r}.")
    if not isinstance(interest, Real) or not -1 < float(interest) < 1:
        raise SpecificationError(
            f"interest must be a yearly rate between -1 and 1, as in 0.03 for 3%, not {interest!r}."
        )
    table, years = _lives(rates, grid, basis, by_single_age=True)
    force = table.rates[..., np.searchsorted(table.ages, basis.age) :, :] + np.log1p(interest)
    last = np.where(table.rates[..., -1, :] > 0, force[..., -1, :], np.nan)
    if (last <= 0).any():
        raise SpecificationError(
            f"At interest={interest} the annuity has no finite value: payments in the open age "
            "group grow faster than its members die."
        )
    values = -1 / np.expm1(-last)
    for row in range(force.shape[-2] - 2, -1, -1):
        values = 1 + np.exp(-force[..., row, :]) * values
    return Measure(values - (timing == "arrears"), years, table.statement, table.doubt)


def year_column(grid: Grid, year: int) -> int:
    """The position of a year, or of the period that starts in it."""
    if not isinstance(year, Real) or year not in grid.years:
        step = f" in steps of {grid.year_width}" if grid.year_width > 1 else ""
        raise SpecificationError(
            f"year={year!r} is not among the years {grid.years[0]}-{grid.years[-1]}{step}."
        )
    return int(np.searchsorted(grid.years, year))


def _lives(rates: Array, grid: Grid, basis: Basis, by_single_age: bool) -> tuple[Closed, Array]:
    """The closed rates that each valued life meets, one column for each year of valuation."""
    years = grid.years
    if basis.kind == "period" and basis.year is not None:
        column = year_column(grid, basis.year)
        rates, years = rates[..., [column]], years[[column]]
    table = close(rates, grid.ages, grid.last_age_width, basis.closure)
    if basis.age not in table.ages:
        raise SpecificationError(
            f"age={basis.age} does not start an age group of the table, which runs from "
            f"{table.ages[0]} to {table.ages[-1]}+."
        )
    ages, rates = table.ages, table.rates
    if by_single_age or basis.kind == "cohort":
        ages, rates = single_ages(rates, ages)
    if basis.kind == "cohort":
        rows = np.flatnonzero(ages >= basis.age)
        periods_on = np.arange(len(rows)) // grid.year_width
        columns = _covered_columns(grid, basis, int(periods_on[-1]), int(ages[-1]))
        rates = rates[..., rows[:, None], columns + periods_on[:, None]]
        ages, years = ages[rows], years[columns]
    return Closed(ages, rates, table.statement, table.doubt), years


def _covered_columns(grid: Grid, basis: Basis, periods_on: int, open_age: int) -> Array:
    """The years whose cohort reaches the open age group within the grid."""
    count = len(grid.years)
    if basis.year is None:
        first = 0
    elif isinstance(basis.year, Real) and basis.year > grid.years[-1]:
        first = int(basis.year - grid.years[0]) // grid.year_width
    else:
        first = year_column(grid, basis.year)
    needed = first + periods_on + 1
    if needed > count:
        year = grid.years[0] + first * grid.year_width
        past = 0 if basis.last_data_year is None else (grid.years <= basis.last_data_year).sum()
        asked = f" and ask it for {Option('year', int(year))}" if first < past else ""
        raise SpecificationError(
            f"The cohort aged {basis.age} in {year} reaches age {open_age} in "
            f"{year + open_age - int(basis.age)}, but the rates end in "
            f"{grid.years[-1] + grid.year_width - 1}. Use a forecast with "
            f"{Option('steps', int(needed - past))} or more{asked}, or {Option('kind', 'period')}."
        )
    return np.arange(count - periods_on) if basis.year is None else np.array([first])
