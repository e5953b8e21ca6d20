"""`MortalityData`: one population on an age-by-year grid."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, overload

import pandas as pd
from numpy.typing import ArrayLike

from mortalitymodels import plotting
from mortalitymodels._util.reprs import Described
from mortalitymodels.actuarial import LifeMeasures
from mortalitymodels.data import covariates as extra
from mortalitymodels.data.surface import MaybeNone, Selection, Surface
from mortalitymodels.data.tables.frames import frame_surface, long_frame, matrix_surface
from mortalitymodels.data.tables.records import Options
from mortalitymodels.errors import DataError
from mortalitymodels.grid import Array, Grid, to_probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from mortalitymodels.plotting.style import AxesGrid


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

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError("Use MortalityData.from_frame, .from_matrices, read_hmd or read_table.")

    def __getstate__(self) -> Surface:
        return self._surface

    def __setstate__(self, surface: Surface) -> None:
        object.__setattr__(self, "_surface", surface.frozen())

    def __setattr__(self, name: str, value: object) -> None:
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
    ) -> MortalityData:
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
        return from_surface(frame_surface(frame, options))

    @classmethod
    def from_matrices(
        cls,
        deaths: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        rates: ArrayLike | None = None,
        *,
        ages: Iterable[float | str] | None = None,
        years: Iterable[float | str] | None = None,
        sex: str | None = None,
        per: float | None = None,
        open_age: bool | None = None,
        name: str | None = None,
    ) -> MortalityData:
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
        return from_surface(matrix_surface(tables, ages, years, options))

    @property
    def deaths(self) -> pd.DataFrame | MaybeNone:
        """Deaths by age and year, or None with rates alone.

        Examples
        --------
        >>> float(mm.datasets.denmark("male").deaths.loc[0, 1974])
        459.0
        """
        return self._frame(self._surface.deaths)

    @property
    def exposure(self) -> pd.DataFrame | MaybeNone:
        """Central exposure (person-years) by age and year, or None with rates alone.

        Examples
        --------
        >>> float(mm.datasets.denmark("male").exposure.loc[0, 1974])
        35963.33
        """
        return self._frame(self._surface.exposure)

    @property
    def rates(self) -> pd.DataFrame:
        """Central death rates m by age and year; NaN where missing or no one was exposed.

        Examples
        --------
        >>> round(float(mm.datasets.denmark("male").rates.loc[0, 1974]), 5)
        0.01276
        """
        return self._frame(self._surface.rates)

    @property
    def probabilities(self) -> pd.DataFrame:
        """One-year probabilities of death, q = m / (1 + m/2). A crude m above 2 gives q > 1.

        Examples
        --------
        >>> round(float(mm.datasets.denmark("male").probabilities.loc[0, 1974]), 5)
        0.01268
        """
        return to_probability(self.rates)

    @property
    def covariates(self) -> dict[str, pd.DataFrame]:
        """The further columns, each as an age-by-year frame.

        Examples
        --------
        >>> mm.datasets.denmark("male").assign(one=1).covariates["one"].shape
        (100, 39)
        """
        return {name: self._frame(values) for name, values in self._surface.covariates.items()}

    @property
    def ages(self) -> Array:
        """The lower bound of each age group.

        Examples
        --------
        >>> mm.datasets.denmark("male").ages[:3].tolist()
        [0, 1, 2]
        """
        return self._surface.grid.ages.copy()

    @property
    def years(self) -> Array:
        """The first year of each period.

        Examples
        --------
        >>> int(mm.datasets.denmark("male").years[-1])
        2012
        """
        return self._surface.grid.years.copy()

    @property
    def open_age(self) -> bool:
        """Whether the oldest group is open, as in "110+".

        Examples
        --------
        >>> mm.datasets.denmark("male").open_age
        True
        """
        return self._surface.grid.open_age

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

    def select(self, ages: Selection = None, years: Selection = None) -> MortalityData:
        """Keep some ages and years: each a ``(first, last)`` pair, both included, or a range.

        None at either end of a pair stands for the end of the data.

        Examples
        --------
        >>> mm.datasets.denmark("male").select(ages=(60, 64), years=(2010, None)).rates.shape
        (5, 3)
        """
        return from_surface(self._surface.selected(ages, years))

    def close_at(self, age: int) -> MortalityData:
        """Pool `age` and all older ages into an open group, which keeps `age`'s covariates.

        Examples
        --------
        >>> int(mm.datasets.denmark("male").close_at(90).ages[-1])
        90
        """
        return from_surface(self._surface.closed_at(age))

    def assign(self, **columns: ArrayLike | Callable[[pd.DataFrame], ArrayLike]) -> MortalityData:
        """Add covariates, for use in formulas.

        Each is an age-by-year frame or array, a Series indexed by age, year or cohort, or a
        function of the long frame.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").assign(retired=lambda f: f["age"] >= 65)
        >>> list(data.covariates)
        ['retired']
        """
        surface = self._surface
        for name, given in columns.items():
            if callable(given):
                values = extra.from_long(name, given(long_frame(surface, False)), surface.grid)
            else:
                values = extra.on_grid(name, given, surface.grid)
            surface = replace(surface, covariates={**surface.covariates, name: values})
        return from_surface(surface)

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

    @overload
    def plot(self, kind: Literal["all"] = ..., *, axes: AxesGrid | None = ...) -> Figure: ...
    @overload
    def plot(self, kind: Literal["age", "year", "surface"], *, ax: Axes | None = ...) -> Axes: ...
    def plot(
        self, kind: str = "all", *, ax: Axes | None = None, axes: AxesGrid | None = None
    ) -> object:
        """Draw the rates on a log scale: by "age", by "year", as a "surface", or "all" three.

        Returns the Axes of one picture, drawn on `ax`, or the Figure of all, drawn on `axes`.

        Examples
        --------
        >>> mm.datasets.denmark("male").plot("age").get_xlabel()
        'Age'
        """
        rates, label = self.rates.where(lambda m: m > 0), "Central death rate"
        if rates.isna().to_numpy().all():
            raise DataError("This data has no positive rates to plot.")

        def draw(kind: str, ax: Axes | None) -> Axes:
            if kind == "surface":
                return plotting.heat_map(rates, ax=ax, label=label, log=True)
            if kind == "age":
                return plotting.lines(rates, ax=ax, ylabel=label, log=True)
            # A few round ages, among those that have a rate in most years.
            known = rates.notna().mean(axis=1)
            some = rates[known >= 0.8 * known.max()]
            some = some.iloc[plotting.round_ages(some.index, 6)]
            return plotting.legend_aside(plotting.lines(some.T, ax=ax, ylabel=label, log=True))

        title = self._surface.title or "Death rates"
        return plotting.one_or_all(draw, ("age", "year", "surface"), kind, ax, axes, title)

    def _frame(self, values: Array | None) -> pd.DataFrame | MaybeNone:
        return None if values is None else self._surface.grid.frame(values)

    def _life_surface(self) -> tuple[Grid, Array, str | None]:
        return self._surface.grid, self._surface.rates, self.sex

    def _last_data_year(self) -> int | None:
        return int(self._surface.grid.years[-1])

    def _describe(self) -> tuple[str, dict[str, str], Iterable[str]]:
        heading = f"MortalityData: {self._surface.title}".removesuffix(": ")
        return heading, self._surface.facts(), self.notes


def surface_of(data: MortalityData) -> Surface:
    """The read-only arrays behind the data. A function, so that users' namespace stays small."""
    return data._surface


def from_surface(surface: Surface) -> MortalityData:
    """Data from trusted arrays, unchecked. Any two of deaths, exposure and rates give the third."""
    data = object.__new__(MortalityData)
    data.__setstate__(surface.completed())
    return data


def as_data(data: object) -> MortalityData:
    """What a caller gave as data: a `MortalityData`, or a long frame with age and year."""
    if isinstance(data, MortalityData):
        return data
    if isinstance(data, pd.DataFrame):
        return from_surface(frame_surface(data, Options(), needs_rates=False))
    raise DataError(
        f"The data must be a MortalityData or a long DataFrame, not {type(data).__name__}. "
        "Read a file with read_hmd or read_table."
    )
