"""The parameters of several fits, drawn over one another."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from mortalitymodels import plotting
from mortalitymodels.errors import SpecificationError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mortalitymodels.plotting.style import AxesGrid
    from mortalitymodels.results import Fit

_DASHES = ("-", "--", ":", "-.")


def vectors_of(fit: Fit, differenced: bool = False) -> dict[str, pd.Series]:
    """Each parameter vector by its symbol; if `differenced`, as it enters the improvements."""
    vectors = {}
    for name, (values,) in fit.layout.by_vector(fit.values).items():
        if name == "coefficients" or (differenced and name == "alpha"):
            continue
        if differenced and values.index.name != "age":
            vectors[f"−Δ{plotting.symbol(name)}"] = -values.diff() / fit.cells.grid.year_width
        elif differenced and name == "slope":
            vectors["−slope"] = -values
        else:
            vectors[plotting.symbol(name)] = values
    return vectors


def overlay(
    fits: Mapping[str, Mapping[str, pd.Series]],
    axes: AxesGrid | None,
    title: str,
    ylabel: str | None = None,
) -> Figure:
    """A panel for each vector, with a line for each fit. Dashes keep equal lines in sight."""
    names = list(dict.fromkeys(name for vectors in fits.values() for name in vectors))
    if not names:
        raise SpecificationError(
            "There is no vector of parameters by age, year or cohort to draw: the fits failed, "
            "or the model has coefficients alone."
        )
    figure, places = plotting.panels(len(names), axes=axes, title=title)
    for name, ax in zip(names, places, strict=True):
        for count, (label, vectors) in enumerate(fits.items()):
            if name in vectors:
                plotting.lines(
                    vectors[name],
                    ax=ax,
                    ylabel=ylabel or name,
                    title=name if ylabel else f"{name} by {vectors[name].index.name}",
                    label=label if len(fits) > 1 and ax is places[0] else None,
                    color=plotting.COLOURS[count % len(plotting.COLOURS)],
                    linestyle=_DASHES[count % len(_DASHES)],
                )
    return figure
