"""Camarda and Basellini's model: three smooth Lee-Carter parts that add up to the rate."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from mortalitymodels._util.arguments import positive_number, whole_number
from mortalitymodels.data import MortalityData
from mortalitymodels.engine.fitting import numerics
from mortalitymodels.errors import DataError, SpecificationError
from mortalitymodels.estimation.cells import Cells
from mortalitymodels.estimation.model import GAPC
from mortalitymodels.estimation.options import Options, Smoothing, read_scale
from mortalitymodels.grid import Array
from mortalitymodels.leecarter.exponentials import SumOfExponentials
from mortalitymodels.leecarter.lifespan import fit_parts, three_parts
from mortalitymodels.leecarter.three_component_results import CamardaBaselliniResults
from mortalitymodels.leecarter.variant import Variant, central_ages, has_counts, outcome
from mortalitymodels.terms import Age, as_structure

# Each part needs ages at which it is most of the rate.
_LATEST_START, _EARLIEST_END, _WIDEST_GROUP = 5, 60, 10


class CamardaBasellini(Variant):
    """Camarda and Basellini's three-component smooth Lee-Carter model, by Poisson likelihood.

    The rate is the sum over childhood, early adulthood and senescence of
    ``exp(alpha(x) + beta(x) kappa(t))``. Their shapes tell them apart: the first falls with age,
    the second is a hump, and the third rises.

    Parameters
    ----------
    data : MortalityData or DataFrame
        Deaths and exposures of one population, from age 5 or younger to 60 or older.
    smooth : float
        Multiplies the roughness penalties of every alpha and beta.
    exclude_years : iterable of int, optional
        Years to leave out of the fit, and so out of the time series of a forecast.

    Attributes
    ----------
    data : MortalityData
        What the model is fitted to.

    Examples
    --------
    >>> res = mm.CamardaBasellini(mm.datasets.denmark("male")).fit()
    >>> list(res.components)
    ['childhood', 'early_adulthood', 'senescence']
    """

    _name = "Camarda-Basellini"

    def __init__(
        self,
        data: MortalityData | pd.DataFrame,
        *,
        smooth: float = 1.0,
        exclude_years: int | Iterable[int] | None = None,
    ) -> None:
        self._start(data, exclude_years, smooth=positive_number("smooth", smooth))

    def _inner(self) -> GAPC:
        if not has_counts(self.data):
            raise SpecificationError(
                "CamardaBasellini needs deaths and exposures, and the data has rates alone. Read "
                "the exposures too, or use HyndmanUllah."
            )
        # Only its cells are used. Being smooth, it keeps the ages that have no deaths.
        excluded = tuple(self._arguments["exclude_years"])
        options = Options(smooth={"alpha": Smoothing(1.0)}, exclude_years=excluded)
        gapc = GAPC._of(as_structure(Age()), self.data, options)
        used, grid = gapc._cells.used, self.data._grid
        ages = grid.ages[used.any(axis=1)]
        coarse = (grid.age_widths[grid.ages < _EARLIEST_END] > _WIDEST_GROUP).any()
        if ages[0] > _LATEST_START or ages[-1] < _EARLIEST_END or coarse:
            raise DataError(
                f"The three components need ages from {_LATEST_START} or younger to "
                f"{_EARLIEST_END} or older, in groups of at most {_WIDEST_GROUP} years. The data "
                f"has {len(ages)} groups from {ages[0]} to {ages[-1]}. For adult ages alone, use "
                'GAPC("LC", data, smooth={"alpha": "bic", "beta": "bic"}).'
            )
        if used.any(axis=0).sum() < 3:
            raise DataError("The three components need three or more years. Select more.")
        return gapc

    @cached_property
    def _parts(self) -> tuple[SumOfExponentials, Array]:
        ages, likelihood = central_ages(self.data), self._gapc._cells.likelihood
        with numerics():
            return three_parts(ages, self.data.years, likelihood, self._arguments["smooth"])

    def _settings(self) -> dict[str, Any]:
        return {"Predictor": "log sum_k exp(alpha_k(x) + beta_k(x) kappa_k(t))"}

    def _warnings(self, cells: Cells) -> list[str]:
        return cells.warnings

    def _restored(self, estimates: Mapping[str, Any]) -> CamardaBaselliniResults:
        return CamardaBaselliniResults(self, estimates, "penalised Newton")

    def fit(
        self, *, maxiter: int = 500, tol: float = 1e-8, scale: str | float | None = "X2"
    ) -> CamardaBaselliniResults:
        """Estimate the parameters. A fit that does not converge warns.

        Parameters
        ----------
        maxiter, tol, scale
            As in `GAPC.fit`, except that the dispersion is estimated by default.

        Returns
        -------
        results
            All that `GAPC.fit` gives, and `components`, `forecast_components` and
            `plot_components`.

        Examples
        --------
        >>> mm.CamardaBasellini(mm.datasets.denmark("female")).fit().status
        'converged'
        """
        maxiter, tol = whole_number("maxiter", maxiter, 1), positive_number("tol", tol)
        scale = read_scale(scale) or "X2"
        with numerics():
            solution, weight = fit_parts(*self._parts, self._gapc._cells.likelihood, maxiter, tol)
        return self._finish(outcome(solution) | {"weight": weight, "scale": scale})
