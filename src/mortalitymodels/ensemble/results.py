"""What `Ensemble.fit` returns, for one population and for several."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeAlias, TypeVar, overload

import pandas as pd

from mortalitymodels import plotting
from mortalitymodels._util import reprs
from mortalitymodels._util.arguments import Seed
from mortalitymodels._util.export import FilePath, write_tables
from mortalitymodels._util.parallel import task_seeds
from mortalitymodels._util.text import listing
from mortalitymodels.actuarial import LifeMeasures, LifeRates, MortalityTable
from mortalitymodels.data import MortalityData, Populations, from_surface, side_by_side, surface_of
from mortalitymodels.ensemble import storage, views
from mortalitymodels.ensemble.combination import Group
from mortalitymodels.ensemble.paths import NAME, EnsemblePaths, history_of
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array, ByPopulation, Key, key_index, key_text
from mortalitymodels.projection import Forecast, RatePaths, Simulation
from mortalitymodels.projection.centring import centred_on
from mortalitymodels.projection.populations import JointForecast, JointSimulation, for_each
from mortalitymodels.projection.projected import probabilities
from mortalitymodels.saving import archive

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

M = TypeVar("M")
Source = Literal["process", "drift", "parameters", "model", "observation"]
Uncertainty: TypeAlias = Source | Literal["all"] | Iterable[Source] | None
Picture = Literal["members", "improvement", "rates"]


class _Fitted(reprs.Described, Generic[M]):
    def __init__(
        self,
        make: Callable[[Any], M],
        data: MortalityData | Populations,
        group: Group,
        key: Key | None,
    ) -> None:
        self._make, self._data, self._group, self._key = make, data, group, key

    @property
    def status(self) -> str:
        """Always "converged": a filter has no search to fail, and members that fail are dropped.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 69))
        >>> mm.Ensemble(data, "local trend").fit().status
        'converged'
        """
        return "converged"

    @property
    def last_year(self) -> int:
        """The data's last year, or the first of its last period, from which steps are counted.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 69))
        >>> mm.Ensemble(data, "local trend").fit().last_year
        2012
        """
        fits = self._group.fits
        return int(
            fits[next(iter(fits)) if self._key is None else self._key].surface.grid.years[-1]
        )

    def save(self, path: FilePath) -> None:
        """Write the results, with their data, to a file that `mortalitymodels.load` reads.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> data = mm.datasets.denmark("male").select(ages=(60, 69))
        >>> res = mm.Ensemble(data, "local trend").fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.save(pathlib.Path(folder, "ensemble.mm"))
        """
        archive.save(path, self._state(), storage.read)

    def _state(self) -> archive.Tree:
        return storage.write(self._data, self._group, self._key)


class EnsembleResults(_Fitted[M], LifeMeasures):
    """A fitted `Ensemble` of one population.

    Examples
    --------
    >>> res = mm.Ensemble(mm.datasets.denmark("male").select(ages=(60, 89))).fit()
    >>> res.members.index.tolist()
    ['local trend', 'own trend', 'LC', 'APC', 'APCI']
    """

    _key: Key

    def __init__(
        self, make: Callable[[Any], M], data: MortalityData | Populations, group: Group, key: Key
    ) -> None:
        super().__init__(make, data, group, key)
        self._fit = group.fits[key]

    @cached_property
    def model(self) -> M:
        """The `Ensemble` of this population's data.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 69))
        >>> mm.Ensemble(data, "local trend").fit().model.data is data
        True
        """
        if not isinstance(self._data, Populations):
            return self._make(self._data)
        return self._make(from_surface(self._fit.surface))

    @property
    def members(self) -> pd.DataFrame:
        """Each member's `weight`, its `status` ("kept" or "dropped"), and the `reason` for that.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 69))
        >>> mm.Ensemble(data, ["local trend", "own trend"], [3, 1]).fit().members["weight"].tolist()
        [0.75, 0.25]
        """
        members = self._fit.members
        columns = {
            "weight": self._fit.weights,
            "status": ["dropped" if each.departure is None else "kept" for each in members],
            "reason": [each.reason for each in members],
        }
        return pd.DataFrame(columns, pd.Index([each.name for each in members], name="member"))

    @property
    def rates(self) -> pd.DataFrame:
        """The local trend's central death rates m in the fitted years, age by year.

        They follow a shock, but not one year's weather or sampling noise.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 69))
        >>> mm.Ensemble(data, "local trend").fit().rates.shape
        (10, 39)
        """
        grid, rates, _ = self._life_surface()
        return grid.frame(rates)

    @property
    def probabilities(self) -> pd.DataFrame:
        """Probabilities of death q = m / (1 + m/2), laid out as `rates`.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 69))
        >>> mm.Ensemble(data, "local trend").fit().probabilities.shape
        (10, 39)
        """
        return probabilities(*self._life_surface()[:2])

    def to_frame(self) -> pd.DataFrame:
        """A long table of the fitted cells: age, year, the `crude` rate and the fitted `rate`.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 69))
        >>> mm.Ensemble(data, "local trend").fit().to_frame().columns.tolist()
        ['age', 'year', 'crude', 'rate']
        """
        past = history_of(self._fit)
        cells = pd.MultiIndex.from_product([past.grid.ages, past.grid.years], names=["age", "year"])
        columns = {"crude": past.observed.ravel(), "rate": past.fitted.ravel()}
        return pd.DataFrame(columns, cells).reset_index()

    def export(self, path: FilePath) -> None:
        """Write `to_frame` to a ".csv" file, or with what was chosen to an ".xlsx" one.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> data = mm.datasets.denmark("male").select(ages=(60, 69))
        >>> res = mm.Ensemble(data, "local trend").fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.export(pathlib.Path(folder, "fitted.csv"))
        """
        write_tables(
            path, {"fitted": self.to_frame()}, {"Model": NAME, **self._fit.facts()}, self._choices()
        )

    def forecast(
        self,
        steps: int,
        *,
        uncertainty: Uncertainty = None,
        exposure: float | Array | pd.Series | pd.DataFrame | None = None,
        centre: MortalityTable | None = None,
    ) -> Forecast:
        """Central future rates, with intervals.

        Parameters
        ----------
        steps : int
            The number of years, or periods.
        uncertainty : str or sequence of str, optional
            The sources in the intervals: "process" (the years' and new cohorts' own randomness),
            "drift" (today's trend and its changes), "parameters" (today's level), "model" (the
            members' spread) and "observation" (the scatter of crude rates), or "all". By default
            all but the last, which suits true rates, life expectancies and annuities.
        exposure : number, Series or DataFrame, optional
            The future exposure, for "observation". By default the latest at each age.
        centre : MortalityTable, optional
            Lay the ensemble's uncertainty about this table's rates, in place of its own.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 69))
        >>> res = mm.Ensemble(data, "local trend").fit()
        >>> res.forecast(10).conf_int()["lower"].shape
        (10, 10)
        """
        paths = EnsemblePaths(self._group, self._key, steps, uncertainty, exposure)
        return Forecast(centred_on(paths, centre))

    def simulate(
        self,
        steps: int,
        paths: int = 1000,
        seed: Seed = None,
        *,
        uncertainty: Uncertainty = None,
        exposure: float | Array | pd.Series | pd.DataFrame | None = None,
        centre: MortalityTable | None = None,
    ) -> Simulation:
        """Draw `paths` futures, the same for one `seed`. The options are those of `forecast`.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 69))
        >>> res = mm.Ensemble(data, "local trend").fit()
        >>> res.simulate(10, paths=50, seed=1).rates.shape
        (50, 10, 10)
        """
        future = EnsemblePaths(self._group, self._key, steps, uncertainty, exposure)
        return Simulation(centred_on(future, centre).sample(paths, task_seeds(seed, 1)[0]))

    def by_member(
        self,
        steps: int,
        age: int = 65,
        kind: Literal["period", "cohort"] = "period",
        *,
        interest: float | None = None,
    ) -> pd.DataFrame:
        """Life expectancy by year under the ensemble, then under each member: the model risk.

        Parameters
        ----------
        steps : int
            The number of years, or periods, to forecast.
        age, kind
            As in `life_expectancy`. A cohort needs steps enough to reach the oldest age.
        interest : float, optional
            Give the annuity at this rate instead.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> mm.Ensemble(data, ["local trend", "LC"]).fit().by_member(10).columns.tolist()
        ['Ensemble', 'local trend', 'LC']
        """
        return views.by_member(EnsemblePaths(self._group, self._key, steps), age, kind, interest)

    def summary(self) -> Summary:
        """What the ensemble chose, and each member's life expectancy beside the whole.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> "local trend" in str(mm.Ensemble(data, "local trend").fit().summary())
        True
        """
        title, facts, notes = self._describe()
        return reprs.summary(title, facts, self._preview.member_table(), notes)

    @overload
    def plot(self, kind: Literal["all"] = ..., *, axes: Any = ...) -> Figure: ...
    @overload
    def plot(self, kind: Picture, *, ax: Axes | None = ...) -> Axes: ...
    def plot(self, kind: str = "all", *, ax: Axes | None = None, axes: Any = None) -> Any:
        """Draw the past and the next 30 years.

        Parameters
        ----------
        kind : {"all", "members", "improvement", "rates"}
            Each member's life expectancy, a map of yearly improvement, or fans of the rates.
        ax, axes
            Where to draw one picture, or all.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> ax = mm.Ensemble(data, "local trend").fit().plot("members")
        """
        kinds = ("members", "improvement", "rates")
        return plotting.one_or_all(self._preview.draw, kinds, kind, ax, axes, self._describe()[0])

    @property
    def _preview(self) -> views.Preview:
        return views.Preview(self._group, self._key)

    def _whole(self) -> tuple[JointEnsembleResults[M], Key] | None:
        if not isinstance(self._data, Populations):
            return None
        return JointEnsembleResults(self._make, self._data, self._group), self._key

    def _refit(self, data: MortalityData) -> EnsembleResults[M]:
        fits = {**self._group.fits, self._key: self._fit.extended(surface_of(data))}
        whole: MortalityData | Populations = data
        if isinstance(self._data, Populations):
            whole = Populations({**self._data, self._key: data}, self._data.by)
        return EnsembleResults(self._make, whole, Group(fits), self._key)

    def _life_surface(self) -> LifeRates:
        past = history_of(self._fit)
        return past.grid, past.fitted, past.sex

    def _choices(self) -> list[str]:
        return [*self._fit.choices(), *self._group.choices()]

    def _describe(self) -> tuple[str, dict[str, object], Iterable[str]]:
        title = ": ".join(filter(None, [NAME, self._fit.surface.title or key_text(self._key)]))
        return title, self._fit.facts(), self._choices()


class JointEnsembleResults(_Fitted[M], ByPopulation[EnsembleResults[M]]):
    """A fitted `Ensemble` of several populations. ``res["male"]`` is one's `EnsembleResults`.

    Examples
    --------
    >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
    >>> res = mm.Ensemble(both.select(ages=(60, 69)), "local trend").fit()
    >>> res["male"].rates.shape
    (10, 39)
    """

    _data: Populations

    def __init__(self, make: Callable[[Any], M], data: Populations, group: Group) -> None:
        super().__init__(make, data, group, None)
        self._members = {key: EnsembleResults(make, data, group, key) for key in data}

    def _refit(self, data: Populations) -> JointEnsembleResults[M]:
        fits = {key: fit.extended(surface_of(data[key])) for key, fit in self._group.fits.items()}
        return JointEnsembleResults(self._make, data, Group(fits))

    @cached_property
    def model(self) -> M:
        """The `Ensemble` that was fitted.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> list(mm.Ensemble(both.select(ages=(60, 69)), "local trend").fit().model.data)
        ['female', 'male']
        """
        return self._make(self._data)

    @property
    def members(self) -> pd.DataFrame:
        """Each population's `members`, one below another.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> mm.Ensemble(both.select(ages=(60, 69)), "local trend").fit().members.shape
        (2, 3)
        """
        return self._stacked([each.members for each in self.values()])

    @property
    def rates(self) -> pd.DataFrame:
        """Fitted central death rates m, with a row for each population and age.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> mm.Ensemble(both.select(ages=(60, 69)), "local trend").fit().rates.shape
        (20, 39)
        """
        return self._stacked([each.rates for each in self.values()]).sort_index(axis=1)

    def life_expectancy(
        self, age: int, kind: Literal["period", "cohort"] = "period", **options: Any
    ) -> Any:
        """Each population's fitted `life_expectancy`, side by side.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> mm.Ensemble(both.select(ages=(60, 89)), "local trend").fit().life_expectancy(65).shape
        (39, 2)
        """
        return side_by_side(for_each(self, lambda k: self[k].life_expectancy(age, kind, **options)))

    def annuity(self, age: int, *, interest: float, **options: Any) -> Any:
        """Each population's fitted `annuity`, side by side.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> res = mm.Ensemble(both.select(ages=(60, 89)), "local trend").fit()
        >>> res.annuity(65, interest=0.03).shape
        (39, 2)
        """
        return side_by_side(
            for_each(self, lambda key: self[key].annuity(age, interest=interest, **options))
        )

    def forecast(
        self,
        steps: int,
        *,
        uncertainty: Uncertainty = None,
        exposure: Mapping[Key, Any] | None = None,
    ) -> JointForecast:
        """Every population's forecast, with the options of one. `exposure` is by population.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> res = mm.Ensemble(both.select(ages=(60, 89)), "local trend").fit()
        >>> res.forecast(5)["male"].rates.shape
        (30, 5)
        """
        return JointForecast(self._paths(steps, uncertainty, exposure), self._data.by)

    def simulate(
        self,
        steps: int,
        paths: int = 1000,
        seed: Seed = None,
        *,
        uncertainty: Uncertainty = None,
        exposure: Mapping[Key, Any] | None = None,
    ) -> JointSimulation:
        """Draw futures in which path i of every population belongs to one world.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> res = mm.Ensemble(both.select(ages=(60, 89)), "local trend").fit()
        >>> res.simulate(5, paths=20, seed=1)["male"].rates.shape
        (20, 30, 5)
        """
        futures, shared = self._paths(steps, uncertainty, exposure), task_seeds(seed, 1)[0]
        samples = {key: each.sample(paths, shared) for key, each in futures.items()}
        return JointSimulation(samples, self._data.by)

    def summary(self) -> Summary:
        """Each population's years, shocks and outlook. Its own `summary` has the members.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> res = mm.Ensemble(both.select(ages=(60, 89)), "local trend").fit()
        >>> "female" in str(res.summary())
        True
        """
        title, facts, notes = self._describe()
        said: dict[str, list[str]] = {}
        for key, fit in self._group.fits.items():
            for text in fit.choices():
                said.setdefault(text, []).append(key_text(key))
        own = [f"{listing(keys)}: " * (len(keys) < len(self)) + text for text, keys in said.items()]
        return reprs.summary(title, facts, views.population_table(self._group), [*notes, *own])

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw each population's life expectancy, in the fitted years and the next 30.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> ax = mm.Ensemble(both.select(ages=(60, 89)), "local trend").fit().plot()
        """
        return views.draw_populations(self._group, ax)

    def _paths(
        self, steps: int, uncertainty: Uncertainty, exposure: object
    ) -> dict[Key, RatePaths]:
        given = exposure if isinstance(exposure, Mapping) else dict.fromkeys(self, exposure)
        if unknown := [key for key in given if key not in self._members]:
            raise SpecificationError(f"exposure names {unknown[0]!r}, which is not a population.")
        return {k: EnsemblePaths(self._group, k, steps, uncertainty, given.get(k)) for k in self}

    def _stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        whole, keys = pd.concat(tables), key_index(tuple(self)).repeat(list(map(len, tables)))
        return whole.set_axis(pd.MultiIndex.from_arrays([keys, whole.index]))

    def _describe(self) -> tuple[str, dict[str, object], Iterable[str]]:
        ages = next(iter(self._group.fits.values())).facts()["Ages"]
        facts = {"Populations": listing(map(key_text, self)), "Ages": ages}
        return f"{NAME} of {len(self)} populations", facts, self._group.choices()


def choices_of(results: EnsembleResults[Any]) -> list[str]:
    """What an ensemble chose and dropped, in sentences."""
    return results._choices()


def whole_of(results: EnsembleResults[M]) -> tuple[JointEnsembleResults[M], Key] | None:
    """The joint ensemble that these results are one population of, if any, and that one's key."""
    return results._whole()
