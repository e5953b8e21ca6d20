"""`backtest`: fit up to past years, forecast, and score against what happened."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mortalitymodels._util import parallel
from mortalitymodels._util.arguments import interval_levels, read_years, whole_number
from mortalitymodels._util.attempts import Attempt, attempt, raise_if_all_failed, report
from mortalitymodels._util.text import listing
from mortalitymodels.candidates import (
    Candidate,
    Items,
    accepts,
    one_or_several,
    read_candidates,
    with_cell_tables,
)
from mortalitymodels.data import MortalityData, Surface, as_data, surface_of
from mortalitymodels.errors import DataError, SpecificationError, warn
from mortalitymodels.gapc.options import read_cells
from mortalitymodels.grid import Array
from mortalitymodels.projection import Forecaster, Options
from mortalitymodels.studies.backtesting.results import Backtest

# Years are left out of the fit, and so of the forecast too.
_FORECAST_OPTIONS = {each.name for each in fields(Options)} - {"exclude_years"}


@dataclass(frozen=True, eq=False)
class _Prediction:
    """`rates` is (3, ages, steps): the central forecast, then its lower and upper limits."""

    status: str
    rates: Array


def backtest(
    structures: Items,
    data: MortalityData | pd.DataFrame,
    origins: int | Iterable[int] | None = None,
    steps: int = 10,
    *,
    alpha: float = 0.05,
    n_jobs: int = 1,
    progress: bool = True,
    **model_options: Any,
) -> Backtest:
    """Fit each model up to each origin, forecast, and score it against the later crude rates.

    Nothing after an origin reaches its fit or its forecast, and all models are scored on the
    same cells.

    Parameters
    ----------
    structures, data, n_jobs, progress
        As in `compare`. A callable may give anything with `status`, `last_year` and `forecast`,
        as `smooth` does.
    origins : int or sequence of int, optional
        The last fitted years. By default the latest that leaves `steps` years to score. A later
        one is scored on the years that exist, with a warning.
    steps : int
        The number of years, or periods, to forecast from each origin.
    alpha : float
        One less the level of the intervals.
    **model_options
        Those of `GAPC`, of its `fit` and of `forecast`. `uncertainty` is "all" by default. Years
        in `exclude_years` and cells of weight zero are neither fitted nor scored.

    Returns
    -------
    Backtest
        With `scores`, `by_horizon`, `by_origin`, `by_age`, `to_frame`, `summary` and `plot`.

    Examples
    --------
    >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
    >>> test = mm.backtest(["LC", "CBD"], data, origins=[1997, 2002], steps=10)
    >>> test.scores["cells"].tolist()
    [600, 600]
    """
    table, steps = as_data(data), whole_number("steps", steps, 1)
    interval_levels(alpha)
    columns = _origin_columns(origins, table, steps)
    options = {k: v for k, v in model_options.items() if k not in _FORECAST_OPTIONS}
    projection = {k: v for k, v in model_options.items() if k in _FORECAST_OPTIONS}
    for name in {"exclude_years"} & options.keys():
        options[name] = read_years(options[name], surface_of(table).grid)
    candidates = read_candidates(structures, table, options)
    candidates = [with_cell_tables(each, table, data) for each in candidates]
    tasks = [(candidate, column) for candidate in candidates for column in columns]
    done = parallel.run(
        partial(attempt, partial(_predict, table, steps, alpha, projection)),
        tasks,
        n_jobs=n_jobs,
        progress=progress,
        description="Backtest",
    )
    raise_if_all_failed(done)
    years = table.years
    attempts = {(c.label, int(years[j])): each for (c, j), each in zip(tasks, done, strict=True)}
    report((f"{label} to {origin}", each) for (label, origin), each in attempts.items())
    cells, notes = _scored_cells(attempts, table, _wanted(options, table, data), steps)
    fits = pd.DataFrame(
        [(*key, each.status, each.reason) for key, each in attempts.items()],
        columns=["structure", "origin", "status", "reason"],
    )
    return Backtest(cells, fits, surface_of(table).title, steps, float(alpha), notes)


def _origin_columns(origins: object, data: MortalityData, steps: int) -> list[int]:
    years = data.years.tolist()
    held = f"The data has the years {years[0]}-{years[-1]}"
    if origins is None:
        if len(years) < steps + 3:
            raise SpecificationError(f"{held}, too few to hold back {steps}. Use fewer steps.")
        return [len(years) - 1 - steps]
    given = {whole_number("Each origin", each, 0) for each in one_or_several(origins)}
    if not given:
        raise SpecificationError("Give at least one origin: the last year of a fit.")
    for origin in sorted(given - set(years[:-1])):
        periods = " Periods go by their first year." * bool(surface_of(data).grid.year_width > 1)
        raise SpecificationError(
            f"An origin is the last fitted year, and needs later years to score, so {origin} "
            f"cannot be one. {held}.{periods}"
        )
    return sorted(map(years.index, given))


def _predict(
    data: MortalityData,
    steps: int,
    alpha: float,
    options: Mapping[str, Any],
    task: tuple[Candidate, int],
) -> _Prediction:
    candidate, column = task
    grid = surface_of(data).grid
    later = grid.years[column + 1 :][:steps]
    # The model sees this table alone, and takes its weights and offset from theirs by label.
    results = candidate.fit(
        data.select(years=(None, int(grid.years[column]) + grid.year_width - 1))
    )
    if not isinstance(results, Forecaster):
        raise SpecificationError(f"{candidate.label} lacks one of status, last_year and forecast.")
    # A callable may have stopped short of the origin, but must not have gone past it.
    gap = int(grid.years[column] - results.last_year) // grid.year_width
    if gap < 0:
        raise SpecificationError(
            f"{candidate.label} was fitted to years after the origin. A callable must build its "
            "model on the data that it is given."
        )
    options = {"uncertainty": "all", **options}
    options = {name: value for name, value in options.items() if accepts(results.forecast, name)}
    forecast = results.forecast(gap + len(later), **options)
    limits = forecast.conf_int(alpha)
    frames: list[Any] = [forecast.rates, limits["lower"], limits["upper"]]
    rates = np.array([each.reindex(index=grid.ages, columns=later) for each in frames])
    if not np.isfinite(rates).all(axis=0).any():
        raise SpecificationError("The forecast has no finite rates. Try a simpler model.")
    return _Prediction(results.status, rates)


def _wanted(options: Mapping[str, Any], data: MortalityData, source: object) -> Array:
    """The cells that the user has not asked to leave out."""
    wanted = np.ones(surface_of(data).grid.shape, bool)
    wanted[:, np.isin(surface_of(data).grid.years, options.get("exclude_years", ()))] = False
    # Weights that stop at the origin serve the fits, and say nothing of later cells.
    weights = attempt(read_cells, "weights", options.get("weights"), data, source).value
    return wanted if weights is None else wanted & (weights != 0)


def _scored_cells(
    attempts: Mapping[tuple[str, int], Attempt], data: MortalityData, wanted: Array, steps: int
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each structure and each cell that all have forecast; and notes on the others."""
    surface, frames, short = surface_of(data), [], []
    grid = surface.grid
    counts = dict.fromkeys(("excluded", "with no crude rate", "that a model cannot forecast"), 0)
    for origin in dict.fromkeys(origin for _, origin in attempts):
        made = {k[0]: v.value.rates for k, v in attempts.items() if k[1] == origin and not v.error}
        later = np.flatnonzero(grid.years > origin)[:steps]
        short += [f"{origin} ({len(later)})"] * (len(later) < steps)
        if not made:
            continue
        observed, stack = surface.rates[:, later], np.array(list(made.values()))
        forecast = (stack[:, 0] > 0).all(axis=0) & ~np.isnan(stack).any(axis=(0, 1))
        scored = np.ones_like(forecast)
        for why, kept in zip(counts, (wanted[:, later], observed >= 0, forecast), strict=True):
            counts[why] += int((scored & ~kept).sum())
            scored &= kept
        rows, horizons = np.nonzero(scored)
        shared = {
            "origin": origin,
            "horizon": horizons + 1,
            "age": grid.ages[rows],
            "year": grid.years[later[horizons]],
            "observed": observed[scored],
        }
        least = _least_rate(surface)[:, later][scored]
        for label, rates in made.items():
            values = dict(zip(("rate", "lower", "upper"), rates[:, scored], strict=True))
            frames.append(pd.DataFrame({"structure": label, **shared, **values, "least": least}))
    cells = pd.concat(frames, ignore_index=True)
    lost = "; ".join(f"{count} {why}" for why, count in counts.items() if count)
    if cells.empty:
        raise DataError(f"No cell after the origins can be scored ({lost}). Use earlier origins.")
    notes = [f"Cells not scored, for any model: {lost}."] * bool(lost)
    if short:
        notes.append(
            f"The data ends in {grid.years[-1]}, so these origins are scored on fewer than "
            f"{steps} steps: {listing(short)}."
        )
        warn(notes[-1])
    return cells, notes


def _least_rate(surface: Surface) -> Array:
    """The rate of half a death, or without exposures half the least positive rate."""
    if surface.exposure is not None:
        return 0.5 / np.where(surface.exposure > 0, surface.exposure, np.nan)
    return np.full(surface.grid.shape, surface.rates[surface.rates > 0].min(initial=1.0) / 2)
