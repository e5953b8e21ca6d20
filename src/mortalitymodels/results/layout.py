"""Names and labels for a solver's parameters, and their saved form."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mortalitymodels.engine import COEFFICIENT
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array, key_index, key_text
from mortalitymodels.saving.archive import Tree, expect_array
from mortalitymodels.terms import Groups


@dataclass(frozen=True, eq=False)
class Slot:
    """Where a vector lies among the parameters, and which of its levels have a value.

    A vector that populations do not share holds the levels of each of its `groups` in turn.
    """

    axis: str
    labels: Array
    where: slice
    known: Array
    groups: Groups | None = None

    @property
    def of_population(self) -> Array | None:
        return None if self.groups is None else self.groups.of_population

    @cached_property
    def runs(self) -> dict[str | None, slice]:
        """Each group's name and levels. A shared vector is one run, with no name."""
        names: list[str | None] = [*map(key_text, self.groups.labels)] if self.groups else [None]
        width = len(self.labels) // len(names)
        return {name: slice(g * width, (g + 1) * width) for g, name in enumerate(names)}

    @cached_property
    def group_names(self) -> Array:
        return np.repeat(np.array([*self.runs]), len(self.labels) // len(self.runs))

    @property
    def names(self) -> list[int | str]:
        """Each level that has a value: 65, or "male, 65"."""
        labels = self.labels[self.known].tolist()
        if self.groups is None:
            return labels
        return [
            f"{g}, {label}" for g, label in zip(self.group_names[self.known], labels, strict=True)
        ]

    @property
    def index(self) -> pd.Index:
        levels = pd.Index(self.labels[: len(self.labels) // len(self.runs)], name=self.axis)
        if self.groups is None:
            return levels
        groups = key_index(self.groups.labels, ", ".join(self.groups.by))
        return pd.MultiIndex.from_product([groups, levels])

    def describe(self, position: int) -> str:
        """One level in words: "age 65", or "age 65 (male)"."""
        group = f" ({self.group_names[position]})" if self.groups else ""
        return f"{self.axis} {self.labels[position]}{group}"


class Layout(ABC):
    """The user's parameters, `values`, as named vectors; and the way from the solver's, `theta`.

    Attributes
    ----------
    size
        The length of `theta`.
    pairs
        The loading and the index of each bilinear term that lies in `theta` as it does in `values`.
    """

    size: int

    def __init__(self) -> None:
        self.slots: dict[str, Slot] = {}
        self.pairs: list[tuple[str, str]] = []

    @abstractmethod
    def to_user(self, theta: Array) -> Array:
        """The user's parameters (last axis), NaN at levels that have no value."""

    @abstractmethod
    def steps_to_user(self, steps: Array) -> Array:
        """Differences of parameters (last axis), from the solver's to the user's."""

    @abstractmethod
    def to_solver(self, values: Array) -> Array: ...

    @property
    def count(self) -> int:
        return sum(len(slot.labels) for slot in self.slots.values())

    def rows_to_solver(self, rows: Array) -> Array:
        """Linear functions (last axis) of the user's parameters, as functions of the solver's."""
        return rows @ self.steps_to_user(np.eye(self.size)).T

    def add_slot(
        self, name: str, axis: str, labels: Array, known: Array, groups: Groups | None = None
    ) -> None:
        where = slice(self.count, self.count + len(labels))
        self.slots[name] = Slot(axis, labels, where, known, groups)

    @cached_property
    def known(self) -> Array:
        return np.concatenate([slot.known for slot in self.slots.values()])

    @cached_property
    def labels(self) -> list[str]:
        """A name for every parameter that has a value: "alpha[55]", "bs(age, df=5)[0]"."""
        return [
            str(label) if slot.axis == COEFFICIENT else f"{name}[{label}]"
            for name, slot in self.slots.items()
            for label in slot.names
        ]

    def labelled(self, values: Array) -> pd.Series:
        return pd.Series(values[self.known], self.labels)

    def vector(self, name: str, values: Array) -> pd.Series:
        slot = self.slots[name]
        return pd.Series(values[slot.where], slot.index, name=name, copy=True)

    def by_vector(self, *arrays: Array) -> dict[str, tuple[pd.Series, ...]]:
        """Arrays over all parameters, cut into a tuple of Series for each vector."""
        vectors = {
            name: tuple(self.vector(name, values) for values in arrays)
            for name, slot in self.slots.items()
            if slot.axis != COEFFICIENT
        }
        if count := sum(len(s.labels) for s in self.slots.values() if s.axis == COEFFICIENT):
            vectors["coefficients"] = tuple(self.labelled(v).iloc[-count:] for v in arrays)
        return vectors

    def read_values(self, name: str, given: Any) -> Array:
        """Parameters that a user gave, by label or in order, with zero at the other levels."""
        given, labels = getattr(given, "params", given), self.labels
        if isinstance(given, pd.Series) and given.index.isin(labels).any():
            given = given.reindex(labels)
        try:
            given = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            given = np.zeros(0)
        if given.shape != (len(labels),) or not np.isfinite(given).all():
            raise SpecificationError(
                f"{name} needs a finite number for each of the {len(labels)} parameters, "
                f"{labels[0]} to {labels[-1]}, as in the params of a fit of this model."
            )
        values = np.zeros(self.count)
        values[self.known] = given
        return values

    def carried_over(self, other: "Layout", values: Array) -> Array:
        """Another layout's `values` as a start for this one. A new level takes its neighbour's."""
        result = np.zeros(self.count)
        for name in self.slots.keys() & other.slots.keys():
            new, old = self.slots[name], other.slots[name]
            if new.axis == COEFFICIENT:
                result[new.where] = values[old.where] if new.names == old.names else 0.0
                continue
            for run, source in zip(new.runs.values(), old.runs.values(), strict=True):
                if (known := old.known[source]).any():
                    points = old.labels[source][known], values[old.where][source][known]
                    result[new.where][run] = np.interp(new.labels[run], *points)
        return result

    def write_point(self, theta: Array, step: bool = False) -> Tree:
        """Parameters, or a `step` in them, by vector and label, which no engine will change.

        The solver's own vector only restores the last bits.
        """
        values = self.steps_to_user(theta) if step else self.to_user(theta)
        vectors = [
            {
                "name": name,
                "axis": slot.axis,
                "labels": slot.names,
                "values": values[slot.where][slot.known],
            }
            for name, slot in self.slots.items()
        ]
        return {"vectors": vectors, "solver": theta}

    def read_point(self, saved: Mapping[str, Any], step: bool = False) -> Array:
        vectors = {each["name"]: each for each in saved["vectors"]}
        if vectors.keys() != self.slots.keys():
            raise ValueError(f"its vectors are not the model's, {', '.join(self.slots)}")
        values, sizes = np.full((2, self.count), np.nan)
        for name, slot in self.slots.items():
            labels, wanted = vectors[name]["labels"], slot.names
            given = expect_array(vectors[name]["values"], (len(labels),), name)
            by_label = dict(zip(labels, given, strict=True))
            if vectors[name]["axis"] != slot.axis or by_label.keys() != set(wanted):
                raise ValueError(f"the labels of {name} are not the model's")
            # Two columns of one term may share a label, and are then told apart by their order.
            ordered = given if labels == wanted else [*map(by_label.get, wanted)]
            values[slot.where][slot.known] = ordered
            sizes[slot.where] = abs(given).max(initial=0)
        hint = saved.get("solver")
        if isinstance(hint, np.ndarray) and hint.shape == (self.size,) and hint.dtype == float:
            # Another machine's arithmetic differs in the last digits.
            gaps = abs((self.steps_to_user(hint) if step else self.to_user(hint)) - values)
            if (gaps <= 1e-12 * sizes)[self.known].all():
                return hint
        return self.to_solver(values)
