import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shared_data import panel, shared, uk

import mortalitymodels as mm

from_matrices = mm.MortalityData.from_matrices


def years_of(data):
    return data.shocks().index.tolist()


def simulated(excess, years=(1990, 2022), lives=1e6, seed=0):
    """Gompertz rates that improve by 2% a year, with weather, and `excess` by year."""
    rng, ages, years = (
        np.random.default_rng(seed),
        np.arange(60, 100),
        np.r_[years[0] : years[1] + 1],
    )
    rates = 0.012 * np.exp(0.105 * (ages[:, None] - 65) - 0.02 * (years - 2019))
    exposure = np.exp(-rates.cumsum(axis=0))
    exposure *= lives / exposure.sum(axis=0)
    rates = rates * rng.normal(1, 0.01, len(years)) * [1 + excess.get(t, 0) for t in years]
    return from_matrices(rng.poisson(rates * exposure), exposure, ages=ages, years=years)


@pytest.mark.parametrize("sex", ["male", "female"])
@pytest.mark.parametrize("code", ["GBR_NP", "USA", "BEL"])
def test_2020_is_found_wherever_the_data_ends(code, sex):
    data = panel(code, sex)
    for part in (data, data.select(years=(1990, 2020)), data.select((55, 89), (1990, 2021))):
        found = years_of(part)
        assert 2020 in found and not set(found) & set(range(1990, 2020))
    assert years_of(data.select((55, 89), (1970, 2019))) == []


def test_the_wars_and_1918_are_found_in_rates_alone():
    path = shared("data/hmd/GBRTENW.Mx_1x1.txt")
    men = mm.read_hmd(path, sex="male").shocks()
    assert {*range(1914, 1919), *range(1940, 1946)} <= set(men.index)
    assert not {*range(1900, 1914), *range(1921, 1929), *range(1952, 2020)} & set(men.index)
    assert men.loc[1917, "ages"] == "15-44" and men.loc[1917, "excess"] > 3
    women = mm.read_hmd(path, sex="female")
    assert 1918 in years_of(women) and 1917 not in years_of(women)
    assert years_of(women.select(years=(1918, 1927)))[0] == 1918


def test_abridged_ages_show_the_same_shock():
    data = uk("male").select(ages=(0, 99))
    starts = [0, 1, *range(5, 100, 5)]
    pooled = [np.add.reduceat(table.to_numpy(), starts) for table in (data.deaths, data.exposure)]
    assert {2020, 2021} <= set(years_of(from_matrices(*pooled, ages=starts, years=data.years)))


@pytest.mark.parametrize(
    "excess",
    [{2022: 0.12}, {2020: 0.15, 2021: 0.2, 2022: 0.1}, dict.fromkeys(range(2000, 2006), 0.3)],
)
def test_planted_shocks_are_measured(excess):
    found = simulated(excess).shocks()
    assert found.index.tolist() == list(excess)
    np.testing.assert_allclose(found["overall"], list(excess.values()), atol=0.04)


def test_a_new_level_a_new_trend_and_a_good_year_are_no_shocks():
    assert years_of(simulated(dict.fromkeys(range(2005, 2023), 0.15))) == []
    assert years_of(simulated({t: 0.025 * (t - 2016) for t in range(2017, 2023)})) == []
    assert years_of(simulated({2005: -0.15})) == []


def test_noise_in_a_small_population_is_no_shock_but_a_doubling_is():
    for seed in range(15):
        data = simulated({}, (2008, 2019), lives=2000, seed=seed)
        assert years_of(data) == years_of(from_matrices(rates=data.rates)) == []
    assert years_of(simulated({2019: 1}, (2008, 2019), lives=2000)) == [2019]


def test_short_series_and_gaps():
    data = simulated({2020: 0.15}, (2010, 2020))
    assert years_of(data.select(years=(2015, 2020))) == [2020]
    none = data.select(years=(2018, 2020)).shocks()
    assert none.empty and list(none) == ["excess", "ages", "score", "overall"]
    deaths = data.deaths
    deaths[2016] = deaths.loc[60:70, 2012] = np.nan
    assert years_of(from_matrices(deaths, data.exposure)) == [2020]


@settings(max_examples=40, deadline=None)
@given(st.integers(1, 4), st.integers(1, 12), st.floats(0, 1), st.floats(0, 5), st.integers(0, 99))
def test_any_table_gives_finite_findings(n_ages, n_years, holes, mean, seed):
    from mortalitymodels.data import Surface, from_surface
    from mortalitymodels.grid import Grid

    rng, grid = np.random.default_rng(seed), Grid(20 * np.arange(n_ages), np.arange(n_years))
    deaths = np.where(rng.random(grid.shape) < holes, np.nan, rng.poisson(mean, grid.shape))
    for surface in (
        Surface(grid, deaths, np.full(grid.shape, 50.0)),
        Surface(grid, rates=deaths / 50),
    ):
        assert np.isfinite(from_surface(surface).shocks()[["excess", "score"]].to_numpy()).all()
