import numpy as np
import pytest
from numpy.testing import assert_allclose
from shared_data import england_wales, reference, shared

import mortalitymodels as mm
from mortalitymodels.projection import paths_of
from mortalitymodels.projection.rotation import ultimate_loading

MEN = mm.datasets.denmark("male")


@pytest.fixture(scope="module")
def res():
    return mm.GAPC("LC", MEN).fit()


def test_nothing_changes_below_the_threshold(res):
    plain, rotated = res.forecast(40), res.forecast(40, rotation=True)
    below = plain.life_expectancy(0) <= 80
    assert below.any() and not below.all()
    assert rotated.rates.loc[:, below].equals(plain.rates.loc[:, below])
    assert rotated.rates.loc[5, 2052] > 1.2 * plain.rates.loc[5, 2052]
    assert res.forecast(40, rotation=(95, 102)).rates.equals(plain.rates)


@pytest.mark.parametrize("variant", [mm.LeeCarter, mm.LeeMiller, mm.HyndmanUllah])
@pytest.mark.parametrize("abridged", [False, True])
def test_life_expectancy_is_kept(variant, abridged):
    data = england_wales("female")
    data = mm.read_hmd(shared("data/hmd/USA.Mx_5x1.txt"), sex="female") if abridged else data
    fit = variant(data).fit()
    plain, rotated = (fit.forecast(80, rotation=r, period_order=(0, 1, 0)) for r in (False, True))
    assert_allclose(rotated.life_expectancy(0), plain.life_expectancy(0), rtol=0, atol=1e-8)
    assert rotated.rates.iloc[0, -1] > 1.5 * plain.rates.iloc[0, -1]


def test_the_change_since_the_jump_off_follows_the_papers_loading(res):
    forecast, beta = res.forecast(60, rotation=True), res.beta["beta1"]
    ultimate = beta / beta.loc[65:69].mean()
    ultimate.loc[:64] = 1
    share = (forecast.life_expectancy(0)[2072] - 80) / 22
    weight = (0.5 * (1 + np.sin(np.pi / 2 * (2 * share - 1)))) ** 0.5
    loading = (1 - weight) * beta + weight * ultimate / ultimate.sum()
    index = np.log(forecast.rates[2072] / res.rates[2012]) / loading
    assert_allclose(index, index.iloc[0])


def test_the_constraints_do_not_matter(res):
    other = mm.GAPC("LC", MEN, constraints=["kappa[1974] = 0", "beta1[0] = -1"]).fit()
    assert_allclose(*(each.forecast(40, rotation=True).rates for each in (res, other)), rtol=1e-5)


def test_each_path_is_rotated_by_its_own_life_expectancy(res):
    options = {"seed": 1, "uncertainty": ["process", "parameters"]}
    plain, rotated = (res.simulate(30, 50, rotation=r, **options) for r in (False, True))
    assert_allclose(rotated.life_expectancy(0), plain.life_expectancy(0), rtol=0, atol=1e-8)
    changed = (rotated.rates != plain.rates).any(axis=1)
    assert (changed == (plain.life_expectancy(0) > 80)).all(axis=None)


def test_intervals_surround_the_rotated_forecast(res):
    forecast = res.forecast(3, rotation=(60, 70), uncertainty="drift")
    limits = forecast.conf_int(0.8)
    assert ((limits["lower"] < forecast.rates) & (forecast.rates < limits["upper"])).all(axis=None)
    assert "60 to 70" in repr(forecast)


def test_what_cannot_be_rotated_is_refused(res):
    for rotation in ("yes", 80, (102, 80)):
        with pytest.raises(mm.SpecificationError, match="rotation must be"):
            res.forecast(5, rotation=rotation)
    with pytest.raises(mm.SpecificationError, match="ages from 0"):
        mm.GAPC("LC", MEN.select(ages=(55, 89))).fit().forecast(5, rotation=True)
    for model in (mm.GAPC("APC", MEN.select(ages=(0, 89))), mm.CamardaBasellini(MEN)):
        with pytest.raises(mm.SpecificationError, match="Lee-Carter model"):
            model.fit().forecast(5, rotation=True)
    with pytest.raises(mm.SpecificationError, match="same way"):
        ultimate_loading(np.linspace(2, -1.5, 100), np.arange(100))


def test_mortcasts_loadings_are_matched(res):
    rotation = paths_of(res.forecast(1, rotation="mortcast")).rotation
    for case in reference("mortcast_rotation.json")["cases"].values():
        beta = np.array(case["bx"])
        ultimate = ultimate_loading(beta, np.array(case["ages"]), mortcast=True)
        assert_allclose(ultimate, case["ultimate_bx"], atol=1e-12)
        turned = beta[:, None] + np.outer(ultimate - beta, rotation.weight(np.array(case["e0"])))
        assert_allclose(turned, case["Bxt"], atol=1e-12)


def test_mortcast_turns_about_the_mean_rates(res):
    forecast, beta = res.forecast(60, rotation="mortcast"), res.beta["beta1"]
    assert_allclose(forecast.life_expectancy(0), res.forecast(60).life_expectancy(0), atol=1e-8)
    weight = np.sin(np.pi / 2 * (forecast.life_expectancy(0)[2072] - 80) / 22)
    ultimate = ultimate_loading(beta.to_numpy(), beta.index.to_numpy(), mortcast=True)
    index = (np.log(forecast.rates[2072]) - res.alpha) / (beta + weight * (ultimate - beta))
    assert_allclose(index, index.iloc[0])
