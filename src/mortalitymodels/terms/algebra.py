"""The terms that add up to a structure."""

from __future__ import annotations

import ast
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array
from mortalitymodels.terms.components import Axis
from mortalitymodels.terms.expressions import FUNCTIONS, AgeFunction, Scope, names, parse
from mortalitymodels.terms.pieces import FREE, Bilinear, Piece, Product, canonical, summands
from mortalitymodels.terms.structure import Structure, Terms

Function = float | str | Callable[[Array], ArrayLike]
By = str | list[str] | tuple[str, ...] | None
Side = Literal["age", "index"] | None


class Age(Structure):
    """A function of age: alpha(x) if estimated, or a coefficient times a known one.

    Parameters
    ----------
    f
        A constant, an expression in ``age`` or a callable of the array of ages.
        By default there is a parameter for each age.
    times
        An expression in ``year``, ``cohort`` or columns of the data that multiplies the term.
    by
        "population", "sex" or other traits of `Populations`: each has its own parameters.

    Examples
    --------
    >>> gompertz = mm.Age(1) + mm.Age("age")
    >>> mm.Age() + mm.Age(times="center(year)")  # a level and a trend for each age
    Age() + Age(times='center(year)')
    """

    def __init__(
        self, f: Function | None = None, *, times: str | None = None, by: By = None
    ) -> None:
        factors, scope = (("C(age)",), Scope()) if f is None else _known(f)
        if times is not None:
            factors += (_factor(_text(times, "times", "center(year)")),)
        piece = Product(_categories(by) + factors, scope, True)
        super().__init__(Terms((piece,), _written("Age", f, times=times, by=by)))


class AgePeriod(Structure):
    """A function of age times a period index: beta(x) kappa(t).

    Parameters
    ----------
    f
        A constant, an expression in ``age`` or a callable of the array of ages.
        By default the age function is estimated.
    rank
        The number of such terms, where the age function is estimated.
    basis
        Columns that the estimated age function is a combination of, such as
        ``"1 + bs(age, df=6)"``.
    by
        "population", "sex" or other traits of `Populations`: each has its own parameters.
    shared
        With `by` and an estimated age function, the side that all share: "age" or "index".

    Examples
    --------
    >>> lee_carter = mm.Age() + mm.AgePeriod()
    >>> mm.AgePeriod(1) + mm.AgePeriod("age - mean(age)")  # Cairns-Blake-Dowd
    AgePeriod(1) + AgePeriod('age - mean(age)')
    """

    def __init__(
        self,
        f: Function | None = None,
        *,
        rank: int = 1,
        basis: str | None = None,
        by: By = None,
        shared: Side = None,
    ) -> None:
        piece = _with_index("year", f, rank, basis, by, shared)
        shown = None if rank == 1 else int(rank)
        written = _written("AgePeriod", f, rank=shown, basis=basis, by=by, shared=shared)
        super().__init__(Terms((piece,), written))


class AgeCohort(Structure):
    """A function of age times a cohort index: beta0(x) gamma(t - x).

    Parameters
    ----------
    f, basis
        As for `AgePeriod`. ``basis="1 + age"`` gives M8's xc - x with xc estimated.
    by, shared
        As for `AgePeriod`. Without `by`, several populations share one cohort index.

    Examples
    --------
    >>> mm.Age() + mm.AgePeriod(1) + mm.AgeCohort(1)  # age-period-cohort
    Age() + AgePeriod(1) + AgeCohort(1)
    >>> m8 = mm.AgePeriod(1) + mm.AgePeriod("center(age)") + mm.AgeCohort(basis="1 + age")
    """

    def __init__(
        self,
        f: Function | None = None,
        *,
        basis: str | None = None,
        by: By = None,
        shared: Side = None,
    ) -> None:
        piece = _with_index("cohort", f, 1, basis, by, shared)
        written = _written("AgeCohort", f, basis=basis, by=by, shared=shared)
        super().__init__(Terms((piece,), written))


def _with_index(
    axis: Axis, f: Function | None, rank: int, basis: str | None, by: By, shared: Side
) -> Piece:
    own = _categories(by)
    if shared is not None and (shared not in ("age", "index") or f is not None or not own):
        raise SpecificationError(
            'shared= is "age" or "index": the side of an estimated product that the populations '
            'have in common. It goes with by=, as in AgePeriod(by="population", shared="age").'
        )
    if f is not None:
        if rank != 1 or basis is not None:
            raise SpecificationError(
                "rank= and basis= describe an estimated age function. Leave them out, or leave "
                "out the known function."
            )
        factors, scope = _known(f)
        return Product((*own, f"C({axis})", *factors), scope, True)
    age_by, index_by = () if shared == "age" else own, () if shared == "index" else own
    free = Bilinear(axis, rank=rank, age_by=age_by, index_by=index_by)
    if basis is None:
        return free
    columns = summands(parse(_of_age(_text(basis, "basis", "1 + age"))), f"basis={basis!r}")
    if not columns:
        raise SpecificationError(f"basis={basis!r} has no columns. Try '1 + age'.")
    return free if "C(age)" in columns else replace(free, age=columns)


def _categories(by: By) -> tuple[str, ...]:
    traits = by if isinstance(by, list | tuple) else [] if by is None else [by]
    quoted = (_text(trait, "by", "population") for trait in traits)
    return tuple(f"C({name})" if name.isidentifier() else f"C(Q({name!r}))" for name in quoted)


def _known(f: Function) -> tuple[tuple[str, ...], Scope]:
    if callable(f):
        name = _function_name(f)
        return (f"{name}(age)",), Scope({name: AgeFunction(f)})
    if isinstance(f, Real) and np.isfinite(float(f)) and f != 0:
        f = number_text(f)
    if not isinstance(f, str):
        raise SpecificationError(
            "An age function is a non-zero number, an expression such as 'age - mean(age)' or a "
            f"callable of the ages, not {f!r:.60}. Leave it out to have it estimated."
        )
    factor = _factor(_of_age(f))
    if factor in FREE:
        raise SpecificationError(f"Leave out {f!r}: the age function is then estimated.")
    return () if factor == "1" else (factor,), Scope()


def _of_age(text: str) -> str:
    others = sorted(names(text) - {"age"})
    if others:
        raise SpecificationError(
            f"An age function may use only age, and {text!r} uses {others[0]!r}. Write numbers "
            "into the text or pass a callable; for years and covariates use Age(times=...) "
            "or a formula."
        )
    return text


def _factor(text: str) -> str:
    """The expression as a formula would write it."""
    written = canonical(text)
    plain = isinstance(parse(text), ast.Name | ast.Call | ast.Constant)
    return written if plain else f"I({written})"


def _text(value: object, option: str, example: str) -> str:
    if not isinstance(value, str):
        raise SpecificationError(f"{option}= takes text such as {example!r}, not {value!r:.60}.")
    return value


def number_text(value: float | Real) -> str:
    return repr(float(value)).removesuffix(".0")


def _function_name(f: object) -> str:
    name = str(getattr(f, "__name__", ""))
    return name if name.isidentifier() and name not in FUNCTIONS and name != "age" else "f"


def _written(term: str, f: Function | None, **options: object) -> str:
    arguments = [f"{name}={value!r}" for name, value in options.items() if value is not None]
    if callable(f):
        arguments.insert(0, _function_name(f))
    elif f is not None:
        arguments.insert(0, repr(f) if isinstance(f, str) else number_text(f))
    return f"{term}({', '.join(arguments)})"
