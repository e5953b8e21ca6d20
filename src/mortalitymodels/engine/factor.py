"""Solve the normal equations under linear constraints, by Schur complement and Cholesky."""

from functools import cache

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import blas, lapack

from mortalitymodels.engine.normal_equations import NormalEquations
from mortalitymodels.grid import Array

_lower_ones, _identity = cache(np.tri), cache(np.eye)


def _orthonormalise(rows: Array) -> tuple[Array, Array]:
    """(Q, M) with orthonormal rows ``Q = M @ rows``."""
    factored, reflectors, _, _ = lapack.dgeqrf(rows.T)
    inverse, info = lapack.dtrtri(factored[: len(rows)])
    if info:
        raise LinAlgError("dependent constraints")
    return lapack.dorgqr(factored, reflectors)[0].T, inverse.T * _lower_ones(len(rows))


def _inverse_root(inner: Array) -> Array:
    """The inverse of each level's Cholesky factor.

    For the usual two or three blocks, a loop over entries beats LAPACK's loop over levels.
    """
    size = inner.shape[1]
    if size > 4:
        return np.linalg.inv(np.linalg.cholesky(inner))
    work = inner.transpose(1, 2, 0).copy()
    root = np.zeros_like(work)
    for j in range(size):
        if not work[j, j].min() > 0:
            raise LinAlgError("not positive definite")
        root[j, j] = 1.0
        shares = work[j + 1 :, j, None] / work[j, j]
        work[j + 1 :] -= shares * work[j]
        root[j + 1 :] -= shares * root[j]
        root[j] /= np.sqrt(work[j, j])
    return np.ascontiguousarray(root.transpose(2, 0, 1))


def _multiply(matrices: Array, stacked: Array) -> Array:
    """Each level's matrix times its (k, n) slice, flattened to (levels * k, n)."""
    product = matrices * stacked if matrices.shape[1] == 1 else matrices @ stacked
    return product.reshape(stacked.shape[0] * stacked.shape[1], stacked.shape[2])


def _add_square(lower: Array, sign: float, rows: Array) -> Array:
    """Add ``sign * rows.T @ rows`` to a lower triangle."""
    if not rows.size:
        return lower
    return blas.dsyrk(sign, rows.T, 1.0, lower, lower=True, overwrite_c=True)


def _split_rows(inner: Array, outer: Array) -> tuple[Array, Array]:
    """Combinations of constraints: those that reach the eliminated blocks, and the others."""
    reaches_inner, reaches_outer = inner.any(axis=1), outer.any(axis=1)
    if not (reaches_inner & reaches_outer).any():
        identity = _identity(len(inner))
        return identity[reaches_inner], identity[reaches_outer]
    vectors, values, _ = np.linalg.svd(inner, full_matrices=len(inner) > inner.shape[1])
    rank = int((values > 1e-9).sum())
    others = vectors[:, rank:].T
    return vectors[:, :rank].T, others[np.linalg.norm(others @ outer, axis=1) > 1e-9]


