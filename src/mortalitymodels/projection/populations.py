"""Forecasts and simulations of several populations: mappings to ordinary ones."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import pandas as pd

from mortalitymodels import plotting
from mortalitymodels._util import reprs
from mortalitymodels._util.arguments import interval_levels
from mortalitymodels._util.export import FilePath, write_tables
from mortalitymodels._util.parallel import collected_warnings
from mortalitymodels._util.text import listing, span
from mortalitymodels.actuarial import Basis, life_expectancy
from mortalitymodels.actuarial.closure import Closure
from mortalitymodels.data.container import side_by_side
from mortalitymodels.data.surface import MaybeNone
from mortalitymodels.errors import ConvergenceWarning, ReliabilityWarning, warn
from mortalitymodels.grid import ByPopulation, Key, key_index, key_text
from mortalitymodels.projection.coherence import coherence
from mortalitymodels.projection.forecast import Forecast
from mortalitymodels.projection.paths import RatePaths, Sample
from mortalitymodels.projection.projected import paths_of
from mortalitymodels.projection.simulation import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A warning spells out this many populations' findings, and names the rest.
_MOST_SPELLED_OUT = 3
P = TypeVar("P", Forecast, Simulation)
T = TypeVar("T")


def for_each(keys: Iterable[Key], compute: Callable[[Key], T]) -> dict[Key, T]:
    """A value for each population, with one warning of each kind that says whose it is."""
    values, said = {}, defaultdict[type[Warning], dict[str, list[Key]]](dict)
    for key in keys:
        with collected_warnings() as caught:
            values[key] = compute(key)
        for message, category in caught:
            said[category].setdefault(message, []).append(key)
    if ConvergenceWarning in said:
        said[ConvergenceWarning] |= said.pop(ReliabilityWarning, {})
    for category, messages in said.items():
        parts = [f"{listing(map(key_text, whose))}: {text}" for text, whose in messages.items()]
        others = [key for whose in list(messages.values())[_MOST_SPELLED_OUT:] for key in whose]
        more = [f"There is more on {listing(map(key_text, others))}."] if others else []
        warn(" ".join(parts[:_MOST_SPELLED_OUT] + more), category)
    return values


class _Joint(ByPopulation[P], reprs.Described):
    def __init__(
        self, paths: Mapping[Key, RatePaths], make: Callable[[Key], P], by: Sequence[str]
    ) -> None:
        for key, findings in coherence(paths).items():
            paths[key].findings += findings
        self._members = for_each(paths, make)
        self._by = list(by)

    def _stacked(self, table: Callable[[P], pd.DataFrame]) -> pd.DataFrame:
        tables = list(for_each(self, lambda key: table(self[key])).values())
        whole, keys = pd.concat(tables), key_index(tuple(self)).repeat(list(map(len, tables)))
        return whole.set_axis(pd.MultiIndex.from_arrays([keys, whole.index]))

    @property
    def checks(self) -> pd.DataFrame:
        """Each population's checks. "coherence" says whether it crosses or leaves the others.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> forecast = mm.GAPC("joint_kappa", both.select(ages=(60, 89))).fit().forecast(10)
        >>> forecast.checks.loc[("male", "coherence"), "level"]
        'ok'
        """
        return self._stacked(lambda each: each.checks)

    def conf_int(self, alpha: float = 0.05, **options: Any) -> pd.DataFrame:
        """Each population's `conf_int`, one below another.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> forecast = mm.GAPC("joint_kappa", both.select(ages=(60, 89))).fit().forecast(3)
        >>> forecast.conf_int()["lower"].shape
        (60, 3)
        """
        return self._stacked(lambda each: each.conf_int(alpha, **options))

    def life_expectancy(
        self, age: int, kind: Literal["period", "cohort"] = "period", **options: Any
    ) -> pd.DataFrame | MaybeNone:
        """Each population's `life_expectancy`, side by side.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> forecast = mm.GAPC("joint_kappa", both.select(ages=(60, 89))).fit().forecast(10)
        >>> forecast.life_expectancy(65).columns.tolist()
        ['female', 'male']
        """
        return side_by_side(
            for_each(self, lambda key: self[key].life_expectancy(age, kind, **options))
        )

    def annuity(self, age: int, *, interest: Any, **options: Any) -> pd.DataFrame | MaybeNone:
        """Each population's `annuity`, side by side.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> forecast = mm.GAPC("joint_kappa", both.select(ages=(60, 89))).fit().forecast(10)
        >>> forecast.annuity(65, interest=0.03).shape
        (10, 2)
        """
        return side_by_side(
            for_each(self, lambda key: self[key].annuity(age, interest=interest, **options))
        )

    def to_frame(self, **options: float) -> pd.DataFrame:
        """The populations' long tables in turn, with a column for each part of their keys.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> len(mm.GAPC("joint_kappa", both.select(ages=(60, 89))).fit().forecast(2).to_frame())
        120
        """
        tables = for_each(self, lambda key: self[key].to_frame(**options))
        return pd.concat(tables, names=self._by).reset_index(self._by).reset_index(drop=True)

    def export(self, path: FilePath, **options: float) -> None:
        """Write the table of `to_frame` to a file whose name ends with ".csv" or ".xlsx".

        Examples
        --------
        >>> import pathlib, tempfile
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> forecast = mm.GAPC("joint_kappa", both.select(ages=(60, 89))).fit().forecast(2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     forecast.export(pathlib.Path(folder, "both.csv"))
        """
        title, facts, notes = self._describe()
        tables = {self._kind.lower(): self.to_frame(**options)}
        write_tables(path, tables, {"Model": title, **facts}, notes)

    def plot(
        self,
        age: int = 65,
        *,
        alpha: float = 0.05,
        closure: Closure = "auto",
        ax: Axes | None = None,
    ) -> Axes:
        """Draw each population's period life expectancy: fitted, forecast and its interval.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> res = mm.GAPC("joint_kappa", both.select(ages=(60, 89))).fit()
        >>> res.simulate(10, 100, seed=1).plot().get_ylabel()
        'Period life expectancy at 65'
        """
        lower, upper = interval_levels(alpha)
        ax, title = plotting.panel(ax), f"{self._describe()[0]}, with {1 - alpha:.0%} intervals"
        for key, each in self.items():
            fan = each.conf_int(alpha, of="life_expectancy", age=age, closure=closure)
            middle = each.life_expectancy(age, closure=closure)
            fan = fan.set_axis([lower, upper], axis=1)
            fan[0.5] = middle.median() if isinstance(middle, pd.DataFrame) else middle
            history = paths_of(each).history
            past = life_expectancy(
                history.fitted, history.grid, history.sex, Basis(age, closure=closure)
            )
            plotting.fan(
                fan,
                history=pd.Series(past.values, past.years),
                ax=ax,
                ylabel=f"Period life expectancy at {age}",
                title=title,
                label=key_text(key),
            )
        return plotting.legend_aside(ax)

    @property
    def _kind(self) -> str:
        return type(self).__name__.removeprefix("Joint")

    def _describe(self) -> tuple[str, dict[str, object], list[str]]:
        first, checks = paths_of(next(iter(self.values()))), self.checks
        facts: dict[str, object] = {
            "Populations": listing(map(key_text, self)),
            "Ages": span(first.grid.ages, first.grid.age_widths),
            "Years": span(first.grid.years, first.grid.year_width),
        }
        grave = checks[checks["level"] == "warning"]
        found = zip(grave.index.get_level_values(0), grave["finding"], strict=True)
        notes = [f"{key_text(key)}: {text}" for key, text in found]
        return f"{self._kind} of {first.name}", facts, notes


class JointForecast(_Joint[Forecast]):
    """The forecasts of several populations. ``forecast["male"]`` is an ordinary forecast.

    Examples
    --------
    >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
    >>> mm.GAPC("joint_kappa", both.select(ages=(60, 89))).fit().forecast(10)["male"].rates.shape
    (30, 10)
    """

    def __init__(self, paths: Mapping[Key, RatePaths], by: Sequence[str]) -> None:
        super().__init__(paths, lambda key: Forecast(paths[key]), by)

    @property
    def rates(self) -> pd.DataFrame:
        """Central death rates m, with a row for each population and age.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> mm.GAPC("joint_kappa", both.select(ages=(60, 89))).fit().forecast(10).rates.shape
        (60, 10)
        """
        return self._stacked(lambda each: each.rates)


class JointSimulation(_Joint[Simulation]):
    """Simulations of several populations, in which path i of each belongs to one future.

    Examples
    --------
    >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
    >>> res = mm.GAPC("joint_kappa", both.select(ages=(60, 89))).fit()
    >>> res.simulate(10, 50, seed=1)["male"].rates.shape
    (50, 30, 10)
    """

    def __init__(self, samples: Mapping[Key, Sample], by: Sequence[str]) -> None:
        paths = {key: sample.source for key, sample in samples.items()}
        super().__init__(paths, lambda key: Simulation(samples[key]), by)
