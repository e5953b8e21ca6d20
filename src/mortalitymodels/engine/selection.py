"""Choose penalty weights by BIC, AIC or leave-one-out cross-validation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from mortalitymodels.engine.fitting import Solution, numerics, solve
from mortalitymodels.engine.inference import leverage
from mortalitymodels.engine.newton import CONVERGED
from mortalitymodels.engine.problem import Problem
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array

CRITERIA = ("bic", "aic", "cv")


def criterion_value(problem: Problem, theta: Array, criterion: str) -> float:
    """The criterion at a fit.

    "cv" is the deviance of predictions that each leave their own cell out. For a Gaussian
    linear model that is exact; otherwise it is the first Newton step towards it.
    """
    likelihood, state = problem.likelihood, problem.evaluate(theta)
    hat = leverage(problem, state)
    deviances = 2 * likelihood.half_deviances(likelihood.mean(state.eta))[problem.design.used]
    if criterion == "cv":
        return float((deviances / (1 - hat) ** 2).sum()) if hat.max() < 1 - 1e-9 else np.inf
    charge = 2.0 if criterion == "aic" else np.log(len(hat))
    return float(-2 * likelihood.loglike(deviances.sum()) + charge * hat.sum())


def _ranges(problem: Problem, chosen: list[int]) -> dict[int, tuple[float, float]]:
    """For each block, log10 weights from one that does nothing to one that leaves a polynomial."""
    design = problem.design
    state = problem.evaluate(solve(problem, maxiter=5, starts=1).theta)
    information = problem.information(design.slopes(state.theta), state.weight, chosen)
    ranges = {}
    for b in chosen:
        values, roughness = information[design.slices[b]], design.blocks[b].roughness
        assert roughness is not None
        low = np.quantile(values[values > 0], 0.1) / roughness.max() / 1e3
        ranges[b] = np.log10(low), np.log10(1e2 * values.max() / roughness[roughness > 0].min())
    return ranges


def _line_search(value: Callable[[float], float], grid: Array, current: float) -> float:
    """The best of a grid, refined between its neighbours."""
    from scipy.optimize import minimize_scalar

    best, width = min([current, *grid], key=value), abs(grid[1] - grid[0])
    bounds = max(best - width, grid.min()), min(best + width, grid.max())
    refined = minimize_scalar(value, bounds=bounds, method="bounded", options={"xatol": 0.01}).x
    return float(min(best, refined, key=value))


def solve_and_select(
    problem: Problem, chosen: list[int], criterion: str, fit: Callable[[Problem], Solution]
) -> Solution:
    """Search the `chosen` blocks' weights one at a time, each refit starting from the last."""

    def weighted(logs: dict[int, float]) -> Problem:
        return problem.penalised(problem.penalties | {b: 10.0**log for b, log in logs.items()})

    with numerics():
        ranges = _ranges(weighted(dict.fromkeys(chosen, 0.0)), chosen)
        logs = {b: low + 0.4 * (high - low) for b, (low, high) in ranges.items()}
        best, least = fit(weighted(logs)), np.inf
        seen: dict[tuple[float, ...], float] = {}

        def value(trial: dict[int, float]) -> float:
            nonlocal best, least
            key = tuple(trial.values())
            if key not in seen:
                candidate, seen[key] = weighted(trial), 1e300
                try:
                    solution = solve(candidate, start=best.theta, maxiter=50)
                    if solution.status == CONVERGED:
                        score = criterion_value(candidate, solution.theta, criterion)
                        seen[key] = min(score, 1e300)
                        if score < least:
                            best, least = replace(solution, climbs=best.climbs), score
                except (LinAlgError, SpecificationError):
                    pass
            return seen[key]

        for sweep in range(8):
            before = dict(logs)
            for b, (low, high) in ranges.items():
                grid = np.linspace(low, high, int(high - low) + 2)
                if sweep > 1:
                    grid = np.clip(logs[b] + np.array([-0.5, 0.5]), low, high)
                logs[b] = _line_search(lambda log: value({**logs, b: log}), grid, logs[b])  # noqa: B023
            if len(chosen) == 1 or max(abs(logs[b] - before[b]) for b in chosen) < 0.03:
                break
    return best
