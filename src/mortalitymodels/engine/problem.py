"""One optimisation problem: a design, a likelihood, penalties and the rows that steps must keep."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mortalitymodels.engine.constraints import RESTRICTS, Identification, Span, age_function
from mortalitymodels.engine.design import Design
from mortalitymodels.engine.factor import Factor
from mortalitymodels.engine.likelihood import Likelihood
from mortalitymodels.engine.normal_equations import Layout, assemble
from mortalitymodels.grid import Array


@dataclass(frozen=True, eq=False)
class State:
    """A point of the search. `objective` is half the deviance plus half the penalty."""

    theta: Array
    eta: Array
    objective: float
    score: Array
    weight: Array


class Problem:
    """What the solvers work on.

    Where the identification floats, steps keep only the restrictions and some gauge of the
    solver's own, so that the identifying constraints cannot affect the fit. Otherwise every
    constraint holds throughout; those that are not linear are linearised `at` a point.
    """

    def __init__(
        self,
        design: Design,
        likelihood: Likelihood,
        identification: Identification,
        penalties: dict[int, float] | None = None,
        at: Array | None = None,
    ) -> None:
        self.design = design
        self.likelihood = likelihood
        self.identification = identification
        self.penalties = penalties or {}
        self.mixings = identification.mixings if identification.floating else []
        self.held = Span(design.size)
        for constraint in identification.binding:
            if identification.floating and constraint.role != RESTRICTS:
                continue
            if constraint.orthogonal is None:
                self.held.add(constraint.row, constraint.value)
            elif at is not None:
                row, gap = constraint.linearised(design, at)
                self.held.add(row, gap + row @ at)
        if identification.floating:
            for row in identification.anchors:
                self.held.add(row)

    def holding(self, row: Array, value: float) -> "Problem":
        """The same problem with one more restriction. On a loading, it takes over its scale."""
        other = copy(self)
        other.held = copy(self.held)
        other.held.add(row, value)
        other.mixings = [m for m in self.mixings if not row[self.design.slices[m[0]]].any()]
        other.__dict__.pop("linear_rows", None)
        return other

    def on(self, likelihood: Likelihood) -> "Problem":
        """The same problem for another response in the same cells."""
        other = copy(self)
        other.likelihood = likelihood
        return other

    def penalised(self, penalties: dict[int, float]) -> "Problem":
        """The same problem with these weights, by block."""
        other = copy(self)
        other.penalties = penalties
        return other

    def feasible(self, theta: Array) -> Array:
        """The nearest point that meets the held rows."""
        theta = self.design.project(theta)
        return theta + (self.held.values - self.held.rows @ theta) @ self.held.rows

    @cached_property
    def joint(self) -> Layout:
        everything = list(range(len(self.design.blocks)))
        return Layout(self.design, everything, self.identification.eliminate)

    @cached_property
    def linear(self) -> Layout:
        if not self.design.pairs:
            return self.joint
        return Layout(self.design, self.design.linear, self.identification.eliminate)

    def rows_on(self, blocks: list[int], rows: Array) -> Array:
        """What `rows` ask of a step that moves only some blocks."""
        moving = np.zeros(self.design.size)
        for b in blocks:
            moving[self.design.slices[b]] = 1.0
        span = Span(self.design.size)
        for row in rows * moving:
            span.add(row, least=1e-9)
        return span.rows

    @cached_property
    def linear_rows(self) -> Array:
        if not self.design.pairs:
            return self.held.rows
        return self.rows_on(self.design.linear, self.held.rows)

    def joint_rows(self, theta: Array, metric: Array) -> Array:
        """The held rows, and in a floating gauge those that stop the loadings mixing."""
        design, mixings = self.design, self.mixings
        if not mixings:
            return self.held.rows
        gauge = np.zeros((len(mixings), design.size))
        for row, (loading, other) in zip(gauge, mixings, strict=True):
            where = design.slices[loading]
            row[where] = metric[where] * age_function(design, other, theta)
        gauge /= np.sqrt((gauge * gauge).sum(axis=1))[:, None]
        return np.concatenate([self.held.rows, gauge])

    def penalty(self, theta: Array) -> tuple[float, Array | float]:
        """Half the penalty, and its gradient."""
        if not self.penalties:
            return 0.0, 0.0
        gradient, total = np.zeros(self.design.size), 0.0
        for b, weight in self.penalties.items():
            block, where = self.design.blocks[b], self.design.slices[b]
            coordinates = theta[where] @ block.basis
            charged = weight * block.roughness * coordinates  # type: ignore[operator]
            gradient[where] = block.basis @ charged
            total += 0.5 * charged @ coordinates
        return total, gradient

    def evaluate(self, theta: Array) -> State:
        likelihood = self.likelihood
        eta = self.design.predictor(theta)
        mean = likelihood.mean(eta)
        objective = float(likelihood.half_deviances(mean).sum()) + self.penalty(theta)[0]
        if not np.isfinite(objective):
            objective = np.inf
        return State(theta, eta, objective, *likelihood.score(eta, mean))

    def gradient(self, theta: Array, slopes: list[Array], score: Array, blocks: list[int]) -> Array:
        return self.design.gradient(slopes, score, blocks) - self.penalty(theta)[1]

    def least_squares(
        self,
        theta: Array,
        target: Array,
        weight: Array,
        layout: Layout,
        rows: Array,
        ridge: float = 0.0,
    ) -> Array:
        """Fit a layout's blocks to a working response, with the other blocks held.

        A small relative `ridge` stands in for rows where the blocks are not identified.
        """
        slopes = self.design.slopes(theta)
        score = weight * (target - self.design.predictor(theta))
        normal = assemble(layout, slopes, weight, penalties=self.penalties)
        damping = ridge * self.information(slopes, weight, layout.free) + 1e-300 if ridge else None
        gradient = self.gradient(theta, slopes, score, layout.free)
        return theta + Factor(normal, rows, damping).solve(gradient)

    def solve_linear(self, theta: Array, target: Array, weight: Array) -> Array:
        """The best linear side for theta's loadings."""
        return self.least_squares(theta, target, weight, self.linear, self.linear_rows)

    def information(self, slopes: list[Array], weight: Array, blocks: list[int]) -> Array:
        """The diagonal of X'WX on some blocks."""
        squares = [slope * slope if b in blocks else slope for b, slope in enumerate(slopes)]
        return self.design.gradient(squares, weight, blocks)


def working_response(state: State, length: float = 1.0) -> Array:
    """IRLS's target for the predictor, or a point part of the way there."""
    return state.eta + length * state.score / np.where(state.weight > 0, state.weight, 1.0)
