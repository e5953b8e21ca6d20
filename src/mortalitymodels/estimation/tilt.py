"""How much the likelihood says about the cohort tilt: its profile, and a test of zero."""

from __future__ import annotations

from dataclasses import dataclass
from math import erfc, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortalitymodels import plotting
from mortalitymodels._util import reprs
from mortalitymodels.engine.cohort_trend import CohortTrend
from mortalitymodels.engine.fitting import solve
from mortalitymodels.engine.likelihood import GAUSSIAN
from mortalitymodels.engine.multistart import free_cohort_trend
from mortalitymodels.engine.newton import CONVERGED
from mortalitymodels.engine.profile import tilt_profile
from mortalitymodels.errors import ConvergenceWarning, SpecificationError, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mortalitymodels.estimation.results import GAPCResults

_HALF_CHI2_95 = 1.92


@dataclass(frozen=True, eq=False, repr=False)
class TiltProfile(reprs.Described):
    """The log-likelihood, maximised over all else, at each cohort tilt.

    Attributes
    ----------
    llf, converged : Series
        By tilt, the slope of gamma for each year of birth. With a penalty, `llf` is penalised.
    tilt : float
        The tilt of the fit that was profiled.

    Examples
    --------
    >>> data = mm.datasets.denmark("male").select(ages=(20, 70))
    >>> mm.GAPC("H1", data).fit().tilt_profile([0.0, 0.01]).llf.index.tolist()
    [0.0, 0.01]
    """

    llf: pd.Series
    converged: pd.Series
    tilt: float
    _title: str
    _scale: float

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the profile, with the fit, zero tilt and the 95% likelihood limit marked.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(20, 70))
        >>> mm.GAPC("H1", data).fit().tilt_profile([0.0, 0.01]).plot().get_ylabel()
        'Profile log-likelihood'
        """
        ax = plotting.lines(
            self.llf, ax=ax, ylabel="Profile log-likelihood", title=self._title, marker="."
        )
        if not self.converged.all():
            ax.plot(self.llf[~self.converged], "x", color="black", label="not converged")
        ax.axvline(self.tilt, color=plotting.COLOURS[1], linewidth=1.2, label="this fit")
        ax.axvline(0, color=plotting.GREY, linewidth=1, linestyle=":", label="no tilt")
        ax.axhline(self._limit, color=plotting.GREY, linewidth=1, linestyle="--", label="95% limit")
        ax.set_xlabel("Cohort tilt (slope of γ for each year of birth)")
        # The far ends can lie thousands of units down, and would hide the top.
        top, deepest = (
            self.llf.max(),
            max(25 * self._scale, 2 * (self.llf.max() - self.llf.get(0.0, np.inf))),
        )
        if top - self.llf.min() > deepest:
            ax.set_ylim(top - deepest, top + 0.05 * deepest)
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.legend(frameon=False, fontsize="small")
        return ax

    @property
    def _limit(self) -> float:
        return float(self.llf.max() - _HALF_CHI2_95 * self._scale)

    def _describe(self) -> tuple[str, dict[str, Any], list[str]]:
        inside = self.llf.index[self.llf >= self._limit]
        facts = {
            "Tilt of the fit": self.tilt,
            "Best tilt tried": self.llf.idxmax(),
            "Tried and within the 95% limit": f"{inside.min():.4g} to {inside.max():.4g}",
            "Range of the log-likelihood": self.llf.max() - self.llf.min(),
            "Converged": f"{self.converged.sum()} of {len(self.converged)}",
        }
        return f"Tilt profile of {self._title}", facts, []


@dataclass(frozen=True, eq=False, repr=False)
class HuntVillegasTest(reprs.Described):
    """The likelihood-ratio test of no cohort tilt.

    Attributes
    ----------
    constrained, free
        The two fits.
    statistic, pvalue : float
        Twice the difference in log-likelihood, over the free fit's scale, and its upper tail in
        the chi-square distribution with one degree of freedom.

    Examples
    --------
    >>> data = mm.datasets.denmark("male").select(ages=(20, 70))
    >>> test = mm.GAPC("H1", data).fit().hunt_villegas_test()
    >>> test.free.n_params - test.constrained.n_params
    1
    """

    constrained: GAPCResults
    free: GAPCResults
    statistic: float
    pvalue: float

    def _describe(self) -> tuple[str, dict[str, Any], list[str]]:
        facts = {
            "Constrained log-likelihood": self.constrained.llf,
            "Free log-likelihood": self.free.llf,
            "Status": f"{self.constrained.status}, {self.free.status}",
            "Statistic": self.statistic,
            "p-value": self.pvalue,
        }
        verdict = "rejects" if self.pvalue < 0.05 else "does not reject"
        cost = self.free.llf - self.constrained.llf
        note = f"The constraint costs {cost:.2f} in log-likelihood. At 5% the data {verdict} it."
        return f"Hunt-Villegas test of {self.free._title()}", facts, [note]


def _free_ridge(results: GAPCResults) -> tuple[Any, CohortTrend]:
    """The problem without the Hunt-Villegas constraint, and its ridge."""
    model = results._gapc
    if model._options.hunt_villegas:
        model = model._variant(hunt_villegas=False)
    problem = model._for_method(results.method)[1].penalised(results._solution.penalties)
    ridge = free_cohort_trend(problem)
    if ridge is None:
        raise SpecificationError(
            f"{model.structure} has no cohort ridge to look along. That takes a bilinear period "
            "term and a cohort term, as in H1 and RH, whose trend no constraint fixes. In APC "
            "and its kin the likelihood is exactly flat in the tilt."
        )
    return problem, ridge


def _dispersion(results: GAPCResults) -> float:
    return 1.0 if results._gapc._family.name == GAUSSIAN else results.scale


def profile(results: GAPCResults, tilts: Any) -> TiltProfile:
    problem, ridge = _free_ridge(results)
    theta, width = results._solution.theta, results._cells.grid.year_width
    fitted = float(ridge.row @ theta) / width
    fitted = 0.0 if results._gapc._options.hunt_villegas else fitted
    if tilts is None:
        reach = 2 * abs(ridge.total_trend(theta)) / width
        tilts = [*np.linspace(min(fitted, 0) - reach, max(fitted, 0) + reach, 24), 0.0, fitted]
        tilts += list(fitted + max(abs(fitted), reach / 20) * np.linspace(-0.75, 0.75, 7))
    try:
        tilts = np.unique(np.asarray(tilts, dtype=float))
    except (TypeError, ValueError):
        tilts = np.zeros(0)
    if not len(tilts) or not np.isfinite(tilts).all():
        raise SpecificationError("tilts must be a sequence of numbers, such as [-0.01, 0, 0.01].")
    outcomes = tilt_profile(problem, ridge, theta, tilts * width)
    index = pd.Index(tilts, name="tilt")
    llf = [problem.likelihood.loglike(2 * o.state.objective) if o else np.nan for o in outcomes]
    converged = pd.Series([bool(o and o.status == CONVERGED) for o in outcomes], index)
    if failed := int((~converged).sum()):
        message = f"At {failed} of {len(tilts)} tilts the fit did not converge: see .converged."
        warn(message, ConvergenceWarning)
    llf = pd.Series(llf, index, name="llf")
    return TiltProfile(llf, converged, fitted, results._title(), _dispersion(results))


def compare_with_free(results: GAPCResults) -> HuntVillegasTest:
    _free_ridge(results)
    if results._solution.penalties or results.method not in ("irls", "two_stage"):
        raise SpecificationError(
            'The test compares maxima of the likelihood. Fit with method="irls" and no penalty.'
        )
    is_constrained = results._gapc._options.hunt_villegas
    model = results._gapc._variant(hunt_villegas=not is_constrained)
    solution = solve(model._for_method(results.method)[1])
    other = type(results)(model, solution, results.method, results._scale_option)
    constrained, free = (results, other) if is_constrained else (other, results)
    if free.llf < constrained.llf - 1e-6:  # the fit that was given came from a narrower search
        solution = solve(free._problem, start=constrained._solution.theta)
        free = type(results)(free._gapc, solution, results.method, results._scale_option)
    constrained._warn()
    free._warn()
    statistic = max(2 * (free.llf - constrained.llf), 0.0) / _dispersion(free)
    return HuntVillegasTest(constrained, free, statistic, erfc(sqrt(statistic / 2)))
