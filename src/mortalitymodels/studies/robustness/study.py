"""`robustness`: how far a model's terms move when its data or settings change a little."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mortalitymodels._util.arguments import read_years
from mortalitymodels._util.attempts import FAILED
from mortalitymodels._util.parallel import run
from mortalitymodels.candidates import Candidate, Items, read_candidates, with_cell_tables
from mortalitymodels.data import MortalityData, surface_of
from mortalitymodels.engine.newton import MAX_ITERATIONS
from mortalitymodels.errors import DataError, ReliabilityWarning, SpecificationError, warn
from mortalitymodels.results import Results, fit_of
from mortalitymodels.smoothing import SmoothResults, improvements
from mortalitymodels.smoothing.results import parts_of
from mortalitymodels.smoothing.sheets import split_rows
from mortalitymodels.studies.decomposition import fitting
from mortalitymodels.studies.decomposition.recipe import (
    ALTERNATIVE,
    CMI_MODELS,
    ROUTES,
    make_recipe,
    read_kind,
    read_route,
)
from mortalitymodels.studies.decomposition.study import read_source
from mortalitymodels.studies.overlays import vectors_of
from mortalitymodels.studies.robustness.results import NOT_APPLICABLE, Robustness, Trial
from mortalitymodels.studies.robustness.settings import (
    TESTS,
    Setting,
    Span,
    extent,
    read_tests,
    settings_of,
)
from mortalitymodels.terms import terms_of

Surfaces = Mapping[tuple[Span, Span], SmoothResults | Exception]
# What is recorded against one fit before the others go on.
FAILURES = (ValueError, ArithmeticError)


def robustness(
    structures: Items,
    data: MortalityData | pd.DataFrame | SmoothResults,
    route: str | None = None,
    *,
    tests: str | Iterable[str] | None = None,
    tolerances: Iterable[float] | None = None,
    windows: Iterable[tuple[int, int]] | None = None,
    age_ranges: Iterable[tuple[int, int]] | None = None,
    constraint_sets: Iterable[Any] | None = None,
    clipped_cohorts: Iterable[int] | None = None,
    kind: str | None = None,
    n_jobs: int = 1,
    progress: bool = True,
    **model_options: Any,
) -> Robustness:
    """Refit models under small changes, and rate how far their terms move.

    The five tests and the measure are those of Li, Zhou and Liu, *Components of Historical
    Mortality Improvement*, volume 1 (Society of Actuaries, 2017), section 6.2. The measure is the
    largest change in any term, in any shared cell, between any two settings of a test. It is
    divided by the range of the smoothed improvements, or without a route by that of the log rates.

    Parameters
    ----------
    structures
        A structure, a list, or a dict of label to structure.
    data : MortalityData, DataFrame or the result of `smooth`
        In Route A, every part of the table is smoothed with the options of a surface given here.
    route : {None, "A", "B", "one_stage"}
        None tests models of the rates. The others test decompositions, as in `decompose`.
    tests : str or list of str, optional
        Some of "tolerance", "window", "age_range", "constraints" and "clipped_cohorts".
    tolerances, windows, age_ranges, constraint_sets, clipped_cohorts : list, optional
        The settings of each test: values of `tol`, (first, last) years, (first, last) ages, values
        of `constraints`, and values of `clip_cohorts`. The defaults scale with the table, and are
        the report's on ages 20-95 in 1968-2014.
    kind : {"q", "log"}, optional
        The definition of improvement, as in `decompose`.
    n_jobs : int
        The number of processes; -1 is every core.
    progress : bool
        Show a bar once the work has lasted three seconds.
    **model_options
        Those of `GAPC` and of its `fit`. They hold in every fit, except where a test varies them.

    Returns
    -------
    Robustness

    Examples
    --------
    >>> data = mm.datasets.denmark("male").select(ages=(55, 89))
    >>> found = mm.robustness(["APC", "M6"], data)
    >>> found.table.shape, found.ratings.loc["tolerance", "APC"]
    ((5, 2), 'High')
    """
    if route is None and kind is not None:
        raise SpecificationError("kind defines improvements, so it needs a route. Leave it out.")
    route = None if route is None else read_route(route)
    kind = read_kind(kind, route)
    if isinstance(structures, MortalityData | SmoothResults):
        raise SpecificationError('The structures come before the data, as in (["M3", "M7"], data).')
    table, smoothed = read_source(data, route, model_options.get("exclude_years"))
    options = {name: value for name, value in model_options.items() if value is not None}
    grid = surface_of(table).grid
    if excluded := read_years(options.pop("exclude_years", None), grid):
        options["exclude_years"] = excluded
    candidates = read_candidates(structures, table, options, CMI_MODELS)
    candidates = [with_cell_tables(each, table, data) for each in candidates]
    for each in candidates if route == "A" else ():
        if each.structure and read_years(each.options.get("exclude_years"), grid) != excluded:
            raise SpecificationError(
                f"{each.label} has its own exclude_years, but all structures share one "
                "smoothing. Give exclude_years to robustness()."
            )
    lists = tolerances, windows, age_ranges, constraint_sets, clipped_cohorts
    given = dict(zip(TESTS, lists, strict=True))
    plan = {
        test: settings_of(test, given[test], table, options) for test in read_tests(tests, given)
    }

    # The whole table comes first, so that its warnings are the ones kept.
    whole = extent(table)
    settings = [each for test in plan.values() for each in test.values()]
    settings.sort(key=lambda each: (each.ages, each.years) != whole)
    tasks = list(
        dict.fromkeys(
            (position, setting.for_model(candidate.options))
            for setting in settings
            for position, candidate in enumerate(candidates)
        )
    )
    runner = partial(run, n_jobs=n_jobs, progress=progress)
    with _each_warning_once():
        smoothing = _smoothing_options(smoothed, excluded)
        if smoothed is None and (route == "A" or (route and table.exposure is not None)):
            smoothed = fitting.smooth_surface(table, **smoothing)
        surfaces: dict[tuple[Span, Span], SmoothResults | Exception] = {}
        if route == "A" and smoothed is not None:
            parts = list(dict.fromkeys((s.ages, s.years) for s in settings).keys() - {whole})
            done = runner(partial(_try_smooth, table, smoothing), parts, description="Smoothing")
            surfaces = {whole: smoothed, **dict(zip(parts, done, strict=True))}
        denominator, basis = _denominator(route, kind, table, smoothed, excluded)
        fit = partial(_try_fit, candidates, table, surfaces, route, kind)
        outcomes = dict(zip(tasks, runner(fit, tasks, description="Robustness"), strict=True))
    if all(trial.status in (FAILED, NOT_APPLICABLE) for trial in outcomes.values()):
        for trial in outcomes.values():
            if trial.error is not None:
                raise trial.error
    trials = {
        (test, candidate.label): {
            label: outcomes[position, setting.for_model(candidate.options)]
            for label, setting in plan[test].items()
        }
        for test in plan
        for position, candidate in enumerate(candidates)
    }
    subject = "Robustness of " + (f"{ROUTES[route]} decompositions" if route else "models of rates")
    title = ": ".join(filter(None, [subject, surface_of(table).title]))
    return Robustness(trials, denominator, basis, title)


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Dozens of fits repeat a warning with other counts. Doubtful fits are reported later."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", ReliabilityWarning)
        yield
    first = {re.sub(r"[\d,]+", "", str(each.message)): each for each in reversed(caught)}
    for each in first.values():
        warn(str(each.message), each.category)


def _smoothing_options(smoothed: SmoothResults | None, excluded: Iterable[int]) -> dict[str, Any]:
    """The arguments of `smooth` that gave this surface, or else its defaults."""
    if smoothed is None:
        return {"exclude_years": excluded}
    table, settings, sheets = parts_of(smoothed)
    options = asdict(settings)
    kind = "age-cohort" if options.pop("by_cohort") else "age-period"
    return options | {
        "kind": kind,
        "scale": options["scale"] or "X2",
        "exclude_years": table.grid.years[~table.exposure.any(axis=0)].tolist(),
        "separate_ends": len(sheets) == len(split_rows(table, True)),
    }


def _try_smooth(
    data: MortalityData, options: Mapping[str, Any], part: tuple[Span, Span]
) -> SmoothResults | Exception:
    try:
        return fitting.smooth_surface(data.select(*part), **options)
    except FAILURES as error:
        return error


def _denominator(
    route: str | None,
    kind: str,
    data: MortalityData,
    smoothed: SmoothResults | None,
    excluded: Iterable[int],
) -> tuple[float, str]:
    """The range of what is explained, over the whole table, and its name."""
    if smoothed is not None:
        values, basis = improvements(smoothed, kind).to_numpy(), "smoothed improvements"
    else:
        rates = data.rates
        rates.loc[:, rates.columns.isin(excluded)] = np.nan
        logs = np.log(rates.where(rates > 0))
        if route is None:
            values, basis = logs.to_numpy(), "observed log rates"
        else:
            known = logs.diff(axis=1).notna().to_numpy()[:, 1:]
            values = improvements(data, kind).to_numpy()[known]
            basis = "crude improvements"
    values = values[np.isfinite(values)]
    if not values.size or np.ptp(values) < 1e-10:
        raise DataError(f"The {basis} do not vary, so there is no range to measure changes by.")
    return float(np.ptp(values)), basis


def _try_fit(
    candidates: list[Candidate],
    data: MortalityData,
    surfaces: Surfaces,
    route: str | None,
    kind: str,
    task: tuple[int, Setting],
) -> Trial:
    candidate, setting = candidates[task[0]], task[1]
    if reason := _obstacle(candidate, setting, data):
        return Trial(NOT_APPLICABLE, reason)
    try:
        surface = surfaces.get((setting.ages, setting.years))
        if isinstance(surface, Exception):
            return Trial(FAILED, str(surface), error=surface)
        part = data.select(setting.ages, setting.years)
        trial = _fit(candidate, setting.changes(candidate.options), part, surface, route, kind)
    except FAILURES as error:
        return Trial(FAILED, str(error), error=error)
    structure = candidate.structure
    if setting.option == ALTERNATIVE and structure and not terms_of(structure).has_cohort_term:
        reason = "Without a cohort term, the alternative constraints are the baseline's."
        return replace(trial, reason=trial.reason or reason)
    return trial


def _obstacle(candidate: Candidate, setting: Setting, data: MortalityData) -> str | None:
    """Why this model cannot be given this setting at all."""
    if setting.option == "clip_cohorts" and not surface_of(data).grid.has_cohorts:
        return "The age groups are not as wide as the periods, so there are no cohorts to clip."
    if candidate.maker is None or setting.option is None:
        return None
    if setting.option == ALTERNATIVE or not candidate.takes(setting.option):
        return "A model given as a callable does not take this setting."
    return None


def _fit(
    candidate: Candidate,
    changes: Mapping[str, Any],
    data: MortalityData,
    surface: SmoothResults | None,
    route: str | None,
    kind: str,
) -> Trial:
    if candidate.structure is None:
        if route is not None and candidate.error is None:
            raise SpecificationError(f"A route needs a structure, and {candidate.label} is none.")
        fit = candidate.fit(data, **changes)
    else:
        recipe = make_recipe(route, candidate.structure, kind, {**candidate.options, **changes})
        fit = fitting.fit_model(recipe, fitting.build_model(recipe, data, surface))
    if not isinstance(fit, Results) or not (route or fit_of(fit).family.models_rates):
        raise SpecificationError(f"{candidate.label} is not a model of death rates with terms.")
    terms = fit.terms if route is None else fitting.split_of(recipe, [fit]).terms
    inside = fit_of(fit)
    vectors = vectors_of(inside, route == "B")
    if surface is not None and not surface.converged:
        return Trial(MAX_ITERATIONS, "The smoothing did not converge.", terms, vectors)
    return Trial(fit.status, inside.doubt or "", terms, vectors, fragile=bool(inside.fragility))
