"""The likelihood, maximised over all else, at each of several cohort tilts."""

import numpy as np

from mortalitymodels.engine.cohort_trend import CohortTrend
from mortalitymodels.engine.fitting import numerics
from mortalitymodels.engine.problem import Problem
from mortalitymodels.engine.start import prepare
from mortalitymodels.engine.variable_projection import Outcome, VariableProjection
from mortalitymodels.grid import Array


def tilt_profile(
    problem: Problem, trend: CohortTrend, theta: Array, tilts: Array
) -> list[Outcome | None]:
    """Walk out from the fit through the rising `tilts`, and back, keeping each one's best run.

    The slope of gamma depends on the scale of its loading, whose sum is held as it is in theta.
    """
    design = problem.design
    loading = design.blocks[trend.cohort].partner
    for mixing in problem.mixings:
        if mixing.loading == loading:
            row = np.zeros(design.size)
            row[design.levels_of(loading, mixing.populations)] = 1.0
            row = design.project(row)
            problem = problem.holding(row, float(row @ theta))

    best: list[Outcome | None] = [None] * len(tilts)

    def walk(source: Array, positions: range) -> None:
        for i in positions:
            fixed = problem.holding(trend.row, tilts[i])
            state = prepare(fixed, trend.tilted(source, tilts[i]))
            known = best[i]
            if state is not None:
                outcome = VariableProjection(fixed, state, 1e-6).outcome(100)
                if known is None or outcome.state.objective < known.state.objective - 1e-6:
                    best[i] = known = outcome
            source = source if known is None else known.state.theta

    with numerics():
        nearest = int(np.argmin(abs(tilts - trend.row @ theta)))
        walk(theta, range(nearest, len(tilts)))
        walk(theta, range(nearest - 1, -1, -1))
        # The far ends may have found a better branch.
        for end, back in ((-1, range(len(tilts) - 2, -1, -1)), (0, range(1, len(tilts)))):
            if (outcome := best[end]) is not None:
                walk(outcome.state.theta, back)
    return best
