"""Hyndman and Ullah's functional model: smooth curves, then principal components."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mortalitymodels._util.arguments import read_flag, whole_number
from mortalitymodels._util.text import listing
from mortalitymodels.data import MortalityData
from mortalitymodels.engine.fitting import numerics, solve
from mortalitymodels.engine.likelihood import Likelihood
from mortalitymodels.engine.newton import CONVERGED
from mortalitymodels.errors import DataError, SpecificationError
from mortalitymodels.estimation.cells import Cells
from mortalitymodels.estimation.model import GAPC
from mortalitymodels.grid import Array
from mortalitymodels.leecarter.curves import Smoothed, outlying, principal_components, smooth_curves
from mortalitymodels.leecarter.variant import (
    ComponentResults,
    Variant,
    central_ages,
    given_constraints,
    has_counts,
    least_squares_model,
)
from mortalitymodels.projection.predictor import Parameters

_DECAY = 0.1
_FEWEST_AGES = 4
# Perturbed tables behind the standard errors, which are then good to about 5%.
_DRAWS = 200


def _read_decay(weighted: Any) -> float | bool:
    if isinstance(weighted, bool | np.bool_):
        return _DECAY if weighted else False
    if not isinstance(weighted, Real) or not 0 < float(weighted) < 1:
        raise SpecificationError(
            f"weighted must be True, False or a yearly decay between 0 and 1, not {weighted!r}."
        )
    return float(weighted)


class HyndmanUllah(Variant):
    """Hyndman and Ullah's model: principal components of log rates smoothed over age.

    Forecasts choose an ARIMA for each score by AICc, unless given `period_order`.

    Parameters
    ----------
    data : MortalityData or DataFrame
        One population.
    rank : int
        The number of components.
    smooth : bool
        Smooth each year's log rates by a P-spline, weighted by deaths, that does not fall with
        age from 65 on. It also fills in zero and missing rates.
    robust : bool
        Find outlying years, and leave them out of alpha and beta. The scores' time series skip
        them too, unless they end the data.
    weighted : bool or float
        Let a year's weight in alpha and beta fall by this share for each year into the past.
        True is 0.1.
    exclude_years : iterable of int, optional
        Years to leave out of the fit, and so out of the time series of a forecast.

    Attributes
    ----------
    data : MortalityData
        What the model is fitted to.

    Examples
    --------
    >>> data = mm.datasets.denmark("male").select(ages=(55, 89))
    >>> mm.HyndmanUllah(data, rank=3).fit().kappa.shape
    (39, 3)
    """

    _name = "Hyndman-Ullah"

    def __init__(
        self,
        data: MortalityData | pd.DataFrame,
        rank: int = 6,
        *,
        smooth: bool = True,
        robust: bool = False,
        weighted: bool | float = False,
        exclude_years: int | Iterable[int] | None = None,
    ) -> None:
        self._start(
            data,
            exclude_years,
            rank=whole_number("rank", rank, 1),
            smooth=smooth is not None and read_flag("smooth", smooth),
            robust=read_flag("robust", robust),
            weighted=_read_decay(weighted),
        )

    def _inner(self) -> GAPC:
        arguments = self._arguments
        gapc = least_squares_model(self.data, arguments["rank"], arguments["exclude_years"])
        used = gapc._cells.used
        self._ages, self._years = used.any(axis=1), used.any(axis=0)
        self._table = np.ix_(self._ages, self._years)
        if arguments["smooth"] and self._ages.sum() < _FEWEST_AGES:
            raise DataError(f"Smoothing needs {_FEWEST_AGES} or more ages. Use smooth=False.")
        return gapc

    def _settings(self) -> dict[str, Any]:
        arguments = self._arguments
        return {
            "Predictor": f"alpha(x) + {arguments['rank']} x beta(x) kappa(t)",
            "Smoothed": arguments["smooth"],
            "Robust": arguments["robust"],
            "Yearly decay": arguments["weighted"] or "none",
        }

    def _warnings(self, cells: Cells) -> list[str]:
        return cells.warnings if self._arguments["smooth"] else super()._warnings(cells)

    def _precision(self, likelihood: Likelihood) -> Array:
        """The inverse variance of each log rate: its deaths, or else a guess from its age."""
        used, values = likelihood.used[self._table], likelihood.response[self._table]
        if has_counts(self.data):
            return used * np.nan_to_num(self._gapc._cells.columns["deaths"][self._table])
        # A second difference over time of independent errors has six times their variance.
        bends = pd.DataFrame(np.diff(np.where(used, values, np.nan), 2, axis=1) ** 2 / 6)
        variance = bends.mean(axis=1).ffill().bfill().fillna(0.01).to_numpy()
        return used / np.maximum(variance, 1e-6)[:, None]

    def _smoothed(self, likelihood: Likelihood, penalties: Array | None = None) -> Smoothed:
        ages, values = central_ages(self.data)[self._ages], likelihood.response[self._table]
        return smooth_curves(ages, values, self._precision(likelihood), penalties)

    def _completed(self, likelihood: Likelihood) -> tuple[Array, str]:
        """Crude log rates, with least squares' values in the gaps, and how that fit ended."""
        curves, status = likelihood.response, CONVERGED
        if not likelihood.used[self._table].all():
            solution, compiled = solve(self._gapc._problem.on(likelihood)), self._gapc._compiled
            fitted = compiled.predictor(compiled.to_user(solution.theta))
            curves, status = np.where(likelihood.used, curves, fitted), solution.status
        return curves[self._table], status

    def _weights(self, outliers: Array) -> Array:
        years = self.data._grid.years[self._years]
        kept = ~np.isin(years, outliers)
        if kept.sum() <= self._arguments["rank"]:
            raise DataError("Too few years are left beside the outliers. Use a lower rank.")
        return kept * (1 - self._arguments["weighted"]) ** np.maximum(years[kept][-1] - years, 0)

    def _theta(self, curves: Array, weights: Array, like: Array | None = None) -> Array:
        """The parameters of curves (..., ages, years), with the signs of those in `like`."""
        compiled, rank = self._gapc._compiled, self._arguments["rank"]
        mean, loadings, scores = principal_components(curves, weights, rank)
        theta = np.zeros((*curves.shape[:-2], compiled.design.size))

        def place(name: str) -> Array:
            slot = compiled.slots[name]
            return slot.where.start + np.flatnonzero(slot.known)

        theta[..., place("alpha")] = mean
        for k in range(rank):
            beta, kappa = place(f"beta{k + 1}"), place(f"kappa{k + 1}")
            size = loadings[..., k] @ (np.ones(len(beta)) if like is None or not k else like[beta])
            # Later loadings can sum to nearly zero, so they keep unit length.
            size = (np.where(size < 0, -1.0, 1.0) if k else np.asarray(size))[..., None]
            theta[..., beta], theta[..., kappa] = loadings[..., k] / size, scores[..., k] * size
        return theta

    def _estimate(self) -> dict[str, Any]:
        arguments, grid, likelihood = self._arguments, self.data._grid, self._cells.likelihood
        penalties, outliers, status = np.zeros(0), np.zeros(0, int), CONVERGED
        with numerics():
            if arguments["smooth"]:
                smoothed = self._smoothed(likelihood)
                curves, penalties = smoothed.curves, smoothed.penalties
            else:
                curves, status = self._completed(likelihood)
            if arguments["robust"]:
                widths = np.where(np.isinf(grid.age_widths), 1.0, grid.age_widths)[self._ages]
                outliers = grid.years[self._years][outlying(curves, widths, arguments["rank"])]
            theta = self._theta(curves, self._weights(outliers))
        return {
            "theta": theta,
            "status": status,
            "history": np.zeros((0, 2)),
            "curves": curves,
            "penalties": penalties,
            "outliers": outliers,
        }

    def _restored(self, estimates: Mapping[str, Any]) -> HyndmanUllahResults:
        return HyndmanUllahResults(self, estimates, "functional PCA")

    def fit(self) -> HyndmanUllahResults:
        """Estimate the parameters.

        Returns
        -------
        results
            All that `GAPC.fit` gives, and `variance_explained`, `smoothed_rates` and `outliers`.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(55, 89))
        >>> mm.HyndmanUllah(data, rank=2, weighted=True).fit().beta.shape
        (35, 2)
        """
        return self._finish(self._estimate())


