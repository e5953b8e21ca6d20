"""A user's script, which `make lint` type-checks and nothing runs.

A line with ``type: ignore`` must be an error, since an ignore that is not needed fails the check.
"""

from typing import assert_type

import pandas as pd

import mortalitymodels as mm

data = mm.read_hmd("Deaths_1x1.txt", "Exposures_1x1.txt", sex="male").select(ages=(55, 89))
assert_type(data, mm.MortalityData)
print(data.deaths.sum(), data.exposure.loc[65], data.shocks().index)

res = mm.GAPC("APC", data, year_weights={2020: 0}).fit()
print(res.alpha.loc[65], res.gamma.dropna(), res.kappa["kappa1"], res.model.data.ages)
assert_type(res.pvalues, pd.Series)
assert_type(res.aic, float)
res.plot("alpha").set_title("Level")
res.plot().savefig("fit.png")

forecast = mm.Ensemble(data).fit().forecast(50)
assert_type(forecast.annuity(65, interest=0.03, year=2030), float)
assert_type(forecast.annuity(65, interest=0.03), pd.Series)
assert_type(forecast.life_expectancy(65, "cohort", year=2025), float)
assert_type(forecast.checks, pd.DataFrame)
assert_type(res.simulate(30).annuity(65, interest=0.03), pd.DataFrame)
assert_type(forecast.table().scaled(0.9), mm.MortalityTable)
assert_type(mm.value_at_risk(res, 70, interest=0.03).capital, float)

both = mm.read_hmd("Deaths_1x1.txt", "Exposures_1x1.txt", by="sex")
assert_type(both, mm.Populations)
assert_type(mm.LiLee(both).fit().forecast(50)["male"].rates, pd.DataFrame)
assert_type(mm.GAPC("joint_kappa", both).fit().forecast(50)["male"].rates, pd.DataFrame)
assert_type(mm.Ensemble(both).fit().forecast(50)["male"].rates, pd.DataFrame)
assert_type(mm.LeeCarter(data).fit().variance_explained, pd.Series)

forecast.life_expectancy(65, kind="cohrt")  # type: ignore[call-overload]
forecast.annuity(65, interest=0.03, kind="cohrt")  # type: ignore[call-overload]
res.forecast(10, jump_off="observed")  # type: ignore[arg-type]
mm.LeeCarter(data, adjust="dt")  # type: ignore[arg-type]
print(res.alhpa)  # type: ignore[attr-defined]
print(mm.GACP)  # type: ignore[attr-defined]
