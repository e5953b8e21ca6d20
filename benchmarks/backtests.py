"""Error and coverage of ten-year forecasts on the UK, US and Danish data."""

import pandas as pd
from common import print_table, uk, usa

import mortalitymodels as mm

STRUCTURES = ["LC", "CBD", "APC", "H1", "M7", "Plat"]
STEPS = 10
# The UK's years stop before the pandemic.
POPULATIONS = {
    "UK": (uk, (1961, 2019)),
    "US": (usa, (1961, 2017)),
    "Denmark": (mm.datasets.denmark, (1974, 2012)),
}


def backtests(**options):
    """The scores by horizon, from the last origin that leaves ten years and two before it."""
    options |= {"clip_cohorts": 3, "hunt_villegas": True, "progress": False}
    tables = {}
    for country, (read, years) in POPULATIONS.items():
        for sex in ("male", "female"):
            data = read(sex).select(ages=(55, 89), years=years)
            origins = [years[1] - STEPS - earlier for earlier in (10, 5, 0)]
            test = mm.backtest(STRUCTURES, data, origins, STEPS, **options)
            tables[f"{country} {sex}"] = test.by_horizon
    return pd.concat(tables, names=["population"])


def means(scores):
    return scores.groupby("structure", sort=False).mean()


def main():
    every, usual = backtests(life_expectancy=False), backtests(uncertainty=None)
    last_every, last_usual = (each.xs(STEPS, level="horizon") for each in (every, usual))
    percent = "{:.0%}".format
    table = {
        "error in log rates": means(every)["mae"].map("{:.3f}".format),
        "bias": means(every)["bias"].map("{:+.3f}".format),
        "error in e65": means(usual)["life_expectancy_mae"].map("{:.2f}".format),
        "e65, default": means(usual)["life_expectancy_coverage"].map(percent),
        "e65, default, year 10": means(last_usual)["life_expectancy_coverage"].map(percent),
        "rates, default": means(usual)["coverage"].map(percent),
        "rates, all": means(every)["coverage"].map(percent),
        "rates, all, year 10": means(last_every)["coverage"].map(percent),
    }
    rows = pd.DataFrame(table).reset_index().to_dict("records")
    print_table("Means over the six populations, and the coverage of 95% intervals", rows)
    errors = every["mae"].groupby(["population", "structure"], sort=False).mean().unstack()
    rows = errors[STRUCTURES].map("{:.3f}".format).reset_index().to_dict("records")
    print_table("Error in log rates by population", rows)


if __name__ == "__main__":
    main()
