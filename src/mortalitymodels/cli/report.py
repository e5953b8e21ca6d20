"""``mortalitymodels report``: a forecast, its checks, and the past explained, on one page."""

import io
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import redirect_stderr
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mortalitymodels import __version__
from mortalitymodels._util.attempts import Attempt, attempt, raise_if_all_failed
from mortalitymodels._util.text import listing, span, wrap
from mortalitymodels.candidates import Data, Item, grid_of, members_of
from mortalitymodels.cli import console, estimators, future, inputs, outlook, page, sections
from mortalitymodels.cli.arguments import REPORT_AGES, REPORT_CLIP
from mortalitymodels.cli.choice import Contest
from mortalitymodels.cli.outlook import Outlook
from mortalitymodels.cli.page import Finding, Section
from mortalitymodels.data import MortalityData, surface_of
from mortalitymodels.engine.newton import CONVERGED
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import key_text
from mortalitymodels.studies.backtesting.study import pension_age

# The structures with the best BIC that join the backtest, besides the one examined.
_RIVALS = 2


def _with_default_ages(options: Namespace, data: Data) -> tuple[Data, Data, list[str]]:
    """The data to forecast, that for the structures, and a note on any ages that were cut."""
    grid, (first, last) = grid_of(data), REPORT_AGES
    starts = {*grid.ages.tolist(), *(grid.ages + grid.age_widths).tolist()}
    if options.ages is not None or options.reference or not {first, last + 1} <= starts:
        return data, data, []
    core = data.select(ages=REPORT_AGES)
    note = f"Ages {first}-{last} are used, as they suit all the structures."
    if estimators.model_name(options) != estimators.ENSEMBLE or grid.ages[-1] <= last:
        return core, core, [f"{note} --ages chooses others."]
    note += " The ensemble also uses the older ones. --ages chooses others."
    return data.select(ages=(first, None)), core, [note]


def _contest(options: Namespace, data: Data, asked: str | None) -> Contest:
    shared, grid = estimators.structure_options(options, data), grid_of(data)
    # On a small table the corners are too much to lose.
    if options.clip_cohorts is None and grid.has_cohorts and min(grid.shape) >= 10:
        shared["clip_cohorts"] = REPORT_CLIP
    return Contest.of(data, asked, shared | estimators.year_options(options))


def _about(options: Namespace, data: Data) -> dict[str, object]:
    grid, surfaces = grid_of(data), [surface_of(each) for each in members_of(data).values()]
    about: dict[str, object] = {
        "Ages": span(grid.ages, grid.age_widths),
        "Years": span(grid.years, grid.year_width),
    }
    if all(each.has_counts for each in surfaces):
        about["Deaths"] = f"{sum(np.nansum(s.columns['deaths']) for s in surfaces):,.0f}"
        about["Exposure"] = (
            f"{sum(np.nansum(s.columns['exposure']) for s in surfaces):,.0f} person-years"
        )
    else:
        about["Holds"] = "rates alone"
    if options.exclude_years:
        about["Years left out"] = listing(sorted(set(options.exclude_years)))
    if options.year_weights:
        about["Year weights"] = listing(
            f"{year}: {weight:g}" for year, weight in options.year_weights
        )
    return about


def _heard(call: Callable[..., Any], *arguments: Any) -> Attempt:
    """A call's value or failure, and its warnings. Progress bars are for a terminal alone."""
    watched = sys.stderr is not None and sys.stderr.isatty()
    with redirect_stderr(sys.stderr if watched else io.StringIO()):
        return attempt(call, *arguments)


def _needed(call: Callable[..., Any], *arguments: Any) -> Attempt:
    """The same, for what the page cannot do without."""
    made = _heard(call, *arguments)
    raise_if_all_failed([made])
    return made


def _texts(*attempts: Attempt) -> list[str]:
    return [text for each in attempts for text, _ in each.warnings]


def _section(made: Attempt, *earlier: Attempt) -> Section:
    """A section with the warnings met on the way to it, or the reason that there is none."""
    section = made.value or Section(Finding(f"This could not be done. {made.reason}"))
    return replace(section, notes=[*section.notes, *_texts(*earlier, made)])


def _with_doubts(made: Attempt) -> Attempt:
    """A warning about a headline figure belongs beside it."""
    if made.value is None or not made.warnings:
        return made
    finding = Finding(" ".join([made.value.finding.text, *dict.fromkeys(_texts(made))]), True)
    return Attempt(replace(made.value, finding=finding), None, [])


def _tell(*attempts: Attempt) -> None:
    for text in _texts(*attempts):
        console.tell("warning", text)


