"""Covariance under the constraints, leverage and effective dimension."""

import numpy as np

from mortalitymodels.engine.constraints import Span
from mortalitymodels.engine.factor import Factor
from mortalitymodels.engine.normal_equations import assemble
from mortalitymodels.engine.problem import Problem, State
from mortalitymodels.grid import Array


def covariance(problem: Problem, state: State, observed: bool) -> Array:
    """The inverse of the information plus penalty, on the constraints, for unit dispersion.

    It raises LinAlgError where the curvature is not positive.
    """
    design, theta, weight = problem.design, state.theta, state.weight
    span = Span(design.size)
    for constraint in problem.identification.binding:
        span.add(design.project(constraint.linearised(design, theta)[0]))
    if observed:
        weight = problem.likelihood.observed_information(state.eta, weight)
    score = state.score if observed else None
    normal = assemble(problem.joint, design.slopes(theta), weight, score, problem.penalties)
    factor, inverse = Factor(normal, span.rows), np.empty((design.size, design.size))
    for start in range(0, design.size, 500):  # in slabs, which bounds the working memory
        units = np.eye(design.size, min(500, design.size - start), -start)
        inverse[start : start + 500] = factor.solve(units * design.estimated[:, None]).T
    return inverse


def leverage(problem: Problem, state: State) -> Array:
    """The diagonal of the hat matrix, in each used cell. Its sum is the effective dimension."""
    inverse = covariance(problem, state, observed=False)
    columns, values = problem.design.entries(state.theta)
    variance = np.zeros(columns.shape[1])
    for column, value in zip(columns, values, strict=True):
        variance += value * (inverse[column, columns] * values).sum(axis=0)
    return variance * state.weight[problem.design.used]
