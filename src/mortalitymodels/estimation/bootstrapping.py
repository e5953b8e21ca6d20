"""The `bootstrap` method that every kind of results shares."""

from __future__ import annotations

from copy import copy
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np

from mortalitymodels import limits
from mortalitymodels._util import parallel
from mortalitymodels._util.arguments import Seed, whole_number
from mortalitymodels.engine.design import AGE, COHORT, YEAR
from mortalitymodels.engine.fitting import numerics, solve
from mortalitymodels.engine.likelihood import GAUSSIAN, Likelihood
from mortalitymodels.engine.newton import CONVERGED
from mortalitymodels.errors import SpecificationError
from mortalitymodels.estimation.bootstrap_alignment import aligned
from mortalitymodels.estimation.bootstrap_results import NO_DEATHS, BootstrapResults
from mortalitymodels.estimation.bootstrap_tables import Resampler, variance_by_age
from mortalitymodels.estimation.extrapolation import Extrapolation
from mortalitymodels.grid import Array

if TYPE_CHECKING:
    from mortalitymodels.estimation.results import GAPCResults


class Bootstrapping(Extrapolation):
    def bootstrap(
        self,
        n: int,
        method: str = "semiparametric",
        seed: Seed = None,
        n_jobs: int = 1,
        *,
        around: str | None = None,
        progress: bool = True,
    ) -> BootstrapResults:
        """Refit the model to resampled tables, to show the error in its parameters.

        Each refit starts from this estimate, with the same cells, constraints and smoothing
        weights. Those that fail are counted and reported, with a warning.

        Parameters
        ----------
        n : int
            The number of refits.
        method : {"semiparametric", "residual"}
            "semiparametric" draws each cell from the model's family: Poisson or binomial
            deaths, widened by any ``scale=``, or normal errors with each age's residual
            variance. "residual" resamples the deviance residuals and turns them back into
            deaths, so it also reflects overdispersion.
        seed : int or Generator, optional
            One seed gives one result, for any `n_jobs`.
        n_jobs : int
            The number of processes; -1 is every core.
        around : {"observed", "fitted"}, optional
            The mean of the semiparametric draws, by default the observed value. A cell with no
            deaths then never has any, so prefer "fitted" for sparse data.
        progress : bool
            Show a bar once the work has lasted three seconds.

        Returns
        -------
        BootstrapResults
            With `params`, `bse`, `conf_int`, `failures`, `summary`, `plot` and `simulate`.

        Examples
        --------
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(60, 89))).fit()
        >>> boot = res.bootstrap(20, seed=1)
        >>> boot.params.shape, boot.n_failed
        ((20, 99), 0)
        """
        n = whole_number("n", n, 1)
        resampler = self._resampler(method, around)
        limits.check("simulation_bytes", 24 * n * len(self._solution.theta), "The bootstrap")
        refits = parallel.run(
            partial(_resample_and_refit, self, resampler),
            parallel.task_seeds(seed, n),
            n_jobs=n_jobs,
            progress=progress,
            description="Bootstrap",
        )
        if method == "semiparametric":
            method += f", around the {around or 'observed'} values"
        return BootstrapResults(cast("GAPCResults", self), refits, method)

    def _resampler(self, method: str, around: str | None) -> Resampler:
        if method not in ("semiparametric", "residual"):
            raise SpecificationError(
                f'method must be "semiparametric" or "residual", not {method!r}.'
            )
        if around not in (None, "observed", "fitted"):
            raise SpecificationError(f'around must be "observed" or "fitted", not {around!r}.')
        if method == "residual" and around == "observed":
            raise SpecificationError("Residuals are added to the fitted values. Leave out around.")
        likelihood = self._cells.likelihood
        used, weight = likelihood.used, likelihood.weight
        estimated = likelihood.family == GAUSSIAN and not isinstance(self._scale_option, float)
        if (estimated or method == "residual") and self.df_resid < 1e-6:
            raise SpecificationError(
                "The model has a parameter for every cell, so it has no residuals to bootstrap. "
                "Fit a smaller model."
            )
        if method == "residual":
            return Resampler(likelihood, self._mean[used], weight[used], self._signed_roots[used])
        centre = self._mean if around == "fitted" else likelihood.response
        scale = variance_by_age(self._pearson, used, self.df_resid) if estimated else self.scale
        # A perfect fit has an estimated scale of zero, and counts must stay within 64 bits.
        size = weight / np.maximum(scale, 1e-200)
        size = size if likelihood.family == GAUSSIAN else np.minimum(size, 1e15)
        return Resampler(likelihood, centre[used], size[used])

    def _refit(self, likelihood: Likelihood) -> Array | str:
        """The solver's parameters for a resampled table, or in a few words why there are none.

        `likelihood` is ``self._cells.likelihood`` with another response. Results that are
        estimated in another way override this; a ValueError counts as a failed refit.
        """
        problem, shift = self._problem.on(likelihood), np.zeros(len(self._solution.theta))
        if self.method == "two_stage":
            # The first stage is part of the estimator, so alpha moves with the mean log rate.
            used = likelihood.used
            change = np.where(used, likelihood.start[0] - self._cells.likelihood.start[0], 0.0)
            level = change.sum(axis=1) / np.maximum(used.sum(axis=1), 1)
            shift[self._compiled.slots["alpha"].where] = level
            problem.design = copy(problem.design)
            problem.design.offset = problem.design.offset + level[:, None]
        # The published iterations seek the same maximum as this solver, only more slowly.
        solution = solve(problem, start=self._solution.theta, near=True)
        return solution.theta + shift if solution.status == CONVERGED else solution.status


def _resample_and_refit(
    fit: Bootstrapping, resampler: Resampler, seed: np.random.SeedSequence
) -> Array | str:
    with numerics():
        table = resampler.draw(np.random.default_rng(seed))
        try:
            theta = fit._refit(table)
        except (ValueError, ArithmeticError) as error:
            theta = str(error).rstrip(".") or type(error).__name__
        if isinstance(theta, str):
            return _level_without_deaths(fit, table) or theta
        if not np.isfinite(theta).all():
            return "parameters that are not finite"
        return aligned(fit._problem, fit._solution.theta, theta)


def _level_without_deaths(fit: Bootstrapping, table: Likelihood) -> str | None:
    """The commonest cause of a failure: a parameter that has gone to minus infinity."""
    cells = fit._cells
    for axis in (AGE, YEAR, COHORT):
        if table.family != GAUSSIAN and fit._compiled.design.on(axis):
            drawn, observed = (
                cells.axes.total(axis, table.used & (each.response > 0)) > 0
                for each in (table, cells.likelihood)
            )
            if len(lost := cells.grid.levels(axis)[observed & ~drawn]):
                return f"{NO_DEATHS} {axis} {lost[0]}"
    return None