class Factor:
    """A factorisation of H on the steps with ``rows @ step = 0``.

    It raises LinAlgError unless H is positive definite there, which is the test of curvature.
    `rows` have unit length. `damping` is added to the diagonal.
    """

    def __init__(self, normal: NormalEquations, rows: Array, damping: Array | None = None) -> None:
        self.layout = layout = normal.layout
        inner, schur = normal.inner, normal.outer.copy()
        if damping is not None:
            inner = inner + damping[layout.eliminated_index][:, :, None] * _identity(inner.shape[1])
            for b, where in layout.reduced.items():
                part, basis = damping[layout.design.slices[b]], layout.design.blocks[b].basis
                if part.any():
                    schur[where, where] += (
                        np.diag(part) if basis is None else basis.T * part @ basis
                    )
        diagonal = schur.diagonal()
        self.scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5

        self.root = _inverse_root(inner) if inner.size else inner
        self.cross = _multiply(self.root, normal.cross)
        # From here on only the lower triangle is kept, in place and in LAPACK's order.
        schur = _add_square(schur.T, -1.0, self.cross)

        on_inner = rows[:, layout.eliminated_index.ravel()]
        on_outer = layout.reduce(rows[:, layout.rest_index])
        inner_mix, outer_mix = _split_rows(on_inner, on_outer)
        self.inner_rows = self.outer_rows = np.zeros((0, 0))
        if len(inner_mix):
            # Holding rows on the eliminated side gives back part of what elimination removed.
            held = (inner_mix @ on_inner).T.reshape(*layout.eliminated_index.shape, -1)
            self.inner_rows, mix = _orthonormalise(_multiply(self.root, held).T)
            self.coupling = self.inner_rows @ self.cross - mix @ inner_mix @ on_outer
            schur = _add_square(schur, 1.0, self.coupling)

        if len(outer_mix):
            # With S scaled to a unit diagonal and P the projection off its rows Q, factor
            # P S P + Q'Q in place of S. That is an update of low rank.
            self.outer_rows = held = _orthonormalise(outer_mix @ on_outer * self.scale)[0]
            pushed = blas.dsymm(1.0, schur, (held * self.scale).T, lower=True).T * self.scale
            half = pushed - 0.5 * (pushed @ held.T + _identity(len(held))) @ held
            sides = (held / self.scale).T, (half / self.scale).T
            schur = blas.dsyr2k(-1.0, *sides, 1.0, schur, lower=True, overwrite_c=True)
        self.cholesky = schur
        if schur.size:
            self.cholesky, info = lapack.dpotrf(schur, lower=True, clean=False, overwrite_a=True)
            if info or not np.isfinite(self.cholesky[-1, -1]):
                raise LinAlgError("not positive definite")

    def solve(self, gradient: Array) -> Array:
        """The step that maximises g's - s'Hs/2. `gradient` may hold one in each column."""
        layout = self.layout
        columns = gradient.reshape(len(gradient), -1)
        inner = _multiply(self.root, columns[layout.eliminated_index])
        outer = layout.reduce(columns[layout.rest_index].T).T - self.cross.T @ inner
        if len(self.inner_rows):
            gap = -self.inner_rows @ inner
            outer -= self.coupling.T @ gap
        if outer.size:
            scale = self.scale[:, None]
            outer = self._project(outer * scale) / scale
            outer = lapack.dpotrs(self.cholesky, outer, lower=True)[0]
            outer = self._project(outer / scale) * scale
        inner -= self.cross @ outer
        if len(self.inner_rows):
            inner += self.inner_rows.T @ (gap + self.coupling @ outer)
        step = np.zeros(columns.shape)
        stacked = inner.reshape(*layout.eliminated_index.shape, columns.shape[1])
        step[layout.eliminated_index.ravel()] = _multiply(self.root.transpose(0, 2, 1), stacked)
        step[layout.rest_index] = layout.expand(outer.T).T
        return step.reshape(gradient.shape)

    def _project(self, columns: Array) -> Array:
        if not len(self.outer_rows):
            return columns
        return columns - self.outer_rows.T @ (self.outer_rows @ columns)


def can_eliminate(normal: NormalEquations) -> bool:
    """Whether every level's own system is comfortably non-singular."""
    if not normal.inner.size:
        return True
    try:
        pivots = np.linalg.cholesky(normal.inner).diagonal(axis1=1, axis2=2) ** 2
    except LinAlgError:
        return False
    return bool((pivots > 1e-6 * normal.inner.diagonal(axis1=1, axis2=2)).all())


def null_space(normal: NormalEquations) -> Array:
    """Orthonormal rows that span the null space of X'WX, by pivoted Cholesky."""
    layout = normal.layout
    size = len(normal.outer)
    if not size:
        return np.zeros((0, layout.design.size))
    root = _inverse_root(normal.inner) if normal.inner.size else normal.inner
    cross = _multiply(root, normal.cross)
    diagonal = normal.outer.diagonal()
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    schur = (normal.outer - cross.T @ cross) * scale * scale[:, None]
    tolerance = 1e-10
    upper, order, rank, _ = lapack.dpstrf(schur.T, tol=tolerance)
    if schur.diagonal().max() <= tolerance:  # LAPACK takes the first pivot whatever its size.
        rank = 0
    if rank == size:
        return np.zeros((0, layout.design.size))
    outer = np.zeros((size, size - rank))
    outer[order[rank:] - 1] = np.eye(size - rank)
    if rank:
        outer[order[:rank] - 1] = -lapack.dtrtrs(upper[:rank, :rank], upper[:rank, rank:])[0]
    outer *= scale[:, None]
    inner = (cross @ outer).reshape(*layout.eliminated_index.shape, size - rank)
    vectors = np.zeros((layout.design.size, size - rank))
    vectors[layout.eliminated_index.ravel()] = -_multiply(root.transpose(0, 2, 1), inner)
    vectors[layout.rest_index] = layout.expand(outer.T).T
    return _orthonormalise(vectors.T)[0]
