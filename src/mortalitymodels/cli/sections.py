"""The sections of the report. One that cannot be made raises the error that says why."""

import pandas as pd

from mortalitymodels.cli import page
from mortalitymodels.cli.choice import STANDARD, Contest
from mortalitymodels.cli.page import Finding, Section
from mortalitymodels.data import surface_of
from mortalitymodels.engine.newton import CONVERGED
from mortalitymodels.errors import DataError, SpecificationError
from mortalitymodels.projection import paths_of
from mortalitymodels.results import Results, fit_of
from mortalitymodels.studies.backtesting.results import remarks_of
from mortalitymodels.studies.backtesting.study import backtest
from mortalitymodels.studies.spurious import rating as ratings
from mortalitymodels.studies.spurious.results import SpuriousCohort

_RESIDUAL_PICTURES = {
    "heatmap": "By age and year",
    "sign": "Signs",
    "qq": "Against the normal distribution",
    "age": "By age",
    "year": "By year",
    "cohort": "By year of birth",
}
_SURFACES = {
    "linear": "Linear in time",
    "LC": "Lee-Carter (LC)",
    "LC2": "Lee-Carter with two terms (LC2)",
    "palin": "Palin's four parameters",
}
# A backtest needs this many years to fit, or half as many longer periods.
_LEAST_FITTED, _HELD_BACK_YEARS, _RIVALS = 10, 10, 3
_POOR_COVERAGE, _POOR_ERROR_RATIO = 0.8, 1.25
_PATHS = 2000


def _size(count: int) -> tuple[float, float]:
    return page.WIDE_PANEL if count in (1, 2, 4) else page.PANEL


def comparison(contest: Contest, table: pd.DataFrame, chosen: str) -> Section:
    ranked = table[~table["apart"] & ~table["unconverged"]]
    if contest.asked is not None:
        text = f"{chosen} is examined here because --model asked for it."
        if chosen in ranked.index:
            rank = ranked["bic_rank"][chosen]
            text += f" By BIC it ranks {rank} of the {len(ranked)} models that converged."
    elif ranked.empty:
        text = f"No model converged. {chosen} is examined here because its BIC is the lowest."
    else:
        better = ranked.index[ranked["bic"] < ranked["bic"][chosen]]
        text = f"{chosen} is chosen because its BIC is the lowest of the {len(ranked)} models"
        text += " that converged"
        if len(better):
            text += f", apart from fragile fits, whose parameters are unsound: {', '.join(better)}"
        text += ". BIC measures the fit to the past, not the skill of a forecast."
    fragile = bool(table["fragile"][chosen])
    text += " Its fit is fragile." * fragile
    shown = pd.DataFrame(
        {
            "BIC": table["bic"],
            "Above best": (table["bic"] - ranked["bic"].min()).where(~table["apart"]),
            "AIC": table["aic"],
            "Log-likelihood": table["llf"],
            "Parameters": table["n_params"],
            "Status": table["status"].str.replace("_", " ").mask(table["fragile"], "fragile"),
        }
    ).rename_axis("Model")
    formats = dict.fromkeys(shown.columns[:4], ",.1f") | {"Parameters": ".0f"}
    notes = [f"Every model is fitted to the same {table['nobs'].max():,.0f} cells."]
    if absent := [name for name in STANDARD if name not in table.index]:
        notes.append(
            f"{', '.join(absent)} are left out: a cohort term needs age groups as wide as the "
            "periods, and this data has none."
        )
    return Section(
        Finding(text, ranked.empty or fragile), [page.table(shown, formats, chosen)], notes
    )


def parameters(res: Results) -> Section:
    fit = fit_of(res)
    name, known = fit.estimator.name, fit.facts()
    if not res.converged:
        text = f"The fit of {name} did not converge. Do not rely on anything drawn from it here."
    elif fit.fragility:
        text = fit.fragility
    else:
        text = f"{name} converged, with {res.n_params:.0f} parameters: {known['Predictor']}."
    kinds = list(fit.layout.by_vector(fit.values))
    pictures = [page.picture(res.plot, kind, size=_size(len(kinds))) for kind in kinds]
    shown = {key: known[key] for key in ("Model", "Family", "Response", "Cells used", "Status")}
    notes = ["The bands are pointwise 95% confidence intervals."]
    if len(res.constraints):
        notes.append(f"Constraints: {'; '.join(res.constraints.index)}.")
    body = [page.facts(shown), page.gallery(pictures)]
    return Section(Finding(text, bool(fit.doubt)), body, notes + fit.notes())


def residuals(res: Results) -> Section:
    check = res.diagnostics()
    names = {"mean": "Mean", "std": "Deviation", "skewness": "Skewness", "kurtosis": "Kurtosis"}
    names |= {f"{axis}_correlation": f"Correlation by {axis}" for axis in ("age", "year", "cohort")}
    values = check.statistics[list(names)].dropna()
    pictures = [page.picture(check.plot, k, title=text) for k, text in _RESIDUAL_PICTURES.items()]
    body = [
        page.facts({names[str(k)]: f"{v:z.2f}" for k, v in values.items()}),
        page.gallery(pictures),
    ]
    note = (
        "These are deviance residuals, scaled to a mean square of one. Normal noise has a "
        "kurtosis of 3 and no correlation. The p-value assumes that they are independent."
    )
    return Section(Finding(check.verdict), body, [note])


