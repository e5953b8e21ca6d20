"""Lee and Carter's fit by singular value decomposition, and Lee and Miller's variant of it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.linalg import LinAlgError

from mortalitymodels._util.arguments import read_flag, whole_number
from mortalitymodels.actuarial import Basis
from mortalitymodels.actuarial.intervals import infant_rule
from mortalitymodels.data import MortalityData, as_data
from mortalitymodels.engine.fitting import Solution, numerics, solve
from mortalitymodels.engine.inference import covariance
from mortalitymodels.engine.likelihood import Likelihood
from mortalitymodels.engine.newton import CONVERGED
from mortalitymodels.errors import SpecificationError
from mortalitymodels.estimation.bootstrap_tables import variance_by_age
from mortalitymodels.estimation.fitted import Fitted
from mortalitymodels.estimation.model import GAPC
from mortalitymodels.grid import Array
from mortalitymodels.leecarter.adjustments import AIMS, Adjustment
from mortalitymodels.leecarter.variant import (
    ComponentResults,
    Variant,
    has_counts,
    least_squares_model,
    outcome,
)

A0 = Basis.a0
_ENOUGH_DF = 5


class _Default(str):
    """Tells a default from the same word given on purpose."""


_DEATHS = _Default("deaths")


class TwoStage(Variant):
    """Least squares on the log rates, then perhaps another solution for the first index."""

    @property
    def _adjust(self) -> str | None:
        raise NotImplementedError

    def _inner(self) -> GAPC:
        if self._adjust in ("deaths", "age_distribution") and not has_counts(self.data):
            raise SpecificationError(
                f"Matching {AIMS[self._adjust]} needs deaths and exposures, and the data has "
                "rates alone. Read the exposures too, or use LeeCarter with adjust=None or "
                'adjust="life_expectancy".'
            )
        arguments = self._arguments
        return least_squares_model(self.data, arguments.get("rank", 1), arguments["exclude_years"])

    def _adjustment(self, gapc: GAPC) -> Adjustment | None:
        if self._adjust is None:
            return None
        data, a0 = gapc.data, self._arguments.get("a0", A0)
        deathless = np.asarray(gapc._cells.deathless.all(axis=1))
        return Adjustment(self._adjust, data._grid, data._exposure, data.sex, a0, deathless)

    def _adjusted(self, gapc: GAPC, theta: Array, observed: Array) -> Array:
        adjustment, compiled, theta = self._adjustment(gapc), gapc._compiled, theta.copy()
        if adjustment is None:
            return theta
        alpha, beta, kappa = (compiled.slots[name] for name in ("alpha", "beta1", "kappa1"))
        values = compiled.to_user(theta)
        with numerics():
            fitted = compiled.predictor(values)
            theta[kappa.where] += adjustment.shifts(observed, fitted, values[beta.where])
        if self._arguments["recentre"]:
            mean = theta[kappa.where][kappa.known].mean()
            theta[alpha.where] += mean * theta[beta.where]
            theta[kappa.where] -= mean * kappa.known
        return theta

    def _estimate(self, gapc: GAPC) -> dict[str, Any]:
        solution = solve(gapc._problem)
        theta = solution.theta
        if solution.status == CONVERGED:
            theta = self._adjusted(gapc, theta, gapc.data._rates)
        return outcome(solution) | {"theta": theta, "unadjusted": solution.theta}

    def _restored(self, estimates: Mapping[str, Any]) -> LeeCarterResults:
        return LeeCarterResults(self, estimates, "svd")

    def _settings(self) -> dict[str, Any]:
        return {"Adjusted to": AIMS.get(self._adjust or "", "nothing")}

    def _forecast_defaults(self) -> dict[str, Any]:
        return {}

    def fit(self) -> LeeCarterResults:
        """Estimate the parameters.

        Returns
        -------
        results
            All that `GAPC.fit` gives, and `variance_explained`.

        Raises
        ------
        DataError
            If some year's adjustment has no solution.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(55, 89))
        >>> mm.LeeCarter(data).fit().forecast(10).rates.shape
        (35, 10)
        """
        return self._finish(self._estimate(self._gapc))


class LeeCarter(TwoStage):
    """Lee and Carter's model, fitted by singular value decomposition of the log rates.

    Zero and missing rates are treated as missing cells, and least squares on the others takes
    the decomposition's place.

    Parameters
    ----------
    data : MortalityData or DataFrame
        One population.
    adjust : {"deaths", "life_expectancy", "age_distribution", None}
        What the first period index is solved again to match in each year: total deaths (Lee and
        Carter), life expectancy at the youngest age (Lee and Miller), or the deaths by age, in a
        Poisson regression (Booth, Maindonald and Smith). Rates alone have no deaths to match, so
        by default they are not adjusted, and the results say so.
    rank : int
        The number of age-period terms, as in Renshaw and Haberman (2003).
    recentre : bool
        Move the adjusted index's mean into alpha, so that it sums to zero again. No rate changes.
    a0 : {"andreev-kingkade", "coale-demeny"}
        The rule for infants in the life expectancy that is matched.
    exclude_years : iterable of int, optional
        Years to leave out of the fit, and so out of the time series of a forecast.

    Attributes
    ----------
    data : MortalityData
        What the model is fitted to.

    Examples
    --------
    >>> data = mm.datasets.denmark("male").select(ages=(55, 89))
    >>> res = mm.LeeCarter(data).fit()
    >>> round((res.rates * data.exposure)[2012].sum()) == round(data.deaths[2012].sum())
    True
    """

    _name = "Lee-Carter"

    def __init__(
        self,
        data: MortalityData | pd.DataFrame,
        adjust: str | None = _DEATHS,
        rank: int = 1,
        *,
        recentre: bool = False,
        a0: str = A0,
        exclude_years: int | Iterable[int] | None = None,
    ) -> None:
        table = as_data(data)
        if adjust is _DEATHS:
            adjust = "deaths" if has_counts(table) else None
        if adjust is not None and (not isinstance(adjust, str) or adjust not in (*AIMS, "none")):
            raise SpecificationError(
                'adjust must be "deaths", "life_expectancy", "age_distribution" or None, '
                f"not {adjust!r}."
            )
        self._start(
            table,
            exclude_years,
            adjust=None if adjust in (None, "none") else str(adjust),
            rank=whole_number("rank", rank, 1),
            recentre=read_flag("recentre", recentre),
            a0=infant_rule(a0),
        )

    @property
    def _adjust(self) -> str | None:
        return self._arguments["adjust"]

    def _remarks(self) -> list[str]:
        if self._adjust or has_counts(self.data):
            return []
        return [
            "The data has rates alone and no deaths to match, so kappa is not adjusted. "
            'adjust="life_expectancy" needs only rates.'
        ]


class LeeMiller(TwoStage):
    """Lee and Miller's variant: kappa matches life expectancy; forecasts start from crude rates.

    They also fit from 1950 on. That choice is left to ``data.select(years=(1950, None))``.

    Parameters
    ----------
    data, recentre, a0, exclude_years
        As in `LeeCarter`.

    Attributes
    ----------
    data : MortalityData
        What the model is fitted to.

    Examples
    --------
    >>> data = mm.datasets.denmark("male").select(ages=(55, 99))
    >>> res = mm.LeeMiller(data).fit()
    >>> bool((res.life_expectancy(55) - data.life_expectancy(55)).abs().max() < 1e-8)
    True
    """

    _name = "Lee-Miller"
    _adjust = "life_expectancy"

    def __init__(
        self,
        data: MortalityData | pd.DataFrame,
        *,
        recentre: bool = False,
        a0: str = A0,
        exclude_years: int | Iterable[int] | None = None,
    ) -> None:
        recentre = read_flag("recentre", recentre)
        self._start(data, exclude_years, recentre=recentre, a0=infant_rule(a0))

    def _forecast_defaults(self) -> dict[str, Any]:
        return {"jump_off": "actual"}


class LeeCarterResults(ComponentResults):
    """A fit by singular value decomposition: the usual results, and `variance_explained`.

    Examples
    --------
    >>> mm.LeeCarter(mm.datasets.denmark("male").select(ages=(55, 89))).fit().kappa.shape
    (39, 1)
    """

    model: TwoStage  # type: ignore[assignment]

    @cached_property
    def _first_stage(self) -> Fitted:
        theta = np.asarray(self._kept["unadjusted"], float)
        return Fitted(self._gapc, Solution(theta, self.status, self._solution.history))

    def _decomposed(self) -> tuple[Array, Array]:
        curves = np.where(self._cells.used, self._cells.likelihood.response, np.nan)
        return curves, self._first_stage._solution.theta

    def _influence(self) -> Array:
        """(parameters, cells used): the derivative of the estimates by each log rate."""
        first, compiled, used = self._first_stage, self._compiled, self._cells.used
        theta, (years, ages) = first._solution.theta, np.nonzero(used.T)
        design = np.zeros((len(years), len(theta)))
        design[:, compiled.known] = self._gapc.design_matrix(theta[compiled.known])
        try:
            # The observed information is near singular where two singular values nearly tie.
            influence = covariance(self._problem, first._state, observed=False) @ design.T
        except LinAlgError:
            influence = first._unit_covariance @ design.T
        adjustment = self.model._adjustment(self._gapc)
        if adjustment is None:
            return influence
        # To first order, the adjustment adds a weighted sum of its year's residuals to kappa.
        alpha, beta, kappa = (compiled.slots[name] for name in ("alpha", "beta1", "kappa1"))
        weights = adjustment.influence(self._eta, self._values[beta.where])[ages, years]
        sums = weights * (years == np.arange(used.shape[1])[:, None])
        influence[kappa.where] += sums - sums @ design @ influence
        if self.model._arguments["recentre"]:
            moved = (self._solution.theta - theta)[alpha.where].sum()
            mean = influence[kappa.where][kappa.known].mean(axis=0)
            influence[alpha.where] += moved * influence[beta.where]
            influence[alpha.where] += np.outer(theta[beta.where], mean)
            influence[kappa.where] -= np.outer(kappa.known, mean)
        return influence

    def _variances(self) -> Array:
        """The variance of each age's log rates, which differs a hundredfold between ages."""
        used, beta = self._cells.used, np.nan_to_num(self.beta.to_numpy())
        residuals = self._cells.likelihood.response - self._first_stage._mean
        df = used.sum(axis=1) - 1 - beta.shape[1]
        borrowed = variance_by_age(residuals, used, self.df_resid)[:, 0]
        squares = np.where(df >= _ENOUGH_DF, (residuals**2).sum(axis=1, where=used) / df, borrowed)
        # Through kappa, noisy ages leak into the residuals of quiet ones. Scale that back out.
        leak, variances = (np.eye(len(beta)) - beta @ np.linalg.pinv(beta)) ** 2, squares
        for _ in range(3):
            variances = variances * squares / np.maximum(leak @ variances, squares / 2 + 1e-300)
        return variances

    @cached_property
    def _unit_covariance(self) -> Array:
        """The delta method's covariance, over the scale."""
        with numerics():
            variances = self._variances()[np.nonzero(self._cells.used.T)[1]]
            root = self._influence() * np.sqrt(variances / (self.scale or 1.0))
            return root @ root.T

    def _refit(self, likelihood: Likelihood) -> Array | str:
        solution = solve(self._problem.on(likelihood), start=self._decomposed()[1], near=True)
        if solution.status != CONVERGED:
            return solution.status
        observed = np.where(likelihood.used, np.exp(likelihood.response), self._gapc.data._rates)
        return self.model._adjusted(self._gapc, solution.theta, observed)

    @property
    def constraints(self) -> pd.DataFrame:
        """The constraints that `params` meet. An adjusted index need not sum to zero.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(55, 89))
        >>> mm.LeeCarter(data).fit().constraints.index.tolist()
        ['sum(beta1) = 1']
        """
        table = super().constraints
        if self.model._adjust is None:
            return table
        kept = ~table.index.str.contains(r"kappa1\b")
        return table[kept | (table.index == "sum(kappa1) = 0") & self.model._arguments["recentre"]]

    def _forecast_defaults(self) -> Mapping[str, Any]:
        return self.model._forecast_defaults()

    def _notes(self) -> list[str]:
        note = (
            "Standard errors are approximate: the delta method, for independent log rates with "
            "each age's residual variance."
        )
        if self.model._adjust:
            note += (
                " They allow for the adjustment. The log-likelihood, AIC and BIC are those of the "
                "adjusted rates, which do not maximise it."
            )
        return [*super()._notes(), note]
