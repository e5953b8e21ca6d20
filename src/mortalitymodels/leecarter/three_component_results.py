"""The results of the three-component model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortalitymodels import plotting
from mortalitymodels.engine.design import AGE, YEAR
from mortalitymodels.engine.fitting import numerics
from mortalitymodels.engine.likelihood import Likelihood
from mortalitymodels.engine.newton import CONVERGED
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array
from mortalitymodels.leecarter.lifespan import PARTS
from mortalitymodels.leecarter.three_component_layout import (
    PartsLayout,
    add_parts,
    part_rates,
)
from mortalitymodels.leecarter.variant import VariantResults, given_constraints
from mortalitymodels.projection.predictor import Parameters, Predictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELS = [name.replace("_", " ").capitalize() for name in PARTS]


class CamardaBaselliniResults(VariantResults):
    """The usual results, and `components`, `forecast_components` and `plot_components`.

    Terms 1, 2 and 3 are childhood, early adulthood and senescence.

    Examples
    --------
    >>> mm.CamardaBasellini(mm.datasets.denmark("male")).fit().forecast(5).kappa.shape
    (5, 3)
    """

    _compiled: PartsLayout

    def __init__(self, model: Any, estimates: Mapping[str, Any], method: str) -> None:
        super().__init__(model, estimates, method)
        self._parts, self._weight = model._parts[0], float(estimates["weight"])
        self._compiled = PartsLayout(self._compiled, self._parts)

    @cached_property
    def _part_rates(self) -> Array:
        rates = self._parts.parts(self._solution.theta)
        return np.where(self._cells.used.any(axis=0), rates, np.nan)

    @cached_property
    def _eta(self) -> Array:
        return np.log(self._part_rates.sum(axis=0))

    @cached_property
    def _mean(self) -> Array:
        return self._cells.likelihood.mean(self._eta)

    @cached_property
    def _information(self) -> Array:
        with numerics():
            likelihood = self._cells.likelihood
            return self._parts.derivatives(self._solution.theta, likelihood, observed=False)[1]

    @cached_property
    def _unit_covariance(self) -> Array:
        with numerics():
            penalty = self._parts.curvature(self._solution.theta, self._weight)
            return np.linalg.inv(self._information + penalty)

    @cached_property
    def _n_params(self) -> float:
        return float((self._unit_covariance * self._information).sum())

    def _table(self, role: str, axis: str) -> pd.DataFrame:
        names = [f"{role}{k + 1}" for k in range(len(PARTS))]
        return pd.DataFrame({name: self._vector(name) for name in names}, self._axis(axis))

    @property
    def alpha(self) -> pd.DataFrame:
        """Each component's static age function, NaN at ages that it does not cover.

        Examples
        --------
        >>> list(mm.CamardaBasellini(mm.datasets.denmark("male")).fit().alpha)
        ['alpha1', 'alpha2', 'alpha3']
        """
        return self._table("alpha", AGE)

    @property
    def beta(self) -> pd.DataFrame:
        """Each component's loading, NaN at ages that it does not cover.

        Examples
        --------
        >>> mm.CamardaBasellini(mm.datasets.denmark("male")).fit().beta.sum().round(6).tolist()
        [1.0, 1.0, 1.0]
        """
        return self._table("beta", AGE)

    @property
    def kappa(self) -> pd.DataFrame:
        """Each component's period index: year by term.

        Examples
        --------
        >>> mm.CamardaBasellini(mm.datasets.denmark("male")).fit().kappa.shape
        (39, 3)
        """
        return self._table("kappa", YEAR)

    @property
    def components(self) -> dict[str, pd.DataFrame]:
        """The central rates of each component, age by year. They add up to `rates`.

        Examples
        --------
        >>> res = mm.CamardaBasellini(mm.datasets.denmark("male")).fit()
        >>> bool(res.components["early_adulthood"][2012].idxmax() < 30)
        True
        """
        return dict(zip(PARTS, map(self._cells.grid.frame, self._part_rates), strict=True))

    @property
    def terms(self) -> dict[str, pd.DataFrame]:
        """The predictor, as its only term: what adds up here is `components`, not logarithms.

        Examples
        --------
        >>> list(mm.CamardaBasellini(mm.datasets.denmark("male")).fit().terms)
        ['log(childhood + early_adulthood + senescence)']
        """
        return {f"log({' + '.join(PARTS)})": self._cells.grid.frame(self._eta)}

    @property
    def penalty(self) -> dict[str, float]:
        """What multiplies the penalties: the given "smooth" and the estimated "dispersion".

        Examples
        --------
        >>> mm.CamardaBasellini(mm.datasets.denmark("male"), smooth=2).fit().penalty["smooth"]
        2.0
        """
        return {"smooth": self.model._arguments["smooth"], "dispersion": self._weight}

    @property
    def constraints(self) -> pd.DataFrame:
        """The constraints that identify each component's parameters.

        Examples
        --------
        >>> len(mm.CamardaBasellini(mm.datasets.denmark("male")).fit().constraints)
        6
        """
        pairs = [(f"sum(beta{k}) = 1", f"sum(kappa{k}) = 0") for k in range(1, len(PARTS) + 1)]
        return given_constraints([text for pair in pairs for text in pair])

    def forecast_components(self, steps: int, **options: Any) -> dict[str, pd.DataFrame]:
        """The central forecast of each component. They add up to ``forecast(...).rates``.

        Parameters
        ----------
        steps, **options
            As in `forecast`. An actual jump-off scales the three alike.

        Examples
        --------
        >>> res = mm.CamardaBasellini(mm.datasets.denmark("male")).fit()
        >>> res.forecast_components(10)["senescence"].shape
        (100, 10)
        """
        forecast, fit = (
            self.forecast(steps, **options),
            self._parameters(self._solution.theta[None]),
        )
        kappa = forecast.kappa.to_numpy()[None]
        parts = np.concatenate([part_rates(fit.static, fit.beta, kappa, k) for k in range(3)])
        shares = parts / parts.sum(axis=0) * self._parts.covers[..., None]
        return {name: forecast.rates * share for name, share in zip(PARTS, shares, strict=True)}

    def plot_components(
        self, steps: int | None = None, *, axes: Any = None, **options: Any
    ) -> Figure:
        """Draw the components and their sum by age, in the first and last years and a forecast.

        Parameters
        ----------
        steps : int, optional
            Add a panel for this many years, or periods, ahead.
        axes : sequence of Axes, optional
            Two, or with `steps` three.
        **options
            As in `forecast`.

        Examples
        --------
        >>> res = mm.CamardaBasellini(mm.datasets.denmark("male")).fit()
        >>> len(res.plot_components(30).axes)
        3
        """
        observed, years = self.model.data.rates, self.kappa.dropna().index
        views = [(self.components, year) for year in years[[0, -1]]]
        if steps is not None:
            future = self.forecast_components(steps, **options)
            views.append((future, future[PARTS[0]].columns[-1]))
        elif options:
            raise SpecificationError(f"{', '.join(options)} is for a forecast. Give steps too.")
        tables = [
            pd.DataFrame({name: parts[name][year] for name in PARTS}) for parts, year in views
        ]
        totals = pd.concat([table.sum(axis=1) for table in tables])
        figure, panels = plotting.panels(len(views), axes=axes, title=self._title())
        for ax, table, (_, year) in zip(panels, tables, views, strict=True):
            if year in observed:
                plotting.scatter(observed[year], ax=ax, color=plotting.GREY, s=7, label="Observed")
            plotting.lines(table.set_axis(_LABELS, axis=1), ax=ax, log=True)
            plotting.lines(
                table.sum(axis=1),
                ax=ax,
                label="Sum",
                ylabel="Central death rate",
                title=str(year) if year in observed else f"{year}, forecast",
                color="black",
                linewidth=0.8,
            )
            ax.set_ylim(totals.min() / 30, totals.max() * 2)
        # One legend serves all: below a new figure, or else in the first of the user's Axes.
        for ax in panels[axes is not None :]:
            ax.legend().remove()
        if axes is None:
            keys = panels[0].get_legend_handles_labels()
            figure.legend(*keys, loc="outside lower center", ncols=5, frameon=False)
        return figure

    def _parameters(self, thetas: Array) -> Parameters:
        return self._compiled.parameters(thetas)

    def _regressors(self, years: Array, exog: Any) -> Array:
        return np.ones((len(PARTS), len(self._cells.grid.ages), len(years)))

    def _past_regressors(self) -> Array:
        return self._regressors(self._cells.grid.years, None)

    def _draw(self, generator: np.random.Generator, count: int) -> Parameters:
        theta = self._solution.theta
        with numerics():
            errors = generator.standard_normal((count, len(theta))) @ self._covariance_root
        return self._parameters(theta + errors)

    def _predictor(self) -> Predictor:
        return replace(super()._predictor(), period_names=tuple(self.kappa), combine=add_parts)

    def _refit(self, likelihood: Likelihood) -> Array | str:
        solution = self._parts.climb(self._solution.theta, likelihood, self._weight, 500, 1e-6)
        return solution.theta if solution.status == CONVERGED else solution.status

    def _remedy(self) -> str:
        return "Try a larger maxiter or smooth, fewer years, or close_at() for the oldest ages."

    def _notes(self) -> list[str]:
        return [
            *super()._notes(),
            "Terms 1, 2 and 3 are childhood, early adulthood and senescence. Standard errors are "
            "approximate: they are Bayesian, with the penalties and the shape constraints that "
            "bind as the prior. Where a component is a small part of the rate, they and its "
            "estimates reflect that prior more than the data.",
        ]
