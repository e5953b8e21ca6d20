"""Sort linear constraints into those that identify and those that restrict, and complete them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mortalitymodels.engine.design import Design
from mortalitymodels.engine.factor import can_eliminate, null_space
from mortalitymodels.engine.normal_equations import Layout, assemble
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array

IDENTIFIES, RESTRICTS, REDUNDANT = "identifies", "restricts", "redundant"


@dataclass(frozen=True, eq=False)
class Constraint:
    """``row @ theta = value``, or, with `orthogonal`, two blocks whose inner product is zero.

    `fixes` says that it removes a direction of the null space. Such a constraint identifies,
    unless a penalty can see that direction. An `arbitrary` default is then not taken at all:
    the penalty settles the matter better.
    """

    text: str
    row: Array
    value: float = 0.0
    orthogonal: tuple[int, int] | None = None
    default: bool = False
    role: str = ""
    fixes: bool = False
    arbitrary: bool = False

    def linearised(self, design: Design, theta: Array) -> tuple[Array, float]:
        """The constraint's gradient at theta, and how far its left side is from its right."""
        if self.orthogonal is None:
            return self.row, self.value - float(self.row @ theta)
        first, second = (design.slices[b] for b in self.orthogonal)
        row = np.zeros(design.size)
        row[first], row[second] = theta[second], theta[first]
        return row, -float(theta[first] @ theta[second])


class Span:
    """A growing orthonormal set of rows, each carrying a right-hand side along."""

    def __init__(self, size: int) -> None:
        self.rows = np.zeros((0, size))
        self.values = np.zeros(0)

    def remainder(self, row: Array, value: float = 0.0) -> tuple[Array, float]:
        # Twice, because powers of the year are nearly parallel.
        for _ in range(2 if len(self.rows) else 0):
            shares = self.rows @ row
            row, value = row - shares @ self.rows, value - float(shares @ self.values)
        return row, value

    def add(self, row: Array, value: float = 0.0, least: float = 0.0) -> bool:
        """Add the row if more than `least` of it is new."""
        row, value = self.remainder(row, value)
        length = np.sqrt(row @ row)
        if length > least:
            self.append(row / length, value / length)
        return bool(length > least)

    def append(self, row: Array, value: float) -> None:
        self.rows = np.concatenate([self.rows, row[None]])
        self.values = np.concatenate([self.values, [value]])


@dataclass(frozen=True, eq=False)
class Identification:
    """What the constraints do to a design.

    Attributes
    ----------
    constraints
        The given ones and the defaults that complete them, each with its role.
    mixings
        Pairs (i, j) such that adding block j's age function to loading i changes nothing that
        the period or cohort side cannot undo. (i, i) is the scale of a bilinear term.
    linear_null, anchors
        The null space that remains when the loadings are held, and rows that fix it.
    floating
        Whether the fit can ignore the identifying constraints and move onto them afterwards.
    """

    constraints: list[Constraint]
    n_params: int
    eliminate: bool
    mixings: list[tuple[int, int]]
    linear_null: Array
    anchors: Array
    floating: bool

    @property
    def binding(self) -> list[Constraint]:
        return [c for c in self.constraints if c.role != REDUNDANT]


@cache
def _generic_point(size: int) -> Array:
    """A fixed point with no special structure. Ranks there are the ranks almost everywhere."""
    return np.random.default_rng(0).uniform(-1.0, 2.0, size)


def age_function(design: Design, b: int, theta: Array) -> Array:
    """The age function, known or estimated, that multiplies period or cohort block b."""
    return np.broadcast_to(design.slope(b, theta), (design.shape[0], 1))[:, 0]


def mixing_direction(design: Design, mixing: tuple[int, int], theta: Array) -> Array:
    loading, other = mixing
    index = design.blocks[loading].partner
    assert index is not None
    direction = np.zeros(design.size)
    direction[design.slices[loading]] = age_function(design, other, theta)
    direction[design.slices[other]] = -theta[design.slices[index]]
    return direction * design.estimated


