"""Assemble X'WX block by block, split for a Schur complement."""

from dataclasses import dataclass

import numpy as np

from mortalitymodels.engine.design import AGE, COEFFICIENT, COHORT, YEAR, Design
from mortalitymodels.grid import Array


class Layout:
    """The blocks that a solve moves, split into an eliminated group and the rest.

    The eliminated blocks share one axis, so their part of X'WX is one tiny matrix for each level.
    The largest such group is taken.
    """

    def __init__(self, design: Design, free: list[int], eliminate: bool = True) -> None:
        self.design = design
        self.free = free
        blocks = design.blocks
        groups = [
            [b for b in free if blocks[b].axis == axis and blocks[b].basis is None]
            for axis in (AGE, YEAR, COHORT)
        ]
        largest = max(groups, key=lambda group: sum(blocks[b].size for b in group))
        self.eliminated = largest if eliminate else []
        self.rest = [b for b in free if b not in self.eliminated]

        positions = [np.arange(where.start, where.stop) for where in design.slices]
        self.eliminated_index = (
            np.stack([positions[b] for b in self.eliminated], axis=1)
            if self.eliminated
            else np.zeros((0, 0), int)
        )
        self.rest_index = np.concatenate([positions[b] for b in self.rest] + [np.zeros(0, int)])
        starts = np.cumsum([0] + [blocks[b].size for b in self.rest]).tolist()
        self.starts = dict(zip(self.rest, starts, strict=False))
        self.has_basis = any(blocks[b].basis is not None for b in self.rest)

        # The rest is solved for in reduced coordinates: a block's basis, where it has one.
        self.reduced: dict[int, slice] = {}
        idle, size = [np.zeros(0, int)], 0
        for b in self.rest:
            basis = blocks[b].basis
            width = blocks[b].size if basis is None else basis.shape[1]
            self.reduced[b] = slice(size, size + width)
            if basis is None:
                idle.append(size + np.flatnonzero(~blocks[b].estimated))
            size += width
        self.idle_rest = np.concatenate(idle)
        self.idle_eliminated = np.nonzero(~design.estimated[self.eliminated_index])

    def reduce(self, array: Array) -> Array:
        """From the levels of the rest to its reduced coordinates, along the last axis."""
        if not self.has_basis:
            return array
        parts = []
        for b, start in self.starts.items():
            block = self.design.blocks[b]
            part = array[..., start : start + block.size]
            parts.append(part if block.basis is None else part @ block.basis)
        return np.concatenate(parts, axis=-1)

    def expand(self, array: Array) -> Array:
        """The reverse of `reduce`."""
        if not self.has_basis:
            return array
        parts = []
        for b, where in self.reduced.items():
            basis = self.design.blocks[b].basis
            parts.append(array[..., where] if basis is None else array[..., where] @ basis.T)
        return np.concatenate(parts, axis=-1)


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """A symmetric matrix in three parts.

    `inner` is (levels, k, k) for the k eliminated blocks, `cross` is (levels, k, rest) and
    `outer` is (rest, rest).
    """

    layout: Layout
    inner: Array
    cross: Array
    outer: Array


def assemble(
    layout: Layout,
    slopes: list[Array],
    weight: Array,
    score: Array | None = None,
    penalties: dict[int, float] | None = None,
) -> NormalEquations:
    """X'WX plus penalties. With `score`, the full Hessian of the bilinear terms."""
    design = layout.design
    levels, k = layout.eliminated_index.shape
    size = len(layout.rest_index)
    inner, cross = np.empty((levels, k, k)), np.zeros((levels, k, size))
    outer = np.zeros((size, size))

    def cells(weighted: Array, first: int, second: int) -> Array:
        product = weighted * slopes[second]
        if score is not None and design.blocks[first].partner == second:
            product -= score
        return product

    for i, first in enumerate(layout.eliminated):
        axis, weighted = design.blocks[first].axis, weight * slopes[first]
        for j, second in enumerate(layout.eliminated[: i + 1]):
            inner[:, i, j] = inner[:, j, i] = design.total(axis, weighted * slopes[second])
        for second, start in layout.starts.items():
            other, product = design.blocks[second].axis, cells(weighted, first, second)
            _scatter(design, cross, i * size + start, (k * size, 1), (axis, other), product)

    # A coefficient block, if there is one, is last, so it is never `first` but with itself.
    for i, first in enumerate(layout.rest):
        axis, row, weighted = (
            design.blocks[first].axis,
            layout.starts[first],
            weight * slopes[first],
        )
        if axis == COEFFICIENT:
            outer[row:, row:] = np.tensordot(weighted, slopes[first], ((1, 2), (1, 2)))
            continue
        for second in layout.rest[i:]:
            axes, column = (axis, design.blocks[second].axis), layout.starts[second]
            product = cells(weighted, first, second)
            _scatter(design, outer, row * size + column, (size, 1), axes, product)
            if second != first:
                rows = slice(row, row + design.blocks[first].size)
                columns = slice(column, column + design.blocks[second].size)
                outer[columns, rows] = outer[rows, columns].T

    cross, outer = layout.reduce(cross), layout.reduce(layout.reduce(outer).T)
    # An unestimated level has an empty row. A unit diagonal keeps its step at zero.
    level, column = layout.idle_eliminated
    inner[level, column, column] = 1.0
    outer[layout.idle_rest, layout.idle_rest] = 1.0
    for b, penalty in (penalties or {}).items():
        if b in layout.reduced and (roughness := design.blocks[b].roughness) is not None:
            where = np.arange(layout.reduced[b].start, layout.reduced[b].stop)
            outer[where, where] += penalty * roughness
    return NormalEquations(layout, inner, cross, outer)


def _scatter(
    design: Design,
    target: Array,
    offset: int,
    strides: tuple[int, int],
    axes: tuple[str, str],
    cells: Array,
) -> None:
    """Write the sums of `cells` by the levels of two axes into a block of `target`."""
    flat = target.reshape(-1)
    if axes[1] == COEFFICIENT:
        for j, column in enumerate(cells):
            totals = design.total(axes[0], column)
            flat[offset + j * strides[1] :: strides[0]][: len(totals)] = totals
    elif axes[0] == axes[1]:
        totals = design.total(axes[0], cells)
        flat[offset :: sum(strides)][: len(totals)] = totals
    else:
        # Two different axes meet in one cell at most, and a cell's level on each is affine in
        # (age, year). So the block's non-zero entries are a strided view shaped like the grid.
        by_age = by_year = 0
        for axis, stride in zip(axes, strides, strict=True):
            by_age += stride * {AGE: 1, YEAR: 0, COHORT: -1}[axis]
            by_year += stride * (axis != AGE)
            offset += stride * (design.shape[0] - 1) * (axis == COHORT)
        np.ndarray(design.shape, float, target, 8 * offset, (8 * by_age, 8 * by_year))[:] = cells
