"""The default solver: run Newton's method from several starts, and keep the best maximum.

A model with an estimated cohort loading has many local maxima, which differ in the ages that
the cohort term serves. One with a free cohort trend can have one on each side of it. The starts
are fixed, so the search is deterministic.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import islice

import numpy as np

from mortalitymodels.engine.cohort_trend import CohortTrend
from mortalitymodels.engine.design import COHORT
from mortalitymodels.engine.newton import CONVERGED, MAX_ITERATIONS
from mortalitymodels.engine.problem import Problem, State
from mortalitymodels.engine.start import initial, prepare, refit_index
from mortalitymodels.engine.variable_projection import Outcome, VariableProjection
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array

# A run-away is no estimate. A verified maximum within this many log-likelihood units is preferred.
PREFERENCE = 10.0
_STARTS = 12
_SCOUTING_ITERATIONS = 70
_RELEASES = 4
_TILTS = (1.3, 0.7, 3.0, -3.0)


def _cohort_shapes(n_ages: int, straight: bool) -> Iterator[tuple[Array, bool]]:
    """Cohort loadings to start from, and whether the first steps are damped to stay near."""
    x = np.linspace(0, 1, n_ages)
    if straight:
        zeros = (1.5, -0.5, 1.07, -0.07, 0.493, 0.743, 0.243, 0.907, 0.093, 0.617, 0.383, 4.0)
        yield from ((x - zero, False) for zero in zeros)
    bowl, hump = 0.1 + (2 * x - 1) ** 2, 0.05 + np.sin(np.pi * x) ** 2
    falling = (1.1 - x) ** 2
    yield from [(np.ones(n_ages), False), (bowl, False), (hump, True), (x - 0.743, True)]
    yield from [(falling, False), (x - 0.243, True), ((0.1 + x) ** 2, False), (x - 0.493, False)]
    yield from [(x - 0.743, False), (falling, True), (bowl, True), (hump, False)]
    waves = np.cos(np.pi * np.arange(6)[:, None] * x)
    generator = np.random.default_rng(0)
    while True:
        yield generator.normal(size=6) @ waves, bool(generator.integers(2))


class _Runs:
    """The runs made on one problem."""

    def __init__(
        self, problem: Problem, maxiter: int, tol: float, trend: CohortTrend | None
    ) -> None:
        self.problem, self.maxiter, self.tol, self.trend = problem, maxiter, tol, trend
        self.first_damping = 0.003 * (len(problem.design.pairs) > 1)
        self.outcomes: list[Outcome] = []
        self.maximum: Outcome | None = None  # the best verified maximum
        self.large = problem.design.used.sum() > 3500

    @property
    def best(self) -> float:
        return np.inf if self.maximum is None else self.maximum.state.objective

    def unit(self, state: State) -> float:
        return self.problem.likelihood.dispersion(state.objective)

    def joins_best(self, state: State) -> bool:
        """Whether a run on a large table is already on the slopes of the best maximum."""
        if self.maximum is None or not self.large:
            return False
        top = self.maximum.state
        distance = 0.5 * (top.weight * (state.eta - top.eta) ** 2).sum()
        return distance < 150 * self.unit(top) and state.objective - top.objective > distance / 3

    def _hopeless(self, state: State, decrement: float, recent_gain: float) -> bool:
        """Whether a run is settling no higher than the best, or crawling far below it."""
        behind = (state.objective - self.best) / self.unit(state)
        settling = decrement < 0.1 and (
            behind > 20 * decrement + 0.5 or 0 <= behind < decrement / 9
        )
        return settling or behind > 50 + 3 * recent_gain or self.joins_best(state)

    def run(
        self,
        state: State | None,
        damped: bool = False,
        after: Outcome | None = None,
        wary: bool = False,
    ) -> None:
        if state is None:
            return
        outcome = VariableProjection(
            self.problem,
            state,
            self.tol,
            damping=0.03 if damped else self.first_damping,
            wary=wary,
            trend=self.trend,
            hopeless=self._hopeless,
        ).outcome(min(self.maxiter, _SCOUTING_ITERATIONS))
        if self.maximum is not None and self.joins_best(outcome.state):
            outcome, after = self.maximum, None
        self._record(outcome, after)

    def _record(self, outcome: Outcome, after: Outcome | None) -> None:
        if after is not None:
            outcome = replace(outcome, history=after.history + outcome.history)
        self.outcomes.append(outcome)
        self.outcomes.sort(key=lambda each: each.state.objective)
        if outcome.status == CONVERGED and outcome.state.objective < self.best:
            self.maximum = outcome

    def distinct(self) -> list[Outcome]:
        """One outcome for each level reached, best first."""
        kept: list[Outcome] = []
        for outcome in self.outcomes:
            if not kept or self.gap(kept[-1], outcome) > 0.1:
                kept.append(outcome)
        return kept

    def gap(self, better: Outcome, worse: Outcome) -> float:
        return (worse.state.objective - better.state.objective) / self.unit(better.state)

    def choose(self, floor: float = np.inf) -> Outcome:
        """Finish the runs that lead, and pick. The pick's objective is no more than `floor`."""
        if not self.outcomes:
            raise SpecificationError(
                "No starting values give a finite likelihood with every parameter determined. "
                "Use the family's usual link, fewer terms or more ages and years."
            )
        remaining = self.maxiter - _SCOUTING_ITERATIONS
        for outcome in self.distinct()[:2]:
            ahead = outcome.state.objective < self.best
            if outcome.status == MAX_ITERATIONS and ahead and remaining > 0:
                self.outcomes.remove(outcome)
                further = VariableProjection(
                    self.problem, outcome.state, self.tol, near=True, trend=self.trend
                )
                self._record(further.outcome(remaining), outcome)
        leader = self.outcomes[0]
        for outcome in self.outcomes:
            high_enough = outcome.state.objective <= floor + 1e-7 * self.unit(outcome.state)
            lead = self.gap(leader, outcome)
            if outcome.status == CONVERGED and lead <= PREFERENCE and high_enough:
                return replace(outcome, starts=len(self.outcomes), run_away_lead=lead)
        return replace(leader, starts=len(self.outcomes))


