"""The report's sections on the forecast: what it says, its checks and its record."""

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from mortalitymodels._util.text import listing
from mortalitymodels.candidates import Data, Item, grid_of, members_of
from mortalitymodels.cli import outlook, page
from mortalitymodels.cli.estimators import ENSEMBLE, imposed_long_term
from mortalitymodels.cli.outlook import MODEL_YEARS, PATHS, Outlook
from mortalitymodels.cli.page import Finding, Section
from mortalitymodels.engine.newton import CONVERGED
from mortalitymodels.ensemble import EnsembleResults, JointEnsembleResults, choices_of
from mortalitymodels.errors import DataError
from mortalitymodels.grid import Grid, key_text
from mortalitymodels.projection import paths_of
from mortalitymodels.studies.backtesting.results import remarks_of
from mortalitymodels.studies.backtesting.study import backtest, pension_age

RATING = "scheme's rating"
# A backtest needs this many years to fit, or half as many longer periods.
_LEAST_FITTED, _HELD_BACK_YEARS = 10, 10
_POOR_COVERAGE, _POOR_ERROR_RATIO = 0.8, 1.25
# The years in a table of life expectancy, and the populations that a finding quotes.
_ROWS, _QUOTED = 7, 4


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _called(label: str) -> str:
    return f"the {label}" if label in (ENSEMBLE, RATING) else label