def _consistent(design: Design, given: list[Constraint]) -> tuple[list[bool], Span]:
    """Which constraints add something. Contradictory ones are refused."""
    span, kept, fresh = Span(design.size), [], []
    for constraint in given:
        row = design.project(constraint.row)
        fresh.append(span.add(row, constraint.value, 1e-12 * np.linalg.norm(constraint.row)))
        if fresh[-1]:
            kept.append(replace(constraint, row=row))
            continue
        rows = np.array([c.row for c in kept]).reshape(-1, design.size)
        lengths = np.linalg.norm(rows, axis=1)
        shares = np.linalg.lstsq(rows.T / lengths, row, rcond=None)[0] if kept else lengths
        implied = shares / lengths * np.array([c.value for c in kept])
        if abs(implied.sum() - constraint.value) > 1e-7 * (abs(implied).sum() + 1e-6):
            involved = abs(shares) > 1e-7 * abs(shares).max(initial=0)
            others = " and ".join(f'"{c.text}"' for c, i in zip(kept, involved, strict=True) if i)
            cause = f"contradicts {others}" if others else "cannot hold for any parameters"
            raise SpecificationError(
                f'The constraint "{constraint.text}" {cause}. Remove or change one constraint.'
            )
    return fresh, span


def _null_space_at(design: Design, theta: Array) -> tuple[Array, bool]:
    slopes, everything = design.slopes(theta), list(range(len(design.blocks)))
    weight = design.used.astype(float)
    normal = assemble(Layout(design, everything), slopes, weight)
    eliminate = can_eliminate(normal)
    if not eliminate:
        normal = assemble(Layout(design, everything, eliminate=False), slopes, weight)
    null = null_space(normal)
    # X'X squares the condition number, so check against X itself.
    if len(null):
        direction = _generic_point(len(null)) @ null
        effects = [design.effect(b, slopes[b], direction) * design.used for b in everything]
        if abs(np.sum(effects, axis=0)).max() > 1e-7 * max(abs(e).max() for e in effects) + 1e-11:
            raise SpecificationError(
                "The terms are too nearly collinear to tell apart. Centre numbers before raising "
                "them to powers, as in I(center(year)**2), or drop a term."
            )
    return null, eliminate


def _within(null: Array, image: Array) -> Array:
    """The part of a null space that `image` (one row for each null vector) sends to zero."""
    if not len(null) or not image.size:
        return null
    vectors, values, _ = np.linalg.svd(image, full_matrices=len(image) > image.shape[1])
    return vectors[:, int((values > 1e-7).sum()) :].T @ null


def _mixings(design: Design, null: Array, theta: Array) -> list[tuple[int, int]]:
    mixings = []
    for loading, index in design.pairs:
        for other in design.on(design.blocks[index].axis):
            if design.slope(other, theta).shape[1] == 1:
                direction = mixing_direction(design, (loading, other), theta)
                outside = direction - (null @ direction) @ null
                if np.linalg.norm(outside) < 1e-6 * np.linalg.norm(direction):
                    mixings.append((loading, other))
    return mixings


def _orthogonalities(design: Design, mixings: list[tuple[int, int]]) -> Iterator[Constraint]:
    """The rotation of several terms that the singular value decomposition would give."""
    for loading, other in mixings:
        index, other_loading = design.blocks[loading].partner, design.blocks[other].partner
        assert index is not None
        if other != index:
            mutual = other_loading is not None and other < index
            pair = (other_loading, loading) if mutual else (index, other)
            first, second = (design.blocks[b].name for b in pair if b is not None)
            text = f"sum({first} * {second}) = 0"
            yield Constraint(text, np.zeros(design.size), orthogonal=pair)  # type: ignore[arg-type]


def _anchors(design: Design, linear: Array) -> Array:
    """Rows that fix the linear null space whatever the loadings are.

    A null vector's part on the index of a bilinear term does not depend on the loadings, and
    nor does a null vector that has no such part.
    """
    # Rows that each stay within one block are the cheapest to hold.
    indexes = [index for _, index in design.pairs]
    others = [b for b in reversed(design.linear) if b not in indexes]
    span = Span(design.size)
    for b in indexes + others:
        where = design.slices[b]
        for vector in linear:
            row = np.zeros(design.size)
            row[where] = vector[where]
            span.add(row, least=1e-6)
        linear = _within(linear, linear[:, where])
    return span.rows


