"""Years that count in part, and years that the data skips."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared_data import uk

import mortalitymodels as mm

DATA = mm.datasets.denmark("male").select(ages=(60, 89))


def weighted(results, weights):
    every = pd.Series(1.0, results.predictor.grid.years)
    every.update(pd.Series(weights))
    results.predictor = replace(results.predictor, year_weights=every.to_numpy())
    return results


@pytest.mark.parametrize("years", [[2000], [1961], [1980], [1998, 1999, 2000]])
@pytest.mark.parametrize("options", [{}, {"jump_off": "actual"}, {"period_order": (1, 1, 0)}])
def test_a_years_weight_runs_from_leaving_it_out_to_keeping_it(given, parts, years, options):
    parts[2][np.array(years) - 1961, 0] += 0.15

    def limits(weight, **more):
        results = weighted(given(*parts[:3]), dict.fromkeys(years, weight))
        with warnings.catch_warnings(action="ignore", category=mm.ReliabilityWarning):
            return np.log(results.forecast(10, **options, **more).conf_int().to_numpy())

    out, kept = limits(1, exclude_years=years), limits(1)
    assert_allclose(limits(1e-7), out, atol=1e-4)
    assert_allclose(limits(1 - 1e-7), kept, atol=1e-4)
    path = [out, *map(limits, (0.1, 0.3, 0.5, 0.7, 0.9)), kept]
    assert abs(np.diff(path, axis=0)).max() < 0.5 * abs(kept - out).max()


def test_a_random_walk_keeps_the_weights_share_of_the_last_surprise(given, parts):
    kappa = parts[2][:, :1].copy()
    results = weighted(given(parts[0], parts[1][:, :1], kappa), {2000: 0.25})
    # Generalised least squares: the last step has the variance 1 / w.
    steps, weights = np.diff(kappa[:, 0]), np.append(np.ones(38), 0.25)
    drift = np.average(steps, weights=weights)
    start = kappa[-2, 0] + drift + 0.25 * (steps[-1] - drift)
    assert_allclose(results.forecast(3).kappa["kappa1"], start + drift * np.arange(1, 4))


def test_year_weights_move_an_annuity_smoothly():
    data = uk("male").select(ages=(55, 89), years=(1990, 2020))

    def annuity(**options):
        with warnings.catch_warnings(action="ignore", category=mm.ReliabilityWarning):
            forecast = mm.GAPC("LC", data, **options).fit().forecast(50)
        return forecast.annuity(65, interest=0.03, kind="cohort", year=2021)

    values = [annuity(year_weights={2020: weight}) for weight in (0, 0.001, 0.25, 0.5, 1)]
    assert values[0] == pytest.approx(annuity(exclude_years=[2020]))
    assert values[1] == pytest.approx(values[0], rel=1e-4)
    assert values == sorted(values, reverse=True)
    assert values[3] == pytest.approx((values[0] + values[4]) / 2, rel=0.003)


def test_a_weight_on_a_whole_year_is_said_to_be_absorbed():
    weights = pd.DataFrame(1.0, DATA.ages, DATA.years)
    weights.loc[80:] = 0.5
    assert "weights" not in mm.GAPC("LC", DATA, weights=weights).fit().forecast(5).checks.index
    weights[2012] *= 0.001
    with pytest.warns(mm.ReliabilityWarning, match="2012.*absorbs.*year_weights="):
        mm.GAPC("LC", DATA, weights=weights).fit().forecast(5)


CENSUSES = [1974, 1981, 1991, 2001, 2012]


@pytest.mark.parametrize("model", [lambda data: mm.GAPC("CBD", data), mm.LeeCarter])
def test_censuses_forecast_year_by_year(model):
    tables = {"deaths": DATA.deaths[CENSUSES], "exposure": DATA.exposure[CENSUSES]}
    data = mm.MortalityData.from_matrices(**tables)
    results = model(data).fit()
    forecast, kappa = results.forecast(50, uncertainty="process"), results.kappa["kappa1"].dropna()
    assert forecast.rates.columns.tolist() == list(range(2013, 2063))
    drift, ahead = (kappa[2012] - kappa[1974]) / 38, np.arange(1, 51)
    assert_allclose(forecast.kappa["kappa1"], kappa[2012] + drift * ahead)
    spans = np.diff(CENSUSES)
    variance = ((np.diff(kappa) - drift * spans) ** 2 / spans).sum() / 3
    reach = forecast.conf_int(of="kappa")["upper"]["kappa1"] - forecast.kappa["kappa1"]
    assert_allclose(reach, 1.959964 * np.sqrt(variance * ahead), rtol=1e-5)
    assert np.isfinite(forecast.annuity(65, interest=0.03, kind="cohort", year=2005))
    assert np.isfinite(results.simulate(5, 20, 1, uncertainty="all").rates).all()
    assert np.isfinite(results.bootstrap(3, seed=1).simulate(5, 6, 1).rates).all()
