"""DataFrames and arrays as tables."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mortalitymodels import limits
from mortalitymodels._util.text import label
from mortalitymodels.data.covariates import as_values
from mortalitymodels.data.surface import Surface
from mortalitymodels.data.tables.assembly import assemble, covers, same_grid
from mortalitymodels.data.tables.long import Part, lay_out
from mortalitymodels.data.tables.records import Notes, Options, Origin, Table, objects, text
from mortalitymodels.data.tables.vocabulary import heading, measure
from mortalitymodels.data.tables.wide import axis_of, stack
from mortalitymodels.errors import DataError

_ATTRS = "mortalitymodels"


def checked(options: Options) -> Options:
    """Refuse an option of the wrong kind."""
    per = options.per
    if per is not None and not (isinstance(per, Real) and 1 <= float(per) < math.inf):
        raise DataError(f"per must be a number such as 1000, not {per!r}.")
    if options.decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {options.decimal!r}.")
    return replace(
        options,
        values=None if options.values is None else measure(options.values),
        insists=options.values is not None,
        name=None if options.name is None else str(options.name),
    )


def long_frame(surface: Surface, labels: bool) -> pd.DataFrame:
    grid = surface.grid
    age_labels = list(map(label, grid.ages.tolist(), grid.age_widths.tolist()))
    ages, years = grid.ages, grid.years
    if labels:
        ages, years = np.array(age_labels), np.array([label(t, grid.year_width) for t in years])
    arrays: dict[str, Any] = {
        "age": ages[:, None],
        "year": years,
        "cohort": grid.birth_years,
        "deaths": np.nan if surface.deaths is None else surface.deaths,
        "exposure": np.nan if surface.exposure is None else surface.exposure,
        "rate": surface.rates,
        **surface.covariates,
    }
    frame = pd.DataFrame(
        {name: np.broadcast_to(values, grid.shape).ravel("F") for name, values in arrays.items()}
    )
    # What the columns cannot say. pandas copies this at every step, so the ages are one string.
    frame.attrs[_ATTRS] = {
        "ages": " ".join(age_labels),
        "period": int(grid.year_width),
        "sex": surface.sex,
        "name": surface.name,
    }
    return frame


def frame_surface(frame: Any, options: Options, *, needs_rates: bool = True) -> Surface:
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"Expected a DataFrame, not {type(frame).__name__}.")
    options, notes = checked(options), Notes()
    parts = lay_out(_table(frame, "the frame"), options, notes, needs_rates=needs_rates)
    if _ATTRS in frame.attrs and {"deaths", "exposure"} <= set(parts[0].values):
        _drop_rate(parts[0], notes)
    return assemble(parts, options, notes, needs_rates=needs_rates)


def _drop_rate(part: Part, notes: Notes) -> None:
    """The rate that `to_frame` wrote is deaths over exposure, unless one of them was edited."""
    with np.errstate(all="ignore"):
        crude = part.values["deaths"] / part.values["exposure"]
        apart = np.abs(part.values.pop("rate", np.nan) - crude) > 1e-6 * crude + 1e-12
    if differ := int(apart.sum()):
        notes.warn(
            f"The frame's rate is not deaths over exposure in {differ:,} cells, and is not used. "
            "Drop the column that is out of date: 'deaths' to keep edited rates, or else 'rate'."
        )


def matrix_surface(matrices: dict[str, Any], ages: Any, years: Any, options: Options) -> Surface:
    options, notes = checked(options), Notes()
    parts = []
    # Arithmetic can drop attrs, so one frame that marks the open age speaks for all.
    frames = [matrix for matrix in matrices.values() if isinstance(matrix, pd.DataFrame)]
    attrs = {"open": next((f.attrs["open"] for f in frames if "open" in f.attrs), None)}
    for role, matrix in matrices.items():
        if matrix is not None:
            table = _stacked(_labelled(matrix, ages, years, role), role)
            names = tuple(text(axis.name) for axis in getattr(matrix, "axes", ()))
            table = replace(table, attrs=attrs, titles=names)
            parts += lay_out(table, replace(options, values=role, insists=True), notes)
    if not parts:
        raise DataError("Give two of deaths, exposure and rates, or rates alone.")
    if not all(same_grid(parts[0].grid, part.grid) for part in parts):
        raise DataError(f"The matrices must have the same ages and years, but {covers(parts)}.")
    return assemble(parts, options, notes)


def _table(frame: pd.DataFrame, name: str) -> Table:
    if frame.empty:
        raise DataError(f"There is no data in {name}.")
    names: list[object] = [
        " ".join(map(str, column)).strip() if isinstance(column, tuple) else column
        for column in frame.columns
    ]
    columns = [as_values(column) for _, column in frame.items()]
    for level, level_name in enumerate(frame.index.names):
        if level_name not in names and (frame.index.nlevels > 1 or level_name is not None):
            names.insert(0, level_name)
            columns.insert(0, as_values(pd.Series(frame.index.get_level_values(level))))
    rows = objects(frame.index.tolist())
    attrs = {"open": frame.attrs.get("open"), **frame.attrs.get(_ATTRS, {})}
    titles = (text(frame.columns.name),)
    return Table(names, columns, rows, Origin(name, "row"), titles, from_file=False, attrs=attrs)


def _labelled(matrix: Any, ages: Any, years: Any, role: str) -> pd.DataFrame:
    """A matrix as a frame with ages down the side."""
    if isinstance(matrix, pd.DataFrame):
        if matrix.empty:
            return matrix
        if ages is None and years is None and _axis(matrix.index) == "year":
            return matrix.T if _axis(matrix.columns) == "age" else matrix
        if years is None and isinstance(matrix.columns, pd.RangeIndex) and matrix.columns[0] == 0:
            raise DataError(
                f"The {role} matrix has column numbers in place of years. Give ages= and years=."
            )
        ages = matrix.index if ages is None else ages
        years = matrix.columns if years is None else years
    elif ages is None or years is None:
        raise DataError(f"The {role} matrix has no labels. Give a DataFrame, or ages= and years=.")
    try:
        return pd.DataFrame(np.asarray(matrix), index=list(ages), columns=list(years))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The {role} matrix must have a row for each age and a column for each year: {error}"
        ) from None


def _axis(index: pd.Index) -> str | None:
    found = heading(index.name)
    return found.role if found else axis_of(index[0])


def _stacked(frame: pd.DataFrame, role: str) -> Table:
    origin = Origin(f"the {role} matrix", "row")
    if frame.empty:
        raise DataError(f"There is no data in {origin.name}.")
    limits.check("cells", frame.size, origin.name.capitalize())
    labels = objects(frame.index.tolist())
    columns = list(as_values(frame.to_numpy()).T)
    table = Table(list(frame.columns), columns, labels, origin, from_file=False)
    return stack(table, labels, [], list(range(len(columns))), "year")
