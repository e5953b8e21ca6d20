"""Damped Newton steps on all parameters at once. On a linear model this is IRLS.

After each joint step the linear side is solved afresh for the new loadings (variable
projection). The cohort ridge is a curved valley in all the parameters but a straight one in the
loadings, so this follows it in a few steps, and damping need only act on the loadings.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError

from mortalitymodels.engine.cohort_trend import CohortTrend
from mortalitymodels.engine.design import COHORT
from mortalitymodels.engine.factor import Factor
from mortalitymodels.engine.normal_equations import NormalEquations, assemble
from mortalitymodels.engine.problem import Problem, State, working_response
from mortalitymodels.grid import Array

CONVERGED, DIVERGING, MAX_ITERATIONS = "converged", "diverging", "max_iterations"
_WINDOW = 8  # iterations over which a run-away is judged


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where a solver stopped, and why.

    Attributes
    ----------
    history
        (objective, Newton decrement) after each iteration; the decrement may be NaN.
    direction
        Where the parameters were heading, if the fit has not converged.
    stalled
        An iteration that had stopped moving, but not at a maximum.
    """

    state: State
    status: str
    history: list[tuple[float, float]]
    direction: Array | None = None
    stalled: bool = False


class Quadratic:
    """The objective's expansion at a state. Without `curvature` it is that of Fisher scoring."""

    def __init__(self, problem: Problem, state: State, curvature: bool = True) -> None:
        self.problem, theta, weight = problem, state.theta, state.weight
        self.slopes = slopes = problem.design.slopes(theta)
        self.gradient = problem.gradient(theta, slopes, state.score, problem.joint.free)
        self.metric = problem.information(slopes, weight, problem.design.loadings)
        self.rows = problem.joint_rows(theta, self.metric)
        self.unit = problem.likelihood.dispersion(state.objective)
        if curvature and not problem.likelihood.canonical:
            observed = problem.likelihood.observed_information(state.eta, weight)
            weight = np.where(observed > 0, observed, weight)
        self._weight, self._score = weight, state.score
        score = state.score if curvature else None
        self.normal: NormalEquations = assemble(
            problem.joint, slopes, weight, score, problem.penalties
        )

    def step(self, damping: float = 0.0) -> tuple[Array, float]:
        """The step and the Newton decrement, twice the rise in log-likelihood that it promises."""
        self._factor = Factor(self.normal, self.rows, damping * self.metric if damping else None)
        step = self._factor.solve(self.gradient)
        return step, float(self.gradient @ step / self.unit)

    def flat_direction(self) -> Array | None:
        """After an undamped step: a direction whose curvature is only rounding error, if any.

        A singular Hessian can pass Cholesky by luck. One step of inverse iteration finds its
        weakest direction, and the curvature there is then summed afresh over the cells.
        """
        problem, design = self.problem, self.problem.design
        if not design.pairs:
            return None
        diagonal = problem.information(self.slopes, self._weight, problem.joint.free)
        push = np.sqrt(diagonal) * np.cos(np.arange(design.size) ** 2.0)
        direction = self._factor.solve(push)
        curvature = (self._weight * design.apply(self.slopes, direction) ** 2).sum()
        for _, index in design.pairs:
            product = design.effect(index, design.slope(index, direction), direction)
            curvature -= 2 * (self._score * product).sum()
        curvature += 2 * problem.penalty(direction)[0]
        trusted = curvature > max(0.5 * float(push @ direction), 1e-15 * diagonal @ direction**2)
        return None if trusted else direction

    def reach(self, step: Array) -> float:
        """The most that a step changes any one term. On a ridge this stays large."""
        design = self.problem.design
        effects = (design.effect(b, slope, step) for b, slope in enumerate(self.slopes))
        largest = max(abs(effect * design.used).max() for effect in effects)
        return float(largest / self.problem.likelihood.spread)


def _extent(problem: Problem, theta: Array) -> float:
    """How large the terms are, against the variation that they have to explain."""
    design = problem.design
    sizes = [
        abs(design.slope(b, theta)).max() * np.ptp(theta[design.slices[b]])
        for b in design.linear
        if design.blocks[b].partner is not None or design.blocks[b].axis == COHORT
    ]
    return float(max(sizes, default=0.0) / problem.likelihood.spread)


def _advance(problem: Problem, state: State, theta: Array, length: float = 1.0) -> State:
    if problem.design.pairs:
        theta = problem.solve_linear(theta, working_response(state, length), state.weight)
    return problem.evaluate(theta)


def _across_the_ridge(problem: Problem, ridge: CohortTrend, state: State) -> State:
    mirrored = ridge.mirrored(state.theta)
    if mirrored is None:
        return state
    try:
        trial = _advance(problem, state, problem.feasible(mirrored))
    except LinAlgError:
        return state
    return trial if trial.objective < state.objective else state


