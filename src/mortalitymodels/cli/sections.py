"""The report's sections on the past. One that cannot be made raises the error that says why."""

import pandas as pd

from mortalitymodels.cli import page
from mortalitymodels.cli.choice import JOINT, STANDARD, Contest
from mortalitymodels.cli.page import Finding, Section
from mortalitymodels.populations.relative import RelativeResults
from mortalitymodels.results import Results, fit_of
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
        text = f"{chosen} is chosen to explain the past because its BIC is the lowest of the "
        text += f"{len(ranked)} models that converged"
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
    minor = ("AIC", "Log-likelihood", "Parameters")
    notes = [f"Every model is fitted to the same {table['nobs'].max():,.0f} cells."]
    if clipped := contest.options["clip_cohorts"]:
        notes[0] += f" The {clipped} oldest and {clipped} youngest cohorts are left out."
    notes[0] += f" The family is {table['likelihood'].iloc[0].partition(',')[0]}."
    notes[0] += " Cohort indexes have no trend (Hunt-Villegas)." * contest.options["hunt_villegas"]
    if absent := [
        name for name in STANDARD if name not in table.index and JOINT[0] not in table.index
    ]:
        notes.append(
            f"{', '.join(absent)} are left out: a cohort term needs age groups as wide as the "
            "periods, and this data has none."
        )
    return Section(
        Finding(text, ranked.empty or fragile), [page.table(shown, formats, chosen, minor)], notes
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
        return Section(
            Finding(f"{fit_of(res).estimator.name} has no cohort term, so none is tested.")
        )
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
    # A rating that a richer surface overturns is no verdict.
    text = (
        " ".join([f"In doubt: {check.reason()}", *check.dissent()])
        if check.dissent()
        else check.verdict
    )
    sound = check.rating in (ratings.PLAUSIBLE, ratings.NO_VARIATION) and not check.dissent()
    return Section(Finding(text, not sound), body, check.remarks())


def scheme(res: RelativeResults) -> Section:
    total, bands = res.actual_expected().iloc[-1], res.actual_expected("age")
    text = (
        f"There were {total['actual']:,.0f} deaths against {total['expected']:,.0f} expected: "
        f"{total['ratio']:.0%} of the reference's mortality, with 95% limits of "
        f"{total['lower']:.0%} to {total['upper']:.0%}."
    )
    formats = {"actual": ",.0f", "expected": ",.1f", "ratio": ".0%", "lower": ".0%", "upper": ".0%"}
    shown = bands[list(formats)].rename(columns=str.capitalize).rename_axis("Age")
    pictures = [
        page.picture(res.plot, kind, size=page.WIDE_PANEL, title=f"Actual over expected by {kind}")
        for kind in ("age", "year")
    ]
    table = page.table(shown, {name.capitalize(): style for name, style in formats.items()})
    note = "The fit shrinks towards the reference where deaths are few. The table does not."
    return Section(Finding(text), [page.gallery(pictures), table], [note])
