"""The panel test of the ensemble: python benchmarks/panel.py [section ...] [--first-half].

The countries of data/panel without Iceland and Luxembourg, both sexes, are fitted from 1960 to each
origin. An error is the mean absolute error of log rates up to 2019, over Lee-Carter's. The
constants were tuned on the first eight countries, so the other eight are reported apart.
"""

import subprocess
import sys
import time
import warnings
from functools import cache

import gnm
import numpy as np
import pandas as pd
from common import DATA, print_table

import mortalitymodels as mm

ALL = sorted(path.name.split(".")[0] for path in (DATA / "panel").glob("*.csv.gz"))
COUNTRIES = [code for code in ALL if code not in ("ISL", "LUX")]
TUNED = COUNTRIES[:8]
SEXES = ("female", "male")
ORIGINS = (1989, 1994, 1999, 2004, 2009)
FIRST_YEAR, LAST_SCORED, STEPS = 1960, 2019, 20
OLD, WHOLE = (55, 89), (0, 89)


@cache
def series(code, sex):
    return mm.read_table(DATA / f"panel/{code}.csv.gz", sex, name=code)


def training(code, sex, ages, origin):
    return series(code, sex).select(ages=ages, years=(FIRST_YEAR, origin))


def logs(frame):
    with np.errstate(divide="ignore"):
        return np.log(frame.to_numpy())


def crude(key, like, last=LAST_SCORED):
    """Crude log rates laid out as a forecast; NaN where there are none, or no deaths."""
    values = logs(series(*key).rates.loc[:, :last].reindex_like(like))
    return np.where(np.isfinite(values), values, np.nan)


def cells(key, origin, forecast, intervals):
    """A row for each scored cell of a forecast."""
    rates = forecast.rates
    truth = crude(key, rates)
    columns = {"error": np.abs(logs(rates) - truth)}
    if intervals:
        limits = forecast.conf_int()
        low, high = logs(limits["lower"]), logs(limits["upper"])
        miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
        columns |= {"covered": miss == 0, "score": high - low + 40 * miss}
    rows, steps = np.nonzero(np.isfinite(truth))
    labels = {"country": key[0], "sex": key[1], "origin": origin, "step": steps + 1}
    return pd.DataFrame(labels | {name: each[rows, steps] for name, each in columns.items()})


def cases(countries):
    return [((code, sex), origin) for code in countries for sex in SEXES for origin in ORIGINS]


@cache
def lee_carter(countries, ages):
    options = {"uncertainty": "all"} if ages == OLD else {}
    tables = []
    for key, origin in cases(countries):
        forecast = mm.GAPC("LC", training(*key, ages, origin)).fit().forecast(STEPS, **options)
        tables.append(cells(key, origin, forecast, ages == OLD))
    return pd.concat(tables)


def halves(*tables):
    """The tables for all countries, for those that were tuned on, and for the others."""
    tuned = [table["country"].isin(TUNED).to_numpy() for table in tables]
    if not tuned[0].all():
        yield "all", *tables
    yield "first eight", *(table[rows] for table, rows in zip(tables, tuned, strict=True))
    if not tuned[0].all():
        yield "other eight", *(table[~rows] for table, rows in zip(tables, tuned, strict=True))


def errors(ours, theirs):
    early = [table.query("step <= 10") for table in (ours, theirs)]
    late = [table.query("step > 10")["error"].mean() for table in (ours, theirs)]
    each = [table.groupby(["country", "sex"])["error"].mean() for table in early]
    return {
        "years 1-10": f"{early[0]['error'].mean() / early[1]['error'].mean():.3f}",
        "years 11-20": f"{late[0] / late[1]:.3f}",
        "series won": f"{(each[0] < each[1]).sum()} of {len(each[0])}",
        "worst series": f"{(each[0] / each[1]).max():.2f}",
    }


