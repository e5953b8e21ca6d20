"""A structure, data and options, compiled to the engine's problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mortalitymodels.data import MortalityData, surface_of
from mortalitymodels.engine import Likelihood, Problem, Solution, numerics, solve
from mortalitymodels.engine.selection import solve_and_select
from mortalitymodels.errors import DataError, SpecificationError
from mortalitymodels.gapc.aliasing import aliasing_warnings
from mortalitymodels.gapc.compiled import Compiled
from mortalitymodels.gapc.identification import identification_of, mean_level
from mortalitymodels.gapc.options import Options, read_family
from mortalitymodels.gapc.schema import write_options
from mortalitymodels.gapc.selection import select_cells
from mortalitymodels.grid import Array
from mortalitymodels.results import Estimator
from mortalitymodels.saving.archive import Tree
from mortalitymodels.terms import Component, Structure, terms_of


class Specification(Estimator):
    """Everything about a model of terms that is known before it is fitted. It never warns."""

    def __init__(self, structure: Structure, data: MortalityData, options: Options) -> None:
        self.structure, self.data, self.options = structure, data, options
        self.name, self.terms = str(structure), terms_of(structure)
        self.family = read_family(options.family, options.response or structure.response)
        with numerics():
            self.cells = select_cells(self.terms, surface_of(data), self.family, options)
            self.compiled, self.problem = self._compile()
            self.cells.warnings.extend(aliasing_warnings(self.cells, self.problem.identification))

    def __reduce__(self) -> tuple[Any, ...]:
        frozen = Structure(self.terms.frozen(self.cells.grid, self.cells.columns))
        return type(self), (frozen, self.data, self.options)

    def state(self) -> Tree:
        return {
            "structure": self.terms.to_dict(self.cells.grid, self.cells.columns),
            "options": write_options(self.options, self.family),
        }

    def variant(self, **changes: Any) -> Self:
        """This model with other options."""
        return type(self)(self.structure, self.data, replace(self.options, **changes))

    def extended(self, data: MortalityData) -> Self:
        """This model on data that has the same ages and years, and later years too."""
        old, new = surface_of(self.data).grid, surface_of(data).grid
        count = len(old.years)
        if not np.array_equal(new.ages, old.ages) or not np.array_equal(
            new.years[:count], old.years
        ):
            raise DataError("A refit takes the data's own ages and years, and any later years.")
        options = self.options.on_years(np.arange(count), len(new.years))
        if options.offset is not None and np.isnan(options.offset[:, count:]).all(axis=0).any():
            raise SpecificationError(
                "The offset changes over time, so the model cannot be refitted to later years. "
                "Let it depend on age alone."
            )
        return type(self)(self.structure, data, options)

    def recast(
        self, likelihood: Likelihood, components: tuple[Component, ...], options: Options
    ) -> Self:
        """A model on exactly these cells, with another response, other terms or options."""
        other = self.variant()
        other.options = options
        other.cells = replace(other.cells, likelihood=likelihood, components=components)
        with numerics():
            other.compiled, other.problem = other._compile()
        return other

    def _compile(self, fixed: Mapping[str, Array] | None = None) -> tuple[Compiled, Problem]:
        compiled = Compiled(self.cells, self.options.smooth, fixed)
        identification = identification_of(compiled, self.structure, self.options)
        return compiled, Problem(compiled.design, self.cells.likelihood, identification)

    @cached_property
    def _two_stage(self) -> tuple[Compiled, Problem]:
        if "alpha" not in self.compiled.slots or len(self.compiled.slots) < 2:
            raise SpecificationError(
                'method="two_stage" fixes alpha and fits the rest, so the model needs a static '
                'age term and another. Use the default, "irls".'
            )
        with numerics():
            return self._compile({"alpha": mean_level(self.compiled)})

    def for_method(self, method: str) -> tuple[Compiled, Problem]:
        return self._two_stage if method == "two_stage" else (self.compiled, self.problem)

    def solve(
        self, method: str, start: Array | None, maxiter: int | None, tol: float, starts: int | None
    ) -> Solution:
        """Fit, choosing any penalty weights that were left to a criterion."""
        compiled, problem = self.for_method(method)
        solver = "irls" if method == "two_stage" else method

        def run(problem: Problem) -> Solution:
            return solve(problem, solver, start, maxiter, tol, starts)

        weights = {
            b: compiled.smooth[block.name].weight
            for b, block in enumerate(compiled.design.blocks)
            if block.roughness is not None
        }
        chosen = [b for b, weight in weights.items() if isinstance(weight, str)]
        problem = problem.penalised({b: float(w) for b, w in weights.items() if b not in chosen})
        if not chosen:
            return run(problem)
        if solver != "irls":
            raise SpecificationError('Only method="irls" chooses weights. Give them as numbers.')
        return solve_and_select(problem, chosen, str(weights[chosen[0]]), run)
