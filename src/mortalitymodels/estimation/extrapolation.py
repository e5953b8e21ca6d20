"""A fit in the form that the projection layer takes."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mortalitymodels.data import covariates
from mortalitymodels.engine.cohort_trend import CohortTrend
from mortalitymodels.engine.constraints import mixing_direction
from mortalitymodels.engine.design import AGE, COEFFICIENT, COHORT, YEAR
from mortalitymodels.engine.fitting import numerics
from mortalitymodels.engine.start import solve_age_side
from mortalitymodels.errors import SpecificationError
from mortalitymodels.estimation.convergence import explanation, fragility
from mortalitymodels.estimation.estimates import Estimates
from mortalitymodels.estimation.forecasting import Forecasting
from mortalitymodels.estimation.statistics import Statistics
from mortalitymodels.grid import Array, Grid
from mortalitymodels.projection.predictor import Parameters, Predictor
from mortalitymodels.terms import Component


def _future_columns(exog: Any, names: set[str], grid: Grid) -> dict[str, Array]:
    """The named columns of `exog` on a future grid. Those that it lacks are left for the terms."""
    if exog is None:
        return {}
    if isinstance(exog, pd.DataFrame):
        axes = {c: str(c).strip().lower() for c in exog if str(c).strip().lower() in (AGE, YEAR)}
        exog = exog.rename(columns=axes)
        keys = [axis for axis in (AGE, YEAR) if axis in exog]
        exog = exog.set_index(keys) if keys else exog
    elif not isinstance(exog, Mapping):
        raise SpecificationError(
            "exog must map each covariate's name to its future values, or be a DataFrame with "
            "a column for each and rows by year."
        )
    columns = {}
    for name in names & set(exog):
        values = exog[name]
        if isinstance(values, pd.Series) and isinstance(values.index, pd.RangeIndex):
            values = values.to_numpy() if values.index.start == 0 else values
        if not isinstance(values, pd.Series) and np.shape(values) == grid.years.shape:
            values = pd.Series(values, pd.Index(grid.years, name=YEAR))
        columns[name] = covariates.on_grid(f"future {name}", values, grid)
    return columns


def _stack_regressors(components: Sequence[Component], offset: Array | None, grid: Grid) -> Array:
    """(J, ages, years): what multiplies each static parameter, in the order of `Parameters`."""
    parts = [c.multiplier[None] for c in components if c.vector.axis == AGE]
    parts += [c.multiplier for c in components if c.vector.axis == COEFFICIENT]
    parts += [] if offset is None else [offset[None]]
    parts = [np.broadcast_to(part, (len(part), *grid.shape)) for part in parts]
    return np.concatenate([np.zeros((0, *grid.shape)), *parts])


class Extrapolation(Estimates, Statistics, Forecasting):
    @cached_property
    def _doubt(self) -> str | None:
        """Why the fit should not be relied on, if it should not."""
        design = self._compiled.design
        if self._converged and design.pairs and design.on(COHORT):
            return fragility(self, self.scale)
        return explanation(self)

    @property
    def _fragility(self) -> str | None:
        """The doubt about a fit that did converge."""
        return self._doubt if self._converged else None

    def _parameters(self, thetas: Array) -> Parameters:
        """A stack of the solver's parameter vectors, sorted by their part in the predictor."""
        values, slots = self._compiled.to_user(thetas), self._compiled.slots
        count, (n_ages, n_years) = len(values), self._cells.grid.shape

        def stack(parts: list[Array], size: int) -> Array:
            return np.stack(parts, axis=-1) if parts else np.zeros((count, size, 0))

        static = [values[:, slots[c.vector.name].where] for c in self._components(AGE)]
        for component in self._components(COEFFICIENT):
            for column in values[:, slots[component.vector.name].where].T:
                static.append(np.broadcast_to(column[:, None], (count, n_ages)))
        if self._cells.offset is not None:
            static.append(np.ones((count, n_ages)))
        periods, cohorts = self._components(YEAR), self._components(COHORT)
        return Parameters(
            stack(static, n_ages),
            stack([self._age_function(c, values) for c in periods], n_ages),
            stack([values[:, slots[c.vector.name].where] for c in periods], n_years),
            self._age_function(cohorts[0], values) if cohorts else None,
            values[:, slots["gamma"].where] if cohorts else None,
        )

    def _regressors(self, years: Array, exog: Any) -> Array:
        cells, structure = self._cells, self._gapc.structure
        grid = Grid(cells.grid.ages, years, cells.grid.last_age_width, cells.grid.year_width)
        future = _future_columns(exog, {*structure._variables, "offset"}, grid)
        components = structure._components(cells.grid, cells.columns, years, future)
        offset = None
        if cells.offset is not None:
            offset = future.get("offset", cells.offset[:, :1])
            steady = "offset" in future or (cells.offset == offset).all()
            if not steady or not np.isfinite(offset).all():
                raise SpecificationError(
                    'The offset changes over time. Give its future values: exog={"offset": ...}.'
                )
        return _stack_regressors(components, offset, grid)

    def _past_regressors(self) -> Array:
        cells = self._cells
        return _stack_regressors(cells.components, cells.offset, cells.grid)

    @cached_property
    def _covariance_root(self) -> Array:
        covariance = self.scale * self._unit_covariance
        if not np.isfinite(covariance).all():
            raise SpecificationError(
                'This fit has no standard errors. Leave "parameters" out of uncertainty.'
            )
        errors = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        scale = np.where(errors > 0, errors, 1.0)
        values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
        # The symmetric root is unique, so a seed gives the same draws on every machine.
        return (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T * errors

    def _draw(self, generator: np.random.Generator, count: int) -> Parameters:
        theta, design = self._solution.theta, self._compiled.design
        with numerics():
            steps = generator.standard_normal((count, design.size)) @ self._covariance_root
            if mixings := self._problem.identification.mixings:
                # Rescaling or mixing terms cancels only to first order, and under sum(beta) = 1
                # such moves can be huge. They say nothing about the rates, so take them out.
                moves = np.array([mixing_direction(design, m, theta) for m in mixings])
                side = design.is_loading
                steps -= steps[:, side] @ np.linalg.pinv(moves[:, side]) @ moves
            thetas = theta + steps
            if CohortTrend.of(design) is not None:
                # The ridge is curved, and normal draws leave it. Bring each back to the
                # predictor that the linear approximation promises.
                slopes, state = design.slopes(theta), self._state
                problem = self._problem.penalised({})
                for draw in thetas:
                    target = state.eta + design.apply(slopes, draw - theta)
                    draw[:] = solve_age_side(problem, draw, target, state.weight, held=False)
        return self._parameters(thetas)

    def _predictor(self) -> Predictor:
        cells, model = self._cells, self._gapc
        self._to_rates(np.zeros(1))
        for component in self._components(YEAR) + self._components(COHORT):
            if np.isnan(self._age_function(component, self._values)).all():
                raise SpecificationError(
                    f"The term {component.label} cannot be forecast, because what multiplies its "
                    "index changes over time. Let it depend on age alone."
                )
        return Predictor(
            name=str(model.structure),
            grid=cells.grid,
            population=model.data._title(),
            sex=model.data.sex,
            estimate=self._parameters(self._solution.theta[None]),
            period_names=tuple(c.vector.name for c in self._components(YEAR)),
            regressors=self._regressors,
            to_rates=model._family.to_rates,
            from_rates=model._family.from_rates,
            fitted=self._eta,
            observed=cells.columns["rate"],
            exposure=cells.columns.get("exposure"),
            used=cells.used,
            draw=self._draw,
            caution=self._doubt,
            converged=self._converged,
            past_regressors=self._past_regressors,
            weightless=cells.weightless,
            deathless=cells.deathless,
            smoothed=tuple(
                block.name
                for block in self._compiled.design.blocks
                if block.axis in (YEAR, COHORT) and block.basis is not None
            ),
        )
