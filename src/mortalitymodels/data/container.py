"""`MortalityData`: one population on an age-by-year grid."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mortalitymodels._util.reprs import Described
from mortalitymodels._util.text import span
from mortalitymodels.actuarial import LifeMeasures
from mortalitymodels.data import covariates as extra
from mortalitymodels.data.surface import Surface
from mortalitymodels.data.tables.frames import frame_surface, long_frame, matrix_surface
from mortalitymodels.data.tables.records import Options
from mortalitymodels.errors import DataError
from mortalitymodels.grid import Array, Grid, to_probability


class MortalityData(LifeMeasures, Described):
    """Deaths, exposures and rates of one population, by age and year. Immutable.

    Make one with `read_hmd`, `read_table`, `from_frame` or `from_matrices`. Age groups and
    periods are labelled by their lower bounds.

    Examples
    --------
    >>> mm.datasets.denmark("male").select(ages=(55, 89)).deaths.shape
    (35, 39)
    """

    _surface: Surface
    _grid: Grid
    _deaths: Array | None
    _exposure: Array | None
    _rates: Array
    _covariates: dict[str, Array]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("Use MortalityData.from_frame, .from_matrices, read_hmd or read_table.")

    @classmethod
    def _from_arrays(
        cls,
        grid: Grid,
        deaths: Array | None = None,
        exposure: Array | None = None,
        rates: Array | None = None,
        covariates: Mapping[str, Array] | None = None,
        sex: str | None = None,
        name: str | None = None,
        notes: Iterable[str] = (),
    ) -> Self:
        """Copy trusted arrays, unchecked. Any two of deaths, exposure and rates give the third."""
        columns = dict(covariates or {})
        return cls._of(Surface(grid, deaths, exposure, rates, columns, sex, name, tuple(notes)))

    @classmethod
    def _of(cls, surface: Surface) -> Self:
        data = object.__new__(cls)
        data.__setstate__(surface.completed())
        return data

    def __getstate__(self) -> Surface:
        return self._surface

    def __setstate__(self, surface: Surface) -> None:
        surface = surface.frozen()
        vars(self)["_surface"] = surface
        for name in ("grid", "deaths", "exposure", "rates", "covariates"):
            vars(self)[f"_{name}"] = getattr(surface, name)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("MortalityData is immutable: select() and assign() return new data.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        sex: str | None = None,
        columns: Mapping[str, str] | None = None,
        values: str | None = None,
        population: str | None = None,
        per: float | None = None,
        decimal: str | None = None,
        open_age: bool | None = None,
        name: str | None = None,
    ) -> Self:
        """Data from a long table, or from a wide one either way up.

        A long table has age, year, and two of deaths, exposure and rate, or rates alone. Its
        other columns become covariates. The options are those of `read_table`.

        Examples
        --------
        >>> frame = mm.datasets.denmark("male").to_frame().rename(columns={"deaths": "Dx"})
        >>> mm.MortalityData.from_frame(frame).deaths.shape
        (100, 39)
        """
        options = Options(sex, columns, values, population, per, decimal, open_age, name)
        return cls._of(frame_surface(frame, options))

    @classmethod
    def from_matrices(
        cls,
        deaths: Any = None,
        exposure: Any = None,
        rates: Any = None,
        *,
        ages: Any = None,
        years: Any = None,
        sex: str | None = None,
        per: float | None = None,
        open_age: bool | None = None,
        name: str | None = None,
    ) -> Self:
        """Data from age-by-year frames: any two of deaths, exposure and rates, or rates alone.

        Plain arrays need `ages` and `years`. The other options are those of `read_table`.

        Examples
        --------
        >>> data = mm.datasets.denmark("male")
        >>> mm.MortalityData.from_matrices(data.deaths, data.exposure).open_age
        True
        """
        tables = {"deaths": deaths, "exposure": exposure, "rate": rates}
        options = Options(sex=sex, per=per, open_age=open_age, name=name)
        return cls._of(matrix_surface(tables, ages, years, options))

    @property
    def deaths(self) -> pd.DataFrame | None:
        """Deaths by age and year, or None with rates alone.

        Examples
        --------
        >>> float(mm.datasets.denmark("male").deaths.loc[0, 1974])
        459.0
        """
        return None if self._deaths is None else self._grid.frame(self._deaths)

    @property
    def exposure(self) -> pd.DataFrame | None:
        """Central exposure (person-years) by age and year, or None with rates alone.

        Examples
        --------
        >>> float(mm.datasets.denmark("male").exposure.loc[0, 1974])
        35963.33
        """
        return None if self._exposure is None else self._grid.frame(self._exposure)

    @property
    def rates(self) -> pd.DataFrame:
        """Central death rates m by age and year; NaN where missing or no one was exposed.

        Examples
        --------
        >>> round(float(mm.datasets.denmark("male").rates.loc[0, 1974]), 5)
        0.01276
        """
        return self._grid.frame(self._rates)

    @property
    def probabilities(self) -> pd.DataFrame:
        """One-year probabilities of death, q = m / (1 + m/2). A crude m above 2 gives q > 1.

        Examples
        --------
        >>> round(float(mm.datasets.denmark("male").probabilities.loc[0, 1974]), 5)
        0.01268
        """
        return self._grid.frame(to_probability(self._rates))

    @property
    def covariates(self) -> dict[str, pd.DataFrame]:
        """The further columns, each as an age-by-year frame.

        Examples
        --------
        >>> mm.datasets.denmark("male").assign(one=1).covariates["one"].shape
        (100, 39)
        """
        return {name: self._grid.frame(values) for name, values in self._covariates.items()}

    @property
    def ages(self) -> Array:
        """The lower bound of each age group.

        Examples
        --------
        >>> mm.datasets.denmark("male").ages[:3].tolist()
        [0, 1, 2]
        """
        return self._grid.ages.copy()

    @property
    def years(self) -> Array:
        """The first year of each period.

        Examples
        --------
        >>> int(mm.datasets.denmark("male").years[-1])
        2012
        """
        return self._grid.years.copy()

    @property
    def open_age(self) -> bool:
        """Whether the oldest group is open, as in "110+".

        Examples
        --------
        >>> mm.datasets.denmark("male").open_age
        True
        """
        return self._grid.open_age

    @property
    def sex(self) -> str | None:
        """One of "male", "female" and "total", or None where unknown.

        Examples
        --------
        >>> mm.datasets.denmark("male").sex
        'male'
        """
        return self._surface.sex

    @property
    def name(self) -> str | None:
        """The name of the population, where known.

        Examples
        --------
        >>> mm.datasets.denmark("male").name
        'Denmark'
        """
        return self._surface.name

    @property
    def notes(self) -> tuple[str, ...]:
        """What was aligned, converted or left out on the way here.

        Examples
        --------
        >>> mm.datasets.denmark("total").notes
        ('The total is the sum of males and females.',)
        """
        return self._surface.notes

    def select(self, ages: Any = None, years: Any = None) -> Self:
        """Keep some ages and years: each a ``(first, last)`` pair, both included, or a range.

        None at either end of a pair stands for the end of the data.

        Examples
        --------
        >>> mm.datasets.denmark("male").select(ages=(60, 64), years=(2010, None)).rates.shape
        (5, 3)
        """
        return self._of(self._surface.selected(ages, years))

    def close_at(self, age: int) -> Self:
        """Pool `age` and all older ages into an open group, which keeps `age`'s covariates.

        Examples
        --------
        >>> int(mm.datasets.denmark("male").close_at(90).ages[-1])
        90
        """
        return self._of(self._surface.closed_at(age))

    def assign(self, **columns: Any) -> Self:
        """Add covariates, for use in formulas.

        Each is an age-by-year frame or array, a Series indexed by age, year or cohort, or a
        function of the long frame.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").assign(retired=lambda f: f["age"] >= 65)
        >>> list(data.covariates)
        ['retired']
        """
        data = self
        for name, given in columns.items():
            if callable(given):
                values = extra.from_long(name, given(data.to_frame()), self._grid)
            else:
                values = extra.on_grid(name, given, self._grid)
            data = self._of(replace(self._surface, covariates={**data._covariates, name: values}))
        return data

    def to_frame(self, *, labels: bool = False) -> pd.DataFrame:
        """The long table: age, year, cohort, deaths, exposure, rate and the covariates.

        Rows run through the ages within each year. Deaths and exposure are NaN with rates alone.
        `from_frame` gives the data back, taking the sex and the open age from ``frame.attrs``.

        Parameters
        ----------
        labels
            Write groups as "1-4", "110+" and "1990-1994", so that they survive in a CSV file.

        Examples
        --------
        >>> list(mm.datasets.denmark("male").to_frame().columns)
        ['age', 'year', 'cohort', 'deaths', 'exposure', 'rate']
        """
        return long_frame(self._surface, labels)

    def plot(self, kind: str = "all", *, ax: Any = None, axes: Any = None) -> Any:
        """Draw the rates on a log scale: by "age", by "year", as a "surface", or "all" three.

        Returns the Axes of one picture, drawn on `ax`, or the Figure of all, drawn on `axes`.

        Examples
        --------
        >>> mm.datasets.denmark("male").plot("age").get_xlabel()
        'Age'
        """
        from mortalitymodels.data.pictures import plot_rates

        return plot_rates(self.rates, kind, ax, axes, self._title() or "Death rates")

    def _columns(self) -> dict[str, Array]:
        """The arrays that a formula can name."""
        own = {"deaths": self._deaths, "exposure": self._exposure, "rate": self._rates}
        return {k: v for k, v in (own | self._covariates).items() if v is not None}

    def _life_surface(self) -> tuple[Grid, Array, str | None]:
        return self._grid, self._rates, self.sex

    def _last_data_year(self) -> int | None:
        return int(self._grid.years[-1])

    def _facts(self) -> dict[str, str]:
        grid = self._grid
        facts = {
            "Ages": f"{span(grid.ages, grid.age_widths)} ({len(grid.ages)})",
            "Years": f"{span(grid.years, grid.year_width)} ({len(grid.years)})",
        }
        missing = int(np.isnan(self._rates).sum())
        if self._deaths is not None and self._exposure is not None:
            facts["Deaths"] = f"{np.nansum(self._deaths):,.0f}"
            facts["Exposure"] = f"{np.nansum(self._exposure):,.0f} person-years"
        elif missing < self._rates.size:
            facts["Holds"] = "rates alone"
        if missing:
            facts["No rate"] = f"{missing:,} of {self._rates.size:,} cells"
        if self._covariates:
            facts["Covariates"] = ", ".join(self._covariates)
        return facts

    def _title(self) -> str:
        # HMD's "Total Population" means not only civilians, and would seem to contradict the sex.
        name = (self.name or "").removesuffix(", Total Population")
        return ", ".join(filter(None, [name, self.sex]))

    def _heading(self) -> str:
        return f"MortalityData: {self._title()}".removesuffix(": ")

    def _describe(self) -> tuple[str, dict[str, Any], Iterable[str]]:
        return self._heading(), self._facts(), self.notes


def surface_of(data: MortalityData) -> Surface:
    """The read-only arrays behind the data. A function, so that users' namespace stays small."""
    return data.__getstate__()


def from_surface(surface: Surface) -> MortalityData:
    """Data from trusted arrays, unchecked. Any two of deaths, exposure and rates give the third."""
    data = object.__new__(MortalityData)
    data.__setstate__(surface.completed())
    return data


def as_data(data: Any) -> MortalityData:
    """What a caller gave as data: a `MortalityData`, or a long frame with age and year."""
    if isinstance(data, MortalityData):
        return data
    if isinstance(data, pd.DataFrame):
        return MortalityData._of(frame_surface(data, Options(), needs_rates=False))
    raise DataError(
        f"The data must be a MortalityData or a long DataFrame, not {type(data).__name__}. "
        "Read a file with read_hmd or read_table."
    )
