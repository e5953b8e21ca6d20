"""A model's paths about a table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortalitymodels as mm

DATA = mm.datasets.denmark("male").select(ages=(60, 89))
TERMS = {"interest": 0.03, "kind": "cohort", "year": 2013}


@pytest.fixture(scope="module")
def results():
    return mm.GAPC("APC", DATA, clip_cohorts=3).fit()


@pytest.fixture(scope="module")
def table():
    base = DATA.table(2012)
    return base.project(mm.ImprovementScale(pd.DataFrame(0.01, base.q.index, [2013])))


def test_central_values_are_the_tables(results, table):
    forecast = results.forecast(60, centre=table)
    assert_allclose(forecast.rates.loc[:100], -np.log1p(-table.q.loc[:100, 2013:2072]))
    assert forecast.rates.max(axis=None) < 2
    for year in (2012, 2013):
        terms = TERMS | {"year": year}
        assert forecast.annuity(65, **terms) == pytest.approx(table.annuity(65, **terms), rel=1e-6)


def test_paths_keep_the_models_ratios(results, table):
    plain, moved = (results.simulate(60, 300, 1, centre=centre) for centre in (None, table))
    forecast = results.forecast(60, centre=table)
    ratios = moved.rates / forecast.rates.to_numpy()
    assert_allclose(ratios[:, :30], plain.rates / results.forecast(60).rates.to_numpy())
    assert (np.diff(np.log(ratios[:, 29:, -1]).std(axis=0)) < 0).all()
    values = moved.annuity(65, **TERMS)
    assert values.median() == pytest.approx(table.annuity(65, **TERMS), rel=0.005)
    assert_allclose(forecast.conf_int(0.5), moved.conf_int(0.5), rtol=0.06)


@pytest.mark.filterwarnings("error")
def test_a_table_of_healthier_lives_is_no_leap(results, table):
    assert "jump-off" not in results.forecast(60, centre=table.scaled(0.6)).checks.index


def test_what_cannot_be_a_centre_is_refused(results, table):
    with pytest.raises(mm.SpecificationError, match="must be a MortalityTable"):
        results.forecast(5, centre=table.q)
    with pytest.raises(mm.SpecificationError, match="60"):
        results.forecast(5, centre=mm.MortalityTable(table.q.loc[70:]))
