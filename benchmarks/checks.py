"""Do the checks warn of absurd forecasts and spare sound ones, and what do they cost?

Each of the panel's countries and sexes, 1970-2019, gets 16 fits and a 50-year forecast of each.
The yardstick below is this benchmark's alone: the checks do not know it.
"""

import time
import warnings

import pandas as pd
from common import DATA, print_table

import mortalitymodels as mm
from mortalitymodels.projection import check, paths_of

EVERYWHERE = ["LC", "APC", "M9", "Plat", "APCI", "H1"]
SWEEP = {(55, 89): [*EVERYWHERE, "CBD", "M6", "M7", "M8"], (0, 100): EVERYWHERE}


def verdict(data, forecast):
    gain = forecast.life_expectancy(65).iloc[-1] - data.life_expectancy(65).iloc[-1]
    level = data.rates.iloc[:, -5:].mean(axis=1)
    ratios = (forecast.rates.iloc[:, -1] / level)[level > 0]
    if not -1 <= gain <= 12 or ratios.max() > 5 or ratios.min() < 1 / 200:
        return "absurd"
    return "sound" if 2 <= gain <= 8 and ratios.between(1 / 20, 1).all() else "neither"


def one(name, data):
    start = time.process_time()
    results = mm.GAPC(name, data, clip_cohorts=3).fit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        forecast = results.forecast(50)
    middle = time.process_time()
    check(paths_of(forecast))
    checking = time.process_time() - middle
    given = sum(issubclass(each.category, mm.ReliabilityWarning) for each in caught)
    assert given <= 1
    return {
        "model": name,
        "verdict": verdict(data, forecast),
        "warns": given,
        "checking": checking,
        "rest": middle - start - checking,
    }


def main():
    warnings.simplefilter("ignore")
    rows = []
    for path in sorted((DATA / "panel").glob("*.csv.gz")):
        for sex in ("female", "male"):
            whole = mm.read_table(path, sex)
            for ages, names in SWEEP.items():
                data = whole.select(ages=ages, years=(1970, 2019))
                rows += [one(name, data) for name in names]
    table = pd.DataFrame(rows)
    counts = table.groupby("verdict")["warns"].agg(forecasts="size", warn="sum", share="mean")
    print_table("Warnings", counts.round(3).reset_index().to_dict("records"))
    times = table.groupby("model")[["checking", "rest"]].sum()
    times.loc["all"] = times.sum()
    added = (times["checking"] / times["rest"]).map("{:.0%}".format)
    print_table("CPU time that the checks add to a fit and forecast", [added.to_dict()])


if __name__ == "__main__":
    main()
