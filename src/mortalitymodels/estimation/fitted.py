"""What every part of a result shares: the model, the solution and values derived from them."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.linalg import LinAlgError

from mortalitymodels.engine.fitting import Solution, numerics
from mortalitymodels.engine.inference import covariance, leverage
from mortalitymodels.engine.newton import CONVERGED
from mortalitymodels.engine.problem import State
from mortalitymodels.errors import ConvergenceWarning, SpecificationError, warn
from mortalitymodels.grid import Array
from mortalitymodels.projection.predictor import zero_where

if TYPE_CHECKING:
    from mortalitymodels.estimation.model import GAPC


class Fitted:
    """A model and its solution. All else is derived, and only when asked for."""

    def __init__(
        self,
        model: GAPC,
        solution: Solution,
        method: str = "irls",
        scale: str | float | None = None,
    ) -> None:
        self.model = model
        self.method = method
        self._solution, self._scale_option = solution, scale
        self._gapc, self._cells = model, model._cells
        self._compiled, problem = model._for_method(method)
        self._problem = problem.penalised(solution.penalties)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self._solution, self.method, self._scale_option)

    @cached_property
    def _state(self) -> State:
        with numerics():
            return self._problem.evaluate(self._solution.theta)

    @cached_property
    def _mean(self) -> Array:
        return self._cells.likelihood.mean(self._state.eta)

    @cached_property
    def _values(self) -> Array:
        """The user's parameters, with NaN at levels that were not estimated."""
        return self._compiled.to_user(self._solution.theta)

    @cached_property
    def _eta(self) -> Array:
        """The predictor in every cell, used or not; NaN where a parameter is missing."""
        return self._compiled.predictor(self._values)

    def _to_rates(self, eta: Array) -> Array:
        family = self._gapc._family
        if not family.models_rates:
            raise SpecificationError(
                f"This is a model of {family.response}, not of death rates. "
                "Its fit is in fittedvalues and terms."
            )
        with np.errstate(over="ignore"):
            return family.to_rates(eta.copy())

    @property
    def _rates(self) -> Array:
        return zero_where(self._cells.deathless, self._to_rates(self._eta))

    @cached_property
    def _unit_covariance(self) -> Array:
        """The covariance of the solver's parameters for unit dispersion.

        A linear model uses the expected information, as statsmodels does, and a bilinear one the
        observed. Away from a maximum only the expected may be positive definite, or neither.
        """
        design = self._compiled.design
        with numerics():
            for observed in (True, False) if design.pairs else (False,):
                try:
                    return covariance(self._problem, self._state, observed)
                except LinAlgError:
                    pass
        warn(
            "The information matrix is singular at this fit, so its standard errors are NaN.",
            ConvergenceWarning,
        )
        return np.full((design.size, design.size), np.nan)

    @cached_property
    def _n_params(self) -> float:
        rank = self._gapc._problem.identification.n_params
        if not self._solution.penalties:
            return rank
        try:
            with numerics():
                return float(leverage(self._problem, self._state).sum())
        except LinAlgError:
            warn(
                "The effective dimension is undefined here; n_params is the rank.",
                ConvergenceWarning,
            )
            return rank

    @property
    def _converged(self) -> bool:
        return self._solution.status == CONVERGED
