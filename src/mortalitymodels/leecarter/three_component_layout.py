"""The three parts' coefficients as labelled vectors, and as the projection layer's parameters."""

import numpy as np

from mortalitymodels.engine.design import AGE, YEAR
from mortalitymodels.estimation.compiled import Compiled, Slot
from mortalitymodels.grid import Array
from mortalitymodels.leecarter.exponentials import SumOfExponentials
from mortalitymodels.projection.predictor import IndexPaths, Parameters

ROLES = ("alpha", "beta", "kappa")
# The log rate of a part at ages that it does not cover.
_ABSENT = -600.0


class PartsLayout(Compiled):
    """Stands in for a compiled design. Each beta is scaled to sum to one, not to average one."""

    def __init__(self, inner: Compiled, parts: SumOfExponentials) -> None:
        self.cells, self.design, self.parts = inner.cells, inner.design, parts
        self.slots, self.smooth, self.fixed, self._size = {}, {}, {}, 0
        grid, years, self.units = self.cells.grid, self.cells.used.sum(axis=0) > 0, []
        for k, covered in enumerate(parts.covers, 1):
            self._slot(f"alpha{k}", AGE, grid.ages, covered)
            self._slot(f"beta{k}", AGE, grid.ages, covered)
            self._slot(f"kappa{k}", YEAR, grid.years, years)
            self.units += [1.0, 1 / covered.sum(), covered.sum()]
        self.known = np.concatenate([slot.known for slot in self.slots.values()])

    def _scaled(self, theta: Array) -> Array:
        vectors = zip(self.units, self.parts.vectors(theta), strict=True)
        return np.concatenate([unit * vector for unit, vector in vectors], axis=-1)

    def to_user(self, theta: Array) -> Array:
        return np.where(self.known, self._scaled(theta), np.nan)

    def steps_to_user(self, steps: Array) -> Array:
        return self._scaled(steps) - self._scaled(np.zeros(steps.shape[-1]))

    def of(self, role: str) -> list[Slot]:
        return [self.slots[f"{role}{k + 1}"] for k in range(len(self.parts.covers))]

    def parameters(self, thetas: Array) -> Parameters:
        values = self.to_user(thetas)
        alpha, beta, kappa = (
            np.stack([values[:, slot.where] for slot in self.of(role)], axis=-1) for role in ROLES
        )
        return Parameters(np.nan_to_num(alpha, nan=_ABSENT), np.nan_to_num(beta), kappa)


def part_rates(alpha: Array, beta: Array, kappa: Array, part: int) -> Array:
    """One part's rates (sets, ages, years), from parameters with the parts on their last axis."""
    logs = alpha[..., part, None] + beta[..., part, None] * kappa[:, None, :, part]
    return np.exp(logs, out=logs)


def add_parts(paths: IndexPaths) -> Array:
    """The log of the parts' sum."""
    with np.errstate(over="ignore"):
        total = part_rates(paths.static, paths.beta, paths.kappa, 0)
        for part in range(1, paths.beta.shape[-1]):
            total += part_rates(paths.static, paths.beta, paths.kappa, part)
    return np.log(total) + paths.shift