def cohort(res: Results) -> Section:
    if res.gamma is None:
        return Section(Finding(f"{res.model.structure} has no cohort term, so none is tested."))
    checks = {name: ratings.assess(res, name) for name in _SURFACES}
    testing = (each for each in checks.values() if each.rating != ratings.UNTESTABLE)
    check = next(testing, checks["linear"])
    unscored = (ratings.UNTESTABLE, ratings.NOT_CONVERGED)
    shown = pd.DataFrame(
        [(None if c.rating in unscored else c.share, c.rating) for c in checks.values()],
        pd.Index(list(_SURFACES.values()), name="Cohort-free surface"),
        ["Share reproduced", "Rating"],
    )
    kinds, plot = check.pictures, SpuriousCohort(check).plot
    body = [
        page.paragraph(
            "The model is refitted to a surface that follows the data but has no cohort effect. "
            "Any cohort index that it finds there is an artefact. The verdict and the pictures "
            "are for the first surface that can test the model."
        ),
        page.table(shown, {"Share reproduced": ".0%"}, _SURFACES[check.trial.name]),
        page.gallery(page.picture(plot, kind, size=_size(len(kinds))) for kind in kinds),
    ]
    text = " ".join([check.verdict, *check.dissent()])
    sound = check.rating in (ratings.PLAUSIBLE, ratings.NO_VARIATION) and not check.dissent()
    return Section(Finding(text, not sound), body, check.remarks())


def _backtest_design(contest: Contest) -> tuple[list[int], int]:
    """Up to three origins, half a horizon apart, and the horizon."""
    grid = surface_of(contest.data).grid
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
    own, sound = scores.loc[chosen], scores[scores["status"] == CONVERGED]
    if pd.isna(own["mae"]):
        return Finding(f"{chosen} could not be backtested. {own['reason']}", True)
    text = (
        f"Past forecasts of {chosen} missed the later rates by {own['mae']:.1%} on average, and "
        f"their 95% intervals held {own['coverage']:.0%} of them."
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


def past_forecasts(contest: Contest, table: pd.DataFrame, chosen: str) -> Section:
    origins, steps = _backtest_design(contest)
    sound = [name for name in table.index[~table["unconverged"]] if name != chosen]
    labels = list(dict.fromkeys([chosen, *sound[:_RIVALS], "LC"]))
    structures = {label: contest.structures[label] for label in labels}
    test = backtest(structures, contest.data, origins, steps, **contest.options_for(labels))
    scores = test.scores
    names = {"mae": "Mean error", "bias": "Bias", "coverage": "Coverage"}
    names |= {"interval_score": "Interval score", "status": "Status"}
    shown = scores[list(names)].rename(columns=names).rename_axis("Model")
    formats = {"Mean error": ".1%", "Bias": "+.1%", "Coverage": ".0%", "Interval score": ".3f"}
    listed = " and ".join(", ".join(map(str, origins)).rsplit(", ", 1))
    design = (
        f"The chosen model, its nearest rivals by BIC and Lee-Carter are fitted up to "
        f"{listed}, then forecast {steps * surface_of(contest.data).grid.year_width} "
        "years ahead. Errors are in log rates; a positive bias means that the forecast was too "
        "high. Coverage should be near 95%, and a lower interval score is better."
    )
    titles = {"mae": "Error", "bias": "Bias", "coverage": "Coverage of the 95% intervals"}
    body = [
        page.paragraph(design),
        page.table(shown, formats, chosen),
        page.gallery(page.picture(test.plot, kind, title=text) for kind, text in titles.items()),
    ]
    return Section(_backtest_finding(scores, chosen), body, remarks_of(test))


def life_expectancy(res: Results, years: int) -> Section:
    if not years:
        raise SpecificationError("--forecast is 0.")
    grid = fit_of(res).cells.grid
    age = int(grid.ages[abs(grid.ages - 65).argmin()])
    simulation = res.simulate(-(-years // grid.year_width), _PATHS, seed=1)
    values = simulation.life_expectancy(age)
    limits = values.quantile([0.5, 0.025, 0.975]).T.rename_axis("Year")
    limits.columns = ["Median", "2.5%", "97.5%"]
    median, lower, upper = limits.iloc[-1]
    if pd.isna(median):
        raise DataError(f"Some of the rates from age {age} on could not be forecast.")
    text = (
        f"Period life expectancy at {age} goes from {limits.iloc[0, 0]:.1f} years in "
        f"{limits.index[0]} to {median:.1f} in {limits.index[-1]}, with a 95% interval of "
        f"{lower:.1f} to {upper:.1f}."
    )
    source = paths_of(simulation)
    fixed = not source.indexes
    text += " The model has no index to simulate, so it shows no uncertainty." * fixed
    stride = -(-len(limits) // 7)
    rows = limits.iloc[sorted({0, *range(len(limits) - 1, 0, -stride)})]
    title = "Observed (points), fitted (line) and simulated (fan)"
    fan = page.picture(simulation.plot_life_expectancy, age, size=page.WIDE_PANEL, title=title)
    models = "; ".join(f"{name}: {model}" for name, model in source.facts().items())
    notes = [
        f"From {_PATHS:,} paths. They allow for the indexes' "
        "future shocks and for error in their drifts, but not for the model being wrong.",
        f"{models}.",
        f"Life table: {values.attrs['closure']}.",
        *source.notes,
    ]
    body = [page.gallery([fan, page.table(rows, dict.fromkeys(rows.columns, ".2f"))])]
    return Section(Finding(text, fixed or bool(fit_of(res).doubt)), body, notes)
