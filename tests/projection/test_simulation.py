from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import mortalitymodels as mm
from mortalitymodels.projection import add_terms
from mortalitymodels.projection import paths as rate_paths
from mortalitymodels.projection.observation import Observation


@pytest.mark.parametrize(
    ("link", "options"),
    [
        ("log", {}),
        ("log", {"uncertainty": "process"}),
        ("log", {"uncertainty": "drift"}),
        ("log", {"uncertainty": "parameters"}),
        ("logit", {"period_order": [(1, 1, 0), (0, 1, 1)], "exclude_years": 2000}),
        ("logit", {"uncertainty": "all", "jump_off": "actual"}),
    ],
)
def test_simulated_quantiles_agree_with_the_analytic_intervals(given, parts, link, options):
    results = given(*parts, link=link)
    forecast, paths = results.forecast(8, **options), results.simulate(8, 12_000, 1, **options)
    for of in ("rates", "kappa", "gamma"):
        analytic, simulated = forecast.conf_int(of=of), paths.conf_int(of=of)
        width = np.asarray(analytic["upper"] - analytic["lower"])
        for limit in ("lower", "upper"):
            error = np.abs(np.asarray(analytic[limit] - simulated[limit]))
            # Parameter error rests on 1,000 draws, however many the paths.
            share = 0.08 if options.get("uncertainty") == "parameters" else 0.04
            assert (error <= share * width + 1e-12).all()


def test_intervals_cover_a_known_random_walk(given):
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(800):
        kappa = rng.normal(-0.02, 0.03, (25, 1)).cumsum(axis=0)
        interval = given(np.zeros(1), np.ones((1, 1)), kappa[:15]).forecast(10).conf_int(of="kappa")
        covered.append(interval.iloc[-1, 0] < kappa[-1, 0] < interval.iloc[-1, 1])
    assert 0.93 < np.mean(covered) < 0.97


@pytest.mark.parametrize("deaths", [0.3, 4, 60, 5000])
def test_sampling_noise_has_poisson_quantiles(deaths):
    noise = Observation(*[np.zeros(1)] * 8, exposure=np.ones((1, 1)))
    for level in (0.025, 0.5, 0.975):
        ours = noise.quantile(np.log([[deaths]]), np.zeros((1, 1)), stats.norm.ppf(level))
        assert ours.item() == stats.poisson.ppf(level, deaths)


@pytest.mark.parametrize("with_exposure", [True, False])
def test_persistent_misfit_is_recovered(given, parts, with_exposure):
    rng = np.random.default_rng(2)
    exact = given(*parts[:3]).predictor
    misfit = rng.normal(0, 0.03, (30, 40)).cumsum(axis=1)
    observed = rng.poisson(1e6 * np.exp(exact.fitted + misfit)) / 1e6
    exposure = np.full((30, 40), 1e6) if with_exposure else None
    results = given(*parts[:3], observed=observed, exposure=exposure)
    forecast = results.forecast(10, uncertainty="observation")
    interval = np.log(forecast.conf_int())
    middle = (interval["upper"] + interval["lower"]) / 2 - np.log(forecast.rates)
    np.testing.assert_allclose(middle[2001], misfit[:, -1], atol=0.03)
    spread = (interval["upper"] - interval["lower"])[2010] / 3.92
    assert spread.mean() == pytest.approx(0.03 * np.sqrt(10 + 100 / 39), rel=0.12)


def test_less_future_exposure_widens_the_intervals(given, parts):
    results = given(*parts)
    usual, few = (
        results.forecast(3, uncertainty="all", exposure=each).conf_int() for each in (None, 500)
    )
    assert (few["upper"] > usual["upper"]).all(axis=None)


def test_one_seed_gives_one_result_for_any_chunk_size(given, parts, monkeypatch):
    first, second = (given(*parts).simulate(4, 600, 7, uncertainty="all") for _ in range(2))
    rates = first.rates
    np.testing.assert_array_equal(rates, second.rates)
    assert not np.array_equal(rates[:100], rates[100:200])
    monkeypatch.setattr(rate_paths, "_CHUNK_BYTES", 8 * 600 * 4 * 7)
    np.testing.assert_allclose(first.quantile(0.3), np.quantile(rates, 0.3, axis=0), rtol=1e-12)
    np.testing.assert_allclose(first.quantile([0.1, 0.3])[0.3], first.quantile(0.3))
    np.testing.assert_allclose(first.mean(), rates.mean(axis=0))


