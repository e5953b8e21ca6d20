"""The central forecast and its analytic intervals."""

from functools import cached_property

import numpy as np
import pandas as pd

from mortalitymodels._util.export import FilePath, write_tables
from mortalitymodels._util.threads import single_thread
from mortalitymodels.actuarial import LifeMeasures, Measure
from mortalitymodels.actuarial.mixins import Valuation
from mortalitymodels.grid import Array, Grid, to_probability
from mortalitymodels.projection.predictor import Parameters, add_terms
from mortalitymodels.projection.projected import Projected
from mortalitymodels.projection.projector import Projector
from mortalitymodels.projection.simulation import PARAMETER_SETS, Simulation, take_sets
from mortalitymodels.timeseries.indexes import Indexes

# Paths behind the intervals of a model whose predictor is not linear in its indexes.
_PATHS = 4000
_SETS_AT_ONCE = 100
# A variance, and the degrees of freedom of its estimate.
_Part = tuple[Array, float]


class Forecast(Projected, LifeMeasures):
    """Future rates when every index follows its expected path. Made by ``results.forecast``.

    Examples
    --------
    >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
    >>> mm.GAPC("LC", data).fit().forecast(10).rates.shape
    (30, 10)
    """

    def __init__(self, projector: Projector) -> None:
        self._projector, self._sources = projector, projector.sources
        self._rates = projector.predictor.to_rates(projector.centre.copy())
        self._rates[projector.predictor.deathless_ages] = 0

    @property
    def rates(self) -> pd.DataFrame:
        """Central death rates m, age by year.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> mm.GAPC("APC", data).fit().forecast(10).rates.shape
        (30, 10)
        """
        return self._projector.grid.frame(self._rates)

    @property
    def probabilities(self) -> pd.DataFrame:
        """Probabilities of death q = m / (1 + m/2), age by year.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> mm.GAPC("APC", data).fit().forecast(10).probabilities.shape
        (30, 10)
        """
        return self._projector.grid.frame(to_probability(self._rates))

    @property
    def kappa(self) -> pd.DataFrame:
        """The period indexes, year by term.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> mm.GAPC("APC", data).fit().forecast(10).kappa.shape
        (10, 1)
        """
        period = self._projector.period
        return pd.DataFrame(period.centre(period.estimate)[0], self._years, self._terms)

    @property
    def gamma(self) -> pd.Series | None:
        """The index of the cohorts that the time series fills in; None without a cohort term.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> mm.GAPC("APC", data).fit().forecast(10).gamma.shape
        (10,)
        """
        gamma = self._projector.central_gamma(self._projector.predictor.estimate)
        return None if gamma is None else pd.Series(gamma[0], self._cohorts, name="gamma")

    def to_frame(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """A long table: age, year, rate, probability, and the rate's lower and upper limits.

        Parameters
        ----------
        alpha : float
            One less the level of the interval.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(60, 89))
        >>> mm.GAPC("LC", data).fit().forecast(10).to_frame().columns.tolist()
        ['age', 'year', 'rate', 'probability', 'lower', 'upper']
        """
        interval, grid = self.conf_int(alpha), self._projector.grid
        tables = {
            "rate": self._rates,
            "probability": to_probability(self._rates),
            "lower": interval["lower"].to_numpy(),
            "upper": interval["upper"].to_numpy(),
        }
        cells = pd.MultiIndex.from_product([grid.ages, grid.years], names=["age", "year"])
        return pd.DataFrame({k: table.ravel() for k, table in tables.items()}, cells).reset_index()

    def export(self, path: FilePath, *, alpha: float = 0.05) -> None:
        """Write the table of `to_frame` for a spreadsheet. A workbook also says how it was made.

        Parameters
        ----------
        path : str or path
            A name that ends with ".csv" or ".xlsx".
        alpha : float
            One less the level of the interval.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(60, 89))).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.forecast(10).export(pathlib.Path(folder, "forecast.csv"))
        """
        table, projector = self.to_frame(alpha=alpha), self._projector
        about = {
            "Model": projector.predictor.name,
            **self._facts(),
            "Level of the limits": 1 - alpha,
        }
        write_tables(path, {"forecast": table}, about, projector.notes)

    def _life_surface(self) -> tuple[Grid, Array, str | None]:
        return self._projector.grid, self._rates, self._projector.predictor.sex

    def _value(self, valuation: Valuation, since: int | None) -> Measure:
        projector = self._projector
        estimate = projector.predictor.estimate
        gamma = projector.central_gamma(estimate)
        grid, rates = projector.with_past(since, self._rates[None], estimate, gamma)
        return valuation(rates[0], grid, projector.predictor.sex)

    def _warn_of_intervals(self) -> None:
        self._projector.warn_of_intervals()

    @cached_property
    def _sets(self) -> Parameters:
        # A fixed seed, so that the same call always gives the same interval.
        return self._projector.predictor.draw(np.random.default_rng(0), PARAMETER_SETS)

    def _df(self, indexes: Indexes) -> float:
        return indexes.df if "drift" in self._sources else np.inf

    def _index_quantiles(self, levels: Array, cohort: bool) -> Array:
        indexes = (cohort and self._projector.cohort) or self._projector.period
        with single_thread():
            variance = np.diagonal(indexes.covariance(self._sources), axis1=1, axis2=2)
        parts = [(variance, self._df(indexes))]
        if "parameters" in self._sources:
            gamma = self._sets.gamma
            series = gamma[..., None] if cohort and gamma is not None else self._sets.kappa
            parts.append((indexes.centre(series).var(axis=0), np.inf))
        total, deviates = _student(parts, levels)
        return indexes.centre(indexes.estimate) + deviates * np.sqrt(total)

    @cached_property
    def _predictor_variances(self) -> list[_Part]:
        projector = self._projector
        estimate, period, cohort = projector.predictor.estimate, projector.period, projector.cohort
        beta = estimate.beta[0]
        variance = np.einsum("ak,tkl,al->at", beta, period.covariance(self._sources), beta)
        parts = [(np.maximum(variance, 0), self._df(period))]
        if cohort is not None and estimate.beta0 is not None:
            by_cohort = np.zeros(len(projector.cohorts))
            by_cohort[cohort.unknown] = cohort.covariance(self._sources)[:, 0, 0]
            cells = projector.by_cell(by_cohort, estimate.kappa.shape[1], projector.steps)
            parts.append((estimate.beta0[0, :, None] ** 2 * cells, self._df(cohort)))
        if "parameters" in self._sources:
            squares = np.zeros(projector.grid.shape)
            for chosen in np.arange(PARAMETER_SETS).reshape(-1, _SETS_AT_ONCE):
                errors = projector.central(take_sets(self._sets, chosen)) - projector.centre
                squares += (errors**2).sum(axis=0)
            parts.append((squares / PARAMETER_SETS, np.inf))
        return parts

    def _rate_quantiles(self, levels: Array, rows: Array) -> Array:
        projector = self._projector
        if projector.predictor.combine is not add_terms or projector.rotation is not None:
            return Simulation(projector, _PATHS, seed=0)._rate_quantiles(levels, rows)
        quantiles = self._analytic_quantiles(levels, rows)
        quantiles[:, projector.predictor.deathless_ages[rows]] = 0
        return quantiles

    def _analytic_quantiles(self, levels: Array, rows: Array) -> Array:
        projector = self._projector
        with single_thread():
            parts, centre = self._predictor_variances, projector.centre
        if "observation" not in self._sources:
            total, deviates = _student(parts, levels)
            with np.errstate(over="ignore"):
                return projector.predictor.to_rates(centre + deviates * np.sqrt(total))[:, rows]
        observation = projector.observation
        slope = (projector.log_rates(centre + 1e-4) - projector.log_rates(centre - 1e-4)) / 2e-4
        parts = [(variance * slope**2, df) for variance, df in parts]
        total, deviates = _student(
            [*parts, (observation.variance(projector.steps), np.inf)], levels
        )
        middle = projector.log_rates(centre) + observation.level[:, None]
        return np.stack([observation.quantile(middle, total, z)[rows] for z in deviates])


def _student(parts: list[_Part], levels: Array) -> tuple[Array, Array]:
    """The total variance, and t quantiles on Satterthwaite's degrees of freedom."""
    from scipy.special import stdtrit

    total = np.sum([variance for variance, _ in parts], axis=0)
    floored = np.maximum(total, 1e-300)
    inverse_df = np.sum([(variance / floored) ** 2 / df for variance, df in parts], axis=0)
    return total, stdtrit(1 / np.fmax(inverse_df, 1e-7), levels[:, None, None])