def _outlook(fitting: Attempt, data: Data, options: Namespace) -> Outlook:
    raise_if_all_failed([fitting])
    if not options.forecast:
        raise SpecificationError("--forecast is 0.")
    steps = -(-options.forecast // grid_of(data).year_width)
    return Outlook(fitting.value, data, steps, estimators.imposed_long_term(options))


def _forecast_sections(
    label: str, fitting: Attempt, data: Data, options: Namespace
) -> dict[str, Section]:
    """The forecast, its checks and its values. Any table is exported here too."""
    making = _heard(_outlook, fitting, data, options)
    if tables := outlook.table_paths(options, data):
        raise_if_all_failed([making])
        making.value.export_tables(tables)
        console.say(f"Wrote {', '.join(map(str, tables.values()))}\n")
    if making.error is not None:
        return {"Forecast of life expectancy": _section(making)}
    _tell(making)
    age = pension_age(grid_of(data))
    headline = _heard(future.life_expectancy, label, making.value, age, options)
    forecast, checks = _section(_with_doubts(headline), fitting), future.checks(making.value)
    if headline.error is None:
        forecast = future.with_members(forecast, fitting.value, age, making.value)
    if checks.finding.caution and headline.error is None:
        doubted = Finding(f"{forecast.finding.text} Its checks gave a warning.", True)
        forecast = replace(forecast, finding=doubted)
    return {
        "Forecast of life expectancy": forecast,
        "Checks of the forecast": checks,
        "Valuation": _section(_heard(future.valuation, fitting.value, data, options)),
    }


def _scheme_sections(options: Namespace, data: Data) -> tuple[dict[str, Section], bool]:
    """A scheme is too small to backtest, or to bear a structure of its own."""
    fitting = _needed(lambda: estimators.scheme_model(data, options).fit())
    _tell(fitting)
    made = _forecast_sections(future.RATING, fitting, data, options)
    made["Against the reference"] = _section(_heard(sections.scheme, fitting.value))
    return made, fitting.value.status == CONVERGED


def _population_sections(
    options: Namespace, data: Data, core: Data
) -> tuple[dict[str, Section], bool]:
    """The sections, and whether the fits that they rest on converged."""
    label, make = estimators.model_name(options), estimators.maker(options)
    contest = _contest(options, core, None if make else label)
    label = contest.asked or label
    # The flags of a structure are for the contest, and would only be refused here.
    plain = Namespace(**vars(options) | {"family": None, "clip_cohorts": 0, "hunt_villegas": False})
    # A model that was asked for and cannot be fitted is a mistake, best found before the rest.
    fitting = (_heard if options.model is None else _needed)(
        lambda: estimators.model_of(data, plain).fit() if make else contest.fit(label)
    )
    comparing = _needed(contest.table)
    table = comparing.value
    chosen = contest.asked or table.index[0]
    examined = _needed(contest.fit, chosen) if make else fitting
    # Warnings about the other models are for the page alone.
    _tell(fitting, examined)
    sound = [name for name in table.index[~table["unconverged"]] if name != chosen]
    models: dict[str, Item] = {label: make} if make else {}
    for name in (chosen, *sound[:_RIVALS], next(iter(contest.structures))):
        models[name] = partial(contest.model, name)
    years, res = estimators.year_options(options), examined.value
    made = _forecast_sections(label, fitting, data, options) | {
        "Backtest": _section(_heard(future.past_forecasts, models, data, years)),
        "Model comparison": _section(
            _heard(sections.comparison, contest, table, chosen), comparing
        ),
        "Parameters": _section(_heard(sections.parameters, res), examined),
        "Residuals": _section(_heard(sections.residuals, res)),
        "Cohort check": _section(_heard(sections.cohort, res)),
    }
    return made, res.converged and (fitting.error is not None or fitting.status == CONVERGED)


def _title(data: Data, source: str) -> str:
    if isinstance(data, MortalityData):
        return surface_of(data).title if data.name else ", ".join(filter(None, [source, data.sex]))
    names = {each.name for each in data.values()}
    name = (names.pop() if len(names) == 1 else None) or source
    return f"{name}: {listing(map(key_text, data), 4)}"


def run(options: Namespace) -> int:
    """Write the page. Only a failure to read the data or to fit the model asked for prevents it."""
    reading = _needed(inputs.read_data, options)
    data, core, defaults = _with_default_ages(options, reading.value)
    inputs.prepare_output(options, [options.out], list(outlook.table_paths(options, data).values()))
    if options.reference is None:
        made, converged = _population_sections(options, data, core)
    else:
        made, converged = _scheme_sections(options, data)
    _tell(reading)
    inputs.announce(options, data)
    for text in defaults:
        console.tell("note", text)
    source = ", ".join(path.name for path in options.files) or inputs.DANISH_CREDIT
    html = page.render(
        _title(data, source),
        _about(options, data),
        [*defaults, *inputs.notes_on(data), *_texts(reading)],
        made,
        f"Data: {source}. Made by mortalitymodels {__version__}.",
    )
    options.out.write_text(html, encoding="utf-8", errors="replace")
    for name, section in made.items():
        caution = "Caution. " * section.finding.caution
        console.say(wrap(f"{name}: {caution}{section.finding.text}") + "\n")
    console.say(f"Wrote {options.out}")
    return console.exit_code(converged)