def test_a_paths_rates_and_values_follow_from_its_indexes(given, parts):
    paths = given(*parts).simulate(5, 300, 0)
    kappa = paths.kappa.loc[280].unstack("term")
    expected = parts[0][0] + parts[1][0] @ kappa.loc[2003] + paths.gamma.loc[280, 1948]
    cells = paths.to_frame().set_index(["path", "year", "age"]).sort_index()["rate"]
    assert np.log(cells[280, 2003, 55]) == pytest.approx(expected)
    table = mm.life_table(cells.loc[280, 2003], sex="male")
    assert paths.life_expectancy(65).loc[280, 2003] == pytest.approx(table["ex"][65])
    assert paths.annuity(65, interest=0.02, year=2003).shape == (300,)
    assert paths.plot_life_expectancy(65).get_ylabel() == "Period life expectancy at 65"


def test_each_refit_has_its_own_time_series(given, parts):
    alpha, beta, kappa, gamma = parts
    other = given(
        alpha + 0.1, beta, 2 * kappa, gamma + np.random.default_rng(0).normal(0, 0.004, 69)
    )
    results = given(*parts)
    stacks = zip(*(vars(r.predictor.estimate).values() for r in (results, other)), strict=True)
    refits = type(results.predictor.estimate)(*map(np.concatenate, stacks))
    paths = results.simulate(6, 8000, 0, refits, uncertainty="process")
    for place, alone in enumerate((results, other)):
        expected = alone.forecast(6, uncertainty="process").conf_int()["upper"]
        ours = np.quantile(paths.rates[place::2], 0.975, axis=0)
        np.testing.assert_allclose(ours, expected, rtol=0.02)
    central = results.simulate(6, 2, 0, refits, uncertainty="parameters")
    own, fixed = other.forecast(6).gamma, results.forecast(6).gamma
    assert (central.gamma.loc[1] - own).abs().max() < 0.05 * (fixed - own).abs().max()


def test_a_refit_that_lacks_a_level_is_reported(given, parts):
    results = given(*parts)
    refits = results.predictor.estimate.take(np.zeros(3, dtype=int))
    refits.gamma[1, 50] = np.nan
    with pytest.warns(mm.DataWarning, match="1 of 3 refits"):
        assert np.isfinite(results.simulate(3, 6, 0, refits).rates).all()


def test_a_model_can_combine_its_indexes_in_its_own_way(given, parts):
    plain, raised = given(*parts), given(*parts)
    raised.predictor = replace(raised.predictor, combine=lambda p: add_terms(p) + np.log(1.1))
    np.testing.assert_allclose(raised.forecast(3).rates, 1.1 * plain.forecast(3).rates)
    np.testing.assert_allclose(raised.simulate(3, 9, 1).rates, 1.1 * plain.simulate(3, 9, 1).rates)
    intervals = raised.forecast(3).conf_int(), 1.1 * plain.forecast(3).conf_int()
    np.testing.assert_allclose(*intervals, rtol=0.02)
    actual = [each.forecast(3, jump_off="actual").rates for each in (plain, raised)]
    np.testing.assert_allclose(*actual)


def test_bad_requests(given, parts):
    results = given(*parts)
    with pytest.raises(mm.SpecificationError, match="simulation_bytes"):
        results.simulate(50, 10**9)
    with pytest.raises(mm.SpecificationError, match="paths"):
        results.simulate(5, 0)
    paths = results.simulate(2, 10)
    for name, call in {
        "q": lambda: paths.quantile(95),
        "alpha": lambda: paths.conf_int(95),
        "of": lambda: paths.conf_int(of="beta"),
        "age": lambda: paths.plot_rates(20),
    }.items():
        with pytest.raises(mm.SpecificationError, match=f"^{name} must"):
            call()


def test_a_changed_trend_widens_the_intervals_for_crude_rates(given, parts):
    def spread(later_drift):
        drifts = np.where(np.arange(40) < 20, -0.01, later_drift)
        kappa = np.random.default_rng(0).normal(drifts, 0.001).cumsum()[:, None]
        results = given(parts[0], parts[1][:, :1], kappa)
        interval = np.log(results.forecast(10, uncertainty="observation", exposure=1e9).conf_int())
        return (interval["upper"] - interval["lower"])[2010].median() / 3.92

    assert spread(-0.01) < 0.02
    # The latest drift is 0.02 a year from the average one.
    assert spread(-0.05) == pytest.approx(10 * 0.02, rel=0.2)


def test_parameters_that_swamp_the_intervals_are_reported(given, parts):
    results = given(*parts)

    def draw(rng, count):
        sets = results.predictor.estimate.take(np.zeros(count, dtype=int))
        return replace(sets, static=rng.normal(0, 500, sets.static.shape))

    results.predictor = replace(results.predictor, draw=draw)
    with pytest.warns(mm.ReliabilityWarning, match="poorly determined"):
        paths = results.simulate(3, 200, 0, uncertainty="parameters")
    assert paths.quantile(0.99).notna().all(axis=None)
