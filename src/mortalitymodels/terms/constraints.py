"""Read a linear constraint from text, by walking its syntax tree."""

from __future__ import annotations

import ast
import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeGuard

import numpy as np

from mortalitymodels import limits
from mortalitymodels._util.text import listing
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import POPULATION, Array
from mortalitymodels.terms import expressions as syntax
from mortalitymodels.terms.components import Equation
from mortalitymodels.terms.expressions import Value

Levels = Mapping[str, tuple[str, Array]]
ByVector = Mapping[str, Array]

_TOKENS = re.compile(r""""[^"]*"|'[^']*'|[()\[\]]|[<>!=]=?""")
_AXIS_INDEX = re.compile(
    r"(?P<vector>\w+)\[([^\[\]]*?,)??\s*(?P<axis>population|age|year|cohort)\s*[\],]"
)
_REDUCTIONS = ("sum", "mean", "center")
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_GRAMMAR = "sum(), mean(), center(), indexing such as kappa1[1961], numbers and + - * / **"


@dataclass(slots=True)
class _Linear:
    """A `known` part, plus weights of vectors: `totals` once summed or indexed, `each` before."""

    known: Value
    totals: dict[str, Value]
    each: dict[str, Value]

    @property
    def is_known(self) -> bool:
        return not self.totals and not self.each


def parse_constraints(
    text: str, levels: Levels, counts: ByVector, groups: ByVector | None = None
) -> list[Equation]:
    """The equations of a constraint in which an axis, as an index, stands for each label in turn.

    The arguments are those of `parse_constraint`.

    Examples
    --------
    >>> from mortalitymodels.terms import parse_constraints
    >>> levels, groups = {"kappa1": ("year", [0, 1, 0, 1])}, {"kappa1": ["f", "f", "m", "m"]}
    >>> [e.text for e in parse_constraints("sum(kappa1[population]) = 0", levels, {}, groups)]
    ["sum(kappa1['f']) = 0", "sum(kappa1['m']) = 0"]
    """
    groups = groups or {}
    for index in _AXIS_INDEX.finditer(text if isinstance(text, str) else ""):
        name, axis = index["vector"], index["axis"]
        vector = name if name in levels else f"{name}1"
        if vector not in levels:
            continue
        if axis == POPULATION and vector not in groups:  # all populations have the same one
            whole = re.sub(r"\[\s*population\s*\]|(?<=\[)\s*population\s*,\s*", "", text)
            if whole != text:
                return parse_constraints(whole, levels, counts, groups)
        elif axis in (POPULATION, levels[vector][0]):
            labels = groups[vector] if axis == POPULATION else levels[vector][1]
            pieces = re.split(rf"(?<=[\[,])\s*{axis}\s*(?=[\],])", text)
            texts = [repr(each).join(pieces) for each in dict.fromkeys(np.asarray(labels).tolist())]
            return [e for each in texts for e in parse_constraints(each, levels, counts, groups)]
    return [parse_constraint(text, levels, counts, groups)]


def parse_constraint(
    text: str, levels: Levels, counts: ByVector, groups: ByVector | None = None
) -> Equation:
    """The weights of a linear equation in the parameters.

    Parameters
    ----------
    text
        Such as ``"sum(cohort * gamma) = 0"`` or ``"kappa1[1961] = 0"``.
    levels
        For each vector, its axis and the labels of its estimated levels.
    counts
        For each vector, the number of cells used at each of those levels: ``n`` in the text.
    groups
        For each vector that the populations do not share, the group of each of those levels.
    """
    if not isinstance(text, str):
        raise SpecificationError(
            f"A constraint is text such as 'sum(kappa1) = 0', not {text!r:.60}."
        )
    limits.check("formula_length", len(text), f"The constraint {text[:40]!r}")
    try:
        parts = _Parts(levels, counts, groups or {})
        difference = parts.visit(copy.deepcopy(_read(text))) if groups else _read(text)
        with np.errstate(all="ignore"):
            form = _Reader(difference, parts).value(difference, None)
        if not all(np.isfinite(part).all() for part in (form.known, *form.totals.values())):
            raise ValueError("its numbers are not finite")
        weights = {
            name: weight for name, weight in parts.whole(form.totals).items() if weight.any()
        }
        if not weights:
            raise ValueError("it puts no weight on any parameter")
    except (ValueError, OverflowError) as error:
        reason = str(error)
        stop = "" if reason.endswith("?") else "."
        raise SpecificationError(f"Cannot use the constraint {text!r}: {reason}{stop}") from None
    return Equation(text, weights, 0.0 - float(form.known))


