"""A fit's estimates by vector and label, in the user's parameters, which no engine will change."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mortalitymodels._util.arguments import positive_number, whole_number
from mortalitymodels.engine.fitting import Solution
from mortalitymodels.estimation.compiled import Compiled
from mortalitymodels.estimation.model import GAPC, METHODS
from mortalitymodels.estimation.options import read_scale
from mortalitymodels.estimation.results import GAPCResults
from mortalitymodels.estimation.storage import expect, expect_array
from mortalitymodels.grid import Array
from mortalitymodels.leecarter.classic import TwoStage
from mortalitymodels.leecarter.functional import HyndmanUllah
from mortalitymodels.leecarter.three_component_layout import PartsLayout
from mortalitymodels.leecarter.variant import Variant, VariantResults

_STATUSES = ("converged", "diverging", "max_iterations")
# The variants' estimates that are sets of parameters, and the names under which they are saved.
_POINTS = {"theta": "parameters", "unadjusted": "unadjusted"}


def write_solution(results: GAPCResults) -> dict[str, Any]:
    compiled, solution = results._compiled, results._solution
    if isinstance(results, VariantResults):
        return {
            _POINTS.get(key, key): _write_point(compiled, value) if key in _POINTS else value
            for key, value in results._estimates().items()
        }
    direction = solution.direction
    return {
        "parameters": _write_point(compiled, solution.theta),
        "status": solution.status,
        "history": solution.history,
        "method": results.method,
        "scale": results._scale_option,
        "penalties": {compiled.design.blocks[b].name: w for b, w in solution.penalties.items()},
        "direction": None if direction is None else _write_point(compiled, direction, step=True),
        "stalled": solution.stalled,
        "climbs": solution.climbs,
        "run_away_lead": solution.run_away_lead,
    }


def read_solution(saved: Mapping[str, Any], model: GAPC | Variant) -> GAPCResults:
    status = saved["status"]
    if expect(status, str, "the status") not in _STATUSES:
        raise ValueError(f"the status cannot be {status!r:.60}")
    history = expect_array(saved["history"], (None, 2), "the history")
    if isinstance(model, Variant):
        return _read_variant(saved, model)
    method, direction = expect(saved["method"], str, "the method"), saved["direction"]
    if method not in METHODS:
        raise ValueError(f"this release knows no method {method!r:.60}")
    compiled = model._for_method(method)[0]
    solution = Solution(
        theta=_read_point(compiled, saved["parameters"]),
        status=status,
        history=history,
        penalties=_read_penalties(compiled, saved["penalties"]),
        direction=None if direction is None else _read_point(compiled, direction, step=True),
        stalled=expect(saved["stalled"], bool, "stalled"),
        climbs=whole_number("climbs", saved["climbs"], 0),
        run_away_lead=expect(saved["run_away_lead"], int | float, "run_away_lead"),
    )
    return GAPCResults(model, solution, method, read_scale(saved["scale"]))


def _read_penalties(compiled: Compiled, saved: Mapping[str, Any]) -> dict[int, float]:
    blocks = compiled.design.blocks
    smooth = {block.name: b for b, block in enumerate(blocks) if block.roughness is not None}
    if saved.keys() != smooth.keys():
        raise ValueError("its penalties are not those of its smooth vectors")
    return {smooth[name]: positive_number("a penalty", weight) for name, weight in saved.items()}


def _read_variant(saved: Mapping[str, Any], model: Variant) -> GAPCResults:
    keys = {name: key for key, name in _POINTS.items()}
    estimates = {keys.get(name, name): value for name, value in saved.items()}
    if "scale" in saved:
        estimates["scale"] = read_scale(saved["scale"])
    if "first_year" in saved:
        expect_array(saved["periods"], (None, 3), "the periods")
    if isinstance(model, HyndmanUllah):
        ages, years = int(model._ages.sum()), int(model._years.sum())
        expect_array(saved["curves"], (ages, years), "the curves")
        expect_array(saved["penalties"], (years * model._arguments["smooth"],), "the penalties")
        expect_array(saved["outliers"], (None,), "the outliers", int)
    # Only the results know their layout: a variant may choose its period, or have its own.
    compiled = model._restored(estimates | {"theta": np.zeros(0)})._compiled
    estimates["theta"] = _read_point(compiled, saved["parameters"])
    if isinstance(model, TwoStage):
        estimates["unadjusted"] = _read_point(compiled, saved["unadjusted"])
    return model._restored(estimates)


def _to_user(compiled: Compiled, theta: Array, step: bool) -> Array:
    return compiled.steps_to_user(theta) if step else compiled.to_user(theta)


def _write_point(compiled: Compiled, theta: Array, step: bool = False) -> dict[str, Any]:
    """Parameters, or a `step` in them. The solver's own vector only restores the last bits."""
    values = _to_user(compiled, theta, step)
    vectors = [
        {
            "name": name,
            "axis": slot.axis,
            "labels": slot.labels[slot.known].tolist(),
            "values": values[slot.where][slot.known],
        }
        for name, slot in compiled.slots.items()
    ]
    return {"vectors": vectors, "solver": theta}


def _read_point(compiled: Compiled, saved: Mapping[str, Any], step: bool = False) -> Array:
    vectors = {each["name"]: each for each in saved["vectors"]}
    if vectors.keys() != compiled.slots.keys():
        raise ValueError(f"its vectors are not the model's, {', '.join(compiled.slots)}")
    values, sizes = np.full((2, len(compiled.known)), np.nan)
    for name, slot in compiled.slots.items():
        labels, wanted = vectors[name]["labels"], slot.labels[slot.known].tolist()
        given = expect_array(vectors[name]["values"], (len(labels),), name)
        by_label = dict(zip(labels, given, strict=True))
        if vectors[name]["axis"] != slot.axis or by_label.keys() != set(wanted):
            raise ValueError(f"the labels of {name} are not the model's")
        # Two columns of one term may share a label, and are then told apart by their order.
        values[slot.where][slot.known] = given if labels == wanted else [*map(by_label.get, wanted)]
        sizes[slot.where] = abs(given).max(initial=0)
    hint, size = saved.get("solver"), _solver_size(compiled)
    if isinstance(hint, np.ndarray) and hint.shape == (size,) and hint.dtype == float:
        # Another machine's arithmetic differs in the last digits.
        gaps = abs(_to_user(compiled, hint, step) - values)
        if (gaps <= 1e-12 * sizes)[compiled.known].all():
            return hint
    return _to_solver(compiled, values)


def _solver_size(compiled: Compiled) -> int:
    if isinstance(compiled, PartsLayout):
        return int(compiled.parts.slices[-1].stop)
    return compiled.design.size


def _to_solver(compiled: Compiled, values: Array) -> Array:
    if not isinstance(compiled, PartsLayout):
        return compiled.to_solver(values)
    size, known = _solver_size(compiled), compiled.known
    basis, origin = compiled.steps_to_user(np.eye(size)).T, compiled.to_user(np.zeros(size))
    return np.linalg.lstsq(basis[known], (values - origin)[known], rcond=None)[0]