def holds(key, origin, results):
    """Whether default intervals hold the crude e65, and annuity at 65, of the tenth year."""
    year, simulation = origin + 10, results.simulate(10, 1000, seed=1)
    later = series(*key).select(ages=OLD, years=year)
    row = {"country": key[0]}
    for name, value in (
        ("e65", lambda rates: rates.life_expectancy(65, year=year)),
        ("annuity", lambda rates: rates.annuity(65, interest=0.03, year=year)),
    ):
        low, high = value(simulation).quantile([0.025, 0.975])
        row[name] = low <= value(later) <= high
    return row


def old_ages(countries):
    tables, held = [], []
    for key, origin in cases(countries):
        results = mm.Ensemble(training(*key, OLD, origin)).fit()
        tables.append(cells(key, origin, results.forecast(STEPS, uncertainty="all"), True))
        held.append(holds(key, origin, results))
    parts = list(halves(pd.concat(tables), lee_carter(countries, OLD), pd.DataFrame(held)))
    rows = [{"countries": name, **errors(ours, theirs)} for name, ours, theirs, _ in parts]
    print_table("Error at 55-89, over Lee-Carter's", rows)
    rows = []
    for name, ours, theirs, values in parts:
        early, base = (table.query("step <= 10") for table in (ours, theirs))
        rows.append({
            "countries": name,
            "crude rates, years 1-10": f"{early['covered'].mean():.1%}",
            "year 10": f"{ours.query('step == 10')['covered'].mean():.1%}",
            "years 11-20": f"{ours.query('step > 10')['covered'].mean():.1%}",
            "interval score over LC's": f"{early['score'].mean() / base['score'].mean():.3f}",
            "e65 in year 10": f"{values['e65'].mean():.1%}",
            "annuity in year 10": f"{values['annuity'].mean():.1%}",
        })  # fmt: skip
    print_table('95% intervals: of crude rates with uncertainty="all", else the default', rows)


def all_ages(countries):
    tables = []
    for key, origin in cases(countries):
        results = mm.Ensemble(training(*key, WHOLE, origin)).fit()
        tables.append(cells(key, origin, results.forecast(STEPS, uncertainty="all"), True))
    rows = [
        {"countries": name, **errors(ours, theirs)}
        | {"covered, years 1-10": f"{ours.query('step <= 10')['covered'].mean():.1%}"}
        for name, ours, theirs in halves(pd.concat(tables), lee_carter(countries, WHOLE))
    ]
    print_table("Error at 0-89, over Lee-Carter's", rows)


def pooled(countries):
    keys, tables = [(code, sex) for code in countries for sex in SEXES], []
    for origin in ORIGINS:
        group = {key: training(*key, OLD, origin) for key in keys}
        forecast = mm.Ensemble(mm.Populations(group, ["country", "sex"])).fit().forecast(STEPS)
        tables += [cells(key, origin, forecast[key], False) for key in keys]
    parts = halves(pd.concat(tables), lee_carter(countries, OLD))
    rows = [{"countries": name, **errors(ours, theirs)} for name, ours, theirs in parts]
    print_table("Error of the pooled ensemble at 55-89, over Lee-Carter's", rows)

    group = {key: series(*key) for key in keys}
    lives = mm.Ensemble(mm.Populations(group, ["country", "sex"])).fit().forecast(80)
    lives = {key: lives[key].life_expectancy(65) for key in keys}
    gaps = pd.Series({c: (lives[c, "female"] - lives[c, "male"]).min() for c in countries})
    row = {"countries where men pass women": (gaps < 0).sum(), "least gap": f"{gaps.min():.2f}"}
    print_table("e65 over 80 years, from the whole files pooled", [row])


