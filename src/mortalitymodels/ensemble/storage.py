"""A fitted ensemble as plain values: its constants, its filters' states and its members' rates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from mortalitymodels import models
from mortalitymodels._util.year_weights import read_year_weights
from mortalitymodels.candidates import Candidate, spelled
from mortalitymodels.data import MortalityData, Populations, Surface
from mortalitymodels.ensemble.combination import Group
from mortalitymodels.ensemble.dynamics import Dynamics, state_space
from mortalitymodels.ensemble.evidence import evidence_from, since, surfaces_of
from mortalitymodels.ensemble.fit import EnsembleFit, Settings
from mortalitymodels.ensemble.kalman import LocalTrend
from mortalitymodels.ensemble.members import TRENDS, Member, Trend
from mortalitymodels.ensemble.paths import NAME
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array, Key
from mortalitymodels.saving.archive import Tree, expect, expect_array
from mortalitymodels.saving.data import read_data, write_data
from mortalitymodels.terms import as_structure


def write(data: MortalityData | Populations, group: Group, key: Key | None) -> Tree:
    """`key` picks the one population whose results these are."""
    settings = next(iter(group.fits.values())).settings
    model = {each.name: getattr(settings, each.name) for each in fields(settings)}
    model["candidates"] = [
        {"label": each.label, "name": _name(each)} for each in settings.candidates
    ]
    model["year_weights"] = {str(year): weight for year, weight in settings.year_weights.items()}
    return {
        "model": {"class": NAME, **model},
        "data": write_data(data),
        "fits": [_write_fit(fit) for fit in group.fits.values()],
        "population": None if key is None else list(group.fits).index(key),
    }


def read(tree: Mapping[str, Any]) -> tuple[MortalityData | Populations, Group, Key | None]:
    data, settings = read_data(tree["data"]), _read_settings(tree["model"])
    surfaces = surfaces_of(data)
    saved = zip(surfaces.items(), tree["fits"], strict=True)
    group = Group({key: _read_fit(fit, surface, settings) for (key, surface), fit in saved})
    place = expect(tree["population"], int | None, "the population")
    return data, group, None if place is None else list(surfaces)[place]


def _name(candidate: Candidate) -> str | None:
    """The name that stands for the whole of a member, if one does."""
    if isinstance(candidate.maker, Trend):
        return next(name for name, trend in TRENDS.items() if trend == candidate.maker)
    name = candidate.structure and candidate.structure.name
    if name and spelled(name, models.__all__) and not candidate.options:
        return name if as_structure(name, {}) == candidate.structure else None
    return None


def _read_candidate(saved: Mapping[str, Any]) -> Candidate:
    """A formula or a callable is code, which is not saved. Its forecast is."""
    label, name = (
        expect(saved["label"], str, "a label"),
        expect(saved["name"], str | None, "a name"),
    )
    if name in TRENDS:
        return Candidate(label, maker=TRENDS[name])
    if name and spelled(name, models.__all__):
        return Candidate(label, as_structure(name, {}))
    lost = "Only its forecast was saved. To fit it again, make a new Ensemble."
    return Candidate(label, error=SpecificationError(lost))


def _read_settings(saved: Mapping[str, Any]) -> Settings:
    candidates, weights, shocks = (
        list(map(_read_candidate, saved["candidates"])),
        saved["weights"],
        saved["shocks"],
    )
    half_life = expect(saved["shock_half_life"], float, "the half-life")
    if not half_life >= 0:
        raise ValueError(f"the half-life cannot be {half_life}")
    return Settings(
        candidates=candidates,
        default_members=expect(saved["default_members"], bool, "default_members"),
        weights=None if weights is None else _finite(weights, (len(candidates),), "the weights"),
        window=expect(saved["window"], int, "the window"),
        year_weights=read_year_weights(saved["year_weights"]),
        shocks=None if shocks is None else tuple(expect(each, int, "a shock") for each in shocks),
        shock_half_life=half_life,
        long_term=None if saved["long_term"] is None else _number(saved["long_term"], "long_term"),
    )


def _write_fit(fit: EnsembleFit) -> Tree:
    local = fit.local
    return {
        "dynamics": asdict(local.dynamics),
        "first_year": local.evidence.grid.years[0],
        **{name: getattr(local.evidence, name) for name in ("lives", "shocks", "curve")},
        **{
            name: getattr(local, name)
            for name in ("mean", "covariance", "turbulence", "shock", "fitted")
        },
        "members": [{"departure": each.departure, "reason": each.reason} for each in fit.members],
        "weights": fit.weights,
    }


def _read_fit(saved: Mapping[str, Any], surface: Surface, settings: Settings) -> EnsembleFit:
    table = since(surface, expect(saved["first_year"], int, "the first year"))
    (ages, years), dynamics = table.grid.shape, _read_dynamics(saved["dynamics"])
    lives, curve = (_finite(saved[name], (ages,), f"the {name}") for name in ("lives", "curve"))
    shocks = _finite(saved["shocks"], (years,), "the shocks")
    size = len(state_space(table.grid, dynamics).first)
    local = LocalTrend(
        dynamics,
        evidence_from(table, lives, settings.year_weights, shocks, curve),
        _finite(saved["mean"], (size,), "the state"),
        _finite(saved["covariance"], (size, size), "the state's covariance"),
        _number(saved["turbulence"], "the turbulence"),
        _number(saved["shock"], "the shock"),
        _finite(saved["fitted"], (ages, years), "the fitted rates"),
    )
    members = []
    for candidate, each in zip(settings.candidates, saved["members"], strict=True):
        member = Member(candidate.label, None, expect(each["reason"], str, "a reason"))
        if each["departure"] is not None:
            member = replace(member, departure=_finite(each["departure"], (ages, None), "a member"))
        members.append(member)
    fit = EnsembleFit(
        settings, surface, local, members, _finite(saved["weights"], (len(members),), "the weights")
    )
    if fit.weights.min() < 0 or not np.isclose(sum(weight for _, weight in fit.kept), 1):
        raise ValueError("the members' weights are not shares")
    return fit


def _read_dynamics(saved: Mapping[str, Any]) -> Dynamics:
    values: dict[str, Any] = {}
    for name, usual in asdict(Dynamics()).items():
        if isinstance(usual, tuple):
            values[name] = tuple(_number(v, name) for v, _ in zip(saved[name], usual, strict=True))
        else:
            values[name] = _number(saved[name], name)
    return Dynamics(**values)


def _number(value: object, what: str) -> float:
    return float(_finite(np.array(float(expect(value, int | float, what))), (), what))


def _finite(value: object, shape: tuple[int | None, ...], what: str) -> Array:
    array: Array = expect_array(value, shape, what)
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite")
    return array
