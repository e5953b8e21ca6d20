"""A panel for each parameter vector, with its confidence band."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from mortalitymodels import plotting
from mortalitymodels.grid import key_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROLES = {
    "alpha": "Static age function",
    "beta0": "Cohort loading",
    "beta": "Period loading",
    "kappa": "Period index",
    "gamma": "Cohort index",
    "slope": "Slope by age",
}


def plot_vectors(
    vectors: Mapping[str, tuple[pd.Series, ...]], kind: str, ax: Any, axes: Any, title: str
) -> Any:
    """Draw (estimate, lower, upper) for one vector, or for "all"."""
    # Beside vectors that have a colour for each population, one that they share has none.
    joint = any(estimate.index.nlevels > 1 for estimate, *_ in vectors.values())
    shared: dict[str, Any] = {"color": plotting.GREY, "label": "all"} if joint else {}

    def draw(name: str, ax: Axes | None) -> Axes:
        estimate, lower, upper = vectors[name]
        heading = _ROLES.get(name) or _ROLES.get(name.rstrip("0123456789"), name)
        if estimate.index.nlevels > 1:
            return _by_group(vectors[name], plotting.panel(ax), plotting.symbol(name), heading)
        if pd.api.types.is_numeric_dtype(estimate.index):
            return plotting.band(
                estimate, lower, upper, ax=ax, ylabel=plotting.symbol(name), title=heading, **shared
            )
        ax = plotting.panel(ax)
        labels = [plotting.style.plain(label) for label in estimate.index]
        errors = [estimate - lower, upper - estimate]
        ax.errorbar(estimate, labels, xerr=errors, fmt="o", color=plotting.COLOURS[0])
        ax.set(xlabel="Estimate", ylabel="Term", ylim=(len(labels) - 0.5, -0.5))
        plotting.style.entitle(ax, "Coefficients")
        return ax

    return plotting.one_or_all(draw, list(vectors), kind, ax, axes, title)


def _by_group(vector: tuple[pd.Series, ...], ax: Axes, symbol: str, heading: str) -> Axes:
    """A band for each population, or for more than there are colours a thin line alone."""
    index = vector[0].index
    groups, levels = index.unique(0), index.unique(1)
    estimates, lowers, uppers = (each.to_numpy().reshape(len(groups), -1) for each in vector)
    if len(groups) > len(plotting.COLOURS):
        ax.plot(levels, estimates.T, color=plotting.COLOURS[0], linewidth=0.6, alpha=0.5)
        return plotting.finish(
            ax, levels, ylabel=symbol, title=f"{heading}, {len(groups)} populations"
        )
    for group, estimate, lower, upper in zip(groups, estimates, lowers, uppers, strict=True):
        line = pd.Series(estimate, levels)
        plotting.band(
            line, lower, upper, ax=ax, ylabel=symbol, title=heading, label=key_text(group)
        )
    return ax
