"""Refits to resampled tables: deaths drawn afresh, or residuals turned back into deaths."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mortalitymodels import limits
from mortalitymodels._util import parallel
from mortalitymodels._util.arguments import Seed, whole_number
from mortalitymodels.engine import AGE, COHORT, YEAR, Likelihood, numerics
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array
from mortalitymodels.results.fit import Fit
from mortalitymodels.results.layout import Slot

NO_DEATHS = "no deaths drawn at"


@dataclass(frozen=True, eq=False)
class Resampler:
    """Draws tables. Its arrays have one entry for each cell used.

    Attributes
    ----------
    centre
        The response that draws scatter about.
    size
        Exposure or trials, times weight, over dispersion: the variance is V(centre) / size.
    residuals
        Deviance residuals to resample, or None to draw from the family.
    """

    likelihood: Likelihood
    centre: Array
    size: Array
    residuals: Array | None = None

    def draw(self, generator: np.random.Generator) -> Likelihood:
        table, response = self.likelihood, self.likelihood.response.copy()
        family = table.family.weighted(self.size / table.size[table.used])
        if self.residuals is None:
            values = family.sample(generator, self.centre, self.size)
        else:
            chosen = generator.choice(self.residuals, len(self.size))
            values = family.response_at(self.centre, self.size, chosen)
        response[self.likelihood.used] = values
        return replace(self.likelihood, response=response)


def variance_by_age(residuals: Array, used: Array, df_resid: float) -> Array:
    """(ages, 1): the variance of Gaussian residuals, which for log rates varies a hundredfold.

    Each age borrows one degree of freedom from a typical age, so one with a single cell has a
    variance too.
    """
    squares, counts = np.where(used, residuals**2, 0.0).sum(axis=1), used.sum(axis=1)
    df = counts * df_resid / counts.sum()
    typical = np.median(squares[counts > 0] / df[counts > 0])
    return np.maximum((squares + typical) / (df + 1), 1e-200)[:, None]


def _resampler(fit: Fit, method: str, around: str | None) -> Resampler:
    if method not in ("semiparametric", "residual"):
        raise SpecificationError(f'method must be "semiparametric" or "residual", not {method!r}.')
    if around not in (None, "observed", "fitted"):
        raise SpecificationError(f'around must be "observed" or "fitted", not {around!r}.')
    if method == "residual" and around == "observed":
        raise SpecificationError("Residuals are added to the fitted values. Leave out around.")
    likelihood = fit.cells.likelihood
    used, weight = likelihood.used, likelihood.weight
    estimated = not fit.family.counts and not isinstance(fit.scale_option, float)
    if (estimated or method == "residual") and fit.df_resid < 1e-6:
        raise SpecificationError(
            "The model has a parameter for every cell, so it has no residuals to bootstrap. "
            "Fit a smaller model."
        )
    if method == "residual":
        return Resampler(likelihood, fit.mean[used], weight[used], fit.signed_roots[used])
    centre = fit.mean if around == "fitted" else likelihood.response
    scale = variance_by_age(fit.pearson, used, fit.df_resid) if estimated else fit.scale
    # A perfect fit has an estimated scale of zero, and counts must stay within 64 bits.
    size = weight / np.maximum(scale, 1e-200)
    size = np.minimum(size, 1e15) if fit.family.counts else size
    return Resampler(likelihood, centre[used], size[used])


def refits(
    fit: Fit, n: int, method: str, around: str | None, seed: Seed, n_jobs: int, progress: bool
) -> list[Array | str]:
    """The solver's parameters for each of `n` tables, or why there are none."""
    n = whole_number("n", n, 1)
    fit = fit.whole  # what populations share depends on the deaths of all
    task = partial(_resample_and_refit, fit, _resampler(fit, method, around))
    limits.check("simulation_bytes", 24 * n * fit.layout.size, "The bootstrap")
    seeds = parallel.task_seeds(seed, n)
    return parallel.run(task, seeds, n_jobs=n_jobs, progress=progress, description="Bootstrap")


def _resample_and_refit(
    fit: Fit, resampler: Resampler, seed: np.random.SeedSequence
) -> Array | str:
    with numerics():
        table = resampler.draw(np.random.default_rng(seed))
        try:
            theta = fit.refit(table)
        except (ValueError, ArithmeticError) as error:
            theta = str(error).rstrip(".") or type(error).__name__
    if isinstance(theta, str):
        return _level_without_deaths(fit, table) or theta
    return theta if np.isfinite(theta).all() else "parameters that are not finite"


def _level_without_deaths(fit: Fit, table: Likelihood) -> str | None:
    """The commonest cause of a failure: a parameter that has gone to minus infinity."""
    slots = [
        slot
        for axis in (AGE, YEAR, COHORT)
        for slot in fit.layout.slots.values()
        if slot.axis == axis
    ]
    for slot in slots if table.family.counts else []:
        drawn, observed = (
            fit.cells.axes.total(slot.axis, table.used & (each.response > 0), slot.of_population)
            > 0
            for each in (table, fit.cells.likelihood)
        )
        if (lost := observed & ~drawn).any():
            return f"{NO_DEATHS} {slot.describe(int(lost.argmax()))}"
    return None


def turn_back(fit: Fit, thetas: Array) -> dict[tuple[str, str], int]:
    """Rescale, in place, each term that some refits turn over; and count those refits.

    A constraint such as sum(beta2) = 1 divides by a sum. Where that sum can pass zero, the term
    swings through infinity to the other sign. Its length and direction are stable, so they take
    the constraint's place. The product of the two vectors is unchanged.
    """
    counts: dict[tuple[str, str], int] = {}
    estimate = fit.solution.theta
    for pair in fit.layout.pairs:
        for loading, index in _scaled_together(*(fit.layout.slots[name] for name in pair)):
            opposed = thetas[:, loading] @ estimate[loading] < 0
            if opposed.any():
                counts[pair] = max(int(opposed.sum()), counts.get(pair, 0))
                sizes = np.linalg.norm(thetas[:, loading], axis=1) / np.linalg.norm(
                    estimate[loading]
                )
                sizes = np.where(opposed, -sizes, sizes)[:, None]
                thetas[:, loading] /= sizes
                thetas[:, index] *= sizes
    return counts


def _scaled_together(loading: Slot, index: Slot) -> list[tuple[Array, Array]]:
    """The positions of the two sides: of each group where it has both to itself, or of all."""
    own = np.array_equal(np.asarray(loading.of_population), np.asarray(index.of_population))
    sides = [
        np.arange(slot.where.start, slot.where.stop).reshape(len(slot.runs) if own else 1, -1)
        for slot in (loading, index)
    ]
    return list(zip(*sides, strict=True))
