"""`GAPC`: a generalized age-period-cohort model on one population's data."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import pandas as pd

from mortalitymodels._util.arguments import positive_number, read_years, whole_number
from mortalitymodels._util.reprs import Described
from mortalitymodels.data import MortalityData, as_data
from mortalitymodels.engine.fitting import Solution, numerics, solve
from mortalitymodels.engine.problem import Problem
from mortalitymodels.engine.selection import solve_and_select
from mortalitymodels.errors import SpecificationError, warn
from mortalitymodels.estimation import options as read
from mortalitymodels.estimation.aliasing import aliasing_warnings
from mortalitymodels.estimation.cells import Cells
from mortalitymodels.estimation.compiled import Compiled
from mortalitymodels.estimation.families import resolve_family
from mortalitymodels.estimation.identification import identification_of, mean_level
from mortalitymodels.estimation.matrices import Matrices
from mortalitymodels.estimation.options import Options
from mortalitymodels.estimation.results import GAPCResults
from mortalitymodels.estimation.summary import model_facts
from mortalitymodels.grid import Array
from mortalitymodels.terms import Structure, as_structure

METHODS = ("irls", "alternating", "newton", "two_stage", "als")


def caller_variables() -> Mapping[str, Any]:
    """The variables of the first caller outside the package, which a formula may use."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("mortalitymodels."):
        frame = frame.f_back
    return ChainMap(frame.f_locals, frame.f_globals)


