"""From a fit to its forecast or simulation: of one population, or of several jointly."""

from __future__ import annotations

from typing import Any

from mortalitymodels._util.arguments import Seed
from mortalitymodels.grid import Array, Key
from mortalitymodels.projection import Options, forecast_of, simulation_of
from mortalitymodels.projection.joint import Member, joint_forecast_of, joint_simulation_of
from mortalitymodels.results.fit import Fit


def _members(fit: Fit) -> dict[Key, Member]:
    members = {}
    for key, part in fit.populations.items():
        predictor, series = part.predictor(), part.series
        periods = tuple(series[name] for name in predictor.period_names)
        members[key] = Member(predictor, periods, series.get("gamma"))
    return members


def forecast(fit: Fit, steps: int, options: Options) -> Any:
    """A population's forecast is its part of the joint one."""
    whole = fit.whole
    if not whole.populations:
        return forecast_of(fit.predictor(), steps, options)
    by = whole.estimator.data.by
    return joint_forecast_of(_members(whole), steps, options, by, whole.reversion, fit.key)


def simulate(
    fit: Fit, steps: int, options: Options, paths: int, seed: Seed, thetas: Array | None = None
) -> Any:
    """`thetas` are a bootstrap's refits, which take the place of draws of the parameters."""
    whole = fit.whole
    if not whole.populations:
        sets = None if thetas is None else fit.parameters(thetas)
        return simulation_of(fit.predictor(), steps, options, paths, seed, sets)
    refits = (
        None if thetas is None else {k: p.parameters(thetas) for k, p in whole.populations.items()}
    )
    members, by = _members(whole), whole.estimator.data.by
    return joint_simulation_of(
        members, steps, options, by, paths, seed, refits, whole.reversion, fit.key
    )