@lru_cache(maxsize=512)
def _read(text: str) -> ast.expr:
    """The left side less the right."""
    depth, signs = 0, []
    for token in _TOKENS.finditer(text):
        depth += (token[0] in "([") - (token[0] in ")]")
        if depth == 0 and token[0][0] in "<>!=":
            signs.append(token)
    if depth:
        raise ValueError("its brackets do not match")
    if len(signs) != 1 or signs[0][0] not in ("=", "=="):
        raise ValueError("it must be one equation, such as 'sum(kappa1) = 0'; list several apart")
    sides = text[: signs[0].start()], text[signs[0].end() :]
    left, right = (syntax.parse_quietly(" ".join(side.splitlines())) for side in sides)
    return ast.BinOp(left, ast.Sub(), right)


@lru_cache(maxsize=2048)
def _own_names(node: ast.AST) -> tuple[str, ...]:
    """The names that vary over the levels here: not those indexed or in an inner sum."""
    if isinstance(node, ast.Name):
        return (node.id,)
    if _is_population_test(node):
        return ()
    if isinstance(node, ast.Subscript) or syntax.called_name(node) in ("sum", "mean"):
        return ()
    children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return tuple(name for child in children for name in _own_names(child))


def _is_population_test(node: ast.AST) -> TypeGuard[ast.Compare]:
    """Whether this is ``population == 'male'``, or the same with ``!=``."""
    return (
        isinstance(node, ast.Compare)
        and syntax.column_name(node.left) == POPULATION
        and [type(each) for each in node.ops] in ([ast.Eq], [ast.NotEq])
        and isinstance(node.comparators[0], ast.Constant)
    )


class _Parts(ast.NodeTransformer):
    """Makes each part of a grouped vector that a constraint names into a vector of its own.

    ``kappa1['male']`` runs over the years, and ``kappa1[1990]`` over the populations.
    """

    def __init__(self, levels: Levels, counts: ByVector, groups: ByVector) -> None:
        self.levels, self.counts, self.groups = dict(levels), dict(counts), dict(groups)
        self.places: dict[str, tuple[str, Array]] = {}

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        name = node.value.id if isinstance(node.value, ast.Name) else ""
        vector = _find(name, self.levels)
        if vector is None or vector not in self.groups:
            return node
        first, *rest = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        if not isinstance(first, ast.Constant) or len(rest) > 1:
            raise ValueError(
                f"{ast.unparse(node)} is not understood. Write {name}['male'] for one population, "
                f"{name}[population] for each in turn, or {name}['male', label] for one value"
            )
        (axis, labels), groups = self.levels[vector], np.asarray(self.groups[vector])
        labels, part = np.asarray(labels), f"{vector}[{first.value!r}]"
        is_group = bool(rest) or isinstance(first.value, str)
        chosen = groups == str(first.value) if is_group else labels == first.value
        if not chosen.any():
            known = listing(dict.fromkeys(groups if is_group else labels))
            raise ValueError(f"{name} has no estimated value for {first.value!r}. It has {known}")
        self.levels[part] = (axis, labels[chosen]) if is_group else (POPULATION, groups[chosen])
        self.groups[part], self.places[part] = groups[chosen], (vector, chosen)
        if vector in self.counts:
            self.counts[part] = self.counts[vector][chosen]
        return ast.Subscript(ast.Name(part), rest[0]) if rest else ast.Name(part)

    def whole(self, weights: ByVector) -> dict[str, Array]:
        """Weights of vectors and their parts, as weights of the vectors."""
        totals: dict[str, Array] = {}
        for name, weight in weights.items():
            vector, chosen = self.places.get(name, (name, slice(None)))
            totals.setdefault(vector, np.zeros(len(self.levels[vector][1])))[chosen] += weight
        return totals


