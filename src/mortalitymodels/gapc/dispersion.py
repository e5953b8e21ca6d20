"""The negative binomial's α, estimated in turn with the other parameters."""

from dataclasses import replace

import numpy as np

from mortalitymodels.engine import CONVERGED, Likelihood, Problem, Solution, State, numerics
from mortalitymodels.engine.families import NegativeBinomial
from mortalitymodels.engine.newton import MAX_ITERATIONS
from mortalitymodels.gapc.specification import Specification
from mortalitymodels.grid import Array

# α is orthogonal to the other parameters in expectation, so a few turns are usual.
_MOST_TURNS = 100
_TOLERANCE = 1e-9
# A search over starts or penalty weights is repeated if α has since changed by this share.
_STALE = 0.1
_MOST_SEARCHES = 4
# α is sought from where it adds this share to the largest cell's variance, up to the largest.
_NEGLIGIBLE, _LARGEST = 1e-4, 1e4


def _score(table: Likelihood, mean: Array, dispersion: float) -> float:
    return float(NegativeBinomial(table.link, dispersion).dispersion_scores(table, mean).sum())


def likeliest(table: Likelihood, mean: Array) -> float:
    """The α that suits these means best: 0 if the deaths vary no more than Poisson counts."""
    from scipy.optimize import brentq

    def loglike(dispersion: float) -> float:
        other = replace(table, family=NegativeBinomial(table.link, dispersion))
        return other.loglike(2 * float(other.half_deviances(mean).sum()))

    least = _NEGLIGIBLE / max((mean * table.size)[table.used].max(), 1.0)
    trials = np.geomspace(least, _LARGEST, int(np.log10(_LARGEST / least)) + 2)
    rising = np.array([_score(table, mean, each) > 0 for each in trials])
    peaks = [0.0] * (not rising[0]) + [_LARGEST] * bool(rising[-1])
    for i in np.flatnonzero(rising[:-1] & ~rising[1:]):
        peaks.append(
            brentq(lambda a: _score(table, mean, a), *trials[i : i + 2], xtol=1e-300, rtol=1e-12)
        )
    return peaks[0] if len(peaks) == 1 else max(peaks, key=loglike)


def estimate(
    model: Specification,
    method: str = "irls",
    start: Array | None = None,
    maxiter: int | None = None,
    tol: float = 1e-8,
    starts: int | None = None,
    penalties: dict[int, float] | None = None,
    near: bool = False,
) -> tuple[Solution, float | None]:
    """The solution, and α if the family leaves it to be estimated."""
    if not model.family.estimated:
        return model.solve(method, start, maxiter, tol, starts, penalties, near), None
    solution = model.solve(method, start, maxiter, tol, 1, penalties, near)
    is_open = start is None or penalties is None
    searches, searched_at = _MOST_SEARCHES * (is_open and model.searches), np.inf
    for turn in range(_MOST_TURNS):
        problem, old = model.for_method(method)[1], model.family.dispersion or 0.0
        with numerics():
            table = problem.likelihood
            new = likeliest(table, table.mean(problem.design.predictor(solution.theta)))
        if turn and (solution.status != CONVERGED or abs(new - old) <= _TOLERANCE * old):
            return solution, old
        model = model.dispersed(new)
        if turn < searches and abs(new - searched_at) > _STALE * new:
            solution, searched_at = model.solve(method, start, maxiter, tol, starts, penalties), new
            continue
        further = model.solve(method, solution.theta, maxiter, tol, None, solution.penalties, True)
        history = np.vstack([solution.history, further.history]) if turn else further.history
        solution = replace(
            further, history=history, starts=solution.starts, run_away_lead=solution.run_away_lead
        )
    return replace(solution, status=MAX_ITERATIONS), new


class Coupling:
    """α's row of the observed information, and its score in each cell used.

    Attributes
    ----------
    curvature, cross
        Minus the second derivatives of the log-likelihood: by α twice, and by α and theta.
    """

    def __init__(self, problem: Problem, point: State, dispersion: float) -> None:
        table, design = problem.likelihood, problem.design
        mean, step = table.mean(point.eta), 1e-4 * dispersion
        below, above = (_score(table, mean, dispersion + each) for each in (-step, step))
        self.curvature = (below - above) / (2 * step)
        fitted = mean * table.size
        by_cell = point.score * fitted / (1 + dispersion * fitted)
        everything = list(range(len(design.blocks)))
        self.cross = design.gradient(design.slopes(point.theta), by_cell, everything)
        family = NegativeBinomial(table.link, dispersion)
        self.scores = family.dispersion_scores(table, mean)[design.used]
