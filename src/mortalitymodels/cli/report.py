"""``mortalitymodels report``: compare the standard models, and examine one, on one page."""

import io
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import redirect_stderr
from dataclasses import replace
from typing import Any

from mortalitymodels import __version__
from mortalitymodels._util.attempts import Attempt, attempt, raise_if_all_failed
from mortalitymodels._util.text import listing, wrap
from mortalitymodels.cli import console, inputs, page, sections
from mortalitymodels.cli.arguments import REPORT_AGES, REPORT_CLIP
from mortalitymodels.cli.choice import Contest
from mortalitymodels.cli.page import Finding, Section
from mortalitymodels.data import MortalityData, surface_of


def _with_defaults(options: Namespace, data: MortalityData) -> tuple[Contest, list[str]]:
    """The contest, on ages that suit every standard model unless others were asked for."""
    notes, (first, last) = [], REPORT_AGES
    grid = surface_of(data).grid
    starts = {*grid.ages.tolist(), *(grid.ages + grid.age_widths).tolist()}
    if options.ages is None and {first, last + 1} <= starts:
        data = data.select(ages=REPORT_AGES)
        notes.append(
            f"Ages {first}-{last} are used, as they suit all the models. --ages chooses others."
        )
    shared = inputs.model_options(options, data)
    # On a small table the corners are too much to lose.
    if options.clip_cohorts is None and grid.has_cohorts and min(surface_of(data).grid.shape) >= 10:
        shared["clip_cohorts"] = REPORT_CLIP
    return Contest.of(data, options.model, shared), notes


def _about(contest: Contest) -> dict[str, Any]:
    known, options = surface_of(contest.data).facts(), contest.options
    about = {key: known[key].partition(" (")[0] for key in ("Ages", "Years")}
    about |= {key: known[key] for key in ("Deaths", "Exposure", "Holds") if key in known}
    about["Family"] = options["family"].capitalize()
    if options["clip_cohorts"]:
        about["Cohorts clipped"] = f"{options['clip_cohorts']} at each end"
    if excluded := sorted(set(options["exclude_years"] or ())):
        about["Years left out"] = listing(excluded)
    if options["hunt_villegas"]:
        about["Cohort trend"] = "none (Hunt-Villegas)"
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


def run(options: Namespace) -> int:
    """Write the page. Only a failure to read the data or to fit the chosen model prevents it."""
    reading = _needed(inputs.read_data, options)
    data = reading.value
    contest, defaults = _with_defaults(options, data)
    # A model that cannot be fitted is a mistake, and is best found before the comparison.
    fitting = _needed(contest.fit, contest.asked) if contest.asked else None
    inputs.prepare_output([options.out], options.files)
    comparing = _needed(contest.table)
    table = comparing.value
    chosen = contest.asked or table.index[0]
    fitting = fitting or _needed(contest.fit, chosen)
    res = fitting.value
    inputs.announce_defaults(options, data)
    for text in defaults:
        console.tell("note", text)
    # Warnings about the other models are for the page alone.
    for text in _texts(reading, fitting):
        console.tell("warning", text)

    outlook = _with_doubts(_heard(sections.life_expectancy, res, options.forecast))
    made = {
        "Model comparison": _section(
            _heard(sections.comparison, contest, table, chosen), comparing
        ),
        "Parameters": _section(_heard(sections.parameters, res), fitting),
        "Residuals": _section(_heard(sections.residuals, res)),
        "Cohort check": _section(_heard(sections.cohort, res)),
        "Backtest": _section(_heard(sections.past_forecasts, contest, table, chosen)),
        "Life expectancy": _section(outlook),
    }
    source = ", ".join(path.name for path in options.files) or inputs.DANISH_CREDIT
    html = page.render(
        surface_of(data).title if data.name else ", ".join(filter(None, [source, data.sex])),
        _about(contest),
        [*defaults, *data.notes, *_texts(reading)],
        made,
        f"Data: {source}. Made by mortalitymodels {__version__}.",
    )
    options.out.write_text(html, encoding="utf-8", errors="replace")
    for name, section in made.items():
        caution = "Caution. " * section.finding.caution
        console.say(wrap(f"{name}: {caution}{section.finding.text}") + "\n")
    console.say(f"Wrote {options.out}")
    return console.exit_code(res.converged)
