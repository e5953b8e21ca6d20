"""This checkout's times over another's: python benchmarks/revisions.py OTHER_CHECKOUT [THIS]

Each round runs every task in both, in turn. A figure is the least CPU time over the rounds.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

ROUNDS = 5
SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


def tasks():
    import mortalitymodels as mm

    path = SHARED / "tidy/england_wales_male.csv"
    whole = mm.read_table(path).select(ages=(0, 89))
    old = whole.select(ages=(55, 89))
    lc = mm.GAPC("LC", old).fit()
    fits = {f"fit {name}": lambda name=name: mm.GAPC(name, whole).fit() for name in ("LC", "APC")}
    return fits | {
        "fit M7": lambda: mm.GAPC("M7", old).fit(),
        "fit H1": lambda: mm.GAPC("H1", whole, hunt_villegas=True).fit(),
        "fit RH, free": lambda: mm.GAPC("RH", old).fit(),
        "choose penalties": lambda: mm.GAPC("LC", old, smooth={"beta": "bic"}).fit(),
        "LeeCarter": lambda: mm.LeeCarter(whole).fit(),
        "CamardaBasellini": lambda: mm.CamardaBasellini(whole).fit(),
        "smooth": lambda: mm.smooth(old),
        "fit and forecast": lambda: mm.GAPC("LC", whole).fit().forecast(30).conf_int(),
        "simulate": lambda: lc.simulate(30, 5000, seed=1).rates,
        "annuities on paths": lambda: lc.simulate(30, 500, seed=1).annuity(65, interest=0.03),
        "bootstrap": lambda: lc.bootstrap(50, seed=1),
        "backtest": lambda: mm.backtest(["LC", "APC"], old),
        "decompose": lambda: mm.decompose(old),
        "read_table": lambda: mm.read_table(path),
        "read_hmd": lambda: mm.read_hmd(SHARED / "hmd/USA.Mx_1x1.txt", sex="male"),
    }


def measure():
    warnings.simplefilter("ignore")
    times = {}
    for name, task in tasks().items():
        runs, began = [], time.process_time()
        while len(runs) < 2 or time.process_time() - began < 0.3:
            start = time.process_time()
            task()
            runs.append(time.process_time() - start)
        times[name] = min(runs)
    return times


def in_checkout(root):
    environment = os.environ | {"PYTHONPATH": str(Path(root, "src")), "OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output([sys.executable, __file__], env=environment))


if __name__ == "__main__":
    if len(sys.argv) == 1:
        print(json.dumps(measure()))
        sys.exit()
    roots = [*sys.argv[1:], Path(__file__).resolve().parents[1]][:2]
    rounds = [[in_checkout(root) for root in roots] for _ in range(ROUNDS)]
    print("| task | other, ms | this, ms | ratio |\n|---|---|---|---|")
    for name in rounds[0][0]:
        other, this = (min(each[side][name] for each in rounds) for side in (0, 1))
        print(f"| {name} | {1e3 * other:.1f} | {1e3 * this:.1f} | {this / other:.2f} |")
