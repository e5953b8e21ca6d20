"""The syntax of expressions: what the package evaluates itself, and what it leaves to Python."""

from __future__ import annotations

import ast
import copy
import difflib
import operator
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mortalitymodels import limits
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array

# What an expression gives: a constant, a list, an array on the grid, Categories, or whatever the
# caller's code returns. It is checked where it is used.
Value: TypeAlias = Any
Context = Mapping[str, Value]

AXES = ("age", "year", "cohort")
NUMPY = ("np", "numpy")
CONSTANTS = {"pi": np.pi, "e": np.e, "inf": np.inf, "nan": np.nan}
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
SPLINES = ("bs", "cr", "cc", "poly")
STATISTICS = ("mean", "var", "std", "median", "min", "max")
TRANSFORMS = ("C", "I", "Q", "center", "scale", "standardize", "te", *SPLINES, *CONTRASTS)
# The count of arguments is fixed because numpy writes its result into one more.
ELEMENTWISE = {
    **dict.fromkeys(["log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square"], 1),
    **dict.fromkeys(["abs", "sign", "floor", "ceil", "round", "sin", "cos", "tan", "tanh"], 1),
    **dict.fromkeys(["arctan", "isnan", "isfinite", "nan_to_num", "logical_not"], 1),
    **dict.fromkeys(["maximum", "minimum", "power", "logical_and", "logical_or", "isin"], 2),
    **dict.fromkeys(["where", "clip"], 3),
}
FUNCTIONS = frozenset([*TRANSFORMS, *STATISTICS, *ELEMENTWISE])


def power(base: Value, exponent: Value) -> Value:
    """In floating point, so that 9**9**9 overflows at once; whole powers of years are exact."""
    base = np.asarray(base, dtype=float)[()]
    if np.ndim(exponent) == 0 and exponent in (2, 3, 4):
        result = base
        for _ in range(int(exponent) - 1):
            result = result * base
        return result
    return np.power(base, exponent)


OPERATORS: dict[type, Callable[..., Value]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: power,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
}
COMPARISONS: dict[type, Callable[..., Value]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_DEEPEST = 200
_SAME_MEANING = ("numpy", "math", "statistics", "builtins", "patsy", "formulaic")


@dataclass(frozen=True)
class AgeFunction:
    """A term's callable, which takes the ages once each and not a column of cells."""

    function: Callable[[Array], ArrayLike]


@dataclass(frozen=True, eq=False)
class AgeTable:
    """The values that the caller's code gave at these ages."""

    ages: Array
    values: Value


@dataclass(frozen=True, eq=False)
class Scope:
    """What an expression may use besides the data.

    Attributes
    ----------
    variables
        The caller's variables and functions.
    frozen
        Values that stand in for them, and for code, by the text that they replace.
    trusted
        Whether Python may run what the package does not evaluate itself. Never so for a file.
    """

    variables: Context = field(default_factory=dict)
    frozen: Context = field(default_factory=dict)
    trusted: bool = True

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scope) and self._identities() == other._identities()

    def __hash__(self) -> int:
        return len(self.variables) + len(self.frozen)

    def _identities(self) -> dict[str, int]:
        entries = {**self.variables, **self.frozen}
        return {name: id(getattr(value, "function", value)) for name, value in entries.items()}

    @classmethod
    def capture(cls, texts: Iterable[str], context: Context) -> Scope:
        """A snapshot of those of the caller's variables that the expressions mention."""
        variables = {}
        for text in texts if context else ():
            nodes = list(ast.walk(parse(text)))
            called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
            for node in nodes:
                if not isinstance(node, ast.Name) or node.id not in context:
                    continue
                name, value = node.id, context[node.id]
                if name in (*AXES, *CONTRASTS) or (name in NUMPY and value is np):
                    continue
                if id(node) in called and name in FUNCTIONS and not _is_own_version(name, value):
                    continue
                mutable = isinstance(value, list | dict | np.ndarray)
                variables[name] = copy.copy(value) if mutable else value
        return cls(variables)


def _is_own_version(name: str, value: object) -> bool:
    """Whether the caller wrote a function of this name, which then wins, as in statsmodels."""
    if name in ("C", "I", "Q") or not callable(value) or isinstance(value, np.ufunc):
        return False
    return str(getattr(value, "__module__", "")).partition(".")[0] not in _SAME_MEANING


