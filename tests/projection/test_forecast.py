import warnings

import numpy as np
import pytest

import mortalitymodels as mm
from mortalitymodels.grid import Grid


def test_actual_jump_off_starts_from_the_crude_rates(given, parts):
    alpha, beta, kappa, _ = parts
    results = given(alpha, beta, kappa)
    forecast = results.forecast(4, jump_off="actual", exclude_years=2000)
    change = beta @ (forecast.kappa.to_numpy() - kappa[-2]).T
    np.testing.assert_allclose(forecast.rates, results.predictor.observed[:, [-2]] * np.exp(change))
    assert "actual rates of 1999" in repr(forecast)


def test_actual_jump_off_in_a_clipped_cohort_and_at_a_zero(given, parts):
    results = given(*parts)
    results.predictor.observed[10, -1] = 0
    with pytest.warns(mm.DataWarning, match="fitted rate at age 65,"):
        actual = results.forecast(2, jump_off="actual")
    np.testing.assert_allclose(actual.rates.loc[65], results.forecast(2).rates.loc[65])
    change = parts[1][0] @ (actual.kappa.loc[2001] - parts[2][-1]) + actual.gamma.diff()[1946]
    expected = results.predictor.observed[0, -1] * np.exp(change)
    assert actual.rates.loc[55, 2001] == pytest.approx(expected)


def test_a_model_can_change_the_defaults():
    data = mm.datasets.denmark("male").select(ages=(60, 89))
    results = mm.LeeMiller(data).fit()
    fitted, actual = (results.forecast(2, jump_off=start) for start in ("fitted", "actual"))
    assert results.forecast(2).rates.equals(actual.rates)
    assert not fitted.rates.equals(actual.rates)


def test_an_age_without_parameters_is_named(given, parts):
    parts[0][4] = np.nan
    with pytest.warns(mm.DataWarning, match="age 59 are NaN"):
        forecast = given(*parts).forecast(3, uncertainty="all")
        simulation = given(*parts).simulate(3, 20, uncertainty="all")
    for table in (forecast.rates, forecast.conf_int(), simulation.quantile(0.5)):
        assert table.index[table.isna().any(axis=1)].tolist() == [59]


def test_an_open_group_under_a_cohort_term(given, parts):
    grid = Grid(55 + np.arange(30), 1961 + np.arange(40), np.inf)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        forecast = given(*parts, grid=grid, beta0=np.append(np.ones(29), np.nan)).forecast(3)
        assert forecast.life_expectancy(65).notna().all()
    assert "84+ belongs to no cohort" in repr(forecast)


def test_no_period_index(given, parts):
    results = given(parts[0], np.zeros((30, 0)), np.zeros((40, 0)), parts[3])
    forecast, simulation = results.forecast(3), results.simulate(3, 50, seed=0)
    assert forecast.rates.loc[84, 2001] == pytest.approx(np.exp(parts[0][-1] + parts[3][40]))
    assert forecast.kappa.shape == forecast.conf_int(of="kappa").shape == (3, 0)
    assert simulation.rates.shape == (50, 30, 3)
    assert len(simulation.plot().axes) == 2


def test_five_year_periods(given, parts):
    grid = Grid(np.arange(60, 90, 5), np.arange(1960, 2010, 5), 5.0, 5)
    forecast = given(
        parts[0][::5], parts[1][::5], parts[2][:10], parts[3][5:20], grid=grid
    ).forecast(10)
    assert forecast.rates.columns.tolist() == list(range(2010, 2060, 5))
    assert forecast.gamma.index[0] == 1950
    assert forecast.life_expectancy(65, "cohort").index.tolist() == [2010]


def test_exog_reaches_the_regressors(given, parts):
    results = given(*parts[:3], regressors=lambda years, exog: np.full((1, 30, len(years)), exog))
    ratio = results.forecast(2, exog=1.02).rates / results.forecast(2, exog=1.0).rates
    np.testing.assert_allclose(ratio[2001], np.exp(0.02 * parts[0]))


def test_a_doubtful_fit_is_repeated(given, parts):
    with pytest.warns(mm.ConvergenceWarning, match="No maximum"):
        given(*parts, caution="No maximum.").forecast(2)


def test_tables_plots_and_descriptions(given, parts):
    forecast = given(*parts).forecast(5)
    row = forecast.to_frame(alpha=0.2).set_index(["age", "year"]).loc[(70, 2003)]
    assert row["rate"] == forecast.rates.loc[70, 2003]
    assert row["upper"] == forecast.conf_int(0.2)["upper"].loc[70, 2003]
    assert forecast.conf_int(of="gamma")["lower"].lt(forecast.gamma).all()
    assert [ax.get_ylabel() for ax in forecast.plot().axes][:3] == ["κ₁", "κ₂", "γ"]
    assert "&lt;given&gt;" in forecast._repr_html_()


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 0},
        {"steps": 2.5},
        {"steps": 10**6},
        {"period_order": (1, 1)},
        {"period_order": [(0, 1, 0)]},
        {"period_order": {"kappa9": "auto"}},
        {"cohort_order": (0, 3, 0)},
        {"lookback": 2},
        {"jump_off": "crude"},
        {"exclude_years": [2020]},
        {"exclude_years": range(1961, 2001)},
        {"uncertainty": "some"},
        {"exposure": -1},
        {"exposure": [1, 2]},
    ],
)
def test_bad_options_are_named(given, parts, options):
    with pytest.raises((mm.SpecificationError, mm.DataError), match=next(iter(options))):
        given(*parts).forecast(**{"steps": 3, **options})


def test_a_forecast_that_runs_away_is_reported(given, parts):
    alpha, beta, kappa, gamma = parts
    # A quadratic that cancels between the terms in the fitted years, but not after them.
    age, year = np.arange(30) - 29, np.arange(40)
    kappa = kappa - 0.02 * np.column_stack([year**2 + 29 * year, -2 * year])
    results = given(alpha - 0.02 * age**2, beta, kappa, gamma + 0.02 * np.arange(69) ** 2)
    assert results.predictor.fitted[5, 20] == pytest.approx(given(*parts).predictor.fitted[5, 20])
    with pytest.warns(mm.ReliabilityWarning, match="terms that cancel"):
        results.forecast(10)