def life_expectancy(label: str, future: Outlook, age: int, options: Namespace) -> Section:
    changes, body, notes = [], [], []
    for key, simulation in future.simulations.items():
        values = simulation.life_expectancy(age)
        limits = values.quantile([0.5, 0.025, 0.975]).T.rename_axis("Year")
        limits.columns = ["Median", "2.5%", "97.5%"]
        median, lower, upper = limits.iloc[-1]
        if pd.isna(median):
            raise DataError(f"Some of the rates from age {age} on could not be forecast.")
        who = "" if key is None else f" ({key_text(key)})"
        changes.append(
            f"from {limits['Median'].iloc[0]:.1f} years in {limits.index[0]} to {median:.1f} in "
            f"{limits.index[-1]}{who}, with a 95% interval of {lower:.1f} to {upper:.1f}"
        )
        rows = limits.iloc[sorted({0, *range(len(limits) - 1, 0, len(limits) // -_ROWS)})]
        title = f"Observed (points) and forecast (fan){who}"
        fan = page.picture(simulation.plot_life_expectancy, age, size=page.WIDE_PANEL, title=title)
        body.append(page.gallery([fan, page.table(rows, dict.fromkeys(rows.columns, ".2f"))]))
        paths = paths_of(simulation)
        facts = {"Uncertainty": ", ".join(paths.sources), **paths.facts()}
        notes += [
            f"From {PATHS:,} paths{who}. " + " ".join(f"{k}: {v}." for k, v in facts.items() if v),
            f"Life table: {values.attrs['closure']}.",
            *paths.notes,
        ]
    how = f"By {_called(label)}"
    if options.long_term is not None:
        how += f", with a long-term improvement of {100 * options.long_term:g}% a year"
    if imposed_long_term(options) is not None:
        notes.append(
            f"Improvements are the model's for {MODEL_YEARS} years. They then converge as in the "
            "SOA's Scale MP, to a long-term rate that tapers at old ages."
        )
    text = f"{how}, period life expectancy at {age} goes {'; and '.join(changes[:_QUOTED])}."
    return Section(Finding(text), body, notes)


def with_members(section: Section, res: object, age: int, future: Outlook) -> Section:
    """An ensemble's section also shows each member's forecast: their spread is the model risk."""
    if not isinstance(res, EnsembleResults | JointEnsembleResults):
        return section
    columns, choices = {}, {}
    for key, forecast in future.forecasts.items():
        own: Any = res if key is None or isinstance(res, EnsembleResults) else res[key]
        choices[key] = choices_of(own)
        last = own.by_member(forecast.rates.shape[1], age).iloc[-1]
        columns[
            f"Central e{age} in {last.name}" + ("" if key is None else f", {key_text(key)}")
        ] = last
    notes = list(section.notes)
    for key, texts in choices.items():
        for text in texts:
            shared = all(text in others for others in choices.values())
            notes.append(text if key is None or shared else f"{key_text(key)}: {text}")
    shown = pd.DataFrame(columns).rename_axis("Member")
    table = page.table(shown, dict.fromkeys(columns, ".2f"), shown.index[0])
    return replace(section, body=[*section.body, page.gallery([table])], notes=notes)


def _warnings(checks: pd.DataFrame) -> list[str]:
    return list(dict.fromkeys(checks["finding"][checks["level"] == "warning"]))


def checks(future: Outlook) -> Section:
    table, rows = future.checks, {}
    for name, level, finding, remedy in table[["level", "finding", "remedy"]].itertuples():
        text = f"{finding} {remedy}".strip() or "Nothing was found."
        rows[_capital(key_text(name))] = Finding(text, level == "warning")
    if doubts := _warnings(table):
        return Section(Finding(" ".join(doubts), True), [page.findings(rows)])
    text = f"None of the {len(table)} checks against history and demography gives a warning."
    if lesser := [key_text(name) for name in table.index[table["level"] == "note"]]:
        text += f" There are notes on: {'; '.join(lesser)}."
    return Section(Finding(text), [page.findings(rows)])


def valuation(res: Any, data: Data, options: Namespace) -> Section:
    values, found = outlook.values(res, data, options)
    who = " (" + values["population"] + ")" if "population" in values else ""
    names = values["measure"] + " at age " + values["age"].astype(str) + who
    shown = values[["value", "lower", "upper"]].set_axis(["Value", "2.5%", "97.5%"], axis=1)
    shown.index = pd.Index(list(map(_capital, names)), name="Measure")
    headline = (values["age"] == values["age"].iloc[0]) & ~names.str.startswith("period")
    quoted = [
        f"the {name} is {value:.1f} ({lower:.1f} to {upper:.1f})"
        for name, (value, lower, upper) in zip(
            names[headline], shown[headline.values].values, strict=True
        )
    ]
    text = f"In {values['year'].iloc[0]}, {'; '.join(quoted[:_QUOTED])}."
    doubts = _warnings(found)
    text += " The forecast behind it, which runs to the end of life, gave a warning." * bool(doubts)
    note = (
        "A cohort value allows for the improvement that is forecast over the rest of life, and a "
        f"period one does not. The limits are from {PATHS:,} paths."
    )
    note += " The annuity is of 1 a year, in advance." * (options.interest is not None)
    return Section(
        Finding(text, bool(doubts)),
        [page.table(shown, dict.fromkeys(shown.columns, ".2f"))],
        [note],
    )


def _backtest_design(grid: Grid) -> tuple[list[int], int]:
    """Up to three origins, half a horizon apart, and the horizon."""
    years = grid.years.tolist()
    least = _LEAST_FITTED if grid.year_width == 1 else _LEAST_FITTED // 2
    steps = min(max(1, _HELD_BACK_YEARS // grid.year_width), len(years) // 3, len(years) - least)
    if steps < 1:
        unit = "years" if grid.year_width == 1 else "periods"
        raise DataError(
            f"A backtest needs {least} {unit} to fit and more to score, and the data has "
            f"{len(years)}."
        )
    # An earlier origin is used only if it leaves twice the horizon to fit.
    latest, stride = len(years) - 1 - steps, max(1, steps // 2)
    earlier = [latest - stride * k for k in (2, 1)]
    return [years[j] for j in earlier if j + 1 >= max(least, 2 * steps)] + [years[latest]], steps


def _backtest_finding(scores: pd.DataFrame, chosen: str) -> Finding:
    """`scores` has "mae" of the rates, and "coverage" of the life expectancy, or NaN."""
    own, sound = scores.loc[chosen].to_dict(), scores[scores["status"] == CONVERGED]
    if pd.isna(own["mae"]):
        return Finding(f"{chosen} could not be backtested. {own['reason']}", True)
    text = f"Past forecasts by {_called(chosen)} missed the later rates by {own['mae']:.1%}."
    if pd.notna(own["coverage"]):
        text += (
            " Their 95% intervals for life expectancy, made as those above, held the observed "
            f"value in {own['coverage']:.0%} of cases."
        )
    doubts = []
    if own["status"] != CONVERGED:
        doubts.append("Not all of those fits converged.")
    elif own["reason"]:
        doubts.append("Some of those fits are in doubt, as the backtest's notes say.")
    if own["coverage"] < _POOR_COVERAGE:
        doubts.append("The intervals were too narrow.")
    if own["mae"] > _POOR_ERROR_RATIO * sound["mae"].min():
        best = str(sound["mae"].idxmin())
        doubts.append(f"{best} did clearly better, missing by {sound['mae'][best]:.1%}.")
    return Finding(" ".join([text, *doubts]), bool(doubts))


def past_forecasts(models: Mapping[str, Item], data: Data, years: Mapping[str, Any]) -> Section:
    """The first of `models` is the page's. `years` holds the options that leave years out."""
    grid, (chosen, *rivals) = grid_of(data), models
    origins, steps = _backtest_design(grid)
    # Each model's default intervals, which are the ones that the page shows.
    test = backtest(models, data, origins, steps, uncertainty=None, **years)
    life = test.scores.reindex(columns=["life_expectancy_mae", "life_expectancy_coverage"])
    scores = test.scores.assign(years=life.iloc[:, 0], coverage=life.iloc[:, 1])
    age = pension_age(grid)
    names = {"mae": "Error in rates", "bias": "Bias", "years": f"Error in e{age}"}
    names |= {"coverage": f"Coverage of e{age}", "status": "Status", "checks": "Checks that warned"}
    shown = scores[list(names)].rename(columns=names).rename_axis("Model")
    formats = dict(zip(shown.columns, (".1%", "+.1%", ".2f", ".0%"), strict=False))
    listed = " and ".join(", ".join(map(str, origins)).rsplit(", ", 1))
    design = (
        f"Each model is fitted up to {listed}, and forecasts {steps * grid.year_width} years. "
        f"Errors are means, of log rates and of life expectancy at {age} in years. A positive bias "
        "means that the rates were forecast too high. Coverage should be near 95%, but misses come "
        "in runs, so one population's figure is rough."
    )
    titles = {"mae": "Error in rates", "bias": "Bias"}
    if life.notna().to_numpy().any():
        titles["life_expectancy_mae"] = f"Error in life expectancy at {age}"
    body = [
        page.paragraph(design),
        page.table(shown, formats, chosen, ("Bias", "Status", "Checks that warned")),
        page.gallery(page.picture(test.plot, kind, title=text) for kind, text in titles.items()),
    ]
    finding = _backtest_finding(scores, chosen)
    more = []
    if rivals and pd.notna(error := scores["mae"][rivals[0]]) and rivals[0] not in finding.text:
        more.append(f"Forecasts by {rivals[0]} missed by {error:.1%}.")
    shocks = {year for each in members_of(data).values() for year in each.shocks().index}
    if scored := sorted(shocks & set(test.to_frame()["year"])):
        more.append(
            f"The scores include the exceptional mortality of {listing(scored)}, which "
            "--exclude-years leaves out."
        )
    return Section(replace(finding, text=" ".join([finding.text, *more])), body, remarks_of(test))
