"""The studies on several populations, and with the options that weigh years and deaths."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortalitymodels as mm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MEN = mm.datasets.denmark("male").select(ages=(70, 81), years=(1995, 2012))
WOMEN = mm.datasets.denmark("female").select(ages=(70, 81), years=(1992, 2012))
BOTH = mm.Populations({"female": WOMEN, "male": MEN})
SEPARATE = "deaths ~ C(population):C(age) + C(population):Mult(C(age), C(year))"


def test_compare_ranks_joint_models_and_refuses_what_has_no_likelihood():
    models = {"apart": SEPARATE, "shared": "joint_kappa", "LiLee": mm.LiLee, "all": "ensemble"}
    # LiLee fits the years that all populations have, so the others follow.
    table, shared = mm.compare(models, BOTH), BOTH.select(years=(1995, 2012))
    assert_allclose(table["llf"]["apart"], sum(mm.GAPC("LC", d).fit().llf for d in shared.values()))
    assert_allclose(table["bic"]["LiLee"], mm.LiLee(BOTH).fit().bic)
    assert table["nobs"].dropna().tolist() == [12 * 36] * 3
    assert sorted(table["bic_rank"].dropna()) == [1, 2, 3]
    assert "no likelihood" in table.loc["all", "reason"]


def test_compare_leaves_one_models_lost_cells_out_of_all():
    clipped = partial(mm.GAPC, "deaths ~ C(population):C(age) + C(cohort)", clip_cohorts=2)
    table = mm.compare([clipped, "joint_kappa", mm.LiLee], BOTH)
    assert table["nobs"].nunique() == 1 and table["nobs"].iloc[0] < 12 * 36


def test_backtest_scores_each_population_of_every_kind_of_model():
    models = ["joint_kappa", mm.LiLee, partial(mm.ProductRatio, smooth=False), "ensemble"]
    test = mm.backtest([*models, mm.LeeCarter], BOTH, steps=3)
    assert (test.scores["status"] == "converged").all() and (test.scores["cells"] == 72).all()
    assert test.scores["life_expectancy_mae"].between(0, 1).all()
    forecast = mm.LiLee(BOTH.select(years=(None, 2009))).fit().forecast(3)
    for sex, data in BOTH.items():
        error = np.log(forecast[sex].rates / data.rates.loc[:, 2010:]).to_numpy()
        assert_allclose(test.by_population.loc[("LiLee", sex), "bias"], error.mean())
    # An estimator of one population is fitted to each.
    alone = mm.backtest(mm.LeeCarter, MEN, steps=3).scores.iloc[0, :10].astype(float)
    assert_allclose(test.by_population.loc[("LeeCarter", "male")], alone)
    assert "by population" in str(test.summary())


def test_keys_of_several_parts_and_a_population_that_ends_early():
    three = {("DK", "female"): WOMEN, ("DK", "male"): MEN.select(years=(None, 2010))}
    data = mm.Populations(three, by=["country", "sex"])
    test = mm.backtest("common_age_effect", data, 2008, 4, life_expectancy=False)
    assert test.by_population["cells"].tolist() == [48, 24]
    assert "DK, male" in str(test.summary())


def test_the_negative_binomial_passes_through():
    options = {"family": "negative_binomial", "clip_cohorts": 2}
    noise = np.random.default_rng(1).gamma(100, 0.01, MEN.deaths.shape)
    data = mm.MortalityData.from_matrices((MEN.deaths * noise).round(), MEN.exposure)
    res = mm.GAPC("APC", data, **options).fit()
    assert res.dispersion > 0.003
    assert_allclose(mm.compare(["APC", "LC"], data, **options).loc["APC", "aic"], res.aic)
    assert_allclose(mm.decompose(data, "B", "APC", **options).fits[0].llf, res.llf)
    assert mm.robustness("APC", data, tests="tolerance", **options).table.iloc[0, 0] < 1e-3
    assert mm.spurious_cohort(res).rating == "no variation"
    test = mm.backtest("LC", data, steps=4, family="negative_binomial", life_expectancy=False)
    assert test.scores["coverage"].item() > 0.85


def test_an_age_break_weighs_a_year_once():
    weights = {2005: 0.25}
    parts = mm.decompose(MEN, "B", "CBD", age_break=75, year_weights=weights)
    young = mm.GAPC("CBD", MEN.select(ages=(70, 75)), year_weights=weights).fit()
    assert_allclose(parts.fits[0].deviance, young.deviance)
    with pytest.raises(mm.SpecificationError, match="exclude_years"):
        mm.decompose(MEN, "A", year_weights=weights)


def test_a_bound_on_gamma_passes_over_models_without_one():
    table = mm.compare(["LC", "APC"], MEN, gamma_bound=0.01)
    assert_allclose(table["llf"]["APC"], mm.GAPC("APC", MEN, gamma_bound=0.01).fit().llf)
    assert table["status"]["LC"] == "converged"
    parts = mm.decompose(MEN, "B", "APC", gamma_bound=0.01)
    assert parts.fits[0].gamma.abs().max() <= 0.01 + 1e-9


def test_the_cohort_check_is_of_one_population():
    res = mm.GAPC("deaths ~ C(population):C(age) + C(cohort)", BOTH).fit()
    for fit in res, res["male"]:
        with pytest.raises(mm.SpecificationError, match="one population"):
            mm.spurious_cohort(fit)
