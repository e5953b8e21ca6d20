"""Lay P-splines over a table of deaths: one sheet for most ages, and one for each odd row."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mortalitymodels import limits
from mortalitymodels._util.remedies import Option
from mortalitymodels._util.splines import bspline_basis
from mortalitymodels.errors import DataError, SpecificationError
from mortalitymodels.grid import Array, Grid
from mortalitymodels.smoothing.poisson import Fit, PoissonSurface, choose_weights
from mortalitymodels.smoothing.tensor import TensorBasis


@dataclass(frozen=True)
class Settings:
    """The options of `smooth`, checked. Pairs are for age and then for cohort or year."""

    by_cohort: bool
    penalty: str | tuple[float, float]
    knot_spacing: tuple[float, float]
    max_knots: int
    degree: int
    order: tuple[int, int]
    scale: float | None
    maxiter: int
    tol: float
    year_weights: dict[int, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Table:
    """Deaths and exposure, both times each cell's weight, which weights its Poisson deviance."""

    grid: Grid
    deaths: Array
    exposure: Array

    def extended(self, steps: int) -> Table:
        """With empty years added, which the penalty alone will fill."""
        years = np.append(self.grid.years, self.grid.future(steps).years)
        deaths, exposure = (np.pad(a, ((0, 0), (0, steps))) for a in (self.deaths, self.exposure))
        return Table(replace(self.grid, years=years), deaths, exposure)


@dataclass(frozen=True, eq=False)
class Sheet:
    """One spline fitted to some rows. Its arrays are age by year; `variances` has a scale of 1."""

    rows: Array
    spacing: tuple[float, float]
    shape: tuple[int, int]
    fit: Fit
    scale: float
    variances: Array
    settled: bool
    surface: PoissonSurface

    @property
    def log_rates(self) -> Array:
        return self.fit.log_rates.reshape(self.variances.shape)

    @property
    def converged(self) -> bool:
        return self.fit.converged and self.settled

    @cached_property
    def _factor(self) -> Array:
        return self.surface.factor_at(self.fit)

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        """(count, rows, years): normal errors of the log rates, with their covariance."""
        basis = self.surface.basis
        errors = basis.colour(self._factor, generator.standard_normal((count, basis.size)))
        return np.sqrt(self.scale) * errors.reshape(count, *self.variances.shape)


def split_rows(table: Table, separate: bool) -> list[Array]:
    """The rows of the main sheet, then age 0 and an open group, each alone.

    Neither continues the curve through the other ages. One with too few deaths to stand alone is
    better served by that curve all the same.
    """
    grid = table.grid
    rows = np.arange(len(grid.ages))
    odd = ((grid.ages == 0) & (grid.age_widths <= 5)) | np.isinf(grid.age_widths)
    odd &= (table.deaths > 0).sum(axis=1) > 0.75 * table.exposure.any(axis=0).sum()
    if not separate or odd.all():
        return [rows]
    return [rows[~odd], *rows[odd, None]]


def fit_sheet(table: Table, rows: Array, settings: Settings) -> Sheet:
    """Place the knots, choose the weights unless they are given, and fit."""
    ages, times = _coordinates(table.grid, rows, settings)
    spacing = (
        max(settings.knot_spacing[0], np.ptp(ages) / (settings.max_knots - 1)),
        max(settings.knot_spacing[1], np.ptp(times) / (settings.max_knots - 1)),
    )
    _check_identified(ages, times, table.deaths[rows].ravel() > 0, settings.order)
    surface = _surface(table, rows, spacing, settings)
    if isinstance(settings.penalty, str):
        cost = np.log(surface.nobs) if settings.penalty == "bic" else 2.0
        fit, settled = choose_weights(surface, cost, settings.scale)
    else:
        fit, settled = surface.fit(np.array(settings.penalty)), True
    return _sheet(surface, rows, spacing, fit, settings.scale or surface.dispersion(fit), settled)


