"""The covariance of a maximum-likelihood fit: the inverse of its information, or a sandwich."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from mortalitymodels._util.arguments import read_flag
from mortalitymodels._util.text import listing
from mortalitymodels.engine import AGE, COEFFICIENT, COHORT, YEAR, inference
from mortalitymodels.errors import DataError, SpecificationError
from mortalitymodels.gapc.dispersion import Coupling
from mortalitymodels.gapc.term_fit import TermFit
from mortalitymodels.grid import Array
from mortalitymodels.results import Cells
from mortalitymodels.results.covariance import Covariance
from mortalitymodels.saving.archive import Tree, expect, expect_array

CovType = Literal["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"]


class Factored(Covariance):
    """The inverse information times the scale. Time and memory are linear in the populations.

    Estimating the negative binomial's α too adds one outer product, that of `extra`.
    """

    def __init__(
        self, inverse: inference.Covariance, scale: float, coupling: Coupling | None
    ) -> None:
        self.inverse, self.scale, self.size = inverse, scale, inverse.design.size
        self.extra, self.dispersion_variance = np.zeros(self.size), np.nan
        if coupling is not None:
            moved = inverse.times(coupling.cross)
            if (curvature := coupling.curvature - coupling.cross @ moved) > 0:
                self.extra, self.dispersion_variance = moved / np.sqrt(curvature), scale / curvature

    def times(self, vectors: Array) -> Array:
        extra = np.multiply.outer(self.extra, self.extra @ vectors)
        return self.scale * (self.inverse.times(vectors) + extra)

    def variances(self) -> Array:
        return self.scale * (self.inverse.variances() + self.extra**2)

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        if self.inverse.design.populations == 1 or np.isnan(self.scale):
            return super().draw(generator, count)
        errors = self.inverse.draw(generator, count)
        errors += generator.standard_normal((count, 1)) * self.extra
        return np.sqrt(self.scale) * errors


@dataclass(frozen=True, eq=False)
class Robust:
    """A choice of sandwich. `clusters` is (ways, cells used): each cell's cluster, from 0."""

    cov_type: str
    clusters: Array
    use_correction: bool = True

    @property
    def counts(self) -> list[int]:
        return [len(np.unique(way)) for way in self.clusters]

    def __str__(self) -> str:
        sizes = " by ".join(map(str, self.counts))
        return f"{sizes} clusters" if sizes else self.cov_type

    def state(self) -> Tree:
        return dict(vars(self))

    @classmethod
    def from_state(cls, saved: Mapping[str, Any], cells: Cells) -> "Robust | None":
        clusters = expect_array(saved["clusters"], (None, len(cells.index)), "the clusters", int)
        correction = expect(saved["use_correction"], bool, "use_correction")
        options = {"groups": clusters.T, "use_correction": correction} if len(clusters) else None
        return read_robust(saved["cov_type"], options, cells)


