"""A bound on the absolute values of one block, kept by every step."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError

from mortalitymodels.engine.factor import Factor
from mortalitymodels.grid import Array

_SLACK = 1e-8  # relative to the limit: nearer than this is at it


@dataclass(frozen=True, eq=False)
class Bound:
    """``abs(theta[positions]) <= limit``, for the parameters of one block."""

    block: int
    positions: Array
    limit: float

    def holds(self, theta: Array) -> bool:
        return bool(abs(theta[self.positions]).max() <= self.limit * (1 + _SLACK))

    def reached(self, theta: Array) -> Array:
        """The positions that are at the bound."""
        return self.positions[abs(abs(theta[self.positions]) / self.limit - 1) <= _SLACK]

    def step(self, factor: Factor, gradient: Array, theta: Array) -> Array:
        """The best step of a quadratic model that ends within the bound.

        It is the free step less H⁻¹ times a multiplier for each level at the bound. The
        multipliers are found by the active-set method of non-negative least squares.
        """
        free = factor.solve(gradient)
        if self.holds(theta + free):
            return free
        active = self.reached(theta)
        signs, multipliers = np.sign(theta[active]), np.zeros(len(active))
        columns = factor.solve(np.equal.outer(np.arange(len(theta)), active) * 1.0)
        for _ in range(10 * len(self.positions)):
            excess = (theta + free)[active] - signs * self.limit
            wanted = np.linalg.solve(columns[active], excess)
            if (wrong := wanted * signs < 0).any():
                # Go as far as the signs allow, and let go of the level whose multiplier is spent.
                shares = np.where(wrong, multipliers / (multipliers - wanted + 1e-300), np.inf)
                kept = np.arange(len(active)) != shares.argmin()
                multipliers = (multipliers + shares.min() * (wanted - multipliers))[kept]
                active, signs, columns = active[kept], signs[kept], columns[:, kept]
                continue
            step = free - columns @ wanted
            # Rounding grows with the free step, which along a flat valley is huge.
            step -= columns @ np.linalg.solve(
                columns[active], (theta + step)[active] - signs * self.limit
            )
            if self.holds(theta + step):
                return step
            worst = self.positions[abs(theta + step)[self.positions].argmax()]
            if worst in active:
                break
            active, multipliers = np.append(active, worst), np.append(wanted, 0.0)
            signs = np.append(signs, np.sign((theta + step)[worst]))
            columns = np.c_[columns, factor.solve((np.arange(len(theta)) == worst) * 1.0)]
        raise LinAlgError("no step stays within the bound")
