"""Replace the caller's code and variables with values, and write pieces as plain data."""

from __future__ import annotations

import ast
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mortalitymodels.errors import SpecificationError
from mortalitymodels.terms import expressions as syntax
from mortalitymodels.terms.evaluation import Evaluator, at_rows
from mortalitymodels.terms.expressions import AgeTable, Scope, Value
from mortalitymodels.terms.pieces import Bilinear, Piece, Product
from mortalitymodels.terms.transforms import Categories

Tree = dict[str, Value]
AnyPiece = TypeVar("AnyPiece", bound=Piece)

_KINDS = {"f": float, "i": np.int64, "u": np.int64, "b": bool, "O": object, "U": object}


def freeze(piece: AnyPiece, evaluator: Evaluator) -> AnyPiece:
    """The piece with a scope of values alone, which gives it the same meaning on this grid."""
    frozen, scope = {}, piece.scope
    for text in piece.expressions:
        for node in syntax.leaves(syntax.parse(text), scope):
            key = ast.unparse(node)
            if evaluator.has(key) or key in syntax.CONTRASTS:
                continue
            value = evaluator.evaluate(key, scope)
            shape = np.shape(value.values if isinstance(value, Categories) else value)
            if len(shape) >= 2:
                if not evaluator.is_of_age(node, value):
                    raise SpecificationError(
                        f"{key} cannot be saved: a saved model holds no code, and this depends on "
                        "more than age. Put its values in a column of the data and use that, or "
                        "write it with arithmetic and numpy functions such as np.log and np.where."
                    )
                ages = evaluator.grid.ages
                value = AgeTable(ages, at_rows(value, np.arange(len(ages))))
            try:
                _write_value(value)
            except TypeError:
                raise SpecificationError(
                    f"{key} cannot be saved, as it is not made of numbers or text. "
                    "Write its value into the formula."
                ) from None
            frozen[key] = value
    return replace(piece, scope=Scope(frozen=frozen, trusted=False))


def write_piece(piece: Piece, evaluator: Evaluator) -> Tree:
    """A piece, frozen, as JSON holds it."""
    values = {key: _write_value(v) for key, v in freeze(piece, evaluator).scope.frozen.items()}
    if isinstance(piece, Product):
        return {"factors": list(piece.factors), "numeric": piece.numeric, "values": values}
    sides = {"age": list(piece.age), "index": list(piece.index)}
    if piece.age_by or piece.index_by:
        sides |= {"age_by": list(piece.age_by), "index_by": list(piece.index_by)}
    return {"axis": piece.axis, **sides, "rank": int(piece.rank), "values": values}


def read_piece(saved: Tree) -> Piece:
    """The reverse of `write_piece`. It refuses any expression that would need Python to run."""
    values = {key: _read_value(value) for key, value in saved["values"].items()}
    scope = Scope(frozen=values, trusted=False)
    piece: Piece
    if "factors" in saved:
        piece = Product(read_texts(saved["factors"]), scope, bool(saved["numeric"]))
    elif saved["axis"] in ("year", "cohort"):
        age, index = read_texts(saved["age"]), read_texts(saved["index"])
        by = [read_texts(saved.get(side, ())) for side in ("age_by", "index_by")]
        piece = Bilinear(saved["axis"], age, index, saved["rank"], scope, *by)
    else:
        raise ValueError(f"unknown axis {saved['axis']!r}")
    for text in piece.expressions:
        for node in syntax.leaves(syntax.parse(text), scope):
            if not isinstance(node, ast.Name) and ast.unparse(node) not in values:
                raise ValueError(f"it holds code, {ast.unparse(node)!r}, which is never run")
    return piece


def read_texts(saved: object) -> tuple[str, ...]:
    if not isinstance(saved, list | tuple) or not all(isinstance(text, str) for text in saved):
        raise TypeError("a list of texts was expected")
    return tuple(saved)


def _write_value(value: Value) -> Value:
    if isinstance(value, AgeTable):
        return {"ages": value.ages.tolist(), "table": _write_value(value.values)}
    if isinstance(value, Categories):
        return {"categories": _write_value(value.values), "levels": _write_value(value.levels)}
    if isinstance(value, np.ndarray) and value.dtype.kind in _KINDS:
        return {"array": _write_value(value.tolist()), "kind": value.dtype.kind}
    if isinstance(value, list | tuple):
        return [_write_value(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(type(value))


def _read_value(saved: Value) -> Value:
    if isinstance(saved, list):
        return [_read_value(entry) for entry in saved]
    if not isinstance(saved, dict):
        return saved
    if "float" in saved:
        return float(saved["float"])
    if "array" in saved:
        return np.array(_read_value(saved["array"]), dtype=_KINDS[saved["kind"]])
    if "categories" in saved:
        return Categories(_read_value(saved["categories"]), levels=read_texts(saved["levels"]))
    ages, table = np.array(saved["ages"], dtype=np.int64), _read_value(saved["table"])
    shape = np.shape(table.values if isinstance(table, Categories) else table)
    if not ages.size or len(shape) > 3 or shape[-2:] not in ((len(ages), 1), (1, 1)):
        raise ValueError("a table of values does not match its ages")
    return AgeTable(ages, table)