class HyndmanUllahResults(ComponentResults):
    """The usual results, and `variance_explained`, `smoothed_rates` and `outliers`.

    Examples
    --------
    >>> data = mm.datasets.denmark("male").select(ages=(55, 89))
    >>> mm.HyndmanUllah(data).fit().rates.shape
    (35, 39)
    """

    model: HyndmanUllah  # type: ignore[assignment]

    def _decomposed(self) -> tuple[Array, Array]:
        curves = np.full(self._cells.grid.shape, np.nan)
        curves[self.model._table] = self._kept["curves"]
        if not self.model._arguments["smooth"]:
            curves[~self._cells.used] = np.nan
        return curves, self._solution.theta

    @property
    def smoothed_rates(self) -> pd.DataFrame:
        """The curves that were decomposed, as central rates, age by year.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(65, 89))
        >>> mm.HyndmanUllah(data).fit().smoothed_rates[2012].is_monotonic_increasing
        True
        """
        return self._cells.grid.frame(np.exp(self._decomposed()[0]))

    @property
    def outliers(self) -> list[int]:
        """The years that a robust fit found outlying. They have scores, but no weight.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(55, 89))
        >>> mm.HyndmanUllah(data, rank=2, robust=True).fit().outliers
        []
        """
        return [int(year) for year in self._kept["outliers"]]

    @property
    def constraints(self) -> pd.DataFrame:
        """The constraints that `params` meet, with each year's weight written w.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(55, 89))
        >>> mm.HyndmanUllah(data, rank=1).fit().constraints.index.tolist()
        ['sum(beta1) = 1', 'sum(kappa1) = 0']
        """
        rank = self.model._arguments["rank"]
        w = "w * " if self.outliers or self.model._arguments["weighted"] else ""
        texts = ["sum(beta1) = 1", *(f"sum(beta{k}**2) = 1" for k in range(2, rank + 1))]
        texts += [f"sum({w}kappa{k}) = 0" for k in range(1, rank + 1)]
        if rank > 1:
            texts += ["sum(beta_j * beta_k) = 0", f"sum({w}kappa_j * {w}kappa_k) = 0"]
        return given_constraints(texts)

    @cached_property
    def _smoothers(self) -> Array | None:
        if not self.model._arguments["smooth"]:
            return None
        penalties = np.asarray(self._kept["penalties"], float)
        with numerics():
            return self.model._smoothed(self._cells.likelihood, penalties).smoothers

    @cached_property
    def _n_params(self) -> float:
        """An age function counts for as much as the average year's smooth curve does."""
        count, rank = self._gapc._problem.identification.n_params, self.model._arguments["rank"]
        if self._smoothers is None:
            return count
        curve = max(float(np.trace(self._smoothers, axis1=1, axis2=2).mean()), rank)
        return count - (rank + 1) * (int(self.model._ages.sum()) - curve)

    def _perturbed(self, generator: np.random.Generator, count: int) -> Array:
        """Estimates from the curves plus smoothed noise, each cell's as large as its residual."""
        model, estimate = self.model, self._solution.theta
        residuals = (self._cells.used * self._signed_roots)[model._table]
        residuals = residuals * np.sqrt(self.nobs / max(self.df_resid, 1))
        curves, weights = np.asarray(self._kept["curves"]), model._weights(np.array(self.outliers))
        thetas = []
        with numerics():
            for start in range(0, count, 50):
                shape = (*residuals.T.shape, min(50, count - start))
                noise = generator.standard_normal(shape) * residuals.T[..., None]
                noise = noise if self._smoothers is None else self._smoothers @ noise
                thetas.append(model._theta(curves + noise.T, weights, estimate))
        return np.concatenate(thetas)

    @cached_property
    def _user_covariance(self) -> Array:
        # A fixed seed, so that the same fit always has the same standard errors.
        return np.cov(self._perturbed(np.random.default_rng(0), _DRAWS).T) / (self.scale or 1.0)

    def _draw(self, generator: np.random.Generator, count: int) -> Parameters:
        return self._parameters(self._perturbed(generator, count))

    def _refit(self, likelihood: Likelihood) -> Array | str:
        model, status = self.model, CONVERGED
        if model._arguments["smooth"]:
            curves = model._smoothed(likelihood, np.asarray(self._kept["penalties"])).curves
        else:
            curves, status = model._completed(likelihood)
        theta = model._theta(curves, model._weights(np.array(self.outliers)), self._solution.theta)
        return theta if status == CONVERGED else status

    def _forecast_defaults(self) -> Mapping[str, Any]:
        # Outliers at the very end may be a new level, so the forecast still starts from them.
        ordinary = np.setdiff1d(self._cells.grid.years[self.model._years], self.outliers)
        gaps = [year for year in self.outliers if year < ordinary[-1]]
        return {"period_order": "auto", "exclude_years": gaps}

    def _facts(self) -> dict[str, Any]:
        name = "Parameters" if self._smoothers is None else "Effective dimension"
        return {name if k == "Parameters" else k: v for k, v in super()._facts().items()}

    def _remarks(self) -> list[str]:
        found = (
            f"Outlying years: {listing(self.outliers, 20)}. They have no weight in alpha and "
            "beta. Unless given exclude_years, forecasts treat those that an ordinary year follows "
            "as gaps."
        )
        return super()._remarks() + [found] * bool(self.outliers)

    def _notes(self) -> list[str]:
        return [
            *super()._notes(),
            f"Standard errors are approximate: the spread over {_DRAWS} tables with noise like the "
            "residuals, at the same smoothing, weights and outliers. The log-likelihood is that "
            "of the crude log rates, which this estimator need not maximise, so AIC and BIC are "
            "rough.",
        ]