class GAPC(Matrices, Described):
    """A generalized age-period-cohort model.

    Parameters
    ----------
    structure : str or terms
        A name such as "LC" or "M7", a formula, or a sum of terms.
    data : MortalityData or DataFrame
        One population.
    family : str or statsmodels family
        "poisson" (log link), "binomial" (logit link, on E + D/2) or "gaussian" (least squares
        on log rates). A statsmodels family brings its own link.
    constraints : str or list of str, optional
        Linear equations such as ``"kappa1[1961] = 0"``, or "cairns" for Cairns' tilt. They
        replace the defaults, which complete whatever they leave unidentified.
    hunt_villegas : bool
        Restrict the cohort index to have no linear trend.
    clip_cohorts : int
        Leave out this many of the oldest and of the youngest cohorts.
    weights, offset : optional
        A column's name, an age-by-year table, a Series by age or year, or one value for each
        row of ``data.to_frame()``. The offset is added to the predictor; exposure needs none.
    smooth : dict, optional
        For each vector to smooth, the weight of a second-difference penalty: a number, "bic",
        "aic" or "cv". Or a dict with any of "weight", "order" and "knot_spacing".
    exclude_years : iterable of int, optional
        Years to leave out of the fit, and so out of the time series of a forecast.
    response : str, optional
        A column to fit by least squares in place of the deaths, where no formula names one.

    Attributes
    ----------
    structure, data
        As given, as a structure and as `MortalityData`.

    Examples
    --------
    >>> data = mm.datasets.denmark("male").select(ages=(55, 89))
    >>> res = mm.GAPC("deaths ~ C(age) + Mult(C(age), C(year))", data).fit()
    >>> res.converged, res.n_params
    (True, 107)
    """

    structure: Structure
    data: MortalityData

    def __init__(
        self,
        structure: Any,
        data: MortalityData | pd.DataFrame,
        family: Any = "poisson",
        *,
        constraints: str | Iterable[str] | None = None,
        hunt_villegas: bool = False,
        clip_cohorts: int = 0,
        weights: Any = None,
        offset: Any = None,
        smooth: Mapping[str, Any] | None = None,
        exclude_years: int | Iterable[int] | None = None,
        response: str | None = None,
    ) -> None:
        if isinstance(structure, MortalityData | pd.DataFrame):
            raise SpecificationError('The structure comes before the data: GAPC("LC", data).')
        structure, table = as_structure(structure, caller_variables()), as_data(data)
        if response is not None and structure.response not in (None, response):
            raise SpecificationError("The formula has a left side already. Leave out response.")
        options = Options(
            family,
            read.read_constraints(constraints),
            bool(hunt_villegas),
            whole_number("clip_cohorts", clip_cohorts, 0),
            read.read_cells("weights", weights, table, data),
            read.read_cells("offset", offset, table, data),
            read.read_smooth(smooth),
            read_years(exclude_years, table._grid),
            response,
        )
        self._build(structure, table, options)
        for message in self._cells.warnings:
            warn(message)

    @classmethod
    def from_formula(
        cls, formula: str, data: MortalityData | pd.DataFrame, *args: Any, **kwargs: Any
    ) -> Self:
        """The same as ``GAPC(formula, data, ...)``, for the statsmodels habit.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(55, 89))
        >>> mm.GAPC.from_formula("deaths ~ age + year", data).fit().n_params
        3
        """
        return cls(formula, data, *args, **kwargs)

    def _build(self, structure: Structure, data: MortalityData, options: Options) -> None:
        self.structure, self.data, self._options = structure, data, options
        self._family = resolve_family(options.family, options.response or structure.response)
        with numerics():
            self._cells = Cells(structure, data, self._family, options)
            self._compiled, self._problem = self._compile()
            self._cells.warnings += aliasing_warnings(self._cells, self._problem.identification)

    def _compile(self, fixed: Mapping[str, Array] | None = None) -> tuple[Compiled, Problem]:
        compiled = Compiled(self._cells, self._options.smooth, fixed)
        identification = identification_of(compiled, self.structure, self._options)
        return compiled, Problem(compiled.design, self._cells.likelihood, identification)

    @cached_property
    def _two_stage(self) -> tuple[Compiled, Problem]:
        if "alpha" not in self._compiled.slots or len(self._compiled.slots) < 2:
            raise SpecificationError(
                'method="two_stage" fixes alpha and fits the rest, so the model needs a static '
                'age term and another. Use the default, "irls".'
            )
        with numerics():
            return self._compile({"alpha": mean_level(self._compiled)})

    def _for_method(self, method: str) -> tuple[Compiled, Problem]:
        return self._two_stage if method == "two_stage" else (self._compiled, self._problem)

    @classmethod
    def _of(cls, structure: Structure, data: MortalityData, options: Options) -> Self:
        """A model from checked parts, built without repeating its warnings."""
        model = object.__new__(cls)
        model._build(structure, data, options)
        return model

    def _variant(self, data: MortalityData | None = None, **changes: Any) -> Self:
        """This model with other options, or on other data of the same grid."""
        data = self.data if data is None else data
        return self._of(self.structure, data, replace(self._options, **changes))

    def __getstate__(self) -> tuple[Structure, MortalityData, Options]:
        frozen = self.structure._frozen(self._cells.grid, self._cells.columns)
        return frozen, self.data, self._options

    def __setstate__(self, state: tuple[Structure, MortalityData, Options]) -> None:
        self._build(*state)

    def fit(
        self,
        method: str = "irls",
        start_params: Any = None,
        maxiter: int | None = None,
        tol: float = 1e-8,
        scale: str | float | None = None,
        *,
        starts: int | None = None,
    ) -> GAPCResults:
        """Estimate the parameters. A fit that does not converge warns, and says why.

        Parameters
        ----------
        method : {"irls", "alternating", "newton", "two_stage", "als"}
            "irls" is IRLS for a linear model, and damped Newton steps with a search over
            starts for a bilinear one. The others are the published estimators: alternating
            IRLS, the elementary Newton scheme, alpha fixed at the mean log rate, and
            alternating least squares.
        start_params : Series or array, optional
            Parameters to start from, as in ``res.params``. There is then no search.
        maxiter : int, optional
            The most iterations in one climb: by default 500, or 10,000 for "alternating",
            "newton" and "als".
        tol : float
            The Newton decrement at which to stop; for those three methods, the change in the
            log-likelihood.
        scale : "X2", "dev" or float, optional
            The dispersion behind standard errors: Pearson's or the deviance's estimate, or a
            number. By default 1, and "X2" for the Gaussian family.
        starts : int, optional
            How many starts to try for an estimated cohort loading, as in RH. By default 12 or
            more, or 2 where a constrained fit to a large table finds nothing to contest.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(55, 89))
        >>> res = mm.GAPC("APC", data, clip_cohorts=3).fit(scale="X2")
        >>> res.status, round(res.scale, 1)
        ('converged', 1.3)
        """
        if method not in METHODS:
            raise SpecificationError(f"method must be one of {', '.join(METHODS)}, not {method!r}.")
        scale = read.read_scale(scale)
        maxiter = None if maxiter is None else whole_number("maxiter", maxiter, 1)
        starts = None if starts is None else whole_number("starts", starts, 1)
        tol = positive_number("tol", tol)
        compiled, problem = self._for_method(method)
        start = (
            None
            if start_params is None
            else compiled.to_solver(compiled.read_values("start_params", start_params))
        )
        solver = "irls" if method == "two_stage" else method

        def run(problem: Problem) -> Solution:
            return solve(problem, solver, start, maxiter, tol, starts)

        weights = {
            b: compiled.smooth[block.name].weight
            for b, block in enumerate(compiled.design.blocks)
            if block.roughness is not None
        }
        chosen = [b for b, weight in weights.items() if isinstance(weight, str)]
        problem = problem.penalised({b: float(w) for b, w in weights.items() if b not in chosen})
        if chosen and solver != "irls":
            raise SpecificationError('Only method="irls" chooses weights. Give them as numbers.')
        solution = (
            solve_and_select(problem, chosen, str(weights[chosen[0]]), run)
            if chosen
            else run(problem)
        )
        results = GAPCResults(self, solution, method, scale)
        results._warn()
        return results

    def _describe(self) -> tuple[str, dict[str, Any], list[str]]:
        return "GAPC model", model_facts(self), self._cells.warnings
