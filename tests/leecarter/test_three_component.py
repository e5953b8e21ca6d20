from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson
from shared_data import england_wales, uk, usa

import mortalitymodels as mm
from mortalitymodels.results import fit_of

DANES = mm.datasets.denmark("male")


@pytest.fixture(scope="module")
def res():
    return mm.CamardaBasellini(DANES).fit()


def simulated(hump, size):
    """Heligman and Pollard's three shapes, each with a loading and a random walk of its own."""
    rng, x = np.random.default_rng(0), np.arange(100)[:, None] + 0.5
    walks = rng.normal([[-0.035], [0.0], [-0.015]], [[0.03], [0.06], [0.015]], (3, 45)).cumsum(1)
    kappa = walks - walks.mean(axis=1, keepdims=True)
    parts = np.stack(
        [
            2e-3 * x**-1.5 * np.exp(-x / 12) * np.exp(kappa[0]),
            hump * np.exp(-9 * np.log(x / 22) ** 2) * np.exp(kappa[1]),
            3e-5 * np.exp(0.095 * x) * np.exp((1.3 - (x / 100) ** 3) * kappa[2]),
        ]
    )
    exposure = np.broadcast_to(size * np.exp(-((x / 80) ** 7)), parts[0].shape)
    deaths = rng.poisson(exposure * parts.sum(axis=0))
    data = mm.MortalityData.from_matrices(
        deaths, exposure, ages=range(100), years=range(1970, 2015)
    )
    return data, parts, kappa


def test_known_components_are_recovered():
    data, parts, kappa = simulated(hump=8e-4, size=1e6)
    res = mm.CamardaBasellini(data).fit()
    total = parts.sum(axis=0)
    for k, (fitted, true) in enumerate(zip(res.components.values(), parts, strict=True)):
        errors = abs(fitted.to_numpy() / np.maximum(true, 1e-300) - 1)[true > total / 4]
        assert errors.mean() < 0.04
        assert abs(fitted / res.rates - true / total).max(axis=None) < 0.1
        assert np.corrcoef(res.kappa.iloc[:, k], kappa[k])[0, 1] > 0.99
    assert res.scale == pytest.approx(1, abs=0.1)


def test_a_hump_that_is_not_there_stays_small():
    res = mm.CamardaBasellini(simulated(hump=0, size=1e6)[0]).fit()
    assert res.converged
    assert (res.components["early_adulthood"] / res.rates).max(axis=None) < 0.1


@pytest.mark.parametrize("sex", ["female", "male"])
@pytest.mark.parametrize("read", [england_wales, usa, uk, mm.datasets.denmark])
def test_converges_with_the_three_shapes(read, sex):
    res = mm.CamardaBasellini(read(sex)).fit()
    alpha = res.alpha
    assert res.converged
    assert alpha["alpha1"].diff().max() < 1e-3 and alpha["alpha3"].diff().min() > -1e-3
    assert 14 <= alpha["alpha2"].idxmax() <= 33
    # No step where the first two components end.
    assert (res.components["senescence"] / res.rates).loc[69].min() > 0.99


def test_statistics_follow_from_the_parameters(res):
    logs = [
        res.alpha.values[:, [k]] + np.outer(res.beta.iloc[:, k], res.kappa.iloc[:, k])
        for k in range(3)
    ]
    assert_allclose(np.nansum(np.exp(logs), axis=0), res.rates)
    assert_allclose(sum(res.components.values()), res.rates)
    assert_allclose(res.kappa.sum(), 0, atol=1e-9)
    assert res.llf == pytest.approx(poisson.logpmf(DANES.deaths, res.rates * DANES.exposure).sum())
    assert res.bic < mm.GAPC("LC", DANES).fit().bic


def test_derivatives_match_differences(res):
    parts, likelihood, rng = (
        fit_of(res).parts,
        fit_of(res).cells.likelihood,
        np.random.default_rng(0),
    )
    theta = fit_of(res).solution.theta + rng.normal(0, 0.01, len(fit_of(res).solution.theta))
    step = 1e-6 * rng.normal(size=len(theta))
    gradient, information = parts.derivatives(theta, likelihood)
    objective = partial(parts.objective, likelihood=likelihood, weight=0.0)
    fall = objective(theta - step) - objective(theta + step)
    assert fall / 2 == pytest.approx(gradient @ step, rel=1e-5)
    below, above = (parts.derivatives(theta + sign * step, likelihood)[0] for sign in (-1, 1))
    assert_allclose((below - above) / 2, information @ step, atol=1e-8)


def test_forecast_components_follow_their_own_random_walks(res):
    parts, kappa = res.forecast_components(10), res.kappa["kappa2"]
    ahead = kappa.iloc[-1] + 10 * kappa.diff().mean()
    expected = np.exp(res.alpha["alpha2"] + res.beta["beta2"] * ahead).fillna(0)
    assert_allclose(parts["early_adulthood"][2022], expected)
    assert_allclose(sum(parts.values()), res.forecast(10).rates)
    assert [ax.get_title() for ax in res.plot_components(10).axes][-1] == "2022, forecast"


def test_more_smoothing_lowers_the_dimension(res):
    assert mm.CamardaBasellini(DANES, smooth=100).fit().n_params < res.n_params - 10


def test_an_unfinished_fit_says_so():
    with pytest.warns(mm.ConvergenceWarning, match="Camarda-Basellini fit did not converge"):
        res = mm.CamardaBasellini(DANES).fit(maxiter=1)
    assert res.status == "max_iterations" and "did not converge" in str(res.summary())
    with pytest.warns(mm.ConvergenceWarning, match="doubtful"):
        res.forecast(5)


def test_unsuitable_data_is_refused():
    for ages in [(30, 99), (0, 40)]:
        with pytest.raises(mm.DataError, match="need ages from"):
            mm.CamardaBasellini(DANES.select(ages=ages))
    with pytest.raises(mm.SpecificationError, match="rates alone"):
        mm.CamardaBasellini(mm.MortalityData.from_matrices(rates=DANES.rates))
