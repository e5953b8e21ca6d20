"""No absurd forecast is silent, and sound ones give no warning."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given as for_any
from hypothesis import settings
from hypothesis import strategies as st
from shared_data import panel, shared, uk

import mortalitymodels as mm
from mortalitymodels.projection import Finding, Forecast, History, RatePaths

MEN = mm.datasets.denmark("male")
OLD = MEN.select(ages=(55, 89))


def fit(model):
    with warnings.catch_warnings(action="ignore"):
        return model().fit()


def warned(make, match):
    """The result, having given one ReliabilityWarning that matches."""
    with pytest.warns(mm.ReliabilityWarning, match=match) as caught:
        made = make()
    assert sum(issubclass(each.category, mm.ReliabilityWarning) for each in caught) == 1
    return made


def silent(make):
    with warnings.catch_warnings(action="error", category=mm.ReliabilityWarning):
        return make()


def counted(deaths, exposure):
    deaths = pd.DataFrame(deaths, exposure.index, exposure.columns)
    return mm.MortalityData.from_matrices(deaths=deaths, exposure=exposure, sex="male")


@pytest.mark.parametrize("name", ["LC", "APC", "CBD", "APCI"])
def test_a_sound_forecast_has_a_row_for_each_check_and_no_warning(name):
    results = mm.GAPC(name, OLD, clip_cohorts=3).fit()
    for made in silent(lambda: (results.forecast(50), results.simulate(50, 100, 1))):
        assert made.checks.columns.tolist() == ["level", "finding", "remedy"]
        assert {"fit", "shocks", "jump-off", "trend", "age pattern", "paths"} < {*made.checks.index}
        assert made.checks["level"].isin(["ok", "note"]).all()
        assert made.checks["finding"].str.endswith(".").all()


def test_childrens_rates_that_run_away():
    results = fit(lambda: mm.GAPC("RH", MEN.select(ages=(0, 98)), hunt_villegas=True))
    forecast = warned(
        lambda: results.forecast(30),
        r"Life expectancy at .* in 2042.*The rate at age \d+ .*% a year",
    )
    assert forecast.checks.loc[["trend", "life expectancy"], "level"].eq("warning").all()


def test_a_life_expectancy_that_outruns_the_past():
    data = MEN.select(ages=(20, 89))
    results = fit(lambda: mm.GAPC("H1", data, hunt_villegas=True, clip_cohorts=3))
    forecast = warned(lambda: results.forecast(50), "years a decade, against .*Ensemble")
    stated = float(forecast.checks.loc["life expectancy", "finding"].split()[8])
    assert stated == pytest.approx(forecast.life_expectancy(65)[2062], abs=0.2)
    warned(lambda: results.simulate(50, 100, 1), "years a decade")


def test_a_trend_that_reverses():
    results = fit(lambda: mm.GAPC("M8", uk("female").select(ages=(55, 89))))
    forecast = warned(lambda: results.forecast(50), r"to 11\.\d in 2072.*rises by")
    assert "in 2072" in repr(forecast)


@pytest.mark.parametrize("seed", range(4))
def test_a_small_schemes_trend_is_called_noise(seed):
    ages, years = np.arange(60, 100), np.arange(2005, 2020)
    rates = 0.012 * np.exp(0.105 * (ages[:, None] - 65) - 0.02 * (years - 2019))
    lives = np.exp(-np.cumsum(rates[:, -1]) * (seed % 2))
    exposure = pd.DataFrame(np.outer(5000 * lives / lives.sum(), np.ones(15)), ages, years)
    data = counted(np.random.default_rng(seed).poisson(exposure * rates), exposure)
    results = fit(lambda: mm.GAPC("LC", data))
    for steps in (1, 50):
        warned(lambda steps=steps: results.forecast(steps), "sampling noise.*mm.Relative")


@pytest.mark.parametrize(
    "variant",
    [mm.LeeCarter, partial(mm.LeeCarter, adjust=None), partial(mm.GAPC, "LC", family="gaussian")],
)
def test_fits_to_the_log_rates_of_few_deaths_name_sampling_noise(variant):
    data = counted(np.random.default_rng(0).poisson(MEN.deaths / 100), MEN.exposure / 100)
    results = fit(lambda: variant(data))
    warned(lambda: results.forecast(10, period_order=(0, 1, 0)), "sampling noise")


def test_smoothed_log_rates_of_few_deaths_give_the_right_level():
    data = counted(np.random.default_rng(0).poisson(MEN.deaths / 100), MEN.exposure / 100)
    with warnings.catch_warnings(action="ignore"):
        forecast = mm.HyndmanUllah(data).fit().forecast(1, period_order=(0, 1, 0))
    assert forecast.life_expectancy(0).item() == pytest.approx(78.1, abs=1)


def test_a_smooth_forecast_allows_for_overdispersion():
    smoothed = mm.smooth(uk("male").select(ages=(55, 89), years=(1990, 2020)))
    forecast = warned(lambda: smoothed.forecast(2), "exceptional in 2020")
    assert forecast.life_expectancy(65)[2022] == pytest.approx(18.6, abs=0.5)
    poisson = warned(lambda: smoothed.forecast(2, overdispersion=False), "is falling")
    assert poisson.life_expectancy(65)[2022] == pytest.approx(13.0, abs=0.1)


def test_a_shock_is_named_with_its_effect_and_the_remedy_works():
    results = mm.GAPC("LC", uk("male").select(ages=(55, 89), years=(1990, 2020))).fit()
    shocked = warned(lambda: results.forecast(30), r"in 2020.*exclude_years=\[2020\].*year_weights")
    mended = silent(lambda: results.forecast(30, exclude_years=2020))
    moved = shocked.life_expectancy(65)[2050] - mended.life_expectancy(65)[2050]
    stated = shocked.checks.loc["shocks", "finding"].split(" by ")[1].split()[0]
    assert float(stated) == pytest.approx(moved, abs=0.02)
    assert "2020" in mended.checks.loc["shocks", "finding"]


def test_wars_warn_only_where_the_time_series_sees_them():
    data = mm.read_hmd(shared("data/hmd/GBRTENW.Mx_1x1.txt"), sex="male")
    results = fit(lambda: mm.LeeMiller(data.select(ages=(0, 89), years=(1900, 2015))))
    warned(lambda: results.forecast(10), "1918.*1940.*times as wide")
    assert silent(lambda: results.forecast(10, lookback=40)).checks.loc["shocks", "level"] == "note"


def test_the_oldest_ages_are_named_and_pooling_mends_them():
    data = uk("male").select(years=(1990, 2019))
    results = fit(lambda: mm.LeeCarter(data))
    paths = warned(lambda: results.simulate(50, 200, 1), "110.*close_at")
    assert paths.conf_int(of="life_expectancy", year=2069)["upper"].item() < 29
    assert paths.probabilities.max() <= 1
    forecast = warned(lambda: results.forecast(50), "close_at")
    assert forecast.conf_int(of="probabilities").max(axis=None) <= 1
    silent(lambda: mm.LeeCarter(data.close_at(100)).fit().forecast(50))


def test_impossible_paths():
    data = panel("ISL", "female").select(ages=(55, 89), years=(1970, 2019))
    results = fit(lambda: mm.GAPC("CBD", data))
    for make in (results.forecast, lambda steps: results.simulate(steps, 100, 1)):
        warned(lambda make=make: make(50), "impossible.*sampling noise")


def test_negative_rates_are_impossible():
    centre = OLD.rates[[2012]].to_numpy() * np.linspace(1, -0.1, 12)
    warned(lambda: Forecast(RatePaths("lines", History.of(OLD), centre)), "negative")


def bent(change, steps=30):
    """Smooth rates that improve by 1.5% a year, times exp(change(ages, steps))."""
    ages, ahead = np.arange(55, 90)[:, None], np.arange(1, steps + 1)
    start = np.polyval(np.polyfit(ages[:, 0], np.log(OLD.rates[2012]), 2), ages)
    return RatePaths("bent", History.of(OLD), np.exp(start - 0.015 * ahead + change(ages, ahead)))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("jump-off", lambda age, ahead: 0.25 + 0 * ahead),
        ("life expectancy", lambda age, ahead: -0.05 * ahead),
        ("trend", lambda age, ahead: (age < 65) * 0.002 * ahead**2 / 2),
        ("age pattern", lambda age, ahead: (age // 5 == 15) * -0.04 * ahead),
    ],
)
def test_each_fault_is_found_in_any_rate_paths(name, change):
    assert silent(lambda: Forecast(bent(lambda *_: 0))).checks.loc[name, "level"] != "warning"
    assert warned(lambda: Forecast(bent(change)), "").checks.loc[name, "level"] == "warning"


def test_a_few_years_have_no_pace_to_outrun():
    centre = bent(lambda age, ahead: -0.005 * ahead).centre
    history = History.of(OLD.select(years=(2009, 2012)))
    checks = silent(lambda: Forecast(RatePaths("short", history, centre))).checks
    assert "against" not in checks.loc["life expectancy", "finding"]


def test_a_models_own_findings_join_the_one_warning():
    paths = bent(lambda age, ahead: -0.05 * ahead)
    paths.findings.append(Finding("crossing", "warning", "Men outlive women.", remedy="Pool."))
    forecast = warned(lambda: Forecast(paths), "Men outlive women.*a decade.*Pool")
    assert forecast.checks.loc["crossing"].tolist() == ["warning", "Men outlive women.", "Pool."]


@settings(max_examples=60, deadline=None)
@for_any(
    st.integers(0, 99),
    st.integers(0, 60),
    st.integers(1, 12),
    st.integers(1, 4),
    st.integers(0, 99),
)
def test_the_checks_take_any_table(first, ages, years, steps, seed):
    data = MEN.select(ages=(first, min(first + ages, 99)), years=(2013 - years, 2012))
    rng, history = np.random.default_rng(seed), History.of(data)

    def spoiled(rates):
        return rates * rng.choice([1, 0, np.nan], rates.shape, p=[0.8, 0.1, 0.1]) ** (seed % 2)

    exposure = history.exposure if seed % 3 else None
    history = History(history.grid, history.fitted, spoiled(history.observed), exposure)
    centre = spoiled(np.repeat(history.fitted[:, -1:], steps, axis=1))
    with warnings.catch_warnings(action="ignore", category=mm.ReliabilityWarning):
        checks = Forecast(RatePaths("flat", history, centre)).checks
    assert not checks["finding"].str.contains(r"\b(?:nan|inf)\b").any(), checks["finding"].tolist()