class _Damping:
    """Levenberg and Marquardt's weight, which is zero whenever the pure step can be trusted.

    A `wary` one lets go later. Fewer of its steps are refused, but it explores less.
    """

    def __init__(self, value: float, wary: bool) -> None:
        self.value, self._last = value, 1e-3
        self._fall, self._negligible = (4, 0.005) if wary else (5, 0.1)

    def raise_by(self, factor: float) -> None:
        self.value = (self.value or self._last / 4) * factor

    def learn(self, achieved: float, share_of_step: float) -> None:
        """`achieved` is the gain over that promised; `share_of_step` is what damping cost."""
        self._last = self.value or self._last
        if achieved > 0.7:
            self._last = self.value / self._fall or self._last
            self.value = self.value / self._fall if share_of_step > self._negligible else 0.0
        elif achieved < 0.25:
            self.raise_by(2 if self.value else 4)


def climb(
    problem: Problem,
    state: State,
    maxiter: int,
    tol: float,
    *,
    near: bool = False,
    damped: float = 0.0,
    wary: bool = False,
    ridge: CohortTrend | None = None,
    hopeless: Callable[[State, float, float], bool] | None = None,
) -> Outcome:
    """Climb from a feasible state, accepting only steps that improve the objective.

    A bilinear climb takes Fisher steps, which have the wider basin, until it is `near`. It has
    converged when the Hessian is positive definite, the decrement is below `tol` and the step
    is small. It is dropped early when ``hopeless(state, decrement, recent gain)``.
    """
    bilinear = bool(problem.design.pairs)
    near, damping, idle = near or not bilinear, _Damping(damped, wary), 0
    trail = [(state.theta, state.objective, _extent(problem, state.theta) if bilinear else 0.0)]
    history: list[tuple[float, float]] = []

    def stop(status: str) -> Outcome:
        return Outcome(state, status, history, state.theta - trail[-_WINDOW:][0][0])

    while len(history) < maxiter:
        model = Quadratic(problem, state, curvature=near)
        noise = 1e-9 * model.unit + 1e-12 * state.objective
        length, refusals = 1.0, 0
        for _ in range(40):
            overshot = False
            try:
                step, decrement = model.step(damping.value)
                undamped = not damping.value
                exact = near and undamped
                if exact and decrement < tol and model.reach(step) < max(1e-3, 10 * tol**0.5):
                    if (flat := model.flat_direction()) is not None:
                        return Outcome(
                            state, DIVERGING, [*history, (state.objective, decrement)], flat
                        )
                    last = problem.evaluate(state.theta + step)
                    state = last if last.objective <= state.objective + noise else state
                    return Outcome(state, CONVERGED, [*history, (state.objective, decrement)])
                theta = state.theta + length * step
                if exact and decrement < 0.01 and model.reach(step) < 0.01:
                    trial = problem.evaluate(theta)  # too short a step for the valley to curve
                else:
                    trial = _advance(problem, state, theta, length)
                if trial.objective <= state.objective + noise:
                    break
                refusals += 1
                overshot = trial.objective > state.objective + decrement * model.unit / 2
            except LinAlgError:
                if not bilinear:
                    return stop(DIVERGING)
            if bilinear:
                damping.raise_by(12 if overshot else 4)
            if refusals > 3 * bilinear:
                length /= 2
        else:
            return stop(DIVERGING)

        gain = (state.objective - trial.objective) / model.unit
        if bilinear:
            held_back = damping.value * (model.metric * step) @ step / model.unit
            achieved = 2 * gain / (decrement + held_back) if decrement > 1e-7 else 1.0
            damping.learn(achieved, held_back / decrement if decrement > 1e-7 else 0.0)
            near = near or (gain < 1 and (achieved > 0.25 or gain < 1e-3))
        state = trial
        extent = _extent(problem, state.theta) if bilinear else 0.0
        if ridge is not None and extent > max(20, trail[-1][2]):
            state = _across_the_ridge(problem, ridge, state)
        trail = [*trail[-_WINDOW:], (state.theta, state.objective, extent)]
        history.append((state.objective, decrement))

        recent = (trail[0][1] - state.objective) / model.unit if len(trail) > _WINDOW else np.inf
        if hopeless is not None and hopeless(state, decrement if undamped else np.inf, recent):
            return stop(MAX_ITERATIONS)
        # The likelihood has stopped rising, yet the point fails the test of a maximum.
        idle = idle + 1 if decrement < min(tol, 1e-6) else 0
        if idle > _WINDOW or _runs_away(trail, model.unit):
            return stop(DIVERGING)
    return stop(MAX_ITERATIONS)


def _runs_away(trail: list[tuple[Array, float, float]], unit: float) -> bool:
    """Whether huge terms that cancel are still growing while the likelihood levels off."""
    if len(trail) <= _WINDOW:
        return False
    (_, before, extent_before), (_, now, extent) = trail[0], trail[-1]
    if min(entry[2] for entry in trail[-4:]) > 1e5:
        return True
    return extent > max(300, 1.5 * extent_before) and before - now < 0.01 * unit