def extend_sheet(sheet: Sheet, longer: Table, settings: Settings) -> Sheet:
    """Refit on a longer table, with the same weights and with the knots continued."""
    surface = _surface(longer, sheet.rows, sheet.spacing, settings)
    added = surface.basis.shape[1] - sheet.shape[1]
    start = np.pad(sheet.fit.coefficients, ((0, 0), (0, added)), mode="edge")
    fit = surface.fit(sheet.fit.weights, start)
    return _sheet(surface, sheet.rows, sheet.spacing, fit, sheet.scale, sheet.settled)


def assemble(sheets: list[Sheet]) -> tuple[Array, Array]:
    """The log rates of all ages, and their standard errors."""
    order = np.argsort(np.concatenate([sheet.rows for sheet in sheets]))
    log_rates = np.vstack([sheet.log_rates for sheet in sheets])
    variances = np.vstack([sheet.scale * sheet.variances for sheet in sheets])
    return log_rates[order], np.sqrt(variances[order])


def _coordinates(grid: Grid, rows: Array, settings: Settings) -> tuple[Array, Array]:
    """Each cell's middle age, and its year or (up to a constant) its mean year of birth."""
    widths = grid.age_widths
    if grid.open_age:
        widths[-1] = widths[-2] if len(widths) > 1 else 1
    ages, years = np.meshgrid((grid.ages + widths / 2)[rows], grid.years, indexing="ij")
    return ages.ravel(), (years - settings.by_cohort * ages).ravel()


def _check_identified(ages: Array, times: Array, dying: Array, order: tuple[int, int]) -> None:
    """The penalty leaves a polynomial free. A maximum exists if the deaths pin that down."""
    # A single age or a single year is a curve, constant along the other axis.
    degrees = [k - 1 if np.ptp(x) else 0 for x, k in zip((ages, times), order, strict=True)]
    x, y = ((axis[dying] - axis.mean()) / (np.ptp(axis) or 1) for axis in (ages, times))
    needed = (degrees[0] + 1) * (degrees[1] + 1)
    polyvander = np.polynomial.polynomial.polyvander2d
    if dying.sum() < needed or np.linalg.matrix_rank(polyvander(x, y, degrees)) < needed:
        raise DataError(
            f"Only {dying.sum()} cells have deaths, in too few ages and years to determine a "
            "smooth surface. Use more ages or years, or a lower order."
        )


def _surface(
    table: Table, rows: Array, spacing: tuple[float, float], settings: Settings
) -> PoissonSurface:
    ages, times = _coordinates(table.grid, rows, settings)
    age_levels, age_cells = np.unique(ages, return_inverse=True)
    time_levels, time_cells = np.unique(times, return_inverse=True)
    count = (np.ptp(ages) / spacing[0] + 1) * (np.ptp(times) / spacing[1] + 1)
    limits.check("parameters", count, "The P-spline surface")
    age_basis, time_basis = (
        bspline_basis(levels, step, settings.degree) if len(levels) > 1 else np.ones((1, 1))
        for levels, step in zip((age_levels, time_levels), spacing, strict=True)
    )
    cells = age_cells, time_cells
    basis = TensorBasis(age_basis, time_basis, cells, settings.order, settings.degree)
    deaths, exposure = table.deaths[rows].ravel(), table.exposure[rows].ravel()
    return PoissonSurface(basis, deaths, exposure, settings.maxiter, settings.tol)


def _sheet(
    surface: PoissonSurface,
    rows: Array,
    spacing: tuple[float, float],
    fit: Fit,
    scale: float,
    settled: bool,
) -> Sheet:
    variances = surface.basis.variances(fit.covariance)
    if not fit.weights.all() and np.any(variances[~surface.used] > 1e4):
        raise SpecificationError(
            "With a penalty of zero nothing determines the rates in cells without data, such as "
            f"future years. Use positive weights, or {Option('penalty', 'bic')}."
        )
    variances = np.abs(variances).reshape(len(rows), -1)
    return Sheet(rows, spacing, surface.basis.shape, fit, scale, variances, settled, surface)
