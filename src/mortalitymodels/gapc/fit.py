"""A GAPC's fit by maximum likelihood."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from mortalitymodels._util.arguments import positive_number, whole_number
from mortalitymodels._util.remedies import Call, Option
from mortalitymodels.data import MortalityData
from mortalitymodels.engine import COHORT, CONVERGED, YEAR, Likelihood, Solution, solve
from mortalitymodels.engine.constraints import RESTRICTS
from mortalitymodels.engine.multistart import free_cohort_trend
from mortalitymodels.errors import SpecificationError
from mortalitymodels.gapc import convergence, tilt
from mortalitymodels.gapc.alignment import aligned
from mortalitymodels.gapc.identification import HUNT_VILLEGAS
from mortalitymodels.gapc.options import METHODS, read_scale
from mortalitymodels.gapc.specification import Specification
from mortalitymodels.gapc.term_fit import TermFit
from mortalitymodels.grid import Array
from mortalitymodels.projection import Predictor
from mortalitymodels.results import Model, as_model, estimator_of, read_solution
from mortalitymodels.results.tilt import TiltProfile
from mortalitymodels.saving.archive import Tree, expect


class GAPCFit(TermFit):
    """What one of the engine's methods found."""

    def __init__(
        self,
        model: Model[Specification],
        solution: Solution,
        method: str = "irls",
        scale: str | float | None = None,
    ) -> None:
        super().__init__(model, estimator_of(model), solution, method, scale)

    def state(self) -> Tree:
        solution, step = self.solution, self.solution.direction
        return super().state() | {
            "method": self.method,
            "scale": self.scale_option,
            "penalties": self.penalty(),
            "direction": None if step is None else self.layout.write_point(step, step=True),
            "stalled": solution.stalled,
            "climbs": solution.starts,
            "run_away_lead": solution.run_away_lead,
        }

    @classmethod
    def from_state(cls, model: Model[Specification], saved: Mapping[str, Any]) -> Self:
        method, step = expect(saved["method"], str, "the method"), saved["direction"]
        if method not in METHODS:
            raise ValueError(f"this release knows no method {method!r:.60}")
        compiled, weights = estimator_of(model).for_method(method)[0], saved["penalties"]
        blocks = enumerate(compiled.design.blocks)
        smooth = {block.name: b for b, block in blocks if block.roughness is not None}
        if weights.keys() != smooth.keys():
            raise ValueError("its penalties are not those of its smooth vectors")
        solution = replace(
            read_solution(saved, compiled),
            penalties={smooth[n]: positive_number("a penalty", w) for n, w in weights.items()},
            direction=None if step is None else compiled.read_point(step, step=True),
            stalled=expect(saved["stalled"], bool, "stalled"),
            starts=whole_number("climbs", saved["climbs"], 0),
            run_away_lead=expect(saved["run_away_lead"], int | float, "run_away_lead"),
        )
        return cls(model, solution, method, read_scale(saved["scale"]))

    def penalty(self) -> dict[str, float]:
        blocks = self.compiled.design.blocks
        return {blocks[b].name: float(w) for b, w in sorted(self.solution.penalties.items())}

    def refit(self, likelihood: Likelihood) -> Array | str:
        theta, problem = self.solution.theta, self.problem.on(likelihood)
        shift = np.zeros(len(theta))
        if self.method == "two_stage":
            # The first stage is part of the estimator, so alpha moves with the mean log rate.
            used = likelihood.used
            change = np.where(used, likelihood.start[0] - self.cells.likelihood.start[0], 0.0)
            level = change.sum(axis=1) / np.maximum(used.sum(axis=1), 1)
            shift[self.layout.slots["alpha"].where] = level
            problem.design = copy(problem.design)
            problem.design.offset = problem.design.offset + level[:, None]
        # The published iterations seek the same maximum as this solver, only more slowly.
        solution = solve(problem, start=theta, near=True)
        if solution.status != CONVERGED:
            return solution.status
        return aligned(self.problem, theta, solution.theta + shift)

    def extended(self, data: MortalityData) -> Self:
        specification = self.specification.extended(data)
        compiled, problem = specification.for_method(self.method)
        start = compiled.to_solver(compiled.carried_over(self.layout, self.values))
        solution = solve(problem.penalised(self.solution.penalties), start=start)
        model = as_model(type(self.model), specification)
        return type(self)(model, solution, self.method, self.scale_option)

    def predictor(self) -> Predictor:
        blocks = self.compiled.design.blocks
        smoothed = (b.name for b in blocks if b.axis in (YEAR, COHORT) and b.basis is not None)
        return replace(super().predictor(), smoothed=tuple(smoothed))

    @property
    def has_free_tilt(self) -> bool:
        return free_cohort_trend(self.problem) is not None

    def tilt_profile(self, tilts: object) -> TiltProfile:
        return tilt.profile(self, tilts)

    def with_and_without_tilt(self) -> tuple[Self, Self]:
        tilt.free_problem(self)
        if self.solution.penalties or self.method not in ("irls", "two_stage"):
            raise SpecificationError(
                'The test compares maxima of the likelihood. Fit with method="irls" and no penalty.'
            )

        def fitted(specification: Specification, start: Array | None = None) -> Any:
            solution = solve(specification.for_method(self.method)[1], start=start)
            model = as_model(type(self.model), specification)
            return type(self)(model, solution, self.method, self.scale_option)

        is_held = self.specification.options.hunt_villegas
        other = fitted(self.specification.variant(hunt_villegas=not is_held))
        held, free = (self, other) if is_held else (other, self)
        if free.llf < held.llf - 1e-6:  # the fit that was given came from a narrower search
            free = fitted(free.specification, held.solution.theta)
        return held.warn(), free.warn()

    @cached_property
    def doubt(self) -> str | None:
        if not self.converged:
            return convergence.explanation(self)
        return (
            convergence.fragility(self) if self.layout.pairs and self.components(COHORT) else None
        )

    @property
    def search_note(self) -> str | None:
        return convergence.search_note(self)

    def headline(self) -> tuple[str, ...]:
        size = "Effective dimension" if self.smoothed else "Parameters"
        return "Family", "Ages", "Years", "Status", size, "Log-likelihood", "BIC"

    def smoothing(self) -> pd.DataFrame:
        rows = {
            name: {
                "weight": self.penalty().get(name, 0.0),
                "chosen by": each.weight.upper() if isinstance(each.weight, str) else "given",
                "order": each.order if each.weight else "",
                "knot spacing": each.knot_spacing or "",
            }
            for name, each in self.compiled.smooth.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"Smoothing": self.smoothing()}

    def notes(self) -> list[str]:
        found = [self.doubt, self.search_note, *self.cells.left_out_notes(), *self.cells.warnings]
        restricting = [c.text for c in self.problem.identification.binding if c.role == RESTRICTS]
        if HUNT_VILLEGAS in restricting:
            found.append(
                "The Hunt-Villegas constraint restricts the model: it changes the fit. "
                f"{Call('hunt_villegas_test')} shows what it costs."
            )
        elif restricting:
            found.append(
                "A constraint that restricts changes the fit; one that identifies does not."
            )
        if self.method == "two_stage":
            found.append("alpha is fixed at the mean log rate, and its error is not counted.")
        dispersion = (self.pearson**2).sum() / max(self.df_resid, 1)
        if self.family.counts and self.scale_option is None and dispersion > 1.5:
            found.append(
                f"The deaths vary {dispersion:.1f} times as much as the family allows, so the "
                f"standard errors are too small. {Call('fit', Option('scale', 'X2'))} widens them."
            )
        return [note for note in found if note]
