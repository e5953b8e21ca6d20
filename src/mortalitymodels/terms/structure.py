"""A model's predictor, before it meets any data."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from types import ModuleType

import numpy as np

from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array, Grid
from mortalitymodels.terms import saving
from mortalitymodels.terms.components import Component
from mortalitymodels.terms.evaluation import Evaluator
from mortalitymodels.terms.expansion import expand, too_many_cohort_terms
from mortalitymodels.terms.expressions import AXES, computes_with_age, names, parse
from mortalitymodels.terms.pieces import FREE, Piece, Product


@dataclass(frozen=True)
class Terms:
    """What a `Structure` holds: its pieces, any `left` side, and how it is `written`."""

    pieces: tuple[Piece, ...]
    written: str = field(compare=False)
    name: str | None = None
    formula: str | None = field(default=None, compare=False)
    constraints: tuple[str, ...] = ()
    left: Product | None = None
    options: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        cohort_terms = [str(piece) for piece in self.pieces if piece.axis == "cohort"]
        if len(cohort_terms) > 1:
            raise too_many_cohort_terms(cohort_terms)

    def __str__(self) -> str:
        if self.name is not None:
            return f"{self.name} ({self.options})" if self.options else self.name
        return self.formula or self.written

    @property
    def response(self) -> str | None:
        return None if self.left is None else self.left.factors[0]

    @property
    def variables(self) -> frozenset[str]:
        """The names, other than age, year and cohort, that the terms use."""
        return frozenset(
            name
            for piece in self.pieces
            for text in piece.expressions
            for name in names(text)
            if name not in AXES and not isinstance(piece.scope.variables.get(name), ModuleType)
        )

    @property
    def has_cohort_term(self) -> bool:
        return any(piece.axis == "cohort" for piece in self.pieces)

    @property
    def age_is_numeric(self) -> bool:
        """Whether a term computes with age, and so would take an open group for its first age."""
        return any(
            computes_with_age(parse(text))
            for piece in self.pieces
            for text in piece.expressions
            if text not in FREE
        )

    def components(
        self,
        grid: Grid,
        columns: Mapping[str, Array],
        years: Array | None = None,
        future: Mapping[str, Array] | None = None,
        ages: Array | None = None,
    ) -> tuple[Component, ...]:
        """The parameter vectors, and what multiplies each, on a grid.

        Given other `years`, perhaps with other `ages`, and the `future` covariates there, the
        multipliers are those cells'. Means, knots and categories remain those of the fitted `grid`.
        """
        return expand(self.pieces, Evaluator(grid, columns, years, future, ages))

    def response_values(self, grid: Grid, columns: Mapping[str, Array]) -> Array:
        """The left side of the formula in each cell; NaN where it is not a finite number."""
        if self.left is None:
            raise SpecificationError(f"{self} has no left side. Write a formula with one.")
        value = Evaluator(grid, columns).evaluate(self.left.factors[0], self.left.scope)
        if np.ndim(value) != 2 or value.dtype.kind not in "fiub":
            raise SpecificationError(
                f"The left side, {self.response}, must give one number for each cell. "
                "Use deaths, log(rate) or a numeric column."
            )
        return np.where(np.isfinite(value), np.broadcast_to(value, grid.shape), np.nan)

    def frozen(self, grid: Grid, columns: Mapping[str, Array]) -> Terms:
        """A copy for these ages in which callables are their values, so that it pickles.

        A function of more than age cannot be frozen, and stays as it is.
        """

        def freeze(piece: saving.AnyPiece) -> saving.AnyPiece:
            if piece.scope.variables:
                with suppress(SpecificationError):
                    return saving.freeze(piece, Evaluator(grid, columns))
            return piece

        pieces = tuple(map(freeze, self.pieces))
        return replace(self, pieces=pieces, left=self.left and freeze(self.left))

    def to_dict(self, grid: Grid, columns: Mapping[str, Array]) -> saving.Tree:
        """Plain data for JSON, with callables and the caller's variables as their values."""
        evaluator = Evaluator(grid, columns)
        return {
            "name": self.name,
            "options": self.options,
            "formula": self.formula,
            "written": self.written,
            "constraints": list(self.constraints),
            "response": self.left and saving.write_piece(self.left, evaluator),
            "terms": [saving.write_piece(piece, evaluator) for piece in self.pieces],
        }

    @staticmethod
    def from_dict(saved: saving.Tree) -> Terms:
        """The reverse of `to_dict`. No code in `saved` is run, then or later."""
        try:
            name, formula = saved["name"], saved["formula"]
            written, options = saving.read_texts([saved["written"], saved["options"]])
            saving.read_texts([text for text in (name, formula) if text is not None])
            constraints = saving.read_texts(saved["constraints"])
            pieces = tuple(saving.read_piece(piece) for piece in saved["terms"])
            left = None if saved["response"] is None else saving.read_piece(saved["response"])
            if left is not None and (not isinstance(left, Product) or len(left.factors) != 1):
                raise ValueError("its left side is not one expression")
            if not pieces:
                raise ValueError("it has no terms")
            return Terms(pieces, written, name, formula, constraints, left, options)
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise SpecificationError(f"The saved structure cannot be used: {reason}.") from None


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Structure:
    """A sum of terms. Get one by adding terms, or from ``mm.models``.

    Attributes
    ----------
    name
        The canonical name of a named model, or None.
    formula, response
        The formula that it was read from, and its left side; or None.
    constraints
        A named model's default constraints.

    Examples
    --------
    >>> mm.Age() + mm.AgePeriod()
    Age() + AgePeriod()
    >>> mm.models.lc().constraints
    ('sum(beta1) = 1', 'sum(kappa1) = 0')
    """

    _terms: Terms
    name: str | None
    formula: str | None
    response: str | None
    constraints: tuple[str, ...]

    def __init__(self, terms: Terms) -> None:
        shown = {key: getattr(terms, key) for key in ("name", "formula", "response", "constraints")}
        vars(self).update(shown, _terms=terms)

    def __add__(self, other: Structure) -> Structure:
        if not isinstance(other, Structure):
            return NotImplemented
        mine, theirs = self._terms, terms_of(other)
        if mine.left and theirs.left and self.response != other.response:
            raise SpecificationError(f"Cannot add models of {self.response} and {other.response}.")
        written = f"{mine.written} + {theirs.written}"
        if any(isinstance(piece, Product) and piece in mine.pieces for piece in theirs.pieces):
            raise SpecificationError(
                f"{written} has the same term twice, and the two cannot be told apart. "
                "Leave one out."
            )
        return Structure(Terms(mine.pieces + theirs.pieces, written, left=mine.left or theirs.left))

    def __radd__(self, other: int) -> Structure:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._terms == terms_of(other)

    def __hash__(self) -> int:
        return hash(self._terms)

    def __str__(self) -> str:
        return str(self._terms)

    def __repr__(self) -> str:
        written = self._terms.written
        return written if self.name is None else f"<{self.name}: {written}>"


def terms_of(structure: Structure) -> Terms:
    """The inside of a structure. A function, so that users' namespace stays small."""
    return structure._terms
