"""Estimate the ARMA coefficients of one index, and choose its order."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array
from mortalitymodels.timeseries.gaussian import Contrasts, arma_polynomials, to_partials

Order = tuple[int, int, int]
RANDOM_WALK = (0, 1, 0)

# Coefficients are held as partial autocorrelations: inside (-1, 1) is stationary and invertible.
EDGE = 0.999
_STEP = 1e-4
# Where the likelihood is flat, a partial autocorrelation's standard error stops at 0.3.
_LEAST_CURVATURE = 1 / 0.3**2
_MOST_LAGS = 2


@dataclass(frozen=True, eq=False)
class Arima:
    """An order, its coefficients, a square root of their covariance, and whether they converged."""

    order: Order
    partials: Array
    spread: Array
    converged: bool = True
    noise: Array | None = None

    def __str__(self) -> str:
        if self.order == RANDOM_WALK:
            return "random walk with drift"
        p, d, q = self.order
        return f"ARIMA({p},{d},{q})" + (" with mean", " with drift", "")[d]

    def reestimated(self, times: Array, series: Array) -> Array:
        """Coefficients for each of many series near the fitted one, by a Newton step from its."""
        slope = _Likelihood(times, series, self.order, self.noise).gradient(self.partials)
        return np.clip(self.partials - slope @ self.spread @ self.spread.T, -EDGE, EDGE)


def degrees_of_freedom(count: int, order: Order) -> int:
    return count - sum(order) - (order[1] < 2)


def fit_arima(
    name: str, times: Array, values: Array, order: Order | None, noise: Array | None = None
) -> Arima:
    """Maximum likelihood for `values` at whole `times`. An order of None is chosen by AICc.

    `noise` is the variance of an independent error in each value, over the innovations'.
    """
    needed = len(times) - degrees_of_freedom(len(times), order or RANDOM_WALK) + 1
    if len(times) < needed:
        raise SpecificationError(
            f"The time series for {name} needs at least {needed} estimated values, and has "
            f"{len(times)}. Use more data, a longer lookback or a lower order."
        )
    try:
        errors = () if noise is None or not noise.any() else tuple(noise.tolist())
        return _fit(tuple(times.tolist()), tuple(values.tolist()), order, errors)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise SpecificationError(
            f"The ARIMA for {name} could not be fitted ({error}). Try a lower order."
        ) from error


@lru_cache(maxsize=64)
def _fit(
    at: tuple[int, ...], series: tuple[float, ...], order: Order | None, errors: tuple[float, ...]
) -> Arima:
    times, values, noise = np.array(at), np.array(series), np.array(errors) if errors else None
    if order is not None:
        return _estimate(times, values, order, noise)[0]
    d = _differences_needed(values)
    best, lowest = _estimate(times, values, (0, d, 0), noise)[0], np.inf
    for p, q in product(range(_MOST_LAGS + 1), repeat=2):
        count, size = len(times) - d, p + q + 2
        if count - size - 1 < 1:
            continue
        try:
            model, objective = _estimate(times, values, (p, d, q), noise)
        except (np.linalg.LinAlgError, ValueError):
            continue
        aicc = 2 * objective + 2 * size * count / (count - size - 1)
        if aicc < lowest and model.converged and _clear_of_unit_circle(model):
            best, lowest = model, aicc
    return best


def _clear_of_unit_circle(model: Arima) -> bool:
    polynomials = arma_polynomials(model.partials, model.order[0])
    return all((np.abs(np.roots(polynomial)) < 0.99).all() for polynomial in polynomials)


def _differences_needed(values: Array) -> int:
    """AICc cannot compare orders of differencing, so a KPSS test at 5% chooses between 0 and 1."""
    from statsmodels.tsa.stattools import kpss

    # The test has no power on a short series, and a trend taken for a level is the worse mistake.
    if len(values) < 15 or np.ptp(values) == 0:
        return 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return int(kpss(values, nlags=int(3 * np.sqrt(len(values)) / 13))[1] < 0.05)


def _estimate(
    times: Array, values: Array, order: Order, noise: Array | None
) -> tuple[Arima, float]:
    """The model, and its negative log-likelihood up to a constant."""
    p, d, q = order
    # The optimiser sees one series whatever level, trend and scale the constraints gave it.
    centred = times - times.mean()
    standard = values - np.polyval(np.polyfit(centred, values, min(d, 1)), centred)
    scale = np.diff(standard, d).std()
    if scale <= 1e-12 * np.abs(values).max():
        return Arima(order, np.zeros(p + q), np.zeros((p + q, p + q))), 0.0
    standard /= scale
    likelihood = _Likelihood(times, standard, order, noise)
    if p + q == 0:
        return Arima(order, np.zeros(0), np.zeros((0, 0))), float(likelihood(np.zeros(0)))

    # statsmodels stops about 1e-5 from the maximum. Newton steps take it the rest of the way.
    partials, converged = _statsmodels_estimate(times, standard, order)
    objective = likelihood(partials)
    for _ in range(8):
        curvatures, axes = np.linalg.eigh(likelihood.hessian(partials))
        step = axes @ (axes.T @ likelihood.gradient(partials) / np.maximum(curvatures, 1e-3))
        trial = np.clip(partials - step, -EDGE, EDGE)
        value = likelihood(trial)
        if not value <= objective + 1e-10:
            break
        moved, partials, objective = np.abs(trial - partials).max(), trial, value
        if moved < 1e-7:
            converged = True
            break
    curvatures, axes = np.linalg.eigh(likelihood.hessian(partials))
    spread = axes / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE)) @ axes.T
    return Arima(order, partials, spread, converged, noise), float(objective)


def _statsmodels_estimate(times: Array, values: Array, order: Order) -> tuple[Array, bool]:
    from statsmodels.tsa.arima.model import ARIMA

    series = np.full(np.ptp(times) + 1, np.nan)
    series[times - times[0]] = values
    with warnings.catch_warnings():
        # Its notices concern starting values. Convergence is read from the result instead.
        warnings.simplefilter("ignore")
        model = ARIMA(series, order=order, trend="ctn"[order[1]], concentrate_scale=True)
        result = model.fit(method_kwargs={"maxiter": 200}, cov_type="none")
    if not np.isfinite(result.params).all():
        raise ValueError("the estimates are not finite")
    parts = [to_partials(result.polynomial_ar), to_partials(result.polynomial_ma)]
    return np.concatenate(parts), bool(result.mle_retvals["converged"])


class _Likelihood:
    """The negative log-likelihood of series (..., times), less its constant and variance."""

    def __init__(self, times: Array, series: Array, order: Order, noise: Array | None) -> None:
        self.contrasts = Contrasts(times, times[:0], order[1], noise)
        self.series, self.p = series, order[0]

    def __call__(self, partials: Array) -> Array:
        law = self.contrasts.law(partials, self.p)
        squares = ((self.series @ law.innovations.T) ** 2).sum(axis=-1)
        return len(law.innovations) / 2 * np.log(np.maximum(squares, 1e-300)) + law.log_determinant

    def gradient(self, partials: Array) -> Array:
        steps = _STEP * np.eye(len(partials))
        changes = [self(partials + step) - self(partials - step) for step in steps]
        return np.stack(changes, axis=-1) / (2 * _STEP)

    def hessian(self, partials: Array) -> Array:
        steps = _STEP * np.eye(len(partials))
        changes = [
            self.gradient(partials + step) - self.gradient(partials - step) for step in steps
        ]
        return np.array(changes) / (2 * _STEP)
