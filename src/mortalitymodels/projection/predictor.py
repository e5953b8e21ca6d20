"""A fitted model as the projection layer sees it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mortalitymodels.errors import warn
from mortalitymodels.grid import Array, Grid, sum_by_cohort
from mortalitymodels.projection.paths import History

# With this many deaths a cohort's log rate has a standard error of 0.1, which is several times
# the usual step of a cohort index.
ENOUGH_DEATHS = 100
# A small population has few deaths in every cohort. There the bar is this share of the median
# cohort's deaths, at which the standard error is twice the median one.
_SHARE_OF_MEDIAN = 0.25


@dataclass(frozen=True, eq=False)
class Parameters:
    """One or more sets of parameters, stacked on the first axis.

    The predictor at age x in year t is::

        sum_j static[x, j] * regressor_j(x, t) + sum_k beta[x, k] * kappa[t, k]
            + beta0[x] * gamma[t - x]

    Attributes
    ----------
    static
        (sets, ages, J). The static age function has the regressor 1, APCI's slope has
        t - mean t, a covariate's coefficient is the same at every age, an offset's is 1.
    beta, kappa
        (sets, ages, K) and (sets, years, K). Known age functions are among `beta`.
    beta0, gamma
        (sets, ages) and (sets, cohorts of the grid), or None without a cohort term.

    A level that was not estimated is NaN: a clipped cohort, a year left out, or an age
    with no deaths. So is an open age group under a cohort term.
    """

    static: Array
    beta: Array
    kappa: Array
    beta0: Array | None = None
    gamma: Array | None = None

    def take(self, chosen: Array) -> Parameters:
        return replace(self, **{k: v[chosen] for k, v in vars(self).items() if v is not None})

    def on_years(self, columns: Array) -> Parameters:
        """With the period indexes moved to these `columns`, and NaN between them."""
        kappa = _spread(self.kappa.swapaxes(1, 2), columns, np.nan)
        return replace(self, kappa=kappa.swapaxes(1, 2))

    def completed(self, estimate: Parameters) -> Parameters:
        """Refits with the estimate's value for any level that they lack, as a tiny cohort's."""
        filled, lacking = {}, np.zeros(len(self.kappa), dtype=bool)
        for name, values in vars(self).items():
            if values is not None:
                gaps = np.isnan(values) & np.isfinite(getattr(estimate, name))
                lacking |= gaps.any(axis=tuple(range(1, gaps.ndim)))
                filled[name] = np.where(gaps, getattr(estimate, name), values)
        if lacking.any():
            warn(
                f"{lacking.sum()} of {len(lacking)} refits lack a parameter, for an age or cohort "
                "that drew no deaths. They use the original estimate of it."
            )
        return replace(self, **filled)


@dataclass(frozen=True, eq=False)
class IndexPaths:
    """Paths of the indexes over some years, with the age functions that go with them.

    An array's first axis has one entry for each path, or a single one that all share.

    Attributes
    ----------
    static, regressors
        (paths, ages, J) and (J, ages, years).
    beta, kappa
        (paths, ages, K) and (paths, years, K).
    shift
        (paths, ages, 1), to be added to the predictor: the jump-off correction, or zero.
    beta0, gamma
        (paths, ages, 1) and (paths, ages, years), or None without a cohort term.
    """

    static: Array
    regressors: Array
    beta: Array
    kappa: Array
    shift: Array
    beta0: Array | None = None
    gamma: Array | None = None


def add_terms(paths: IndexPaths, out: Array | None = None) -> Array:
    """The predictor (paths, ages, years) as the sum of its terms, in `out` or a new array."""
    total = np.matmul(paths.beta, np.ascontiguousarray(paths.kappa.transpose(0, 2, 1)), out=out)
    static = np.einsum("paj,jat->pat", paths.static, paths.regressors) + paths.shift
    if static.any():
        total += static
    if paths.gamma is not None:
        total += paths.gamma if np.all(paths.beta0 == 1) else paths.beta0 * paths.gamma
    return total


@dataclass(frozen=True, eq=False)
class Predictor:
    """Everything that a forecast or a simulation needs from a fit.

    Attributes
    ----------
    estimate
        The fitted parameters, as a stack of one.
    period_names
        The names of the K period indexes: "kappa1", ...
    regressors
        ``regressors(years, exog)`` gives (J, ages, len(years)) for future years. It raises
        SpecificationError if `exog` lacks a covariate's future values.
    to_rates, from_rates
        The predictor's scale to central rates m, and back. `to_rates` may overwrite its argument.
    fitted, observed
        (ages, years): the fitted predictor, and crude central rates (NaN where there are none).
    exposure
        (ages, years) central exposure, or None for a fit to rates alone.
    used
        (ages, years): the cells that entered the fit.
    draw
        ``draw(rng, n)`` gives n sets from the estimate's sampling distribution.
    caution, converged
        Why the fit cannot be trusted, or None, and whether it converged. A forecast warns of it.
    combine
        How index paths become the predictor, for a model that does not simply add its terms.
        It gets every age at once and must treat each path on its own.
    past_regressors
        Gives (J, ages, years) for the fitted years, where `regressors` would need their `exog`.
    weightless, deathless
        (ages, years): the cells that the user gave no weight, and those of an age or cohort whose
        rate is estimated as zero.
    smoothed
        The names of the period and cohort indexes that have a penalty or a basis.
    year_weights, cell_weights
        (years,) and (ages, years): the user's `year_weights` and `weights`, if any.
    extra_variance
        The α of a family whose deaths have the variance μ + α μ².
    """

    name: str
    grid: Grid
    sex: str | None
    estimate: Parameters
    period_names: tuple[str, ...]
    regressors: Callable[[Array, Any], Array]
    to_rates: Callable[[Array], Array]
    from_rates: Callable[[Array], Array]
    fitted: Array
    observed: Array
    exposure: Array | None
    used: Array
    draw: Callable[[np.random.Generator, int], Parameters]
    caution: str | None = None
    converged: bool = False
    combine: Callable[[IndexPaths], Array] = add_terms
    population: str = ""
    past_regressors: Callable[[], Array] | None = None
    weightless: Array | None = None
    deathless: Array | None = None
    smoothed: tuple[str, ...] = ()
    year_weights: Array | None = None
    cell_weights: Array | None = None
    extra_variance: float = 0.0

    @cached_property
    def deathless_ages(self) -> Array:
        """A mask of the ages whose parameters are NaN because their rate is zero."""
        lacking = np.isnan(self.estimate.static[0]).any(axis=1)
        if self.deathless is None:
            return np.zeros_like(lacking)
        return (
            lacking
            & (self.deathless | ~self.deathless.any(axis=0)).all(axis=1)
            & self.deathless.any(axis=1)
        )

    @cached_property
    def fitted_rates(self) -> Array:
        """(ages, years), as the fit gives them."""
        rates = self.to_rates(self.fitted.copy())
        return rates if self.deathless is None else zero_where(self.deathless, rates)

    @cached_property
    def history(self) -> History:
        rates = self.fitted_rates
        return History(self.grid, rates, self.observed, self.exposure, self.sex, self.population)

    def evened(self) -> Predictor:
        """With any years that the data skips, as between censuses, put in as years left out."""
        grid = self.grid
        if grid.evenly_spaced:
            return self
        columns, past = grid.year_steps, self.past_regressors
        years = grid.years[0] + grid.year_width * np.arange(columns[-1] + 1)
        gaps = dict.fromkeys(("fitted", "observed", "exposure", "cell_weights"), np.nan)
        gaps |= dict.fromkeys(("used", "weightless", "deathless", "year_weights"), False)
        tables: dict[str, Any] = {
            name: _spread(values, columns, gap)
            for name, gap in gaps.items()
            if (values := getattr(self, name)) is not None
        }
        return replace(
            self,
            grid=replace(grid, years=years),
            estimate=self.estimate.on_years(columns),
            draw=lambda rng, count: self.draw(rng, count).on_years(columns),
            past_regressors=past and (lambda: _interpolated(past(), columns)),
            **tables,
        )

    def unsmoothed(self) -> Parameters:
        """The estimate, with what the residuals hold of each year and cohort back in the indexes.

        It is one scoring step towards the fit whose indexes have no penalty.
        """
        estimate = self.estimate
        with np.errstate(all="ignore"):
            rates = self.fitted_rates
            slope = np.log(self.to_rates(self.fitted + 1e-6) / rates) / 1e-6
            residuals = (self.observed / rates - 1) / slope
            weights = slope**2 * (1 if self.exposure is None else self.exposure * rates)
        usable = self.used & np.isfinite(residuals * weights)
        residuals, weights = np.where(usable, residuals, 0), np.where(usable, weights, 0)
        beta = np.nan_to_num(estimate.beta[0])
        information = np.einsum("at,ak,al->tkl", weights, beta, beta)
        score = (weights * residuals).T @ beta
        step = np.einsum("tkl,tl->tk", np.linalg.pinv(information), score)
        step *= np.isin(self.period_names, self.smoothed)
        estimate = replace(estimate, kappa=estimate.kappa + step)
        if estimate.gamma is None or estimate.beta0 is None or "gamma" not in self.smoothed:
            return estimate
        beta0 = np.nan_to_num(estimate.beta0[0, :, None])
        score = sum_by_cohort(weights * beta0 * (residuals - beta @ step.T))
        information = np.maximum(sum_by_cohort(weights * beta0**2), 1e-300)
        return replace(estimate, gamma=estimate.gamma + score / information)

    def sparse_ends(self, estimated: Array) -> tuple[Array, Array]:
        """Positions of the oldest, and of the youngest, `estimated` cohorts with too few deaths.

        The ends of a series set its drift and its starting point, and they are the corners of
        the table. The rule reads the data alone, so constraints, draws and refits share its choice.
        """
        positions = np.flatnonzero(estimated)
        if self.exposure is None or not len(positions):
            return positions[:0], positions[:0]
        cells = np.where(self.used, np.nan_to_num(self.observed * self.exposure), 0)
        # Rounding keeps a whole number of deaths whole.
        deaths = sum_by_cohort(cells)[positions].round(6)
        bar = min(ENOUGH_DEATHS, _SHARE_OF_MEDIAN * float(np.median(deaths)))
        first, last = np.flatnonzero(deaths >= bar)[[0, -1]]
        return positions[:first], positions[last + 1 :]


def _spread(values: Array, columns: Array, gap: float) -> Array:
    spread = np.full((*values.shape[:-1], columns[-1] + 1), gap, values.dtype)
    spread[..., columns] = values
    return spread


def _interpolated(values: Array, columns: Array) -> Array:
    every = np.arange(columns[-1] + 1)
    return values @ np.array([np.interp(every, columns, row) for row in np.eye(len(columns))])


def zero_where(deathless: Array, rates: Array) -> Array:
    """`rates`, with zero in the `deathless` cells that have no parameters to give another."""
    return np.where(deathless & np.isnan(rates), 0.0, rates)
