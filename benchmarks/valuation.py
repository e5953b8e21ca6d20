"""A large book against one life at each of its ages, and refits for capital against cold fits."""

import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from common import print_table, uk

import mortalitymodels as mm


def cpu_time(call, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def portfolio(res):
    rng, paths = np.random.default_rng(0), res.simulate(56, 1000, seed=1)
    book = pd.DataFrame(
        {"age": rng.integers(55, 95, 100_000), "amount": rng.lognormal(9, 1, 100_000)}
    )
    terms = {"interest": 0.03, "year": 2020, "kind": "cohort"}
    together = cpu_time(lambda: paths.annuity(range(55, 95), **terms))
    apart = cpu_time(lambda: [paths.annuity(age, **terms) for age in range(55, 95)], 1)
    for individual in (False, True):

        def value(individual=individual):
            return mm.value_portfolio(book, paths, individual=individual, seed=1, **terms)

        seconds = cpu_time(value)
        tracemalloc.start()
        value()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield {
            "individual deaths": individual,
            "CPU seconds": f"{seconds:.2f}",
            "over 40 ages in one call": f"{seconds / together:.1f}",
            "over a call for each age": f"{seconds / apart:.2f}",
            "peak MB": f"{peak / 1e6:.0f}",
        }


def capital(data, name, n):
    res = mm.GAPC(name, data).fit()
    cold = cpu_time(lambda: [mm.GAPC(name, data).fit() for _ in range(20)]) / 20
    start = time.process_time()
    risk = mm.value_at_risk(res, 70, interest=0.03, n=n, seed=1, progress=False)
    seconds = time.process_time() - start
    return {
        "model": name,
        "refits": n,
        "CPU seconds": f"{seconds:.1f}",
        "cold fits a refit": f"{seconds / n / cold:.2f}",
        "capital": f"{risk.capital:.2%} ± {risk.se:.2%}",
        "run-off": f"{risk.run_off:.2%}",
        "20% fall": f"{risk.shock:.2%}",
        "failed": risk.n_failed,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    men = uk("male").select(ages=(55, 95), years=(1970, 2019))
    print_table("100,000 lives on 1,000 paths", list(portfolio(mm.GAPC("LC", men).fit())))
    rows = [capital(men, name, n) for name, n in (("LC", 1000), ("APC", 200), ("M7", 200))]
    print_table("One-year capital at age 70, UK men 55-95, 1970-2019", rows)
