"""What a forecast and a simulation show alike: intervals, plots and a description."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortalitymodels import plotting
from mortalitymodels._util import reprs
from mortalitymodels._util.arguments import interval_levels, read_ages
from mortalitymodels._util.text import span
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array, to_probability
from mortalitymodels.projection.projector import Projector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FAN = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
_FANS = "Rates: 50%, 80% and 95% intervals"


class Projected(reprs.Described):
    """The base of `Forecast` and `Simulation`, which differ in how they find quantiles."""

    _projector: Projector
    _sources: tuple[str, ...]

    def _rate_quantiles(self, levels: Array, rows: Array) -> Array:
        """(levels, ages in `rows`, steps)."""
        raise NotImplementedError

    def _index_quantiles(self, levels: Array, cohort: bool) -> Array:
        """(levels, unknown years or cohorts, indexes)."""
        raise NotImplementedError

    def _warn_of_intervals(self) -> None:
        """A simulation has given any such warning when it was made."""

    def _last_data_year(self) -> int | None:
        return int(self._projector.predictor.grid.years[-1])

    @property
    def _years(self) -> pd.Index:
        return pd.Index(self._projector.grid.years, name="year")

    @property
    def _terms(self) -> pd.Index:
        return pd.Index(self._projector.predictor.period_names, name="term")

    @property
    def _cohorts(self) -> pd.Index:
        projector = self._projector
        positions = projector.cohort.unknown if projector.cohort else slice(0)
        return pd.Index(projector.cohorts[positions], name="cohort")

    @property
    def orders(self) -> dict[str, tuple[int, int, int]]:
        """The ARIMA order (p, d, q) of each index, as given or as chosen.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> mm.GAPC("LC", data).fit().forecast(10).orders
        {'kappa1': (0, 1, 0)}
        """
        return {name: model.order for name, model in self._projector.models.items()}

    def conf_int(self, alpha: float = 0.05, *, of: str = "rates") -> pd.DataFrame:
        """Pointwise prediction intervals, under the chosen sources of uncertainty.

        Parameters
        ----------
        alpha : float
            One less the level: 0.05 for 95%.
        of : {"rates", "probabilities", "kappa", "gamma"}
            What the intervals are for.

        Returns
        -------
        DataFrame
            Its ``["lower"]`` and ``["upper"]`` are each laid out as that attribute of a forecast.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> interval = mm.GAPC("LC", data).fit().forecast(10).conf_int()
        >>> interval["lower"].shape
        (30, 10)
        """
        levels, projector = interval_levels(alpha), self._projector
        if of in ("rates", "probabilities"):
            rates = self._rate_quantiles(levels, np.arange(len(projector.grid.ages)))
            limits = list(
                map(projector.grid.frame, rates if of == "rates" else to_probability(rates))
            )
        elif of == "kappa":
            kappa = self._index_quantiles(levels, cohort=False)
            limits = [pd.DataFrame(each, self._years, self._terms) for each in kappa]
        elif of == "gamma" and projector.cohort:
            gamma = self._index_quantiles(levels, cohort=True)
            limits = [pd.Series(each[:, 0], self._cohorts) for each in gamma]
        else:
            raise SpecificationError(
                "of must be 'rates', 'probabilities', 'kappa' or, for a model with a cohort "
                f"term, 'gamma', not {of!r}."
            )
        self._warn_of_intervals()
        return pd.concat(limits, axis=1, keys=["lower", "upper"])

    def plot(self, kind: str = "all", *, ax: Axes | None = None, axes: Any = None) -> Any:
        """Fan charts of each index, and of the rates at a few ages.

        Parameters
        ----------
        kind : str
            An index's name, such as "kappa1" or "gamma", or "rates" gives one Axes. "all" gives a
            Figure of them all.
        ax, axes
            Where to draw one picture, or all.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> ax = mm.GAPC("LC", data).fit().forecast(10).plot("kappa1")
        """
        kinds = [*self._projector.models, "rates"]
        self._warn_of_intervals()
        return plotting.one_or_all(self._draw, kinds, kind, ax, axes, self._title())

    def _draw(self, kind: str, ax: Axes | None) -> Axes:
        if kind == "rates":
            return self._fans(None, ax)
        predictor, model = self._projector.predictor, self._projector.models[kind]
        if kind == "gamma" and predictor.estimate.gamma is not None:
            fan = pd.DataFrame(self._index_quantiles(FAN, True)[..., 0].T, self._cohorts, FAN)
            history = pd.Series(predictor.estimate.gamma[0], predictor.grid.cohorts)
            history = history.mask(history.index.isin(fan.index))  # those passed over
            fan, title = fan[fan.index > history.last_valid_index()], f"Cohort index: {model}"
        else:
            k, title = self._terms.get_loc(kind), f"Period index: {model}"
            fan = pd.DataFrame(self._index_quantiles(FAN, False)[..., k].T, self._years, FAN)
            history = pd.Series(predictor.estimate.kappa[0, :, k], predictor.grid.years)
        return plotting.fan(fan, history=history, ax=ax, ylabel=plotting.symbol(kind), title=title)

    def plot_rates(self, age: int | Iterable[int] | None = None, *, ax: Axes | None = None) -> Axes:
        """Fan charts of the rates, after the fitted (lines) and crude (points) ones.

        The fans hold 50%, 80% and 95%.

        Parameters
        ----------
        age : int or sequence of int, optional
            By default a few round ones.
        ax : Axes, optional
            Where to draw.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> ax = mm.GAPC("LC", data).fit().forecast(10).plot_rates([65, 85])
        """
        drawn = self._fans(age, ax)
        self._warn_of_intervals()
        plotting.style.entitle(drawn, None if ax else f"{self._title()}\n{_FANS}")
        return drawn

    def _fans(self, age: int | Iterable[int] | None, ax: Axes | None) -> Axes:
        predictor = self._projector.predictor
        if age is None:
            rows = np.flatnonzero(np.isfinite(self._projector.centre).all(axis=1))
            rows = rows[plotting.round_ages(predictor.grid.ages[rows], 4)]
        else:
            rows = read_ages(age, predictor.grid)
        years = pd.Index(predictor.grid.years, name="year")
        fitted = predictor.fitted_rates[rows]
        quantiles = self._rate_quantiles(FAN, rows)
        # A rate of zero has no place on a log scale.
        log = not predictor.deathless_ages[rows].any()
        ax = plotting.panel(ax)
        for place, row in enumerate(rows):
            plotting.fan(
                pd.DataFrame(quantiles[:, place].T, self._years, FAN),
                history=pd.Series(fitted[place], years),
                observed=pd.Series(predictor.observed[row], years),
                ax=ax,
                ylabel="Central death rate",
                title=_FANS,
                log=log,
                label=f"Age {predictor.grid.ages[row]}",
            )
        return plotting.style.legend_aside(ax)

    def _title(self) -> str:
        predictor = self._projector.predictor
        subject = f"{type(self).__name__} of {predictor.name}"
        return ": ".join(filter(None, [subject, predictor.population]))

    def _facts(self) -> dict[str, Any]:
        projector = self._projector
        start = projector.predictor.grid.years[projector.jump_off_column]
        rotation = projector.rotation
        turning = rotation and "life expectancy from {:g} to {:g}".format(*rotation.limits)
        return {
            "Ages": span(projector.grid.ages, projector.grid.age_widths),
            "Years": span(projector.grid.years, projector.grid.year_width),
            "Jump-off": f"{projector.options.jump_off} rates of {start}",
            **{name: str(model) for name, model in projector.models.items()},
            **({"Rotation": turning} if turning else {}),
            "Uncertainty": ", ".join(self._sources),
        }

    def _describe(self) -> tuple[str, dict[str, Any], Iterable[str]]:
        return self._title(), self._facts(), self._projector.notes
