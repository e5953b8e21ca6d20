"""The SVD fit, its adjustments, and the Lee-Miller and Booth variants."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from shared_data import england_wales, reference, shared, uk

import mortalitymodels as mm
from mortalitymodels.engine.roots import solve_each
from mortalitymodels.results import fit_of

ADJUSTMENTS = ["deaths", "life_expectancy", "age_distribution"]
OLD = mm.datasets.denmark("male").select(ages=(55, 99))


def equation_gap(res, data, adjust):
    if adjust == "life_expectancy":
        age = int(data.ages[0])
        return (res.life_expectancy(age) - data.life_expectancy(age)).abs().max()
    excess = res.rates * data.exposure - data.deaths
    weights = res.beta["beta1"] if adjust == "age_distribution" else np.ones(len(excess))
    return (excess.T @ weights).abs().max()


def from_log_rates(log_rates, exposure=1e4):
    ages, years = 60 + np.arange(len(log_rates)), 1990 + np.arange(log_rates.shape[1])
    exposure = np.full(log_rates.shape, exposure)
    return mm.MortalityData.from_matrices(
        exposure * np.exp(log_rates), exposure, ages=ages, years=years
    )


@pytest.mark.parametrize("adjust", [None, *ADJUSTMENTS])
def test_matches_demography(adjust):
    expected = reference("demography_ew_female.json")
    res = mm.LeeCarter(england_wales("female"), adjust=adjust).fit()
    assert_allclose(res.alpha, expected["alpha"], rtol=0, atol=1e-8)
    assert_allclose(res.beta["beta1"], expected["beta"], rtol=0, atol=1e-8)
    assert_allclose(res.kappa["kappa1"], expected["kappa"][adjust or "none"], rtol=0, atol=1e-3)


def test_demographys_own_life_table_is_matched_more_closely():
    expected = reference("demography_ew_female.json")
    data = mm.read_table(shared("data/tidy/england_wales_female.csv"), sex="female")
    res = mm.LeeMiller(data, a0="coale-demeny").fit()
    assert_allclose(res.kappa["kappa1"], expected["kappa"]["life_expectancy"], rtol=0, atol=1e-4)


def test_booth_chooses_demographys_period():
    data = england_wales("female")
    res = mm.BoothMaindonaldSmith(data).fit()
    assert res.first_year == reference("demography_ew_female.json")["booth_first_year"]
    same = mm.LeeCarter(data.select(years=(res.first_year, None)), "age_distribution").fit()
    assert_allclose(res.rates, same.rates)


def test_booth_leaves_out_the_years_before_a_bend():
    kappa = -np.maximum(np.arange(45) - 15, 0) * 0.03
    noise = np.random.default_rng(0).normal(0, 0.01, (20, 45))
    data = from_log_rates(np.linspace(-5, -2, 20)[:, None] + kappa + noise)
    assert mm.BoothMaindonaldSmith(data).fit().first_year >= 2004
    assert "no period to choose" in repr(mm.BoothMaindonaldSmith(data, min_years=50).fit())


@pytest.mark.parametrize("adjust", ADJUSTMENTS)
def test_each_adjustment_meets_its_equation(adjust):
    data = england_wales("female")
    assert equation_gap(mm.LeeCarter(data, adjust).fit(), data, adjust) < 1e-8


@pytest.mark.parametrize("adjust", ADJUSTMENTS)
@pytest.mark.parametrize("rank", [1, 2])
def test_zeros_are_missing_in_the_fit_and_count_in_the_adjustment(adjust, rank):
    data = mm.datasets.denmark("female")
    with pytest.warns(mm.DataWarning, match="treated as missing.*Poisson"):
        res = mm.LeeCarter(data, adjust, rank).fit()
    assert res.nobs == (data.rates > 0).sum().sum() < data.rates.size
    assert equation_gap(res, data, adjust) < 1e-8


def test_age_distribution_is_a_poisson_regression():
    res = mm.LeeCarter(OLD, "age_distribution").fit()
    offset = res.alpha + np.log(OLD.exposure[2000])
    glm = sm.GLM(OLD.deaths[2000], res.beta, sm.families.Poisson(), offset=offset).fit()
    assert res.kappa.loc[2000, "kappa1"] == pytest.approx(glm.params.iloc[0], abs=1e-7)


def test_extra_components_are_the_singular_vectors():
    res, logs = mm.LeeCarter(OLD, None, rank=3).fit(), np.log(OLD.rates.to_numpy())
    mean = logs.mean(axis=1, keepdims=True)
    left, values, right = np.linalg.svd(logs - mean)
    assert_allclose(np.log(res.rates), mean + left[:, :3] * values[:3] @ right[:3], atol=1e-9)
    assert_allclose(res.variance_explained, values[:3] ** 2 / (values**2).sum())


@given(st.integers(0, 10_000), st.sampled_from(ADJUSTMENTS), st.integers(1, 2))
def test_recentring_changes_no_rate(seed, adjust, rank):
    noise = np.random.default_rng(seed).normal(0, 0.03, (25, 12))
    data = from_log_rates(np.linspace(-5, -2, 25)[:, None] - 0.04 * np.arange(12) + noise)
    plain, centred = (mm.LeeCarter(data, adjust, rank, recentre=r).fit() for r in (False, True))
    assert equation_gap(centred, data, adjust) < 1e-8
    assert abs(centred.kappa["kappa1"].sum()) < 1e-9
    assert_allclose(centred.rates, plain.rates)
    assert "sum(kappa1) = 0" in centred.constraints.index.difference(plain.constraints.index)


@pytest.mark.parametrize("recentre", [False, True])
@pytest.mark.parametrize("adjust", [None, *ADJUSTMENTS])
def test_the_delta_method_has_the_estimators_derivative(adjust, recentre):
    truth = np.linspace(-5, -1, 25)[:, None] - np.outer(np.linspace(2, 0.5, 25), np.arange(9)) / 30
    nudge = np.random.default_rng(0).normal(0, 1e-6, truth.shape)
    res, moved = (
        mm.LeeCarter(from_log_rates(table), adjust, recentre=recentre).fit()
        for table in (truth, truth + nudge)
    )
    assert_allclose(moved.params - res.params, fit_of(res).influence() @ nudge.T.ravel(), atol=1e-9)


@pytest.mark.parametrize(
    ("adjust", "recentre"), [(None, False), ("deaths", False), ("life_expectancy", True)]
)
def test_standard_errors_match_the_spread_over_simulated_tables(adjust, recentre):
    truth = np.linspace(-5, -1, 25)[:, None] - np.outer(np.linspace(2, 0.5, 25), np.arange(30)) / 60
    spread = np.geomspace(0.08, 0.01, 25)[:, None]
    tables = truth + np.random.default_rng(1).normal(0, spread, (120, *truth.shape))
    fits = [mm.LeeCarter(from_log_rates(t), adjust, recentre=recentre).fit() for t in tables]
    ratio = sum(res.bse for res in fits[:5]) / 5 / np.std([res.params for res in fits], axis=0)
    for name in ("alpha", "beta", "kappa"):
        assert ratio.filter(like=name).mean() == pytest.approx(1, abs=0.12)


@pytest.mark.filterwarnings("ignore:.*a zero rate")
def test_parameter_error_stays_small_where_later_terms_nearly_tie():
    res = mm.LeeCarter(mm.datasets.denmark("female"), rank=3, exclude_years=1990).fit()
    paths = res.simulate(10, 300, seed=1, uncertainty="parameters").life_expectancy(0)
    assert np.ptp(paths[2022]) < 4


def test_lee_miller_starts_from_the_crude_rates():
    res = mm.LeeMiller(OLD).fit()
    forecast = res.forecast(1)
    step = res.beta["beta1"] * (forecast.kappa.iloc[0, 0] - res.kappa.iloc[-1, 0])
    assert_allclose(forecast.rates[2013], OLD.rates[2012] * np.exp(step))
    plain = mm.LeeCarter(OLD, "life_expectancy").fit()
    assert_allclose(res.forecast(3, jump_off="fitted").rates, plain.forecast(3).rates)


def test_a_missing_rate_does_not_stop_the_life_expectancy_adjustment():
    deaths = OLD.deaths
    deaths.loc[70, 1990] = np.nan
    data = mm.MortalityData.from_matrices(deaths, OLD.exposure, open_age=True)
    assert_allclose(mm.LeeMiller(data).fit().kappa, mm.LeeMiller(OLD).fit().kappa, atol=0.3)


def test_a_year_without_a_root_is_named():
    # Two ages that move in opposite directions have a least total, and 1995 lies below it.
    logs = -4 + np.outer([1, -0.8], np.linspace(-1, 1, 11))
    logs[:, 5] -= 0.5
    with pytest.raises(mm.DataError, match="total deaths in 1995"):
        mm.LeeCarter(from_log_rates(logs)).fit()


def test_roots_are_found_or_flagged():
    roots, found = solve_each(lambda x: x**2 - np.array([4, -1, 1e3]), np.ones(3), 1e-10)
    assert found.tolist() == [True, False, True]
    assert_allclose(roots[found], np.sqrt([4, 1e3]))


def test_rates_alone_are_not_adjusted_and_say_so():
    data = mm.MortalityData.from_matrices(rates=OLD.rates)
    res = mm.LeeCarter(data).fit()
    assert "not adjusted" in repr(res) and "not adjusted" in str(res.summary())
    assert_allclose(res.params, mm.LeeCarter(OLD, None).fit().params)
    for build in (lambda: mm.LeeCarter(data, "deaths"), lambda: mm.BoothMaindonaldSmith(data)):
        with pytest.raises(mm.SpecificationError, match="rates alone"):
            build()


def test_ages_with_few_rates_are_pointed_out():
    with pytest.warns(mm.DataWarning) as caught:
        mm.LeeCarter(uk("male"))
    assert any("Fewer than half" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    "options", [{"adjust": "dt"}, {"adjust": True}, {"rank": 0}, {"recentre": "no"}, {"a0": "x"}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(mm.SpecificationError, match=next(iter(options))):
        mm.LeeCarter(OLD, **options)


def test_a_rank_beyond_the_data_is_refused():
    with pytest.raises(mm.DataError, match="lower rank"):
        mm.LeeCarter(OLD.select(years=(2010, 2012)), rank=3)
