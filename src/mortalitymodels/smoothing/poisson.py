"""Minimise deviance + λ₁|D₁Θ|² + λ₂|ΘD₂'|² by Newton's method, and choose the weights λ."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from mortalitymodels.engine.newton import CONVERGED, DampedNewton
from mortalitymodels.engine.weight_search import Powers, WeightSearch
from mortalitymodels.grid import Array
from mortalitymodels.smoothing.tensor import TensorBasis

# The largest change in a log rate at which Newton's method stops during a search. The step is still
# taken, and the error after it is about its square.
_SEARCH_TOLERANCE = 1e-2
# Weights are searched as powers of ten: on a grid, as a criterion can have several minima, and
# then by simplex. The grid starts smooth, where Newton's method needs no good start.
POWER_RANGE = (-3.0, 9.0)
_GRID = (7.0, 5.0, 3.0, 1.0, -1.0)
# This multiple of the deaths per coefficient gives the polynomial to rounding error. A larger one
# would swamp the data in the Cholesky factor.
_RIGID = 1e10


@dataclass(frozen=True, eq=False)
class Fit:
    """A surface at given weights. `covariance` is by pairs, at a scale of one."""

    weights: Array
    coefficients: Array
    log_rates: Array
    covariance: Array
    deviance: float
    pearson: float
    dimension: float
    converged: bool


class _Point(NamedTuple):
    """`objective` is the penalised deviance, and `pull` is Pθ."""

    coefficients: Array
    expected: Array
    objective: float
    pull: Array


class PoissonSurface:
    """Deaths and exposure on a tensor basis. A cell with no exposure carries no weight."""

    def __init__(
        self, basis: TensorBasis, deaths: Array, exposure: Array, maxiter: int, tol: float
    ) -> None:
        self.basis, self.deaths, self.exposure, self.maxiter = basis, deaths, exposure, maxiter
        self.tol, self.used = tol, exposure > 0
        self.nobs = int(self.used.sum())
        self._crude = deaths / np.where(self.used, exposure, 1)
        self._log_crude = np.log(np.where(deaths > 0, self._crude, 1))
        self._rigid = _RIGID * deaths.sum() / basis.size

    def fit(self, weights: Array, start: Array | None = None, tol: float | None = None) -> Fit:
        basis, held = self.basis, np.minimum(weights, self._rigid)
        first = self._start(held) if start is None else self.measure(start, held)
        newton = _Newton(self, first, held, tol or self.tol)
        newton.run(self.maxiter)
        coefficients, expected, objective, _ = newton.point
        covariance = basis.inverse(newton.factor)
        counted = expected > 0
        return Fit(
            weights=weights,
            coefficients=coefficients,
            log_rates=basis.evaluate(coefficients),
            covariance=covariance,
            deviance=max(0.0, objective - basis.penalise(coefficients, held)[0]),
            pearson=float(np.sum((self.deaths - expected)[counted] ** 2 / expected[counted])),
            dimension=float(np.vdot(covariance * basis.multiplicity, newton.gram)),
            converged=newton.converged,
        )

    def dispersion(self, fit: Fit) -> float:
        """Pearson's statistic over its degrees of freedom, and at least one."""
        return max(1.0, fit.pearson / max(1.0, self.nobs - fit.dimension))

    def factor_at(self, fit: Fit) -> Array:
        """The Cholesky factor of a fit's penalised information."""
        held = np.minimum(fit.weights, self._rigid)
        return self.factor(self.basis.gram(self.measure(fit.coefficients, held).expected), held)

    def _start(self, weights: Array) -> _Point:
        """Smooth the crude log rates by weighted least squares."""
        counts = self.deaths
        factor = self.factor(self.basis.gram(counts), weights)
        fitted = self.basis.solve(factor, self.basis.project(counts * self._log_crude))
        # Cells with no deaths had no say, so the surface may be absurd there. A level one is not.
        level = np.full(self.basis.shape, np.log(self.deaths.sum() / self.exposure.sum()))
        return min((self.measure(c, weights) for c in (level, fitted)), key=lambda p: p.objective)

    def measure(self, coefficients: Array, weights: Array) -> _Point:
        log_rates = np.minimum(self.basis.evaluate(coefficients), 100)
        expected = self.exposure * np.exp(log_rates)
        halves = self.deaths * (self._log_crude - log_rates) - (self.deaths - expected)
        roughness, pull = self.basis.penalise(coefficients, weights)
        return _Point(coefficients, expected, 2 * float(halves.sum()) + roughness, pull)

    def factor(self, gram: Array, weights: Array) -> Array:
        basis = self.basis
        matrix = gram + weights[0] * basis.roughness[0] + weights[1] * basis.roughness[1]
        if weights.all():
            with suppress(np.linalg.LinAlgError):
                return basis.factor(matrix)
        # Only the penalty determines the coefficients that lie beyond the data. Damping stands in
        # for it: that shortens Newton's steps, and does not move the point where they end.
        return basis.factor(matrix + basis.diagonal * (1e-13 * matrix + 1e-30))


class _Newton(DampedNewton[_Point]):
    """The objective is convex, so a step that does harm need only be halved."""

    def __init__(self, surface: PoissonSurface, point: _Point, weights: Array, tol: float) -> None:
        super().__init__(point)
        self.surface, self.weights, self.tol = surface, weights, tol

    def expand(self) -> None:
        surface, basis, point = self.surface, self.surface.basis, self.point
        self.gram = basis.gram(point.expected)
        self.factor = surface.factor(self.gram, self.weights)
        gradient = basis.project(surface.deaths - point.expected) - point.pull
        self.step = basis.solve(self.factor, gradient)
        self.converged = bool(np.abs(basis.evaluate(self.step)[surface.used]).max() < self.tol)
        self.slack = 1e-12 * (point.objective + surface.deaths.sum())

    def propose(self) -> tuple[Array, float]:
        return self.step, np.nan

    def move(self, step: Array) -> _Point:
        return self.surface.measure(self.point.coefficients + step, self.weights)

    def review(self, before: _Point, step: Array, decrement: float) -> str | None:
        return CONVERGED if self.converged else None


def choose_weights(surface: PoissonSurface, cost: float, scale: float | None) -> tuple[Fit, bool]:
    """The fit that minimises deviance / scale + cost × dimension, and whether the search settled.

    A scale of None is estimated, by turns with the weights.
    """
    free = np.array([len(m.differences) > 0 for m in (surface.basis.age, surface.basis.time)])
    if not free.any():
        return surface.fit(np.ones(2)), True

    def from_nearest(powers: Powers) -> Fit:
        weights, start = np.ones(2), None
        weights[free] = 10.0 ** np.array(powers)
        if tried := search.tried:
            distances = np.abs(np.array(list(tried)) - powers).sum(axis=1)
            start = list(tried.values())[distances.argmin()].coefficients
        return surface.fit(weights, start, _SEARCH_TOLERANCE)

    def score(fit: Fit) -> float:
        return fit.deviance / assumed + cost * fit.dimension

    search: WeightSearch[Fit] = WeightSearch(from_nearest, [POWER_RANGE] * free.sum())
    for powers in product(_GRID, repeat=int(free.sum())):
        search.at(powers)
    assumed = scale or 1.0
    for _ in range(30):
        rough, settled = search.by_simplex(score)
        previous, assumed = assumed, scale or surface.dispersion(rough)
        if steady := abs(assumed / previous - 1) < 0.01:
            break
    return surface.fit(rough.weights, rough.coefficients), settled and steady
