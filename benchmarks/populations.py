"""Joint models of several populations: beside gnm, and as the populations grow in number.

    python benchmarks/populations.py

Each fit in the second table, with its standard errors, runs in a new process. Memory is that
process's peak, interpreter and data included (Linux and macOS).
"""

import json
import multiprocessing
import time
import warnings
from itertools import cycle, islice

import gnm
import numpy as np
from common import DATA, best_time, print_table
from scaling import peak_megabytes

import mortalitymodels as mm

# Our structure, and the key of gnm's stored result.
MODELS = {
    "common_factor": ("common_factor", "common_factor"),
    "joint_kappa": ("joint_kappa", "joint_k"),
    "common_age_effect": ("common_age_effect", "common_age_effect_1"),
    "common_age_effect, rank 2": (mm.models.common_age_effect(rank=2), "common_age_effect_2"),
}


def beside_gnm():
    stored = json.loads((DATA.parent / "reference/joint_models_gnm.json").read_text())
    europe = mm.read_table(DATA / "europe/eu14.csv.gz", "male", by="country")
    data = mm.Populations({code: europe[code] for code in ("AT", "BE", "CH", "DK", "NL", "SE")})
    data = data.select(ages=(60, 89))
    for name, (structure, key) in MODELS.items():
        seconds, res = best_time(lambda structure=structure: mm.GAPC(structure, data).fit())
        row = {"model": name, "deviance": f"{res.deviance:.4f}", "rank": res.n_params}
        row |= {"gnm's": f"{stored[key]['deviance']:.4f}, {stored[key]['rank']}"}
        row |= {"ours (ms)": f"{1e3 * seconds:.0f}"}
        if (peer := gnm.run(name, data)) is not None:
            ratio = peer.seconds[0] / seconds
            row |= {"gnm (ms)": f"{1e3 * peer.seconds[0]:.0f}", "times faster": f"{ratio:.0f}"}
        yield row


def panel(count):
    """The panel's series at ages 0-89, 1970-2019, and beyond them Poisson draws about them."""
    real = [
        mm.read_table(path, sex).select(ages=(0, 89), years=(1970, 2019))
        for path in sorted(DATA.glob("panel/*.csv.gz"))
        for sex in ("female", "male")
    ]
    rng, members = np.random.default_rng(0), real[:count]
    for data in islice(cycle(real), count - len(members)):
        deaths = 0 * data.deaths + rng.poisson(data.deaths.fillna(0))
        members.append(mm.MortalityData.from_matrices(deaths, data.exposure))
    return mm.Populations(dict(enumerate(members)))


def measure(count):
    warnings.simplefilter("ignore")
    data = panel(count)
    mm.GAPC("LC", data[0]).fit()
    start = time.process_time()
    res = mm.GAPC("common_age_effect", data).fit()
    assert res.converged and np.isfinite(res.bse).all()
    seconds = time.process_time() - start
    row = {"populations": count, "parameters": res.n_params, "CPU seconds": f"{seconds:.2f}"}
    return row | {"peak MB": f"{peak_megabytes():.0f}"}


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = [pool.apply(measure, (count,)) for count in (12, 36, 120, 360)]
    print_table("Common age effect, with standard errors", rows)
    print_table("Six countries' men, ages 60-89, 1970-2018", list(beside_gnm()))