def pandemic(countries):
    misses, moves = [], []
    for key in ((code, sex) for code in countries for sex in SEXES):
        fits = {
            origin: [make(training(*key, OLD, origin)).fit() for make in (mm.Ensemble, _lc)]
            for origin in (2019, 2020, 2021)
            if origin <= series(*key).years[-1]
        }
        cohort = [
            [each.forecast(60).life_expectancy(65, "cohort", year=2021) for each in fits[origin]]
            for origin in (2019, 2020)
        ]
        moves.append([key[0], *np.abs(np.subtract(*cohort))])
        for origin in fits.keys() - {2019}:
            rates = [each.forecast(4).rates[[2023, 2024]] for each in fits[origin]]
            truth = crude(key, rates[0], 2024)
            both = np.column_stack([np.abs(logs(each) - truth).ravel() for each in rates])
            misses += [[key[0], origin, *pair] for pair in both[np.isfinite(truth).ravel()]]
    tables = (
        pd.DataFrame(misses, columns=["country", "origin", "ours", "LC"]),
        pd.DataFrame(moves, columns=["country", "ours", "LC"]),
    )
    rows = []
    for name, missed, moved in halves(*tables):
        means = missed.groupby("origin")[["ours", "LC"]].mean()
        rows.append({
            "countries": name,
            **{f"error from {y}": f"{r:.3f}" for y, r in (means["ours"] / means["LC"]).items()},
            "2020 moves the cohort e65 by": f"{moved['ours'].mean():.3f}",
            "Lee-Carter's": f"{moved['LC'].mean():.3f}",
        })  # fmt: skip
    print_table("The pandemic, at 55-89: the error in 2023-24 over Lee-Carter's", rows)


def _lc(data):
    return mm.GAPC("LC", data)


def whole_files(countries):
    """Absurd is an e65 that falls by 1 or rises by 12, or a rate times 5 or 1/200, in 50 years."""
    gains, ratios, warned = [], [], []
    for code in [*countries, "ISL", "LUX"]:
        for sex in SEXES:
            data = series(code, sex)
            results = mm.Ensemble(data).fit()
            forecast = results.forecast(50)
            warned += [f"{code} {sex}"] * (forecast.checks["level"] == "warning").any().item()
            gains.append(
                forecast.life_expectancy(65).iloc[-1] - results.life_expectancy(65).iloc[-1]
            )
            level = data.deaths.iloc[:, -5:].sum(axis=1) / data.exposure.iloc[:, -5:].sum(axis=1)
            ratios.append((forecast.rates.iloc[:, -1] / level)[level > 0].agg(["min", "max"]))
    gains, (low, high) = np.array(gains), np.array(ratios).T
    row = {
        "series": len(gains),
        "warned": ", ".join(warned) or 0,
        "absurd": ((gains < -1) | (gains > 12) | (low < 1 / 200) | (high > 5)).sum(),
        "gain in e65": f"{gains.min():.1f} to {gains.max():.1f}",
        "rate over its level": f"1/{1 / low.min():.0f} to {high.max():.1f}",
    }
    print_table("50 years from each whole file", [row])


def _work(data):
    results = mm.Ensemble(data).fit()
    results.forecast(50).conf_int()
    return results.simulate(50, 1000, seed=1).rates


def speed(_):
    data, times = training("GBR_NP", "male", OLD, 2009), []
    for _ in range(4):
        start = time.process_time()
        _work(data)
        times.append(time.process_time() - start)
    peer = gnm.run("LC", training("GBR_NP", "male", WHOLE, 2009), runs=3)
    script = (
        "import panel; panel._work(panel.training('GBR_NP', 'male', panel.OLD, 2009));"
        "print([line for line in open('/proc/self/status') if 'VmHWM' in line][0].split()[1])"
    )
    peak = subprocess.check_output([sys.executable, "-c", script], cwd=sys.path[0], text=True)
    row = {
        "ours (ms)": f"{1000 * np.median(times[1:]):.0f}",
        "gnm's Lee-Carter at 0-89 (ms)": peer and f"{1000 * np.median(peer.seconds):.0f}",
        "the whole process (MB)": int(peak) // 1024,
    }
    print_table("Fit, forecast and 1,000 paths of 50 years: UK men 55-89, 1960-2009", [row])


SECTIONS = {f.__name__: f for f in (old_ages, all_ages, pooled, pandemic, whole_files, speed)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen = tuple(TUNED if "--first-half" in sys.argv else COUNTRIES)
    for section in [name for name in sys.argv[1:] if name in SECTIONS] or SECTIONS:
        SECTIONS[section](chosen)
