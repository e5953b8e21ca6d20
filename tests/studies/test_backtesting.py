from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from projection.test_own_forecaster import Naive

import mortalitymodels as mm
from mortalitymodels.data import Surface, from_surface
from mortalitymodels.grid import Grid

pytestmark = pytest.mark.filterwarnings("error")
DATA = mm.datasets.denmark("male").select(ages=(65, 84))
FORECASTS = ["structure", "origin", "age", "year", "rate", "lower", "upper"]


@pytest.fixture(scope="module")
def test():
    return mm.backtest(["LC", "CBD"], DATA, origins=[2000, 2005], steps=5)


def test_scores_are_those_worked_out_from_a_forecast():
    options = {"jump_off": "actual", "cohort_order": (0, 1, 0)}
    res = mm.GAPC("APC", DATA.select(years=(1974, 2002)), clip_cohorts=2).fit()
    forecast = res.forecast(10, uncertainty="all", **options)
    actual = np.log(DATA.rates.loc[:, 2003:].to_numpy())
    error = np.log(forecast.rates.to_numpy()) - actual
    lower, upper = (np.log(forecast.conf_int(0.5)[k].to_numpy()) for k in ("lower", "upper"))
    below, above = actual < lower, actual > upper
    score = upper - lower + 4 * (below * (lower - actual) + above * (actual - upper))
    test = mm.backtest("APC", DATA, alpha=0.5, clip_cohorts=2, **options)
    expected = [abs(error).mean(), error.mean(), 1 - (below | above).mean(), score.mean(), 200]
    np.testing.assert_allclose(test.scores.iloc[0, :5].astype(float), expected)
    np.testing.assert_allclose(test.by_horizon.loc["APC", "bias"], error.mean(axis=0))
    np.testing.assert_allclose(test.by_age.loc["APC", "mae"], abs(error).mean(axis=1))


def test_nothing_after_the_origin_reaches_a_forecast():
    def forecasts(damage):
        factor = np.where(DATA.years > 2002, damage, 1.0)
        data = mm.MortalityData.from_matrices(DATA.deaths * factor**2, DATA.exposure * factor)
        weights = np.linspace(1, 2, 39) * factor * np.ones((20, 1))
        structures = {
            "chosen": partial(mm.GAPC, "LC", smooth={"beta": "bic"}),
            "centred": "APCI",
            "offset": partial(mm.GAPC, "CBD", offset=np.log(factor) * np.ones((20, 1)) + 0.1),
            "by deaths": partial(mm.GAPC, "LC", family="gaussian", weights="deaths"),
            "callable": lambda data, weights: mm.GAPC("CBD", data, weights=weights),
        }
        return mm.backtest(structures, data, [2002], 4, weights=weights, life_expectancy=False)

    clean, damaged = forecasts(1.0), forecasts(3.0)
    pd.testing.assert_frame_equal(
        clean.to_frame()[FORECASTS], damaged.to_frame()[FORECASTS], check_exact=True
    )
    np.testing.assert_allclose(clean.scores["bias"] - damaged.scores["bias"], np.log(3))


def test_a_callable_that_ignores_its_data_is_refused():
    with pytest.raises(mm.SpecificationError, match="after the origin"):
        mm.backtest(lambda data: mm.GAPC("CBD", DATA), DATA)


def test_future_covariates_must_be_given():
    gdp = pd.Series(np.sin(np.arange(39)), DATA.years).rename_axis("year")
    data, formula = DATA.assign(gdp=gdp), "deaths ~ C(age) + year + gdp"
    with pytest.raises(mm.SpecificationError, match="gdp"):
        mm.backtest(formula, data)
    assert mm.backtest(formula, data, exog={"gdp": gdp}).scores["cells"].item() == 200


def test_a_true_model_is_covered_at_its_level():
    rng, shares = np.random.default_rng(1), []
    ages, years = np.arange(60, 70), np.arange(1970, 2013)
    exposure = pd.DataFrame(2e4, ages, years)
    for _ in range(25):
        kappa = rng.normal(-0.015, 0.01, len(years)).cumsum()
        deaths = rng.poisson(exposure * np.exp(-10 + 0.09 * ages[:, None] + kappa))
        data = mm.MortalityData.from_matrices(pd.DataFrame(deaths, ages, years), exposure)
        test = mm.backtest(
            "deaths ~ C(age) + C(year)", data, steps=3, alpha=0.2, life_expectancy=False
        )
        shares.append(test.scores["coverage"].item())
    assert 0.74 < np.mean(shares) < 0.92


