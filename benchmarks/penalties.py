"""Smooth Lee-Carter on England and Wales females.

python benchmarks/penalties.py
"""

import numpy as np
from common import england_wales, print_table

import mortalitymodels as mm

SETTINGS = {
    "none": None,
    "by BIC": {"alpha": "bic", "beta1": "bic"},
}

if __name__ == "__main__":
    rows = []
    for label, smooth in SETTINGS.items():
        res = mm.GAPC("LC", england_wales("female"), smooth=smooth).fit()
        # Third differences over age, past the steep fall of infancy.
        roughness = np.diff(np.log(res.forecast(22).rates.loc[5:, 2040]), 3).std()
        row = {"weights": label, "on α": f"{res.penalty.get('alpha', 0):.3g}"}
        row |= {"on β": f"{res.penalty.get('beta1', 0):.3g}", "dimension": f"{res.n_params:.1f}"}
        rows.append(
            row | {"BIC": f"{res.bic:.0f}", "roughness of log m in 2040": f"{roughness:.4f}"}
        )
    print_table("Smooth Lee-Carter", rows)
