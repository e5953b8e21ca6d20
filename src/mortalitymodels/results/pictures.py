"""A panel for each parameter vector, with its confidence band."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from mortalitymodels import plotting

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

    def draw(name: str, ax: Axes | None) -> Axes:
        estimate, lower, upper = vectors[name]
        if pd.api.types.is_numeric_dtype(estimate.index):
            heading = _ROLES.get(name) or _ROLES.get(name.rstrip("0123456789"), name)
            return plotting.band(
                estimate, lower, upper, ax=ax, ylabel=plotting.symbol(name), title=heading
            )
        ax = plotting.panel(ax)
        labels = [plotting.style.plain(label) for label in estimate.index]
        errors = [estimate - lower, upper - estimate]
        ax.errorbar(estimate, labels, xerr=errors, fmt="o", color=plotting.COLOURS[0])
        ax.set(xlabel="Estimate", ylabel="Term", ylim=(len(labels) - 0.5, -0.5))
        plotting.style.entitle(ax, "Coefficients")
        return ax

    return plotting.one_or_all(draw, list(vectors), kind, ax, axes, title)
