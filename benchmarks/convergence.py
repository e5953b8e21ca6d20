"""How often H1 and RH converge, with and without the Hunt-Villegas constraint, beside gnm.

    python benchmarks/convergence.py [--every-age] [--gnm]

England and Wales is taken up to every tenth age, in three minutes, or to every age, in twenty.
With --gnm, gnm gets one random start on a sample of the same problems.
"""

import sys
import warnings

import gnm
import numpy as np
import pandas as pd
from common import DATA, england_wales, print_table, uk, usa
from joblib import Parallel, delayed

import mortalitymodels as mm

MODELS = [("H1", True), ("RH", True), ("H1", False), ("RH", False)]
SAMPLE = (20, 40, 60, 80)


def problems():
    """(set, data, whether gnm tries it)."""
    males = england_wales("male")
    for first in (1961, 1971, 1981):
        for last_age in range(10, 90, 1 if "--every-age" in sys.argv else 10):
            data = males.select(ages=(0, last_age), years=(first, 2007))
            yield f"England and Wales males from age 0, {first}-2007", data, last_age in SAMPLE
    for ages in ((20, 89), (60, 89)):
        for source in (uk, usa, mm.datasets.denmark):
            for sex in ("male", "female"):
                label = f"UK, US, Denmark, both sexes, {ages[0]}-{ages[1]}, all years"
                yield label, source(sex).select(ages=ages), ages[0] == 60


def attempt(label, data, sampled):
    rows = []
    for name, constrained in MODELS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = mm.GAPC(name, data, hunt_villegas=constrained).fit()
        row = {"set": label, "model": name, "hunt_villegas": constrained, "llf": res.llf}
        row |= {"first_age": data.ages[0], "last_age": data.ages[-1], "first_year": data.years[0]}
        row |= {"converged": res.converged, "finite": np.isfinite(res.params).all()}
        row |= {"fragile": any(w.category is mm.ReliabilityWarning for w in caught)}
        if sampled and not constrained and (runs := gnm.run(name, data)) is not None:
            row |= {"gnm": runs.converged[0], "gnm_behind": (runs.deviance[0] - res.deviance) / 2}
        rows.append(row)
    return rows


def counts(fits):
    for label, group in fits.groupby("set", sort=False):
        row = {"problems": label}
        for (name, constrained), each in group.groupby(["model", "hunt_villegas"], sort=False):
            heading = f"{name}, {'constrained' if constrained else 'free'}"
            row[heading] = f"{each['converged'].sum()} of {len(each)} ({each['fragile'].sum()})"
        yield row


def beside_gnm(fits):
    if "gnm" not in fits:
        yield {"gnm": "not run"}
        return
    for (label, name), each in fits.dropna(subset="gnm").groupby(["set", "model"], sort=False):
        settled = each[each["gnm"].astype(bool)]
        yield {
            "sample of": label,
            "free model": name,
            "ours converged": f"{each['converged'].sum()} of {len(each)}",
            "gnm converged": f"{len(settled)} of {len(each)}",
            "of those, over 0.01 below ours": (settled["gnm_behind"] > 0.01).sum(),
            "gnm over 0.01 above ours": (each["gnm_behind"] < -0.01).sum(),
        }


def against_best_known(fits):
    known = pd.read_csv(DATA.parent / "reference/cohort_best_known_ew_male.csv")
    both = fits[fits["set"].str.contains("1961")].merge(known.query("maximum_found"))
    gain = both["llf"] - both["loglik"]
    by_problem = fits.reset_index(drop=True).groupby(fits.index // len(MODELS))["llf"]
    below = by_problem.apply(lambda llf: (llf.iloc[2:].to_numpy() < llf.iloc[:2] - 1e-6).sum())
    yield {
        "best known maxima": len(both),
        "reached or beaten": (gain > -0.01).sum(),
        "beaten by over 1": (gain > 1).sum(),
        "largest gain": f"{gain.max():.1f}",
        "fits with NaN": (~fits["finite"]).sum(),
        "free below constrained": below.sum(),
    }


if __name__ == "__main__":
    results = Parallel(n_jobs=-1)(
        delayed(attempt)(label, data, sampled and "--gnm" in sys.argv)
        for label, data, sampled in problems()
    )
    fits = pd.DataFrame([row for rows in results for row in rows])
    print_table("Fits that converge (and of those, the fragile ones)", list(counts(fits)))
    print_table("Beside gnm", list(beside_gnm(fits)))
    print_table("Against the best known maxima", list(against_best_known(fits)))
