"""The `forecast` and `simulate` methods that every kind of results shares."""

from collections.abc import Iterable, Mapping
from typing import Any

from mortalitymodels._util.arguments import Seed
from mortalitymodels.projection import (
    Forecast,
    Options,
    Parameters,
    Predictor,
    Projector,
    Simulation,
)


class Forecasting:
    """Forecasts and simulations, for results that can describe themselves as a `Predictor`."""

    def _predictor(self) -> Predictor:
        raise NotImplementedError

    def _forecast_defaults(self) -> Mapping[str, Any]:
        """The options whose defaults this model changes, as in ``{"jump_off": "actual"}``."""
        return {}

    def forecast(
        self,
        steps: int,
        *,
        period_order: Any = None,
        cohort_order: tuple[int, int, int] | str | None = None,
        lookback: int | None = None,
        cohort_lookback: int | None = None,
        jump_off: str | None = None,
        exclude_years: int | Iterable[int] | None = None,
        uncertainty: str | Iterable[str] | None = None,
        exog: Any = None,
        exposure: Any = None,
        rotation: bool | tuple[float, float] = False,
    ) -> Forecast:
        """Forecast the indexes, and the rates that follow from them.

        Parameters
        ----------
        steps : int
            The number of years, or periods, after the last fitted one.
        period_order : (p, d, q), "auto", or a list or dict of these by index, optional
            The period indexes' ARIMA orders; "auto" chooses by AICc. Their innovations are
            correlated, so the default (0, 1, 0) is the multivariate random walk with drift.
        cohort_order : (p, d, q) or "auto", optional
            The cohort index's order, by default (1, 1, 0). It also fills the clipped young
            cohorts. Every ARIMA has a mean if d is 0, and a drift if d is 1.
        lookback, cohort_lookback : int, optional
            Estimate the time series from this many of the latest years, or cohorts. Cohorts at
            either end with too few deaths are passed over, as the forecast's description says,
            unless `cohort_lookback` spans every estimated cohort.
        jump_off : {"fitted", "actual"}, optional
            Start from the last year's fitted rates (the default) or from its crude ones. A
            crude rate that is zero, missing or of weight zero gives way to the fitted one.
        exclude_years : int or sequence of int, optional
            Years that the period time series treat as gaps, besides any that the fit left out.
        uncertainty : str or sequence of str, optional
            What the intervals allow for, by default ``("process", "drift")``:

            - "process": the indexes' future innovations;
            - "drift": error in the drifts and the other time-series parameters;
            - "parameters": error in the fitted parameters;
            - "observation": sampling noise and the model's misfit, to compare with crude rates;
            - "all".
        exog : DataFrame, optional
            Future values of the model's covariates.
        exposure : DataFrame, Series or float, optional
            Future exposure for "observation", age by year or by age. By default the last year's.
        rotation : bool or (start, end)
            Rotate beta as in Li, Lee and Gerland (2013), so that the young come to improve no
            faster than adults while life expectancy at birth, which is kept, rises from `start`
            to `end`. True is (80, 102). It needs ages from 0 and no cohort term.

        Returns
        -------
        Forecast
            With `rates`, `probabilities`, `kappa`, `gamma`, `conf_int`, `life_expectancy`,
            `annuity`, `life_table`, `to_frame` and `plot`.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> forecast = mm.GAPC("LC", data).fit().forecast(20, lookback=25)
        >>> forecast.life_expectancy(65).index.tolist()[-1]
        2032
        """
        return Forecast(self._projector(**_options(locals())))

    def simulate(
        self,
        steps: int,
        paths: int = 1000,
        seed: Seed = None,
        *,
        period_order: Any = None,
        cohort_order: tuple[int, int, int] | str | None = None,
        lookback: int | None = None,
        cohort_lookback: int | None = None,
        jump_off: str | None = None,
        exclude_years: int | Iterable[int] | None = None,
        uncertainty: str | Iterable[str] | None = None,
        exog: Any = None,
        exposure: Any = None,
        rotation: bool | tuple[float, float] = False,
    ) -> Simulation:
        """Simulate future rates.

        Parameters
        ----------
        steps : int
            The number of years, or periods, after the last fitted one.
        paths : int
            The number of futures.
        seed : int or Generator, optional
            Makes the paths repeatable.
        period_order, cohort_order, lookback, cohort_lookback, jump_off, exclude_years
            As in `forecast`.
        uncertainty, exog, exposure, rotation
            As in `forecast`, whose intervals these paths reproduce.

        Returns
        -------
        Simulation
            With `quantile`, `conf_int`, `mean`, `rates`, `kappa`, `gamma`, `life_expectancy`,
            `annuity`, `to_frame` and fan charts.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> simulation = mm.GAPC("LC", data).fit().simulate(20, paths=200, seed=1)
        >>> simulation.annuity(65, interest=0.03).shape
        (200, 20)
        """
        return _simulation(self._projector(**_options(locals())), paths, seed)

    def _simulate_refits(
        self, refits: Parameters, steps: int, paths: int, seed: Seed, **options: Any
    ) -> Simulation:
        """Simulate with path i from refit ``i % len(refits)``, which has its own time series."""
        return _simulation(self._projector(steps, **options), paths, seed, refits)

    def _projector(self, steps: int, **options: Any) -> Projector:
        given = {name: value for name, value in options.items() if value is not None}
        return Projector(
            self._predictor(), steps, Options(**{**self._forecast_defaults(), **given})
        )


def _simulation(
    projector: Projector, paths: int, seed: Seed, refits: Parameters | None = None
) -> Simulation:
    projector.warn_of_intervals()
    return Simulation(projector, paths, seed, refits)


def _options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The horizon and the projection's options, out of a method's arguments."""
    return {name: arguments[name] for name in ("steps", *Options.__dataclass_fields__)}