def _uncontested(runs: _Runs) -> bool:
    """Whether two runs are enough: they agree and leave little to explain."""
    if len(runs.outcomes) != 2:
        return False
    likelihood, (first, second) = runs.problem.likelihood, runs.outcomes
    return (
        first.status == CONVERGED
        and 2 * first.state.objective / likelihood.used.sum() < 2  # deviance for each cell
        and runs.gap(first, second) < 0.1
    )


def _explore(runs: _Runs, starts: int | None, thorough: bool = False) -> None:
    """Run from the decomposition's start, with each shape for an estimated cohort loading."""
    problem, design = runs.problem, runs.problem.design
    theta = initial(problem)
    pairs = design.pairs_on(COHORT)
    if not pairs:
        runs.run(prepare(problem, theta))
        return
    loading, index = pairs[0]
    where, basis = design.slices[loading], design.blocks[loading].basis
    # Small tables have the most local maxima, and cost the least to search.
    wanted = starts or _STARTS * (2 if design.used.sum() < 1000 and basis is None else 1)

    def run(count: int, wary: bool = False) -> None:
        goal = len(runs.outcomes) + count
        shapes = _cohort_shapes(
            design.single[0],
            basis is not None and basis.shape[1] <= 2 * (max(design.groups(loading)) + 1),
        )
        for shape, damped in islice(shapes, count + _STARTS):  # a start may prove singular
            start = theta.copy()
            start[where] = np.resize(shape, design.blocks[loading].size)
            start = design.project(start)
            start[where] /= np.sqrt(np.mean(start[where] ** 2))
            refit_index(design, start, index, *problem.likelihood.start)
            runs.run(prepare(problem, start, sweeps=int(damped)), damped, wary=wary)
            if len(runs.outcomes) == goal:
                return

    if runs.large and starts is None and basis is None and problem.likelihood.family.counts:
        run(2, wary=True)
        if not thorough and _uncontested(runs):
            return
    run(wanted)


def free_cohort_trend(problem: Problem) -> CohortTrend | None:
    """The cohort trend, unless constraints fix the tilt or the model cannot see it at all."""
    trend = CohortTrend.of(problem.design)
    if trend is None:
        return None
    length = np.linalg.norm(trend.row)
    fixed = np.linalg.norm(problem.held.remainder(trend.row)[0]) <= 1e-8 * length
    unseen = (
        abs(problem.identification.linear_null.coordinates(trend.row)).max(initial=0)
        > 1e-6 * length
    )
    return None if fixed or unseen else trend


def search(problem: Problem, maxiter: int, tol: float, starts: int | None = None) -> Outcome:
    """Fit from scratch. With a free trend: fit with no tilt, release it, then try other tilts."""
    trend = free_cohort_trend(problem)
    free = _Runs(problem, maxiter, tol, trend)
    if trend is None:
        _explore(free, starts)
        return free.choose()

    untilted = reduce(lambda held, row: held.holding(row, 0.0), trend.rows, problem)
    level = _Runs(untilted, maxiter, tol, None)
    _explore(level, starts, thorough=True)
    constrained = level.choose()
    free.run(constrained.state, after=constrained)
    others = [each for each in level.distinct() if abs(level.gap(constrained, each)) > 0.1]
    for outcome in others[: min(_RELEASES, starts or _RELEASES) - 1]:
        free.run(outcome.state, after=outcome)
    theta = constrained.state.theta
    for multiple in _TILTS[: (starts or _STARTS) - 1]:
        tilted = trend.tilted(theta, multiple * trend.total_trend(theta))
        free.run(prepare(problem, tilted))
    chosen = free.choose(floor=constrained.state.objective)
    return replace(chosen, starts=chosen.starts + len(level.outcomes))
