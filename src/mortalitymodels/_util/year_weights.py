"""`year_weights=`: how much each year counts, from 0 (left out) to 1 (kept)."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd

from mortalitymodels._util.remedies import Option
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array, Grid

YearWeights = Mapping[int, float] | pd.Series


def read_year_weights(given: object) -> dict[int, float]:
    """A weight for each year that is named. A year may be digits, as JSON writes a key."""
    if given is None:
        return {}
    name = Option("year_weights")
    if not isinstance(given, Mapping | pd.Series):
        raise SpecificationError(
            f"{name} maps years to weights, as in {{2020: 0, 2021: 0.25}}, not {given!r:.60}."
        )
    weights: dict[int, float] = {}
    for key, weight in given.items():
        year = int(key) if isinstance(key, str) and key.isdecimal() else key
        if isinstance(year, bool) or not isinstance(year, Real) or year % 1 != 0:
            raise SpecificationError(f"The keys of {name} are years, and {key!r} is not one.")
        if not isinstance(weight, Real) or not 0 <= float(weight) <= 1:
            raise SpecificationError(
                f"Each of {name} must lie between 0, which leaves its year out, and 1, which "
                f"keeps it. That of {key} is {weight!r}."
            )
        if weights.setdefault(int(float(year)), float(weight)) != weight:
            raise SpecificationError(f"{name} gives {key} two weights. Give each year once.")
    return weights


def weights_by_year(weights: Mapping[int, float], grid: Grid) -> Array:
    """A weight for each of the grid's years. A longer period has the least of its years'.

    Years outside the grid are harmless, as when a backtest cuts the data short.
    """
    result = np.ones(len(grid.years))
    for year, weight in weights.items():
        holds = (grid.years <= year) & (year < grid.years + grid.year_width)
        result[holds] = np.minimum(result[holds], weight)
    return result
