"""Simulated futures. Only the index paths are kept; rates are built in chunks when asked for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortalitymodels import limits, plotting
from mortalitymodels._util.arguments import Seed, whole_number
from mortalitymodels._util.export import FilePath, check_rows, write_tables
from mortalitymodels._util.parallel import task_seeds
from mortalitymodels._util.threads import single_thread
from mortalitymodels.actuarial import Basis, LifeValues, Measure, life_expectancy
from mortalitymodels.actuarial.closure import Closure
from mortalitymodels.actuarial.mixins import Valuation
from mortalitymodels.errors import SpecificationError, warn
from mortalitymodels.grid import Array, to_probability
from mortalitymodels.projection.options import SOURCES
from mortalitymodels.projection.predictor import Parameters
from mortalitymodels.projection.projected import FAN, Projected
from mortalitymodels.projection.projector import Projector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Paths take turns among this many draws of the fitted parameters.
PARAMETER_SETS = 1000
# Rates are built for this many paths at a time, and each such block has its own random streams.
_BLOCK = 100
# Quantiles need every path of a cell, so they take as many ages at a time as fit in this.
_CHUNK_BYTES = 200_000_000
# The far tail of Student's t on a very short series overflows, and infinity spoils arithmetic.
_HIGHEST_RATE = 1e100


def take_sets(sets: Parameters, chosen: Array) -> Parameters:
    return replace(sets, **{k: v[chosen] for k, v in vars(sets).items() if v is not None})


class Simulation(Projected, LifeValues):
    """Simulated future rates. Made by ``results.simulate``.

    Examples
    --------
    >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
    >>> simulation = mm.GAPC("LC", data).fit().simulate(10, paths=200, seed=1)
    >>> simulation.life_expectancy(65).quantile([0.025, 0.975]).shape
    (2, 10)
    """

    def __init__(
        self, projector: Projector, paths: int, seed: Seed, refits: Parameters | None = None
    ) -> None:
        """`refits` stand in for draws of the parameters, each with time series of its own."""
        self._projector, self._paths = projector, whole_number("paths", paths)
        predictor, cohort = projector.predictor, projector.cohort
        kept = projector.steps * len(predictor.period_names) + len(self._cohorts) + 1
        # Drawing the paths takes about three times the room of keeping them.
        limits.check("simulation_bytes", 24 * self._paths * kept, "The simulation")
        # SFC64 is numpy's fastest generator, and drawing normals is much of the cost.
        period_rng, cohort_rng, sets_rng, noise_rng = (
            np.random.Generator(np.random.SFC64(each)) for each in task_seeds(seed, 4)
        )
        self._noise_key = noise_rng.integers(2**32, size=4).tolist()
        self._sources = projector.sources
        refitted = refits is not None
        with single_thread():
            if refits is not None:
                self._sources = tuple(s for s in SOURCES if s in (*self._sources, "parameters"))
                self._sets = _completed(refits, predictor.estimate)
            elif "parameters" in self._sources:
                self._sets = predictor.draw(sets_rng, min(self._paths, PARAMETER_SETS))
            else:
                self._sets = predictor.estimate
            self._shift = projector.shift(self._sets)
            self._kappa = projector.period.simulate(
                self._sets.kappa, self._paths, self._sources, period_rng, refitted
            )
            self._gamma = None
            if cohort is not None and self._sets.gamma is not None:
                self._gamma = cohort.simulate(
                    self._sets.gamma[..., None], self._paths, self._sources, cohort_rng, refitted
                )[..., 0]

    @property
    def rates(self) -> Array:
        """Central death rates as an array (paths, ages, years), built anew at each use.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> mm.GAPC("APC", data).fit().simulate(10, paths=5).rates.shape
        (5, 30, 10)
        """
        ages, steps = self._projector.grid.shape
        limits.check("simulation_bytes", 8 * self._paths * ages * steps, "The array of rates")
        return self._gather(slice(0, ages))

    @property
    def probabilities(self) -> Array:
        """Probabilities of death q = m / (1 + m/2), laid out as `rates`.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> mm.GAPC("APC", data).fit().simulate(10, paths=5).probabilities.shape
        (5, 30, 10)
        """
        values = self.rates
        for start in range(0, self._paths, _BLOCK):
            values[start : start + _BLOCK] = to_probability(values[start : start + _BLOCK])
        return values

    @property
    def kappa(self) -> pd.DataFrame:
        """The period indexes. ``kappa["kappa1"]`` is path by year.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> mm.GAPC("APC", data).fit().simulate(10, paths=5).kappa["kappa1"].shape
        (5, 10)
        """
        columns = pd.MultiIndex.from_product([self._terms, self._years])
        values = self._kappa.transpose(0, 2, 1).reshape(self._paths, len(columns))
        return pd.DataFrame(values, self._path_labels, columns, copy=True)

    @property
    def gamma(self) -> pd.DataFrame | None:
        """The index of cohorts that the time series fills in, path by cohort; or None.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> mm.GAPC("APC", data).fit().simulate(10, paths=5).gamma.shape
        (5, 10)
        """
        if self._gamma is None:
            return None
        return pd.DataFrame(self._gamma, self._path_labels, self._cohorts, copy=True)

    def quantile(self, q: float | Sequence[float] = 0.5) -> pd.DataFrame:
        """Quantiles of the rates over the paths.

        Parameters
        ----------
        q : float or sequence of float
            Between 0 and 1.

        Returns
        -------
        DataFrame
            Age by year. For several quantiles, ``result[q]`` is age by year.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> mm.GAPC("LC", data).fit().simulate(10, seed=1).quantile(0.995).shape
        (30, 10)
        """
        levels = np.atleast_1d(q)
        numeric = levels.dtype.kind in "fiu" and levels.ndim == 1 and len(levels) > 0
        if not numeric or not ((levels >= 0) & (levels <= 1)).all():
            raise SpecificationError(f"q must lie between 0 and 1, not {q!r}.")
        grid = self._projector.grid
        frames = list(map(grid.frame, self._rate_quantiles(levels, np.arange(len(grid.ages)))))
        if np.ndim(q) == 0:
            return frames[0]
        return pd.concat(frames, axis=1, keys=levels.tolist(), names=["quantile"])

    def mean(self) -> pd.DataFrame:
        """The mean of the rates over the paths, age by year.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> mm.GAPC("LC", data).fit().simulate(10, seed=1).mean().shape
        (30, 10)
        """
        total = np.zeros(self._projector.grid.shape)
        for _, rates in self._blocks():
            total += rates.sum(axis=0)
        return self._projector.grid.frame(total / self._paths)

    def to_frame(self) -> pd.DataFrame:
        """A long table with columns path, age, year and rate.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> mm.GAPC("LC", data).fit().simulate(10, paths=5, seed=1).to_frame().shape
        (1500, 4)
        """
        grid = self._projector.grid
        cells = self._paths * len(grid.ages) * len(grid.years)
        limits.check("simulation_bytes", 48 * cells, "The table of paths")
        index = pd.MultiIndex.from_product(
            [self._path_labels, grid.ages, grid.years], names=["path", "age", "year"]
        )
        return pd.DataFrame({"rate": self.rates.ravel()}, index).reset_index()

    def export(self, path: FilePath) -> None:
        """Write the table of `to_frame` for a spreadsheet. A workbook also says how it was made.

        Parameters
        ----------
        path : str or path
            A name that ends with ".csv" or, for up to a million rows, ".xlsx".

        Examples
        --------
        >>> import pathlib, tempfile
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(60, 89))).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.simulate(10, paths=5, seed=1).export(pathlib.Path(folder, "paths.csv"))
        """
        projector = self._projector
        check_rows(path, self._paths * len(projector.grid.ages) * projector.steps)
        about = {"Model": projector.predictor.name, **self._facts()}
        write_tables(path, {"simulation": self.to_frame()}, about, projector.notes)

    def plot_life_expectancy(
        self, age: int, kind: str = "period", *, closure: Closure = "auto", ax: Axes | None = None
    ) -> Axes:
        """A fan chart of life expectancy; a period one follows that of the fitted rates.

        Parameters
        ----------
        age, kind, closure
            As in `life_expectancy`.
        ax : Axes, optional
            Where to draw.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> ax = mm.GAPC("LC", data).fit().simulate(10, seed=1).plot_life_expectancy(65)
        """
        quantiles = self.life_expectancy(age, kind, closure=closure).quantile(FAN).T
        predictor = self._projector.predictor
        past: dict[str, Any] = {}
        if kind == "period":
            fitted, basis = predictor.fitted_rates, Basis(age, closure=closure)
            for name, rates in (("history", fitted), ("observed", predictor.observed)):
                measure = life_expectancy(rates, predictor.grid, predictor.sex, basis)
                past[name] = pd.Series(measure.values, measure.years)
        ylabel = f"{kind.capitalize()} life expectancy at {age}"
        return plotting.fan(quantiles, ax=ax, ylabel=ylabel, title=self._title(), **past)

    @property
    def _path_labels(self) -> pd.Index:
        return pd.RangeIndex(self._paths, name="path")

    def _facts(self) -> dict[str, Any]:
        return {"Paths": self._paths, **super()._facts()}

    def _blocks(
        self, rows: slice = slice(None), out: Array | None = None
    ) -> Iterator[tuple[slice, Array]]:
        """Successive paths, and their rates (paths, ages in `rows`, steps)."""
        projector = self._projector
        for start in range(0, self._paths, _BLOCK):
            block = slice(start, min(start + _BLOCK, self._paths))
            sets, shift, gamma = self._parts(block)
            room = None if out is None else out[block]
            with np.errstate(over="ignore"):
                predictor = projector.build(sets, shift, self._kappa[block], gamma, rows, room)
                rates = projector.predictor.to_rates(predictor)
                if "observation" in self._sources:
                    ages = np.arange(len(projector.grid.ages))[rows]
                    projector.observation.disturb(rates, ages, [*self._noise_key, start])
            rates[:, projector.predictor.deathless_ages[rows]] = 0
            yield block, rates

    def _parts(self, block: slice) -> tuple[Parameters, Array, Array | None]:
        """The parameters, jump-off shifts and cohort indexes of some paths."""
        sets, shift = self._sets, self._shift
        if len(sets.kappa) > 1:
            owner = np.arange(block.start, block.stop) % len(sets.kappa)
            sets, shift = take_sets(sets, owner), shift[owner % len(shift)]
        return sets, shift, None if self._gamma is None else self._gamma[block]

    def _gather(self, rows: slice) -> Array:
        result = np.empty((self._paths, rows.stop - rows.start, self._projector.steps))
        for block, rates in self._blocks(rows, result):
            if rates.base is not result:
                result[block] = rates
        return result

    def _rate_quantiles(self, levels: Array, rows: Array) -> Array:
        steps = self._projector.steps
        limits.check("simulation_bytes", 8 * self._paths * steps, "One age's paths")
        at_once = max(1, _CHUNK_BYTES // (8 * self._paths * steps))
        result = np.empty((len(levels), len(rows), steps))
        done = 0
        while done < len(rows):
            chunk = rows[done:][rows[done:] < rows[done] + at_once]
            rates = self._gather(slice(chunk[0], chunk[-1] + 1))
            for place, row in enumerate(chunk - chunk[0], start=done):
                by_year = np.minimum(rates[:, row].T, _HIGHEST_RATE, order="C")
                result[:, place] = np.quantile(by_year, levels, axis=1, overwrite_input=True)
            done += len(chunk)
            del rates
        return result

    def _index_quantiles(self, levels: Array, cohort: bool) -> Array:
        paths = self._gamma[..., None] if cohort and self._gamma is not None else self._kappa
        if not paths.size:
            return np.empty((len(levels), *paths.shape[1:]))
        return np.quantile(paths, levels, axis=0)

    def _value(self, valuation: Valuation, since: int | None) -> Measure:
        projector, measures = self._projector, []
        for block, future in self._blocks():
            sets, _, gamma = self._parts(block)
            grid, rates = projector.with_past(since, future, sets, gamma)
            rates = np.minimum(rates, _HIGHEST_RATE)
            measures.append(valuation(rates, grid, projector.predictor.sex))
        return replace(
            measures[0],
            values=np.concatenate([measure.values for measure in measures]),
            doubt=next((measure.doubt for measure in measures if measure.doubt), None),
        )


def _completed(refits: Parameters, estimate: Parameters) -> Parameters:
    """Refits with the estimate's value for any level that they lack, such as a tiny cohort's."""
    filled, lacking = {}, np.zeros(len(refits.kappa), dtype=bool)
    for name, values in vars(refits).items():
        if values is not None:
            gaps = np.isnan(values) & np.isfinite(getattr(estimate, name))
            lacking |= gaps.any(axis=tuple(range(1, gaps.ndim)))
            filled[name] = np.where(gaps, getattr(estimate, name), values)
    if lacking.any():
        warn(
            f"{lacking.sum()} of {len(lacking)} refits lack a parameter, for an age or cohort "
            "that drew no deaths. They use the original estimate of it."
        )
    return replace(refits, **filled)
