"""How often Wald and likelihood-ratio tests on Lee-Carter reject a true hypothesis at 5%."""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from common import print_table

import mortalitymodels as mm
from mortalitymodels.data import from_surface, surface_of

EQUAL_LOADINGS = ["beta1[65] = beta1[70]", "beta1[70] = beta1[75]"]
WITH_COVARIATE = "deaths ~ C(age) + Mult(C(age), C(year)) + x"
# The true dispersion, the family, and the options of the fit.
CASES = [
    (0, "poisson", {}),
    (0.002, "poisson", {}),
    (0.002, "poisson", {"scale": "X2"}),
    (0.002, "poisson", {"cov_type": "HC0"}),
    (0.002, "negative_binomial", {}),
]


def pvalues(data, family, options):
    full = mm.GAPC(WITH_COVARIATE, data, family).fit(**options)
    found = {
        "Wald, loadings": full.wald_test(EQUAL_LOADINGS).pvalue,
        "Wald, covariate": full.wald_test("x = 0").pvalue,
    }
    if "cov_type" not in options:
        equal = mm.GAPC(WITH_COVARIATE, data, family, constraints=EQUAL_LOADINGS).fit()
        found["LR, loadings"] = full.compare_lr_test(equal)[1]
        found["LR, covariate"] = full.compare_lr_test(mm.GAPC("LC", data, family).fit())[1]
    return found


def main(tables=1000):
    denmark = mm.datasets.denmark("male").select(ages=(60, 89))
    rng = np.random.default_rng(0)
    truth = mm.GAPC("LC", denmark, constraints=EQUAL_LOADINGS).fit().rates
    expected = (truth * denmark.exposure).to_numpy()
    surface = surface_of(denmark.assign(x=rng.normal(size=expected.shape)))
    rows = []
    for dispersion, family, options in CASES:
        found = []
        for _ in range(tables):
            frailty = rng.gamma(1 / dispersion, dispersion, expected.shape) if dispersion else 1
            drawn = replace(surface, deaths=rng.poisson(expected * frailty), rates=None)
            found.append(pvalues(from_surface(drawn), family, options))
        rejected = (pd.DataFrame(found).astype(float) < 0.05).mean().map("{:.1%}".format)
        fit = ", ".join([family, *map(str, options.values())])
        rows.append({"true dispersion": dispersion, "fit": fit, **rejected})
    error = np.sqrt(0.05 * 0.95 / tables)
    print_table(f"Rejections in {tables:,} tables like Danish men's at 60-89 (± {error:.1%})", rows)


if __name__ == "__main__":
    warnings.simplefilter("error", mm.ReliabilityWarning)
    main(*map(int, sys.argv[1:]))
