"""The likelihood along the cohort ridge."""

from typing import Any

import numpy as np
import pandas as pd

from mortalitymodels.engine import CONVERGED, Problem
from mortalitymodels.engine.cohort_trend import CohortTrend
from mortalitymodels.engine.multistart import free_cohort_trend
from mortalitymodels.engine.profile import tilt_profile
from mortalitymodels.errors import ConvergenceWarning, SpecificationError, warn
from mortalitymodels.gapc.term_fit import TermFit
from mortalitymodels.results.tilt import TiltProfile, no_ridge


def free_problem(fit: TermFit) -> tuple[Problem, CohortTrend]:
    """The problem without the Hunt-Villegas constraint, and its cohort trend."""
    model = fit.specification
    if model.options.hunt_villegas:
        model = model.variant(hunt_villegas=False)
    problem = model.for_method(fit.method)[1].penalised(fit.solution.penalties)
    if (trend := free_cohort_trend(problem)) is None:
        raise no_ridge(model.name)
    return problem, trend


def profile(fit: TermFit, tilts: Any) -> TiltProfile:
    problem, trend = free_problem(fit)
    theta, width = fit.solution.theta, fit.cells.grid.year_width
    fitted = 0.0 if fit.specification.options.hunt_villegas else float(trend.row @ theta) / width
    if tilts is None:
        reach = 2 * abs(trend.total_trend(theta)) / width
        tilts = [*np.linspace(min(fitted, 0) - reach, max(fitted, 0) + reach, 24), 0.0, fitted]
        tilts += list(fitted + max(abs(fitted), reach / 20) * np.linspace(-0.75, 0.75, 7))
    try:
        tilts = np.unique(np.asarray(tilts, dtype=float))
    except (TypeError, ValueError):
        tilts = np.zeros(0)
    if not len(tilts) or not np.isfinite(tilts).all():
        raise SpecificationError("tilts must be a sequence of numbers, such as [-0.01, 0, 0.01].")
    outcomes = tilt_profile(problem, trend, theta, tilts * width)
    index = pd.Index(tilts, name="tilt")
    llf = [problem.likelihood.loglike(2 * o.state.objective) if o else np.nan for o in outcomes]
    converged = pd.Series([bool(o and o.status == CONVERGED) for o in outcomes], index)
    if failed := int((~converged).sum()):
        message = f"At {failed} of {len(tilts)} tilts the fit did not converge: see .converged."
        warn(message, ConvergenceWarning)
    scale = fit.scale if fit.family.counts else 1.0
    return TiltProfile(pd.Series(llf, index, name="llf"), converged, fitted, fit.title, scale)
