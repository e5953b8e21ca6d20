"""A fit's parameters, fitted values and predictions as tidy tables."""

from typing import Any

import numpy as np
import pandas as pd

from mortalitymodels._util.arguments import normal_margin
from mortalitymodels._util.remedies import Call, Option
from mortalitymodels._util.text import listing
from mortalitymodels.engine import AGE, COEFFICIENT, COHORT, YEAR
from mortalitymodels.grid import POPULATION, Array, to_probability
from mortalitymodels.results.contrasts import p_values, z_values
from mortalitymodels.results.fit import Fit
from mortalitymodels.results.layout import Layout

_FEW_GROUPS = 4  # up to this many populations, a summary shows some parameters of each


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
        for run in slot.runs.values() if len(slot.runs) <= _FEW_GROUPS else [slice(None)]:
            count = int(slot.known[run].sum())
            chosen = range(count) if slot.axis == COEFFICIENT else {0, count // 2, count - 1}
            shown += [start + position for position in sorted(chosen) if count]
            start += count
    everything = Call("summary", Option("full", True))
    return {f"Parameters in brief; {everything} lists all": table.iloc[shown]}


def parameter_tables(fit: Fit, alpha: float, full: bool) -> dict[str, pd.DataFrame]:
    """Those of the summary. Only coefficients get z and p: a vector's zero is a convention."""
    columns = {"estimate": fit.values, "std err": fit.errors}
    ((title, table),) = in_summary(fit.layout, columns, limits(fit, alpha), alpha, full).items()
    slots = [slot for slot in fit.layout.slots.values() if slot.axis == COEFFICIENT]
    if not (count := sum(len(slot.labels) for slot in slots)):
        return {title: table}
    coefficients, z = table.iloc[-count:].copy(), z_values(fit)[-count:]
    coefficients.insert(2, "z", [f"{each:.3f}" for each in z])
    coefficients.insert(3, "P>|z|", [f"{each:.3f}" for each in p_values(z)])
    return {title: table.iloc[:-count], "Coefficients": coefficients}


def about_coefficients(fit: Fit) -> list[str]:
    """A note on the coefficients that depend on the identifying constraints, if any do."""
    layout = fit.layout
    count = sum(len(slot.labels) for slot in layout.slots.values() if slot.axis == COEFFICIENT)
    rows = np.eye(count, layout.count, layout.count - count)
    if not count or not (behind := fit.constraints_behind(layout.rows_to_solver(rows))):
        return []
    texts = listing((f'"{each.text}"' for each in behind), most=4)
    return [
        f"Some coefficients, with their z and p, depend on the identifying constraints: {texts}. "
        f"{Call('t_test')} says whether a given one does."
    ]


def parameters(fit: Fit, alpha: float) -> pd.DataFrame:
    layout = fit.layout
    levels = [
        (name, group, slot.axis, label)
        for name, slot in layout.slots.items()
        for group, label in zip(
            slot.group_names[slot.known].tolist(), slot.labels[slot.known].tolist(), strict=True
        )
    ]
    columns: dict[str, Any] = {"parameter": layout.labels, "vector": [each[0] for each in levels]}
    if fit.populations:
        columns[POPULATION] = [each[1] for each in levels]
    for wanted in (AGE, YEAR, COHORT):
        labels = [label if axis == wanted else None for _, _, axis, label in levels]
        columns[wanted] = pd.array(labels, dtype="Int64")
    lower, upper = limits(fit, alpha)
    numbers = {"estimate": fit.values, "std_err": fit.errors, "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {name: each[layout.known] for name, each in numbers.items()})


def fitted_values(fit: Fit) -> pd.Series:
    cells = fit.cells
    return cells.by_cell(fit.mean * cells.size if cells.counts_deaths else fit.mean)


def fitted(fit: Fit) -> pd.DataFrame:
    cells, grid = fit.cells, fit.cells.grid
    labels = {AGE: grid.row_ages[:, None], YEAR: grid.years[None], COHORT: grid.birth_years}
    if fit.populations:
        labels = {POPULATION: grid.by_row(np.array(grid.traits[POPULATION]))} | labels
    if fit.family.models_rates:
        rates = fit.rates
        labels |= {"rate": rates, "probability": to_probability(rates)}
        labels["crude_rate"] = cells.columns["rate"]
    frame = pd.DataFrame({name: cells.long(values) for name, values in labels.items()})
    frame["used"] = used = cells.long(cells.used)
    by_cell = {
        "observed": cells.endog,
        "fitted": fitted_values(fit),
        "resid_deviance": cells.by_cell(fit.signed_roots),
    }
    for name, values in by_cell.items():
        frame[name] = pd.Series(values.to_numpy(), frame.index[used])
    return frame
