"""The facts, tables and notes of a fit's summary."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from mortalitymodels._util.text import span
from mortalitymodels.engine.constraints import RESTRICTS
from mortalitymodels.engine.design import COEFFICIENT
from mortalitymodels.engine.likelihood import GAUSSIAN
from mortalitymodels.estimation.convergence import search_note
from mortalitymodels.estimation.identification import HUNT_VILLEGAS

if TYPE_CHECKING:
    from mortalitymodels.estimation.cells import Cells
    from mortalitymodels.estimation.model import GAPC
    from mortalitymodels.estimation.results import GAPCResults


def model_facts(model: GAPC) -> dict[str, Any]:
    cells, grid = model._cells, model._cells.grid
    facts = {
        "Model": str(model.structure),
        "Predictor": " + ".join(component.label for component in cells.components),
        "Family": str(model._family),
        "Response": model._family.response,
        "Data": model.data._title() or "unnamed",
        "Ages": span(grid.ages, grid.age_widths),
        "Years": span(grid.years, grid.year_width),
        "Cells used": int(cells.used.sum()),
        "Cells left out": sum(cells.left_out.values()),
    }
    return facts


def fit_facts(results: GAPCResults) -> dict[str, Any]:
    facts: dict[str, Any] = {
        "Method": results.method,
        "Status": results.status,
        "Iterations": len(results._solution.history),
        "Effective dimension" if results.penalty else "Parameters": results.n_params,
        "Df residuals": results.df_resid,
        "Log-likelihood": results.llf,
    }
    if results._gapc._family.name != GAUSSIAN:
        facts["Deviance"] = results.deviance
    else:
        facts["Sum of squares"] = results.ssr
        if results.llf_poisson is not None:
            facts["Poisson log-likelihood"] = results.llf_poisson
    facts |= {"AIC": results.aic, "BIC": results.bic, "Scale": results.scale}
    if results.xc is not None:
        facts["xc"] = results.xc
    return facts


def constraint_table(results: GAPCResults) -> pd.DataFrame:
    constraints = results._problem.identification.constraints
    return pd.DataFrame(
        {
            "role": [c.role for c in constraints],
            "source": ["default" if c.default else "given" for c in constraints],
        },
        pd.Index([c.text for c in constraints], name="constraint", dtype=object),
    )


def smoothing_table(results: GAPCResults) -> pd.DataFrame:
    rows = {
        name: {
            "weight": results.penalty.get(name, 0.0),
            "chosen by": each.weight.upper() if isinstance(each.weight, str) else "given",
            "order": each.order if each.weight else "",
            "knot spacing": each.knot_spacing or "",
        }
        for name, each in results._compiled.smooth.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def parameter_table(results: GAPCResults, alpha: float) -> pd.DataFrame:
    limits = results.conf_int(alpha)
    return pd.DataFrame(
        {
            "estimate": results.params,
            "std err": results.bse,
            f"[{alpha / 2:g}": limits["lower"],
            f"{1 - alpha / 2:g}]": limits["upper"],
        }
    )


def parameter_part(
    results: GAPCResults, table: pd.DataFrame, full: bool
) -> dict[str, pd.DataFrame]:
    """Under a heading: all rows, or every coefficient and each vector's first, middle and last."""
    if full:
        return {"Parameters": table}
    shown, start = [], 0
    for slot in results._compiled.slots.values():
        count = int(slot.known.sum())
        chosen = range(count) if slot.axis == COEFFICIENT else {0, count // 2, count - 1}
        shown += [start + position for position in sorted(chosen)]
        start += count
    return {"Parameters in brief; summary(full=True) lists all": table.iloc[shown]}


def left_out_notes(cells: Cells) -> list[str]:
    reasons = "; ".join(f"{reason}: {count}" for reason, count in cells.left_out.items())
    return [f"Cells left out: {reasons}."] if reasons else []


def notes(results: GAPCResults) -> list[str]:
    cells, found = results._cells, [results._doubt, search_note(results)]
    found += left_out_notes(cells) + cells.warnings
    restricting = [c.text for c in results._problem.identification.binding if c.role == RESTRICTS]
    if HUNT_VILLEGAS in restricting:
        found.append(
            "The Hunt-Villegas constraint restricts the model: it changes the fit. "
            "hunt_villegas_test() shows what it costs."
        )
    elif restricting:
        found.append("A constraint that restricts changes the fit; one that identifies does not.")
    if results.method == "two_stage":
        found.append("alpha is fixed at the mean log rate, and its error is not counted.")
    if results._gapc._family.name != GAUSSIAN and results._scale_option is None:
        dispersion = (results._pearson**2).sum() / max(results.df_resid, 1)
        if dispersion > 1.5:
            found.append(
                f"The deaths vary {dispersion:.1f} times as much as the family allows, so the "
                'standard errors are too small. fit(scale="X2") widens them.'
            )
    return [note for note in found if note]
