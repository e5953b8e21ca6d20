"""A fit's parameters and fitted values as tidy tables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortalitymodels._util.arguments import normal_margin
from mortalitymodels.engine.design import AGE, COHORT, YEAR
from mortalitymodels.errors import SpecificationError

if TYPE_CHECKING:
    from mortalitymodels.estimation.results import GAPCResults

KINDS = ("parameters", "fitted")


def table(results: GAPCResults, kind: str, alpha: float) -> pd.DataFrame:
    if not isinstance(kind, str) or kind not in KINDS:
        raise SpecificationError(f'kind must be "parameters" or "fitted", not {kind!r}.')
    normal_margin(alpha)
    return _parameters(results, alpha) if kind == "parameters" else _fitted(results)


def _parameters(results: GAPCResults, alpha: float) -> pd.DataFrame:
    levels = [
        (name, slot.axis, label)
        for name, slot in results._compiled.slots.items()
        for label in slot.labels[slot.known].tolist()
    ]
    columns: dict[str, Any] = {
        "parameter": results.params.index,
        "vector": [name for name, _, _ in levels],
    }
    for wanted in (AGE, YEAR, COHORT):
        labels = [label if axis == wanted else None for _, axis, label in levels]
        columns[wanted] = pd.array(labels, dtype="Int64")
    numbers = {"estimate": results.params, "std_err": results.bse, **results.conf_int(alpha)}
    return pd.DataFrame(columns | {name: each.to_numpy() for name, each in numbers.items()})


def _fitted(results: GAPCResults) -> pd.DataFrame:
    cells = results._cells
    years, ages = (
        each.ravel() for each in np.meshgrid(cells.grid.years, cells.grid.ages, indexing="ij")
    )
    frame = pd.DataFrame({"age": ages, "year": years, "cohort": years - ages})
    if results._gapc._family.models_rates:
        frame["rate"] = results.rates.to_numpy().ravel("F")
        frame["probability"] = results.probabilities.to_numpy().ravel("F")
        frame["crude_rate"] = cells.columns["rate"].ravel("F")
    frame["used"] = used = cells.used.ravel("F")
    by_cell = {
        "observed": results._gapc.endog,
        "fitted": results.fittedvalues,
        "resid_deviance": results.resid_deviance,
    }
    for name, values in by_cell.items():
        frame[name] = pd.Series(values.to_numpy(), frame.index[used])
    return frame
