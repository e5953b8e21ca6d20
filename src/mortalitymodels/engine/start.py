"""Starting values: least squares on the link scale and the singular value decomposition."""

import numpy as np
from numpy.linalg import LinAlgError

from mortalitymodels.engine.design import AGE, COHORT, YEAR, Design
from mortalitymodels.engine.gauge import move_onto_constraints
from mortalitymodels.engine.normal_equations import Layout
from mortalitymodels.engine.problem import Problem, State
from mortalitymodels.grid import Array


def _safe_ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom > 0, bottom, 1.0)


def _leading_age_shapes(residual: Array, weight: Array, count: int) -> Array:
    """Leading singular vectors, with noisy ages given less say. One in each row."""
    precision = weight.mean(axis=1)
    trust = np.sqrt(np.minimum(precision, np.median(precision[precision > 0])))
    scaled = residual * trust[:, None]
    vectors = np.linalg.eigh(scaled.T @ scaled)[1][:, ::-1]
    vectors = vectors[:, np.arange(count) % vectors.shape[1]]
    return _safe_ratio((residual * weight) @ vectors, weight @ vectors**2).T


def refit_index(design: Design, theta: Array, b: int, target: Array, weight: Array) -> None:
    """Update block b in place, level by level, with all else held."""
    slope = design.slope(b, theta)
    score = design.by_level(b, weight * slope * (target - design.predictor(theta)))
    theta[design.slices[b]] += _safe_ratio(score, design.by_level(b, weight * slope * slope))


def initial(problem: Problem) -> Array:
    """A point near the fit, which need not meet the constraints."""
    design = problem.design
    theta = np.zeros(design.size)
    if not design.pairs:
        return theta
    target, weight = problem.likelihood.start
    periods = design.pairs_on(YEAR)

    # A cohort term would take up the trend that the decomposition is there to find.
    known = [
        b
        for b, block in enumerate(design.blocks)
        if block.partner is None and not (periods and block.axis == COHORT)
    ]
    if known:
        layout = Layout(design, known)
        none = np.zeros((0, design.size))
        theta = problem.least_squares(theta, target, weight, layout, none, ridge=1e-9)

    if periods:
        residual = (target - design.predictor(theta)) * design.used
        shapes = _leading_age_shapes(residual, weight, len(periods))
        for (loading, _), shape in zip(periods, shapes, strict=True):
            theta[design.slices[loading]] = shape
    for loading, index in design.pairs:
        values = theta[design.slices[loading]]
        if design.blocks[index].axis == COHORT or not values.any():
            values[:] = 1.0
        values /= np.sqrt(values @ values / len(values))
    theta = design.project(theta)
    for _, index in design.pairs:
        refit_index(design, theta, index, target, weight)
    return design.project(theta)


def solve_age_side(
    problem: Problem, theta: Array, target: Array, weight: Array, held: bool = True
) -> Array:
    """The best age functions for theta's period and cohort indexes: a batch of tiny systems."""
    blocks = problem.design.on(AGE)
    rows = problem.rows_on(blocks, problem.held.rows[: None if held else 0])
    try:
        layout = Layout(problem.design, blocks)
        return problem.least_squares(theta, target, weight, layout, rows, ridge=1e-12)
    except LinAlgError:
        return theta


def prepare(problem: Problem, theta: Array, sweeps: int = 0) -> State | None:
    """Turn rough parameters into a feasible start: alternating least squares on the link scale.

    None means that theta's loadings leave the linear side singular.
    """
    target, weight = problem.likelihood.start
    try:
        if problem.design.pairs and not problem.identification.floating:
            theta = move_onto_constraints(problem, theta)[0]
        theta = problem.solve_linear(problem.feasible(theta), target, weight)
        for _ in range(sweeps):
            theta = solve_age_side(problem, theta, target, weight)
            theta = problem.solve_linear(theta, target, weight)
    except LinAlgError:
        return None
    state = problem.evaluate(theta)
    return state if np.isfinite(state.objective) else None
