"""Every variant gives the usual results."""

import json
import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from shared_data import shared

import mortalitymodels as mm
from mortalitymodels.results import fit_of

DANES = mm.datasets.denmark("female")
WALK = {"period_order": (0, 1, 0)}
VARIANTS = {
    "LC": partial(mm.LeeCarter, rank=2),
    "LM": mm.LeeMiller,
    "BMS": partial(mm.BoothMaindonaldSmith, min_years=30),
    "HU": partial(mm.HyndmanUllah, rank=2, robust=True, weighted=True),
    "CB": mm.CamardaBasellini,
}
pytestmark = pytest.mark.filterwarnings("ignore:.*a zero rate", "ignore:The jump-off is the fitted")


@pytest.fixture(scope="module", params=VARIANTS)
def res(request):
    return VARIANTS[request.param](DANES.to_frame(), exclude_years=[1995]).fit()


def assert_gives_life_expectancy_with_intervals(res, steps):
    forecast = res.forecast(steps, **WALK)
    centre, limits = forecast.life_expectancy(0), forecast.conf_int()
    paths = res.simulate(steps, 200, seed=1, uncertainty=["process", "parameters"], **WALK)
    lower, upper = paths.life_expectancy(0).quantile([0.025, 0.975]).to_numpy()
    assert ((lower < centre) & (centre < upper) & (upper - lower < 8)).all()
    assert (abs(centre - res.model.data.life_expectancy(0).iloc[-1]) < 5).all()
    assert (limits["lower"] < forecast.rates).all(axis=None)
    assert (limits["upper"] > forecast.rates).all(axis=None)


def test_danish_data_with_its_zeros(res):
    assert_gives_life_expectancy_with_intervals(res, 5)
    assert res.kappa.loc[1995].isna().all()
    assert np.isfinite(res.rates.drop(columns=1995)).all(axis=None)
    assert 15 < res.forecast(40, **WALK).annuity(65, interest=0.0, kind="cohort", year=2013) < 26


@pytest.mark.parametrize("variant", [mm.LeeCarter, mm.LeeMiller, mm.HyndmanUllah])
def test_abridged_rates(variant):
    data = mm.read_hmd(shared("data/hmd/USA.Mx_5x1.txt"), sex="female")
    assert_gives_life_expectancy_with_intervals(variant(data).fit(), 5)


@pytest.mark.parametrize("variant", VARIANTS)
def test_five_year_groups_and_periods(variant):
    def pooled(table):
        ages = np.where(table.index < 5, np.minimum(table.index, 1), table.index // 5 * 5)
        return table.groupby(ages).sum().loc[:, 1975:2009].T.groupby(lambda t: t // 5 * 5).sum().T

    data = mm.MortalityData.from_matrices(
        *map(pooled, (DANES.deaths, DANES.exposure)), open_age=True
    )
    res = VARIANTS[variant](data).fit()
    assert res.forecast(2).rates.columns.tolist() == [2010, 2015]
    assert_gives_life_expectancy_with_intervals(res, 2)


def test_reports_and_pictures(res):
    name = fit_of(res).estimator.name
    assert name in repr(res) and name in repr(res.model) and name in res._repr_html_()
    assert "approximate" in str(res.summary())
    assert (res.bse > 0).all() and res.bse.index.equals(res.params.index)
    assert res.deviance == pytest.approx((res.resid_deviance**2).sum())
    assert_allclose(res.predict(), res.fittedvalues)
    assert res.diagnostics().residuals.count().sum() == res.nobs
    assert len(res.plot().axes) == len(fit_of(res).layout.slots)


def test_rebuilt_from_arrays_and_json(res):
    def plain(values):
        text = json.dumps(values, default=lambda array: {"array": array.tolist(), **about(array)})
        return json.loads(
            text, object_hook=lambda each: as_array(**each) if "array" in each else each
        )

    def about(array):
        return {"shape": array.shape, "dtype": str(array.dtype)}

    def as_array(array, shape, dtype):
        return np.array(array, dtype).reshape(shape)

    fit = fit_of(res)
    model = type(res.model)(res.model.data, **json.loads(json.dumps(fit.estimator.arguments)))
    for copy in (
        type(res)(type(fit).from_state(model, plain(fit.state()))),
        pickle.loads(pickle.dumps(res)),
    ):
        assert type(copy) is type(res) and repr(copy) == repr(res)
        assert copy.params.equals(res.params)
        assert copy.forecast(3, **WALK).rates.equals(res.forecast(3, **WALK).rates)


def test_a_refit_is_the_variants_own_estimator(res):
    assert_allclose(
        fit_of(res).refit(fit_of(res).cells.likelihood), fit_of(res).solution.theta, atol=1e-4
    )


@pytest.mark.filterwarnings("ignore:.*opposite sign")
def test_bootstrap(res):
    boot = res.bootstrap(4, seed=1)
    assert boot.n_failed == 0 and boot.params.columns.equals(res.params.index)
    assert np.isfinite(boot.simulate(3, 20, seed=1, **WALK).life_expectancy(0)).all(axis=None)


def test_studies_take_the_classes():
    data, models = DANES.select(ages=(55, 89)), [mm.LeeCarter, mm.LeeMiller, VARIANTS["HU"]]
    table = mm.compare(models, data)
    assert table.loc["LeeCarter", "llf"] == pytest.approx(mm.LeeCarter(data).fit().llf)
    scores = mm.backtest([*models, mm.BoothMaindonaldSmith], data, steps=5, **WALK).scores
    assert scores["cells"].tolist() == [175] * 4