def test_a_late_origin_is_scored_on_the_years_that_exist():
    with pytest.warns(mm.DataWarning, match=r"fewer than 5 steps: 2010 \(2\)"):
        test = mm.backtest("CBD", DATA, [2005, 2010], 5)
    assert test.by_horizon["cells"].tolist() == [40, 40, 20, 20, 20]


def test_zeros_count_towards_coverage_alone_and_missing_cells_are_noted():
    deaths = DATA.deaths
    deaths.loc[70, 2010], deaths.loc[71, 2010] = 0, np.nan
    data = mm.MortalityData.from_matrices(deaths, DATA.exposure)
    test = mm.backtest("CBD", data, steps=5)
    scores, cells = test.scores.iloc[0], test.to_frame()
    assert (scores["cells"], scores["zeros"]) == (99, 1)
    assert scores["coverage"] == cells["observed"].between(cells["lower"], cells["upper"]).mean()
    assert np.isfinite([scores["mae"], scores["interval_score"]]).all()
    assert "1 with no crude rate" in repr(test) and "no deaths" in repr(test)


def test_sparse_ages_have_a_finite_interval_score():
    test = mm.backtest("LC", mm.datasets.denmark("female").select(ages=(0, 20)))
    assert (test.to_frame()["lower"] == 0).any()
    assert np.isfinite(test.by_age["interval_score"]).all()


def test_all_structures_are_scored_on_the_same_cells():
    with pytest.warns(mm.DataWarning, match="open (age )?group"):
        test = mm.backtest(
            ["CBD", "APC"],
            mm.datasets.denmark("male").close_at(80).select(ages=(65, None)),
            steps=4,
        )
    assert test.scores["cells"].tolist() == [60, 60]
    assert "4 that a model cannot forecast" in str(test.summary())


def test_excluded_years_are_neither_fitted_nor_scored():
    test = mm.backtest("CBD", DATA, 2007, 5, exclude_years=[2000, 2010])
    res = mm.GAPC("CBD", DATA.select(years=(1974, 2007)), exclude_years=[2000]).fit()
    rates = test.to_frame().pivot(index="age", columns="year", values="rate")
    np.testing.assert_allclose(rates, res.forecast(5).rates.drop(columns=2010))


def test_failed_and_unconverged_fits_keep_their_rows():
    def fussy(data):
        return mm.GAPC("CBD" if data.years[-1] > 2000 else "M99", data)

    slow = partial(mm.GAPC, "LC", method="newton", maxiter=1)
    with pytest.warns(mm.ConvergenceWarning) as caught:
        test = mm.backtest({"good": "CBD", "fussy": fussy, "slow": slow}, DATA, [2000, 2005], 3)
    scores = test.scores
    assert scores["status"].tolist() == ["converged", "failed", "max_iterations"]
    assert scores["cells"].tolist() == [120, 0, 120] and np.isnan(scores.loc["fussy", "mae"])
    assert scores.loc["fussy", "reason"].startswith("Origin 2000: No model")
    assert test.by_origin["mae"]["fussy", 2005] == test.by_origin["mae"]["good", 2005]
    assert any("fussy to 2000: failed" in str(each.message) for each in caught)
    assert "slow (max_iterations)" in test.plot("mae").get_legend_handles_labels()[1]
    plt.close("all")


def test_rates_alone_in_five_year_periods():
    logs = np.log(DATA.rates.iloc[:, :14].to_numpy())
    periods = [f"{year}-{year + 4}" for year in range(1940, 2010, 5)]
    data = mm.MortalityData.from_matrices(rates=pd.DataFrame(np.exp(logs), DATA.ages, periods))
    test = mm.backtest("LC", data, 1990, 2, family="gaussian")
    assert set(test.to_frame()["year"]) == {1995, 2000}
    assert np.isfinite(test.scores["interval_score"].item())


def test_two_processes_give_the_same_scores(test):
    other = mm.backtest(["LC", "CBD"], DATA, origins=[2005, 2000], steps=5, n_jobs=2)
    pd.testing.assert_frame_equal(other.scores, test.scores)


