import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortalitymodels as mm
from mortalitymodels._util.splines import bspline_basis, difference_matrix
from mortalitymodels.leecarter import curves

DANES = mm.datasets.denmark("female")
OLD = DANES.select(ages=(50, 99))
pytestmark = pytest.mark.filterwarnings("ignore:.*a zero rate")


@pytest.mark.parametrize("data", [OLD, DANES], ids=["complete", "zeros"])
def test_one_unsmoothed_component_is_the_svd_fit(data):
    res, svd = mm.HyndmanUllah(data, 1, smooth=False).fit(), mm.LeeCarter(data, None).fit()
    assert_allclose(res.params, svd.params, atol=1e-8 if data is OLD else 1e-5)
    assert_allclose(res.variance_explained, svd.variance_explained)
    assert res.aic == pytest.approx(svd.aic)


def test_smoothing_gets_nearer_the_truth_and_rises_at_old_ages():
    x, t = np.arange(100)[:, None], np.arange(30)
    truth = (0.004 / (1 + x) ** 2 + 2e-4 + 3e-5 * np.exp(0.095 * x)) * np.exp(-0.02 * t)
    exposure = np.broadcast_to(4e4 * np.exp(-((x / 78) ** 8)), truth.shape)
    deaths = np.random.default_rng(0).poisson(exposure * truth)
    data = mm.MortalityData.from_matrices(deaths, exposure, ages=x.ravel(), years=1980 + t)
    smoothed = mm.HyndmanUllah(data, 2).fit().smoothed_rates
    errors = [np.median(abs(rates / truth - 1)) for rates in (smoothed, data.rates)]
    assert errors[0] < 0.6 * errors[1]
    assert (smoothed.loc[65:].diff().dropna() > -1e-12).all(axis=None)


def test_a_fall_at_old_ages_is_levelled():
    ages = np.arange(40.5, 100)
    values = (0.1 * np.minimum(ages, 180 - ages))[:, None]
    curve = curves.smooth_curves(ages, values, np.full(values.shape, 1e3)).curves[:, 0]
    assert np.diff(curve).min() > -1e-9
    assert_allclose(curve[:20], values[:20, 0], atol=0.01)


def test_the_penalty_has_the_least_cp_by_brute_force():
    ages, rng = np.arange(0.5, 60), np.random.default_rng(1)
    weights = rng.uniform(20, 200, 60)
    values = np.sin(ages / 8) + rng.normal(size=60) / np.sqrt(weights)
    basis = bspline_basis(np.sqrt(ages), np.ptp(np.sqrt(ages)) / 30)
    rough, weighted = difference_matrix(basis.shape[1], 2), basis.T * weights
    hats = [
        basis @ np.linalg.solve(weighted @ basis + penalty * rough.T @ rough, weighted)
        for penalty in curves._PENALTIES
    ]
    best = min(hats, key=lambda hat: weights @ (values - hat @ values) ** 2 + 2 * np.trace(hat))
    found = curves.smooth_curves(ages, values[:, None], weights[:, None]).curves[:, 0]
    assert_allclose(found, best @ values, atol=1e-7)


def shocked(year):
    deaths = OLD.deaths
    deaths.loc[:70, year] *= 3
    return mm.MortalityData.from_matrices(deaths, OLD.exposure, open_age=True)


def test_the_robust_fit_is_that_without_the_outlier():
    res = mm.HyndmanUllah(shocked(1990), 2, robust=True).fit()
    without = mm.HyndmanUllah(OLD, 2, exclude_years=1990).fit()
    assert res.outliers == [1990] and "1990" in repr(res)
    assert_allclose(res.beta, without.beta, atol=1e-8)
    forecasts = (each.forecast(5, period_order=(0, 1, 0)).conf_int() for each in (res, without))
    assert_allclose(*forecasts, rtol=1e-6)


def test_an_outlying_last_year_is_still_the_jump_off():
    res = mm.HyndmanUllah(shocked(2012), 2, robust=True).fit()
    assert res.outliers == [2012]
    assert "rates of 2012" in repr(res.forecast(5, period_order=(0, 1, 0)))


def test_weights_fall_geometrically():
    res = mm.HyndmanUllah(OLD, 2, smooth=False, weighted=0.2).fit()
    logs, weights = np.log(OLD.rates.to_numpy()), 0.8 ** np.arange(38, -1, -1)
    assert_allclose(res.alpha, np.average(logs, axis=1, weights=weights))
    centred = (logs - res.alpha.to_numpy()[:, None]) * weights
    leading = np.linalg.eigh(centred @ centred.T)[1][:, -1]
    assert_allclose(res.beta["beta1"], leading / leading.sum())


def test_standard_errors_agree_with_the_bootstrap():
    res = mm.HyndmanUllah(OLD, 1).fit()
    assert (res.bootstrap(60, seed=1).bse / res.bse).median() == pytest.approx(1, abs=0.15)


def test_each_score_gets_its_own_arima():
    res = mm.HyndmanUllah(OLD, 2).fit()
    assert res.forecast(5).orders == res.forecast(5, period_order="auto").orders
    assert res.forecast(5).orders["kappa1"][1] >= 1


@pytest.mark.parametrize("options", [{"weighted": 1.5}, {"smooth": 10}, {"robust": "M"}])
def test_bad_options_are_refused(options):
    with pytest.raises(mm.SpecificationError, match=next(iter(options))):
        mm.HyndmanUllah(OLD, **options)