def parse_quietly(text: str) -> ast.expr:
    """The syntax tree, of a depth that is safe to walk. Raises ValueError with the reason."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(text.strip(), mode="eval").body
    except SyntaxError as error:
        raise ValueError(error.msg) from None
    except (RecursionError, MemoryError):
        raise ValueError("it is nested too deeply") from None
    layer: list[ast.AST] = [tree]
    for _ in range(_DEEPEST):
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
        if not layer:
            return tree
    raise ValueError("it is nested too deeply")


@lru_cache(maxsize=512)
def parse(text: str) -> ast.expr:
    """The syntax tree of an expression. It is shared, so leave it unchanged."""
    limits.check("formula_length", len(text), "The expression")
    try:
        return parse_quietly(text)
    except ValueError as error:
        raise SpecificationError(f"Cannot read the expression {text!r}: {error}.") from None


def called_name(node: ast.AST) -> str | None:
    """The f of ``f(...)``."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    return None


def numpy_name(node: ast.AST) -> str | None:
    """The f of ``np.f``."""
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        return node.attr if node.value.id in NUMPY else None
    return None


def column_name(node: ast.AST) -> str | None:
    """The name in ``x`` or ``Q("x")``."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and called_name(node) == "Q" and len(node.args) == 1:
        quoted = node.args[0]
        if isinstance(quoted, ast.Constant) and isinstance(quoted.value, str):
            return quoted.value
    return None


def listed_function(node: ast.Call, scope: Scope) -> str | None:
    """The name of the package's function that this call means, if it means one."""
    if any(isinstance(argument, ast.Starred) for argument in node.args):
        return None
    if any(keyword.arg is None for keyword in node.keywords):
        return None
    name = called_name(node)
    if name is None:
        name = numpy_name(node.func)
        if name in TRANSFORMS or (name in ("min", "max") and len(node.args) > 1):
            return None
    elif callable(scope.variables.get(name)):
        return None
    if name is None or (scope.frozen and ast.unparse(node) in scope.frozen):
        return None
    if name in TRANSFORMS:
        return name
    if node.keywords:
        return None
    if name in ("min", "max") and len(node.args) == 2:
        return f"{name}imum"
    count = 1 if name in STATISTICS else ELEMENTWISE.get(name)
    return name if len(node.args) == count else None


def is_listed(node: ast.AST, scope: Scope) -> bool:
    """Whether the package evaluates this node itself, its operands aside."""
    if isinstance(node, ast.Call):
        return listed_function(node, scope) is not None
    if isinstance(node, ast.BinOp):
        on_lists = any(isinstance(side, ast.List | ast.Tuple) for side in (node.left, node.right))
        return type(node.op) in OPERATORS and not on_lists
    if isinstance(node, ast.UnaryOp):
        return type(node.op) in OPERATORS
    if isinstance(node, ast.Compare):
        return all(type(comparison) in COMPARISONS for comparison in node.ops)
    if isinstance(node, ast.List | ast.Tuple):
        return not any(isinstance(entry, ast.Starred) for entry in node.elts)
    return isinstance(node, ast.Name | ast.Constant) or numpy_name(node) in CONSTANTS


def leaves(node: ast.expr, scope: Scope) -> Iterator[ast.expr]:
    """The names, and the pieces of the caller's code, that an expression is built from."""
    if isinstance(node, ast.Name) or not is_listed(node, scope):
        yield node
    elif isinstance(node, ast.Call):
        for argument in [*node.args, *(keyword.value for keyword in node.keywords)]:
            yield from leaves(argument, scope)
    elif not isinstance(node, ast.Attribute):
        for child in ast.iter_child_nodes(node):
            if isinstance(child, ast.expr):
                yield from leaves(child, scope)


def names_in(node: ast.AST) -> frozenset[str]:
    """The names that stand for values: axes, columns and the caller's variables."""
    nodes = list(ast.walk(node))
    called = {id(each.func) for each in nodes if isinstance(each, ast.Call)}
    local = {each.arg for each in nodes if isinstance(each, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    found = {column_name(each) for each in nodes if id(each) not in called}
    return frozenset(name for name in found if name is not None) - {*local, *NUMPY, *CONTRASTS}


@lru_cache(maxsize=512)
def names(text: str) -> frozenset[str]:
    """`names_in` of an expression's text."""
    return names_in(parse(text))


def computes_with_age(node: ast.AST) -> bool:
    """Whether age, or the cohort that follows from it, is used other than as in ``age >= 65``."""
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        return any(column_name(side) != "age" and computes_with_age(side) for side in sides)
    if column_name(node) in ("age", "cohort"):
        return True
    return any(map(computes_with_age, ast.iter_child_nodes(node)))


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing where none is near."""
    by_lower = {each.lower(): each for each in known}
    nearest = difflib.get_close_matches(name.lower()[:100], by_lower, n=1)
    return f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
