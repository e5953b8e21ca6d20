"""A fit's parameters, fitted values and predictions as tidy tables."""

from typing import Any

import numpy as np
import pandas as pd

from mortalitymodels._util.arguments import normal_margin
from mortalitymodels._util.remedies import Call, Option
from mortalitymodels.data import MortalityData
from mortalitymodels.engine import AGE, COEFFICIENT, COHORT, YEAR
from mortalitymodels.errors import DataError, SpecificationError, warn
from mortalitymodels.grid import Array, to_probability
from mortalitymodels.projection.predictor import zero_where
from mortalitymodels.results.fit import Fit
from mortalitymodels.results.layout import Layout


def limits(fit: Fit, alpha: float) -> tuple[Array, Array]:
    margin = normal_margin(alpha) * fit.errors
    return fit.values - margin, fit.values + margin


def in_summary(
    layout: Layout, columns: dict[str, Array], bounds: Any, alpha: float, full: bool
) -> dict[str, pd.DataFrame]:
    """Under a heading: all rows, or every coefficient and each vector's first, middle and last."""
    columns = columns | {f"[{alpha / 2:g}": bounds[0], f"{1 - alpha / 2:g}]": bounds[1]}
    table = pd.DataFrame({k: v[layout.known] for k, v in columns.items()}, layout.labels)
    if full:
        return {"Parameters": table}
    shown, start = [], 0
    for slot in layout.slots.values():
        count = int(slot.known.sum())
        chosen = range(count) if slot.axis == COEFFICIENT else {0, count // 2, count - 1}
        shown += [start + position for position in sorted(chosen)]
        start += count
    everything = Call("summary", Option("full", True))
    return {f"Parameters in brief; {everything} lists all": table.iloc[shown]}


def parameters(fit: Fit, alpha: float) -> pd.DataFrame:
    layout = fit.layout
    levels = [
        (name, slot.axis, label)
        for name, slot in layout.slots.items()
        for label in slot.labels[slot.known].tolist()
    ]
    columns: dict[str, Any] = {"parameter": layout.labels, "vector": [n for n, _, _ in levels]}
    for wanted in (AGE, YEAR, COHORT):
        labels = [label if axis == wanted else None for _, axis, label in levels]
        columns[wanted] = pd.array(labels, dtype="Int64")
    lower, upper = limits(fit, alpha)
    numbers = {"estimate": fit.values, "std_err": fit.errors, "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {name: each[layout.known] for name, each in numbers.items()})


def fitted_values(fit: Fit) -> pd.Series:
    cells = fit.cells
    return cells.by_cell(fit.mean * cells.size if cells.counts_deaths else fit.mean)


def fitted(fit: Fit) -> pd.DataFrame:
    cells = fit.cells
    years, ages = map(np.ravel, np.meshgrid(cells.grid.years, cells.grid.ages, indexing="ij"))
    frame = pd.DataFrame({"age": ages, "year": years, "cohort": years - ages})
    if fit.family.models_rates:
        frame["rate"] = fit.rates.ravel("F")
        frame["probability"] = to_probability(frame["rate"])
        frame["crude_rate"] = cells.columns["rate"].ravel("F")
    frame["used"] = used = cells.used.ravel("F")
    by_cell = {
        "observed": cells.endog,
        "fitted": fitted_values(fit),
        "resid_deviance": cells.by_cell(fit.signed_roots),
    }
    for name, values in by_cell.items():
        frame[name] = pd.Series(values.to_numpy(), frame.index[used])
    return frame


def _positions(fit: Fit, rows: pd.DataFrame, axis: str) -> Array:
    if axis not in rows:
        raise DataError(f"The rows to predict need a column {axis!r}.")
    levels = fit.cells.grid.levels(axis)
    positions = pd.Index(levels).get_indexer(pd.Index(rows[axis]))
    if (positions < 0).any():
        raise DataError(
            f"The fit has no {axis} {rows[axis].iloc[positions.argmin()]}; it covers {levels[0]} "
            f"to {levels[-1]}." + " For later years, use forecast()." * (axis == "year")
        )
    return positions


def predictions(fit: Fit, exog: pd.DataFrame | MortalityData | None, which: str) -> pd.Series:
    cells = fit.cells
    if which not in ("mean", "rate", "linear"):
        raise SpecificationError(f'which must be "mean", "rate" or "linear", not {which!r}.')
    if exog is None:
        rows = cells.index.to_frame()
    else:
        rows = exog.to_frame() if isinstance(exog, MortalityData) else pd.DataFrame(exog)
    ages, years = _positions(fit, rows, "age"), _positions(fit, rows, "year")
    values = fit.eta_at(rows, ages, years)
    if which == "rate":
        values = fit.to_rates(values)
    elif which == "mean":
        values = fit.family.link.inverse(values)
        if cells.counts_deaths:
            own = cells.columns["exposure"][ages, years]
            values = values * (rows["exposure"].to_numpy(float) if "exposure" in rows else own)
    if which != "linear":
        values = zero_where(cells.deathless[ages, years], values)
    if missing := int(np.isnan(values).sum()):
        warn(f"{missing} predictions are NaN, for want of a value or a parameter.")
    return pd.Series(values, rows.index)