def _find(name: str, levels: Levels) -> str | None:
    """The vector that a name means: "kappa" and "beta" will do where there is only one."""
    if name in syntax.AXES or name == "n":
        return None
    if name in ("kappa", "beta") and name not in levels:
        numbered = [each for each in levels if re.fullmatch(rf"{name}[1-9]\d*", each)]
        if len(numbered) > 1:
            raise ValueError(f"{name} could be any of {', '.join(numbered)}; name one")
        return numbered[0] if numbered else None
    return name if name in levels else None


class _Reader:
    """Evaluates one constraint. `over` is the vector whose levels the enclosing sum runs over."""

    def __init__(self, tree: ast.expr, parts: _Parts) -> None:
        self.tree = tree
        self.levels, self.counts, self.groups = parts.levels, parts.counts, parts.groups

    def value(self, node: ast.expr, over: str | None) -> _Linear:
        number: Value = node.value if isinstance(node, ast.Constant) else None
        if type(number) in (int, float):
            return _Linear(np.float64(number), {}, {})
        if isinstance(node, ast.Name):
            return self._name(node.id, over)
        if isinstance(node, ast.BinOp) and isinstance(node.op, _ARITHMETIC):
            return _combine(node, self.value(node.left, over), self.value(node.right, over))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            return _scale(self.value(node.operand, over), -1 if type(node.op) is ast.USub else 1)
        if isinstance(node, ast.Subscript) and isinstance(node.value, ast.Name):
            return self._entry(node.value.id, node.slice)
        if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
            function = syntax.called_name(node)
            if function in _REDUCTIONS:
                return self._reduce(function, node.args[0], over)
        if _is_population_test(node):
            return _Linear(self._in_population(node, over), {}, {})
        if isinstance(node, ast.Compare) and all(type(c) in syntax.COMPARISONS for c in node.ops):
            sides = [self.value(side, over) for side in (node.left, *node.comparators)]
            if all(side.is_known for side in sides):
                holds = np.float64(1)
                for comparison, a, b in zip(node.ops, sides, sides[1:], strict=False):
                    holds = holds * syntax.COMPARISONS[type(comparison)](a.known, b.known)
                return _Linear(holds, {}, {})
        raise ValueError(
            f"{ast.unparse(node)} is not understood. A constraint is made of {_GRAMMAR}"
        )

    def _in_population(self, test: ast.Compare, over: str | None) -> Array:
        if over not in self.groups:
            raise ValueError(
                f"{ast.unparse(test)} belongs in a sum over a vector that each population has"
            )
        groups, name = np.asarray(self.groups[over]), ast.literal_eval(test.comparators[0])
        if str(name) not in groups:
            raise ValueError(f"{over} has no {name!r}. It has {listing(dict.fromkeys(groups))}")
        return syntax.COMPARISONS[type(test.ops[0])](groups, str(name)).astype(float)

    def _vector(self, name: str) -> str:
        vector = _find(name, self.levels)
        if vector is None:
            raise ValueError(
                f"the model has no parameters named {name!r}. It has {', '.join(self.levels)}."
                f"{syntax.suggestion(name, [*self.levels, *syntax.AXES])}".rstrip(".")
            )
        return vector

    def _name(self, name: str, over: str | None) -> _Linear:
        if name in syntax.AXES or name == "n":
            if over is None:
                raise ValueError(f"{name} has a value for each level, so put it inside sum()")
            axis, labels = self.levels[over]
            if name != "n" and name != axis:
                raise ValueError(f"{over} has a value for each {axis}, not for each {name}")
            if name == "n" and over not in self.counts:
                raise ValueError(f"{over} has no count of cells, n")
            return _Linear(np.asarray(self.counts[over] if name == "n" else labels, float), {}, {})
        vector = self._vector(name)
        axis, labels = self.levels[vector]
        if over is not None:
            if vector != over and not (
                axis == self.levels[over][0] and np.array_equal(labels, self.levels[over][1])
            ):
                raise ValueError(f"{over} and {vector} have different levels; sum each on its own")
            return _Linear(np.float64(0), {}, {vector: np.float64(1)})
        if len(labels) != 1 and axis == POPULATION:
            raise ValueError(
                f"{name} has a value for each population. Write sum({name}), or "
                f"{name.replace('[', '[population, ', 1)} for an equation in each"
            )
        if len(labels) != 1:
            raise ValueError(
                f"{name} has {len(labels)} values and a constraint is one equation. "
                f"Write sum({name}), or pick one value by its label in square brackets"
            )
        return _Linear(np.float64(0), {vector: np.ones(1)}, {})

    def _entry(self, name: str, index: ast.expr) -> _Linear:
        if isinstance(index, ast.Constant) and isinstance(index.value, str):
            label: Value = index.value
            shown = repr(label)
        else:
            position = self.value(index, None)
            if not position.is_known:
                raise ValueError(f"{name} must be indexed by a label")
            label = float(position.known)
            shown = f"{label:g}"
        if name == "coefficient" and name not in self.levels:
            vectors = [each for each, (axis, _) in self.levels.items() if axis == name]
        else:
            vectors = [self._vector(name)]
        known: list[Value] = []
        for vector in vectors:
            labels = np.asarray(self.levels[vector][1]).tolist()
            if label in labels:
                weights = np.zeros(len(labels))
                weights[labels.index(label)] = 1
                return _Linear(np.float64(0), {vector: weights}, {})
            known += labels
        listed = [*known[:3], "...", known[-1]] if len(known) > 12 else known
        raise ValueError(
            f"{name} has no estimated value at {shown}. "
            f"Its labels are: {', '.join(map(str, listed)) or 'none'}"
        )

    def _reduce(self, function: str, node: ast.expr, outer: str | None) -> _Linear:
        if function == "center" and outer is None:
            raise ValueError("center() has a value for each level, so put it inside sum()")
        over = str(outer) if function == "center" else self._domain(node, outer)
        inner, size = self.value(node, over), len(self.levels[over][1])
        if inner.totals or (function == "center" and inner.each):
            raise ValueError(
                f"{function}({ast.unparse(node)}) nests one total of parameters in another. "
                "Write each as a sum of its own"
            )
        ones = np.ones(size)
        total = (inner.known * ones).sum()
        if function == "center":
            return _Linear(inner.known - total / size, {}, {})
        count = size if function == "mean" else 1
        totals = {name: weight * ones / count for name, weight in inner.each.items()}
        return _Linear(total / count, totals, {})

    def _domain(self, node: ast.expr, outer: str | None) -> str:
        """The vector whose levels a sum runs over: its own, or else the nearest on its axis."""
        names = _own_names(node)
        for name in names:
            if name not in syntax.AXES and name != "n":
                return self._vector(name)
        mentioned = [
            _find(n.id, self.levels) for n in ast.walk(self.tree) if isinstance(n, ast.Name)
        ]
        axis = next((name for name in names if name != "n"), None)
        for vector in (outer, *mentioned, *(self.levels if axis else ())):
            if names and vector is not None and axis in (None, self.levels[vector][0]):
                return vector
        raise ValueError(f"{ast.unparse(node)} has no levels to sum over in this model")


