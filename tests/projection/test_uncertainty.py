"""Intervals that must not be empty, too narrow or NaN, and those of life expectancy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortalitymodels as mm

DATA = mm.datasets.denmark("male").select(ages=(60, 89))


def width(made, **options):
    limits = made.conf_int(**options)
    return np.log(limits["upper"] / limits["lower"])


@pytest.mark.parametrize("formula", ["deaths ~ age + year", "deaths ~ C(age) + C(cohort)"])
def test_a_model_with_no_period_index_draws_its_parameters(formula):
    results = mm.GAPC(formula, DATA, clip_cohorts=3).fit()
    forecast, paths = results.forecast(10), results.simulate(10, 1000, 1)
    assert (width(forecast) > 0).all(axis=None)
    assert_allclose(width(paths), width(forecast), rtol=0.2)
    assert paths.annuity(65, interest=0.03, year=2013).std() > 0
    assert forecast.checks.loc["uncertainty", "level"] == "note"
    with pytest.warns(mm.ReliabilityWarning, match="no width"):
        results.simulate(10, 10, uncertainty="process")


def test_a_linear_models_interval_is_its_standard_error():
    import statsmodels.api as sm

    cells = DATA.to_frame()
    design = sm.add_constant(cells[["age", "year"]])
    deaths, exposure = cells[["deaths", "exposure"]].to_numpy().T
    glm = sm.GLM(deaths, design.to_numpy(), sm.families.Poisson(), exposure=exposure).fit()
    row = np.array([1, 70, 2022])
    forecast = mm.GAPC("deaths ~ age + year", DATA).fit().forecast(10)
    exact = 2 * 1.96 * np.sqrt(row @ glm.cov_params() @ row)
    assert width(forecast).loc[70, 2022] == pytest.approx(exact, rel=0.07)


@pytest.mark.parametrize(
    "smooth", [{"kappa1": 1e5}, {"kappa1": 1e12}, {"kappa1": {"knot_spacing": 10}}, {"gamma": 1e7}]
)
def test_a_smoothed_index_keeps_the_width_of_the_rough_one(smooth):
    rough = mm.GAPC("APC", DATA, clip_cohorts=3).fit().forecast(10)
    results = mm.GAPC("APC", DATA, clip_cohorts=3, smooth=smooth).fit()
    forecast = results.forecast(10)
    ratios = (width(forecast) / width(rough)).stack()
    assert ratios.min() > 0.85
    assert ratios.median() < 1.5
    assert_allclose(width(results.simulate(10, 4000, 1)), width(forecast), rtol=0.08)


def test_no_path_is_nan_where_nobody_is_exposed():
    exposure = pd.Series(np.where(DATA.ages == 89, 0, 1000), DATA.ages)
    results = mm.GAPC("LC", DATA).fit()
    options = {"uncertainty": "all", "exposure": exposure}
    assert np.isfinite(results.simulate(5, 50, 1, **options).rates).all()
    assert np.isfinite(results.forecast(5, **options).conf_int()).all(axis=None)


@pytest.mark.filterwarnings("ignore::mortalitymodels.ReliabilityWarning")
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_no_path_is_nan_in_the_far_tail_of_a_short_series(family):
    results = mm.GAPC("CBD", DATA.select(years=(2010, 2012)), family=family).fit()
    paths = results.simulate(40, 2000, 1)
    assert np.isfinite(paths.rates).all()
    assert ((paths.probabilities >= 0) & (paths.probabilities <= 1)).all()
    assert paths.life_expectancy(65, year=2052).notna().all()


def test_the_interval_of_life_expectancy_follows_that_of_one_index():
    # Life expectancy falls as kappa rises, so its limits are those of the limiting rates.
    results = mm.GAPC("deaths ~ C(age) + C(year)", DATA).fit()
    forecast = results.forecast(10)
    limits, rates = forecast.conf_int(0.1, of="life_expectancy", age=70), forecast.conf_int(0.1)
    for end, other in (("lower", "upper"), ("upper", "lower")):
        exact = mm.MortalityData.from_matrices(rates=rates[other]).life_expectancy(70)
        assert_allclose(limits[end], exact, atol=0.05)
    paths = results.simulate(50, 200, 1)
    cohort = {"kind": "cohort", "year": 2010}
    expected = paths.life_expectancy(65, **cohort).quantile([0.025, 0.975])
    assert_allclose(paths.conf_int(of="life_expectancy", **cohort).loc[2010], expected)


def test_a_familys_extra_variance_is_in_the_observation_noise(given, parts):
    results = given(*parts[:3])
    rng, predictor = np.random.default_rng(2), results.predictor
    mean = predictor.exposure * predictor.fitted_rates
    deaths = rng.poisson(mean * rng.gamma(100, 1 / 100, mean.shape))
    results.predictor = replace(predictor, observed=deaths / 20_000, extra_variance=0.01)
    forecast = results.forecast(1, uncertainty="observation")
    exact = 2 * 1.96 * np.sqrt(0.01 + 1 / (20_000 * forecast.rates))
    assert (width(forecast) / exact).mean(axis=None) == pytest.approx(1.03, abs=0.07)