def test_plot_and_reprs(test):
    figure = test.plot()
    np.testing.assert_allclose(figure.axes[0].lines[1].get_ydata(), test.by_horizon["mae"]["CBD"])
    plt.close("all")
    assert "&lt;b&gt;" in mm.backtest({"<b>": "CBD"}, DATA, steps=2)._repr_html_()


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"origins": [2012]}, "needs later years"),
        ({"origins": 1900}, "1974-2012"),
        ({"origins": []}, "at least one"),
        ({"origins": "2000"}, "whole number"),
        ({"steps": 0}, "steps must"),
        ({"steps": 40}, "too few"),
        ({"alpha": 95}, "alpha must"),
        ({"jump_off": "last"}, "jump_off must"),
        ({"horizon": 3}, "no option"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(mm.SpecificationError, match=message):
        mm.backtest("CBD", DATA, **arguments)


def test_any_forecaster_is_backtested():
    smooth = partial(mm.smooth, penalty=100)
    cells = mm.backtest({"smooth": smooth, "own": Naive}, DATA, 2007, 5).to_frame()
    for label, make in ("smooth", smooth), ("own", Naive):
        rates = make(DATA.select(years=(None, 2007))).forecast(5).rates
        np.testing.assert_allclose(cells["rate"][cells["structure"] == label], rates.stack())
    assert mm.backtest(mm.smooth, DATA, steps=3).scores.loc["smooth", "mae"] < 0.15


def test_life_expectancy_is_scored_against_that_of_the_crude_rates():
    forecast = mm.GAPC("LC", DATA.select(years=(None, 2007))).fit().forecast(5)
    test = mm.backtest("LC", DATA, steps=5, alpha=0.2, life_expectancy=70, uncertainty=None)
    limits = test.to_frame("life_expectancy").set_index("year")[["lower", "upper"]]
    shown = forecast.conf_int(0.2, of="life_expectancy", age=70)
    assert (limits - shown).abs().div(shown["upper"] - shown["lower"], axis=0).max(axis=None) < 0.1
    actual = DATA.life_expectancy(70).loc[2008:]
    error = forecast.life_expectancy(70) - actual
    miss = (limits["lower"] - actual).clip(0) + (actual - limits["upper"]).clip(0)
    score = limits["upper"] - limits["lower"] + 10 * miss
    expected = [error.abs().mean(), error.mean(), (miss == 0).mean(), score.mean()]
    np.testing.assert_allclose(test.scores.filter(like="life_expectancy").iloc[0], expected)
    np.testing.assert_allclose(test.by_horizon["life_expectancy_bias"], error)
    assert "Life expectancy at 70" in str(test.summary())


def test_ages_too_young_for_a_life_table_are_scored_on_rates_alone():
    young = mm.datasets.denmark("male").select(ages=(40, 50))
    test = mm.backtest("CBD", young, steps=3)
    assert "life_expectancy_mae" not in test.scores and "not scored" in repr(test)
    with pytest.raises(mm.SpecificationError, match="No life expectancy"):
        test.to_frame("life_expectancy")
    with pytest.raises(ValueError, match="too young"):
        mm.backtest("CBD", young, steps=3, life_expectancy=45)


def test_checks_are_recorded_and_give_no_warning():
    deaths = DATA.deaths
    deaths[2005] *= 1.3
    shocked = mm.MortalityData.from_matrices(deaths, DATA.exposure)
    with pytest.warns(mm.ReliabilityWarning):
        checks = mm.GAPC("LC", shocked.select(years=(None, 2005))).fit().forecast(4).checks
    names = ", ".join(checks.index[checks["level"] == "warning"])
    test = mm.backtest("LC", shocked, [2000, 2005], 4, life_expectancy=False)
    assert test.by_origin["checks"].tolist() == ["", names]
    assert test.scores["checks"].item() == names and "checks gave a warning" in repr(test)


def test_year_weights_reach_the_fit_and_a_year_of_weight_zero_is_not_scored():
    weights = {2006: 0.3, 2009: 0, 2010: 0.5}
    test = mm.backtest("CBD", DATA, 2007, 3, year_weights=weights)
    res = mm.GAPC("CBD", DATA.select(years=(None, 2007)), year_weights=weights).fit()
    rates = test.to_frame().pivot(index="age", columns="year", values="rate")
    np.testing.assert_allclose(rates, res.forecast(3).rates[[2008, 2010]])
    assert test.to_frame("life_expectancy")["year"].tolist() == [2008, 2010]


def test_a_forecast_that_cannot_take_an_option_says_so():
    with pytest.warns(mm.DataWarning, match="made without jump_off"):
        mm.backtest(Naive, DATA, steps=2, jump_off="actual", life_expectancy=False)


def test_uneven_years_are_scored_at_their_true_horizons():
    years = [1974, 1981, 1990, 1996, 2001, 2005, 2012]
    data = from_surface(
        Surface(
            Grid(np.array(DATA.ages), np.array(years)),
            DATA.deaths[years].to_numpy(),
            DATA.exposure[years].to_numpy(),
        )
    )
    test = mm.backtest("CBD", data, steps=11, life_expectancy=False)
    forecast = mm.GAPC("CBD", data.select(years=(None, 2001))).fit().forecast(11)
    rates = test.to_frame().pivot(index="age", columns="horizon", values="rate")
    assert rates.columns.tolist() == [4, 11]
    np.testing.assert_allclose(rates, forecast.rates[[2005, 2012]])
