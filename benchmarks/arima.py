"""Choosing an ARIMA's order, beside the exhaustive search of R's forecast (r-cran-forecast).

python benchmarks/arima.py
"""

import json
import shutil
import subprocess
import time

import numpy as np
from common import DATA, print_table

from mortalitymodels.timeseries.arima import fit_arima

SCRIPT = """
if (!suppressMessages(require(forecast, quietly = TRUE))) quit(status = 3)
y <- scan(file("stdin"), quiet = TRUE)
search <- function(...) auto.arima(y, stepwise = FALSE, approximation = FALSE, ...)
seconds <- function(...) sum(system.time(search(...))[1:2])
invisible(search())
cat(seconds(), seconds(max.p = 2, max.q = 2))
"""


def with_r(series):
    """CPU seconds for R's own range of orders and for ours, or None if R or forecast is absent."""
    if shutil.which("Rscript") is None:
        return None
    text = " ".join(map(str, series))
    done = subprocess.run(["Rscript", "-e", SCRIPT], input=text, capture_output=True, text=True)
    if done.returncode == 3:
        return None
    done.check_returncode()
    return [float(seconds) for seconds in done.stdout.split()]


if __name__ == "__main__":
    cases = json.loads((DATA.parent / "reference/forecast_arima.json").read_text())["cases"]
    fit_arima("imports", np.arange(20), np.random.default_rng(0).normal(size=20), None)
    rows = []
    for label, series in {f"{c['data']} {c['index']}": c["series"] for c in cases}.items():
        start = time.process_time()
        model = fit_arima(label, np.arange(len(series)), np.array(series), None)
        row = {"series": label, "chosen": model, "CPU s": f"{time.process_time() - start:.3f}"}
        whole, alike = with_r(series) or ("absent", "absent")
        rows.append(row | {"R": whole, "R, to order 2": alike})
    print_table('period_order="auto"', rows)
