"""Which populations share a vector, and which have a copy of their own."""

from __future__ import annotations

import ast
from collections.abc import Mapping

import numpy as np

from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import POPULATION, Array, Grid, Key
from mortalitymodels.terms import transforms
from mortalitymodels.terms.components import Groups
from mortalitymodels.terms.evaluation import Evaluator
from mortalitymodels.terms.expressions import called_name, column_name, names, parse
from mortalitymodels.terms.transforms import Categories


def is_of_populations(text: str, factor: Categories, evaluator: Evaluator) -> bool:
    """Whether a factor sorts whole populations into plain categories, as C(sex) does."""
    used = set(filter(evaluator.has, names(text)))
    traits = evaluator.grid.traits.keys()
    return bool(used) and used <= traits and factor.contrast.kind == "Treatment"


def groups_of(
    factors: Mapping[str, tuple[Categories, bool]], grid: Grid
) -> tuple[Groups | None, Array]:
    """The groups that some factors form together, and which populations are in any.

    A factor that is marked as reduced leaves out its reference category, as a contrast would.
    """
    included = np.ones(len(grid.populations) or 1, bool)
    if not factors:
        return None, included
    by, columns = [], []
    for text, (factor, reduced) in factors.items():
        values = np.broadcast_to(factor.values[: grid.shape[0], 0], grid.shape[0])[
            :: len(grid.ages)
        ]
        levels = transforms.levels_of(factor, values, text)
        if stray := [value for value in values.tolist() if value not in levels]:
            raise SpecificationError(
                f"{text} has no category for {stray[0]!r}. List every one, or select populations."
            )
        if reduced:
            included &= values != levels[transforms.reference_of(factor.contrast, levels, text)]
        name = _trait(text)
        by.append(name or text)
        own = grid.populations if name == POPULATION else grid.traits.get(name or "")
        columns.append(own or values.tolist())
    keys: list[Key] = [row if len(by) > 1 else row[0] for row in zip(*columns, strict=True)]
    labels = dict.fromkeys(key for key, kept in zip(keys, included, strict=True) if kept)
    position = {label: place for place, label in enumerate(labels)}
    of_population = np.array([position.get(key, 0) for key in keys])
    return Groups(tuple(by), tuple(labels), of_population), included


def _trait(text: str) -> str | None:
    """The name in ``sex`` or ``C(sex, ...)``."""
    node = parse(text)
    if isinstance(node, ast.Call) and called_name(node) == "C" and node.args:
        node = node.args[0]
    return column_name(node)