def _scale(form: _Linear, factor: Value) -> _Linear:
    if form.totals and np.ndim(factor):
        raise ValueError("it nests one total of parameters in another; write each as its own sum")
    return _Linear(
        form.known * factor,
        {name: weight * factor for name, weight in form.totals.items()},
        {name: weight * factor for name, weight in form.each.items()},
    )


def _combine(node: ast.BinOp, left: _Linear, right: _Linear) -> _Linear:
    if isinstance(node.op, ast.Add | ast.Sub):
        right = _scale(right, -1) if isinstance(node.op, ast.Sub) else right
        for mine, theirs in ((left.totals, right.totals), (left.each, right.each)):
            for name, weight in theirs.items():
                mine[name] = mine[name] + weight if name in mine else weight
        return _Linear(left.known + right.known, left.totals, left.each)
    if left.is_known and right.is_known:
        return _Linear(syntax.OPERATORS[type(node.op)](left.known, right.known), {}, {})
    if isinstance(node.op, ast.Mult) and (left.is_known or right.is_known):
        return _scale(right, left.known) if left.is_known else _scale(left, right.known)
    if isinstance(node.op, ast.Div) and right.is_known:
        return _scale(left, 1 / right.known)
    raise ValueError(
        f"{ast.unparse(node)} is not linear in the parameters, which may only be added up "
        "and multiplied by known values"
    )