class _Sorter:
    """Takes constraints one at a time, and tracks what each adds to those before it."""

    def __init__(self, design: Design, theta: Array, null: Array) -> None:
        self.design, self.theta, self.null = design, theta, null
        self.linear = _within(null, null[:, design.is_loading])
        # A penalty sees some of the moves that the likelihood does not.
        rough = [
            null[:, where] @ block.basis[:, block.roughness > 0]
            for block, where in zip(design.blocks, design.slices, strict=True)
            if block.basis is not None and block.roughness is not None
        ]
        self.penalised = bool(rough)
        self.harmless = _within(null, np.concatenate(rough, axis=1)) if rough else null
        self.rows = Span(design.size)
        self.fixed, self.fixed_linear = Span(len(null)), Span(len(self.linear))
        self.fixed_harmless = Span(len(self.harmless))
        self.accepted: list[Constraint] = []
        self.invariant = True

    @property
    def complete(self) -> bool:
        return len(self.fixed.rows) == len(self.null)

    def consider(self, constraint: Constraint) -> None:
        design = self.design
        row = design.project(constraint.linearised(design, self.theta)[0])
        new, value = self.rows.remainder(row, constraint.value)
        length = np.sqrt(new @ new)
        if length <= 1e-12 * np.sqrt(row @ row):
            return
        new, value = new / length, value / length
        on_linear_side = constraint.orthogonal is None and not row[design.is_loading].any()
        if constraint.arbitrary and self.penalised and on_linear_side:
            unseen = self.fixed_harmless.remainder(self.harmless @ new)[0]
            if np.linalg.norm(unseen) <= 1e-6:
                return
        # The generic point need not meet a default, so one could seem to fix a scale or rotation.
        fixes_linear = bool(design.pairs) and self.fixed_linear.add(self.linear @ new, least=1e-6)
        if constraint.default and design.pairs and on_linear_side and not fixes_linear:
            return
        fixes = self.fixed.add(self.null @ new, least=1e-6)
        if constraint.default and not fixes:
            return
        self.rows.append(new, value)
        free = self.fixed_harmless.add(self.harmless @ new, least=1e-6) if self.penalised else fixes
        if not fixes:
            self.invariant &= on_linear_side and abs(self.null @ new).max(initial=0) < 1e-7
            constraint = replace(constraint, row=new, value=value)
        elif constraint.orthogonal is None:
            constraint = replace(constraint, row=row)
        role = IDENTIFIES if free else RESTRICTS
        self.accepted.append(replace(constraint, role=role, fixes=fixes))


def identify(
    design: Design,
    given: list[Constraint],
    defaults: Iterable[Constraint],
    last_resorts: Iterable[Constraint],
) -> Identification:
    """Give each constraint its role, and complete the set.

    While something is unidentified, `defaults` are drawn on, then the orthogonality of bilinear
    terms, then `last_resorts`. Only those that remove a direction of the null space are taken.
    """
    fresh, consistent = _consistent(design, given)
    theta = design.project(_generic_point(design.size))
    theta += (consistent.values - consistent.rows @ theta) @ consistent.rows
    null, eliminate = _null_space_at(design, theta)
    mixings = _mixings(design, null, theta)

    sorter = _Sorter(design, theta, null)
    for constraint, is_fresh in zip(given, fresh, strict=True):
        if is_fresh:
            sorter.consider(constraint)
        else:
            sorter.accepted.append(replace(constraint, role=REDUNDANT))
    for source in (defaults, _orthogonalities(design, mixings), last_resorts):
        candidates = iter(source)
        while not sorter.complete and (candidate := next(candidates, None)) is not None:
            sorter.consider(replace(candidate, default=True))

    anchors = _anchors(design, sorter.linear) if design.pairs else np.zeros((0, design.size))
    # A restriction can be held in a floating gauge only if no move along the null space alters it.
    floating = (
        bool(design.pairs)
        and sorter.invariant
        and not sorter.penalised
        and len(anchors) + len(mixings) == len(null)
    )
    n_params = design.dimension - len(sorter.rows.rows)
    return Identification(
        sorter.accepted, n_params, eliminate, mixings, sorter.linear, anchors, floating
    )
