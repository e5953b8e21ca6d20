"""The fit of any estimator whose predictor is a sum of terms."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.linalg import LinAlgError

from mortalitymodels._util.remedies import Option
from mortalitymodels.data import covariates
from mortalitymodels.engine import AGE, COEFFICIENT, COHORT, YEAR, Solution, State, numerics
from mortalitymodels.engine.cohort_trend import CohortTrend
from mortalitymodels.engine.constraints import mixing_direction
from mortalitymodels.engine.inference import covariance, leverage
from mortalitymodels.engine.start import solve_age_side
from mortalitymodels.errors import ConvergenceWarning, SpecificationError, warn
from mortalitymodels.gapc.specification import Specification
from mortalitymodels.grid import Array, Grid
from mortalitymodels.projection import Parameters
from mortalitymodels.results import Fit, Model
from mortalitymodels.terms import Component

_EXOG = Option("exog", ...)


class TermFit(Fit):
    """A point in the parameters of a `Specification`, however it was reached."""

    def __init__(
        self,
        model: Model[Any],
        specification: Specification,
        solution: Solution,
        method: str,
        scale: str | float | None = None,
    ) -> None:
        self.specification = specification
        self.compiled, problem = specification.for_method(method)
        self.problem = problem.penalised(solution.penalties)
        super().__init__(model, specification.cells, self.compiled, solution, method, scale)

    @cached_property
    def point(self) -> State:
        with numerics():
            return self.problem.evaluate(self.solution.theta)

    @cached_property
    def mean(self) -> Array:
        return self.cells.likelihood.mean(self.point.eta)

    @cached_property
    def eta(self) -> Array:
        return self.compiled.predictor(self.values)

    @cached_property
    def unit_covariance(self) -> Array:
        return self.inverse_information(self.point)

    def inverse_information(self, point: State) -> Array:
        """A linear model uses the expected information, as statsmodels does, and a bilinear one
        the observed. Away from a maximum only the expected may be positive definite, or neither.
        """
        with numerics():
            for observed in (True, False) if self.layout.pairs else (False,):
                try:
                    return covariance(self.problem, point, observed)
                except LinAlgError:
                    pass
        warn(
            "The information matrix is singular at this fit, so its standard errors are NaN.",
            ConvergenceWarning,
        )
        return np.full((self.layout.size, self.layout.size), np.nan)

    @cached_property
    def n_params(self) -> float:
        if self.solution.penalties:
            try:
                with numerics():
                    return float(leverage(self.problem, self.point).sum())
            except LinAlgError:
                message = "The effective dimension is undefined here; n_params is the rank."
                warn(message, ConvergenceWarning)
        return self.specification.problem.identification.n_params

    def components(self, axis: str) -> list[Component]:
        return [c for c in self.cells.components if c.vector.axis == axis]

    def age_function(self, component: Component, values: Array) -> Array:
        """The last axis runs over ages. A multiplier that varies by year too has none: NaN."""
        if component.age_vector is not None:
            return values[..., self.layout.slots[component.age_vector.name].where]
        multiplier = component.multiplier
        by_age = multiplier[:, 0] if (multiplier == multiplier[:, :1]).all() else np.nan
        return np.broadcast_to(by_age, (*values.shape[:-1], len(self.cells.grid.ages)))

    def beta(self) -> pd.DataFrame:
        functions = {
            c.vector.name.replace("kappa", "beta"): self.age_function(c, self.values)
            for c in self.components(YEAR)
        }
        return pd.DataFrame(functions, pd.Index(self.cells.grid.ages, name=AGE))

    def beta0(self) -> pd.Series | None:
        for component in self.components(COHORT):
            values, ages = self.age_function(component, self.values), self.cells.grid.ages
            return pd.Series(values, pd.Index(ages, name=AGE), name="beta0", copy=True)
        return None

    def terms(self) -> dict[str, Array]:
        return {c.label: self.compiled.effect(c, self.values) for c in self.cells.components}

    def constraints(self) -> pd.DataFrame:
        constraints = self.problem.identification.constraints
        return pd.DataFrame(
            {
                "role": [c.role for c in constraints],
                "source": ["default" if c.default else "given" for c in constraints],
            },
            pd.Index([c.text for c in constraints], name="constraint", dtype=object),
        )

    def eta_at(self, rows: pd.DataFrame, ages: Array, years: Array) -> Array:
        cells, terms, eta = self.cells, self.specification.terms, self.eta[ages, years]
        names = terms.variables & cells.columns.keys()
        if names & set(rows):
            # A cell may come several times, with different covariates: take one of each at a time.
            repeats = rows.groupby([ages, years]).cumcount().to_numpy()
            for repeat in range(repeats.max(initial=-1) + 1):
                chosen = repeats == repeat
                at, columns = (ages[chosen], years[chosen]), {}
                for name in names:
                    own = cells.columns[name]
                    columns[name] = np.where(cells.used, own, own[cells.used][0])
                    given = covariates.as_values(rows[name])[chosen] if name in rows else own[at]
                    columns[name][at] = given
                components = terms.components(cells.grid, cells.columns, cells.grid.years, columns)
                eta[chosen] = self.compiled.predictor(self.values, components)[at]
        if "offset" in rows and cells.offset is not None:
            eta += rows["offset"].to_numpy(float) - cells.offset[ages, years]
        return eta

    def parameters(self, thetas: Array) -> Parameters:
        values, slots = self.layout.to_user(thetas), self.layout.slots
        count, (n_ages, n_years) = len(values), self.cells.grid.shape

        def stack(parts: list[Array], size: int) -> Array:
            return np.stack(parts, axis=-1) if parts else np.zeros((count, size, 0))

        static = [values[:, slots[c.vector.name].where] for c in self.components(AGE)]
        for component in self.components(COEFFICIENT):
            for column in values[:, slots[component.vector.name].where].T:
                static.append(np.broadcast_to(column[:, None], (count, n_ages)))
        if self.cells.offset is not None:
            static.append(np.ones((count, n_ages)))
        periods, cohorts = self.components(YEAR), self.components(COHORT)
        for component in periods + cohorts:
            if np.isnan(self.age_function(component, self.values)).all():
                raise SpecificationError(
                    f"The term {component.label} cannot be forecast, because what multiplies its "
                    "index changes over time. Let it depend on age alone."
                )
        return Parameters(
            stack(static, n_ages),
            stack([self.age_function(c, values) for c in periods], n_ages),
            stack([values[:, slots[c.vector.name].where] for c in periods], n_years),
            self.age_function(cohorts[0], values) if cohorts else None,
            values[:, slots["gamma"].where] if cohorts else None,
        )

    def regressors(self, years: Array | None = None, exog: object = None) -> Array:
        cells, terms = self.cells, self.specification.terms
        grid, components, offset = cells.grid, cells.components, cells.offset
        if years is not None:
            grid = replace(grid, years=years)
            future = future_columns(exog, {*terms.variables, "offset"}, grid)
            components = terms.components(cells.grid, cells.columns, years, future)
            if cells.offset is not None:
                offset = future.get("offset", cells.offset[:, :1])
                steady = "offset" in future or (cells.offset == offset).all()
                if not steady or not np.isfinite(offset).all():
                    raise SpecificationError(
                        f"The offset changes over time. Give its future values: {_EXOG}"
                        '{"offset": ...}.'
                    )
        parts = [c.multiplier[None] for c in components if c.vector.axis == AGE]
        parts += [c.multiplier for c in components if c.vector.axis == COEFFICIENT]
        parts += [] if offset is None else [offset[None]]
        parts = [np.broadcast_to(part, (len(part), *grid.shape)) for part in parts]
        return np.concatenate([np.zeros((0, *grid.shape)), *parts])

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        theta, design = self.solution.theta, self.compiled.design
        with numerics():
            steps = generator.standard_normal((count, design.size)) @ self._covariance_root
            if mixings := self.problem.identification.mixings:
                # Rescaling or mixing terms cancels only to first order, and under sum(beta) = 1
                # such moves can be huge. They say nothing about the rates, so take them out.
                moves = np.array([mixing_direction(design, m, theta) for m in mixings])
                side = design.is_loading
                steps -= steps[:, side] @ np.linalg.pinv(moves[:, side]) @ moves
            thetas = theta + steps
            if CohortTrend.of(design) is not None:
                # The ridge is curved, and normal draws leave it. Bring each back to the
                # predictor that the linear approximation promises.
                slopes, problem = design.slopes(theta), self.problem.penalised({})
                for draw in thetas:
                    target = self.point.eta + design.apply(slopes, draw - theta)
                    draw[:] = solve_age_side(problem, draw, target, self.point.weight, held=False)
        return thetas


def future_columns(exog: Any, names: set[str], grid: Grid) -> dict[str, Array]:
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