def read_robust(cov_type: Any, options: Any, cells: Cells) -> Robust | None:
    names = {name.lower(): name for name in get_args(CovType)}
    if not isinstance(cov_type, str) or cov_type.lower() not in names:
        raise SpecificationError(
            f"cov_type must be one of {', '.join(names.values())}, not {cov_type!r}."
        )
    cov_type = names[cov_type.lower()]
    if cov_type != "cluster":
        if options:
            raise SpecificationError('cov_kwds belongs to cov_type="cluster". Leave it out.')
        none = np.zeros((0, len(cells.index)), int)
        return None if cov_type == "nonrobust" else Robust(cov_type, none)
    if not isinstance(options, Mapping) or options.keys() - {"use_correction"} != {"groups"}:
        raise SpecificationError(
            'cov_type="cluster" takes cov_kwds={"groups": "year"}, with any column or a label for '
            'each cell as the groups, and optionally "use_correction".'
        )
    groups, correction = options["groups"], options.get("use_correction", True)
    if isinstance(groups, pd.DataFrame):
        ways = [column for _, column in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    else:
        ways = list(groups) if isinstance(groups, list | tuple) and len(groups) <= 2 else [groups]
    if not 1 <= len(ways) <= 2:
        raise SpecificationError("Cells can be clustered in one way or two. Give fewer groups.")
    clusters = np.array([_read_clusters(way, cells) for way in ways])
    return Robust(cov_type, clusters, read_flag("use_correction", correction))


def _read_clusters(given: Any, cells: Cells) -> Array:
    grid, used = cells.grid, cells.long(cells.used)
    if isinstance(given, str):
        known = {AGE: grid.row_ages[:, None], YEAR: grid.years[None], COHORT: grid.birth_years}
        known |= {name: grid.by_row(np.array(each, object)) for name, each in grid.traits.items()}
        if given not in (known := known | cells.columns):
            raise DataError(
                f"There is no column {given!r} to cluster by. The data has {listing(known, 20)}."
            )
        given = cells.long(known[given])
    elif isinstance(given, pd.Series) and set(given.index.names) == set(cells.index.names):
        given = given.reindex(cells.index.reorder_levels([*given.index.names]))
    elif isinstance(given, pd.Series) and not given.index.is_monotonic_increasing:
        raise DataError("The groups are not in the order of data.to_frame(). Give a column's name.")
    labels = np.asarray(given)
    if labels.shape not in (used.shape, cells.index.shape):
        raise DataError(
            f"The groups need a label for each of the {len(cells.index)} cells used, in the order "
            "of data.to_frame(). Or give a column's name."
        )
    codes = pd.factorize(labels[used] if labels.shape == used.shape else labels)[0]
    if codes.min() < 0 or codes.max() < 1:
        raise DataError("Clustering needs two groups or more, and a group for every cell used.")
    return codes


def blind_spots(fit: TermFit, robust: Robust) -> list[str]:
    """A vector with a parameter inside each cluster has scores that cancel there."""
    cells, lost = fit.cells, []
    for vector in (v for c in cells.components for v in (c.age_vector, c.vector) if v):
        if vector.axis != COEFFICIENT:
            levels = np.broadcast_to(vector.codes(cells.grid), cells.grid.shape)[cells.positions]
            spans = (pd.Series(way).groupby(levels).nunique().max() for way in robust.clusters)
            lost += [vector.name] * any(span == 1 for span in spans)
    if not lost:
        return []
    return [
        f"Each value of {listing(lost)} lies within one cluster, which fits it exactly, so its "
        'clustered standard error means nothing. For those, cluster another way or use "HC0".'
    ]


class Sandwich(Covariance):
    """B M B, where B is the inverse information and M the covariance of the score."""

    def __init__(
        self, fit: TermFit, bread: Covariance, robust: Robust, coupling: Coupling | None
    ) -> None:
        from scipy import sparse

        design, self.bread, self.size = fit.problem.design, bread, bread.size
        columns, slopes = design.entries(fit.point.theta)
        slopes = slopes * fit.point.score[design.used]
        # An estimated α is profiled out: its score, in a last column, takes `shares` of the others.
        self.shares = np.zeros(self.size)
        if coupling is not None:
            self.shares = -coupling.cross / coupling.curvature
            columns = np.vstack([columns, np.full(fit.nobs, self.size)])
            slopes = np.vstack([slopes, coupling.scores])
        cells = np.broadcast_to(np.arange(fit.nobs), columns.shape)
        # The engine lists the cells by row, and the clusters are in the order of the long frame.
        ways = robust.clusters[:, np.lexsort(fit.cells.positions[::-1])]

        def summed(clusters: Array, slopes: Array) -> Any:
            at = clusters[cells].ravel(), columns.ravel()
            return sparse.csr_array((slopes.ravel(), at), (clusters.max() + 1, self.size + 1))

        self.parts = []
        if not len(ways):
            self.parts.append((1.0, summed(cells[0], slopes * _inflation(fit, robust.cov_type))))
        signed = [(1.0, way) for way in ways]
        if len(ways) == 2:  # Cameron, Gelbach and Miller: the intersections were counted twice
            signed.append((-1.0, np.unique(ways[0] * fit.nobs + ways[1], return_inverse=True)[1]))
        for factor, way in signed:
            if robust.use_correction:
                count = way.max() + 1
                factor *= count / (count - 1) * (fit.nobs - 1) / (fit.nobs - fit.n_params)
            self.parts.append((factor, summed(way, slopes)))
        # Whichever of S and S'S is the smaller.
        self.squares = [s.T @ s if s.shape[0] > self.size else None for _, s in self.parts]

    def times(self, vectors: Array) -> Array:
        inner = self.bread.times(vectors)
        inner = np.concatenate([inner, (self.shares @ inner)[None]])
        total = np.zeros_like(inner)
        for (factor, scores), square in zip(self.parts, self.squares, strict=True):
            total += factor * (scores.T @ (scores @ inner) if square is None else square @ inner)
        return self.bread.times(total[:-1] + np.multiply.outer(self.shares, total[-1]))


def _inflation(fit: TermFit, cov_type: str) -> Array | float:
    """Each residual's factor. As in statsmodels, only least squares has MacKinnon and White's."""
    if fit.family.counts or cov_type == "HC0" or fit.leverage is None:
        return 1.0
    if cov_type == "HC1":
        return np.sqrt(fit.nobs / fit.df_resid)
    left = np.where(fit.leverage < 1 - 1e-9, 1 - fit.leverage, 1.0)
    return left ** (-0.5 if cov_type == "HC2" else -1.0)
