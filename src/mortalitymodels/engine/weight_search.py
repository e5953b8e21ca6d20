"""Search for the penalty weights, as powers of ten, that minimise a criterion."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np

from mortalitymodels.grid import Array

Powers = tuple[float, ...]
F = TypeVar("F")


class WeightSearch(Generic[F]):
    """Fits by their powers, each made once, and two ways downhill. Both start from a grid.

    Two weights that act on one surface trade off along a valley, which a simplex follows. Weights
    on separate vectors barely interact, and any number of them is searched one at a time.
    """

    def __init__(self, fit: Callable[[Powers], F], ranges: Sequence[tuple[float, float]]) -> None:
        self.fit, self.ranges = fit, ranges
        self.tried: dict[Powers, F] = {}

    def at(self, powers: Powers | Array) -> F:
        key = tuple(powers)
        if key not in self.tried:
            self.tried[key] = self.fit(key)
        return self.tried[key]

    def by_simplex(self, score: Callable[[F], float]) -> tuple[F, bool]:
        """The best fit downhill of those tried, and whether the search settled."""
        from scipy.optimize import minimize

        def value(powers: Array | Powers) -> float:
            # Beyond the range the score is that at its edge, plus a slope that leads back.
            inside = np.clip(powers, *np.transpose(self.ranges))
            return score(self.at(inside)) + float(np.abs(powers - inside).sum())

        start = np.array(min(self.tried, key=value))
        simplex = np.vstack([start, start + 0.8 * np.eye(len(start))])
        options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 0.05}
        found = minimize(value, start, method="Nelder-Mead", options=options)
        return self.at(np.clip(found.x, *np.transpose(self.ranges))), bool(found.success)

    def by_coordinates(self, score: Callable[[F], float], start: Powers) -> None:
        """For each power in turn, refine the best of a grid between its neighbours."""
        from scipy.optimize import minimize_scalar

        powers = list(start)

        def value(power: float) -> float:
            return score(self.at((*powers[:k], power, *powers[k + 1 :])))

        for sweep in range(8):
            before = np.array(powers)
            for k, (low, high) in enumerate(self.ranges):
                grid = np.linspace(low, high, int(high - low) + 2)
                if sweep > 1:
                    grid = np.clip(powers[k] + np.array([-0.5, 0.5]), low, high)
                best, width = min([powers[k], *grid], key=value), abs(grid[1] - grid[0])
                bounds = max(best - width, grid.min()), min(best + width, grid.max())
                found = minimize_scalar(value, bounds=bounds, options={"xatol": 0.01})
                powers[k] = float(min(best, found.x, key=value))
            if len(powers) == 1 or abs(powers - before).max() < 0.03:
                break
