"""Pictures of observed rates."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from mortalitymodels import plotting
from mortalitymodels.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABEL = "Central death rate"
_MOST_AGES = 6


def plot_rates(rates: pd.DataFrame, kind: str, ax: Axes | None, axes: object, title: str) -> object:
    rates = rates.where(rates > 0)
    if rates.isna().all(axis=None):
        raise DataError("This data has no positive rates to plot.")

    def draw(kind: str, ax: Axes | None) -> Axes:
        if kind == "surface":
            return plotting.heat_map(rates, ax=ax, label=_LABEL, log=True)
        if kind == "age":
            return plotting.lines(rates, ax=ax, ylabel=_LABEL, log=True)
        drawn = plotting.lines(_some_ages(rates).T, ax=ax, ylabel=_LABEL, log=True)
        return plotting.style.legend_aside(drawn)

    return plotting.one_or_all(draw, ("age", "year", "surface"), kind, ax, axes, title)


def _some_ages(rates: pd.DataFrame) -> pd.DataFrame:
    """A few round ages, among those that have a rate in most years."""
    known = rates.notna().mean(axis=1)
    rates = rates[known >= 0.8 * known.max()]
    return rates.iloc[plotting.round_ages(rates.index, _MOST_AGES)]
