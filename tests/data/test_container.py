import copy
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import mortalitymodels as mm
from mortalitymodels.data import as_data, from_surface, surface_of

from_frame, from_matrices = mm.MortalityData.from_frame, mm.MortalityData.from_matrices


@pytest.fixture
def data():
    return mm.datasets.denmark("male")


@pytest.fixture
def abridged():
    ages, years = ["0", "1-4", "5-9", "10-14", "15+"], ["1990-1994", "1995-1999"]
    return from_matrices(np.full((5, 2), 9), np.full((5, 2), 1e4), ages=ages, years=years)


def test_nothing_handed_out_can_change_the_data(data):
    for frame in (data.deaths, data.exposure, data.rates, data.to_frame()):
        frame.iloc[0, :] = -1
    data.ages[0] = -1
    assert (data.deaths.loc[0, 1974], data.exposure.loc[0, 1974]) == (459, 35963.33)
    with pytest.raises(AttributeError, match="immutable"):
        data.sex = "female"


def test_the_callers_arrays_are_copied():
    rates = np.full((2, 2), 0.01)
    data = from_matrices(rates=rates, ages=[60, 61], years=[2000, 2001])
    rates[:] = 0.5
    assert (data.rates == 0.01).all(axis=None)
    assert data.deaths is None and data.exposure is None


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))])
def test_copies_are_equal_and_still_read_only(data, clone):
    other = clone(data)
    assert_frame_equal(other.to_frame(), data.to_frame())
    assert repr(other) == repr(data) and not surface_of(other).deaths.flags.writeable


def test_any_two_measures_give_the_third(data):
    data = data.select(ages=(40, 90))
    assert_allclose(from_matrices(exposure=data.exposure, rates=data.rates).deaths, data.deaths)
    assert_allclose(from_matrices(data.deaths, rates=data.rates).exposure, data.exposure)
    assert_allclose(data.probabilities, data.deaths / (data.exposure + data.deaths / 2))
    assert_frame_equal(from_matrices(data.deaths.T, data.exposure).rates, data.rates)


def test_exposure_that_cannot_be_derived_is_reported(data):
    with pytest.warns(mm.DataWarning, match="no deaths"):
        other = from_matrices(data.deaths, rates=data.rates)
    assert_array_equal(other.exposure.isna(), data.deaths == 0)


def test_matrices_must_match(data):
    with pytest.raises(mm.DataError, match="same ages and years"):
        from_matrices(data.deaths.iloc[:, :5], data.exposure.iloc[:, 5:])
    overlap = from_matrices(data.deaths, data.exposure.iloc[:, 1:])
    assert_frame_equal(overlap.rates, data.rates.iloc[:, 1:])
    with pytest.raises(mm.DataError, match="no labels"):
        from_matrices(rates=data.rates.to_numpy())
    with pytest.raises(mm.DataError, match="a row for each age"):
        from_matrices(rates=np.ones((2, 2)), ages=[1, 2, 3], years=[2000, 2001])


@pytest.mark.parametrize("ages", [(55, 89), range(55, 90), [55, 89], np.arange(55, 90)])
def test_select(data, ages):
    part = data.select(ages=ages, years=(2000, None))
    assert_frame_equal(part.deaths, data.deaths.loc[55:89, 2000:])
    assert not part.open_age and data.select(ages=(55, 99)).open_age


@pytest.mark.parametrize(
    ("ages", "message"),
    [
        ((55, 100), r"outside the data, which has ages 0-99\+"),
        ((60, 50), "backwards"),
        (range(50, 70, 5), "gaps"),
        ("55-89", "pair"),
        ((55.5, 60), "whole"),
        (range(0), "empty"),
    ],
)
def test_bad_selections(data, ages, message):
    with pytest.raises(mm.DataError, match=message):
        data.select(ages=ages)


def test_groups_are_selected_whole(abridged):
    assert abridged.select(ages=(1, 14), years=(1990, 1994)).rates.shape == (3, 1)
    assert surface_of(abridged.select(ages=(1, 10))).grid.last_age_width == 5
    with pytest.raises(mm.DataError, match="splits the group 10-14"):
        abridged.select(ages=(1, 12))


def test_close_at_pools_counts(data):
    closed = data.close_at(90)
    assert closed.open_age and closed.ages[-1] == 90
    assert_allclose(closed.rates.loc[90], data.deaths[90:].sum() / data.exposure[90:].sum())
    assert_frame_equal(closed.rates.loc[:89], data.rates.loc[:89])
    with pytest.raises(mm.DataError, match="needs exposures"):
        from_matrices(rates=data.rates).close_at(90)
    with pytest.raises(mm.DataError, match="no age group starts"):
        data.close_at(120)


def test_close_at_leaves_out_the_exposure_of_unknown_deaths():
    data = from_matrices([[5], [np.nan]], [[50], [30]], ages=[90, 91], years=[2000])
    with pytest.warns(mm.DataWarning, match="left out"):
        assert data.close_at(90).rates.iloc[0, 0] == 0.1


def test_assign(data):
    frame = data.assign(
        by_year=pd.Series(np.arange(1900, 2020.0), range(1900, 2020)),
        by_age=pd.Series(data.ages * 2, data.ages)[::-1],
        by_cohort=pd.Series(range(1800, 2020), pd.RangeIndex(1800, 2020, name="cohort")),
        table=data.deaths.T.iloc[::-1],
        array=data.exposure.to_numpy(),
        band=lambda f: np.where(f.by_age < 130, "young", "old"),
        shuffled=lambda f: f.deaths.sort_values(),
    ).to_frame()
    expected = [frame.year, 2 * frame.age, frame.cohort, frame.deaths, frame.exposure]
    assert_array_equal(frame.iloc[:, 6:11].T, expected)
    assert_array_equal(frame.band == "old", frame.age >= 65)
    assert_array_equal(frame.shuffled, frame.deaths)
    assert data.covariates == {}


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"age": 1}, "own columns"),
        ({"z": np.ones(100)}, "has shape"),
        ({"z": pd.Series([1.0], [1974])}, "Cannot tell"),
        ({"z": pd.Series([1.0], pd.Index([1974], name="year"))}, "no value for year 1975"),
    ],
)
def test_bad_covariates(data, columns, message):
    with pytest.raises(mm.DataError, match=message):
        data.assign(**columns)


def test_the_long_frame_round_trips(data, abridged):
    cases = [
        data.assign(z=lambda f: f.age / 2, band=lambda f: pd.cut(f.age, 2, labels=["a", "b"])),
        from_matrices(rates=data.rates, open_age=True),
        abridged,
        abridged.select(ages=(0, 4), years=1990),
        abridged.select(ages=(0, 0)),
    ]
    for case in cases:
        again = from_frame(case.to_frame().sample(frac=1, random_state=0))
        assert_frame_equal(again.to_frame(labels=True), case.to_frame(labels=True))
        assert (again.sex, again.name) == (case.sex, case.name)


def test_a_filtered_frame_does_not_claim_an_open_age(data):
    assert not from_frame(data.to_frame().query("age < 90")).open_age


def test_as_data(data):
    assert as_data(data) is data
    other = as_data(data.to_frame()[["age", "year"]].assign(y=-1.5))
    assert other.rates.isna().all(axis=None) and (other.covariates["y"] == -1.5).all(axis=None)
    for bad in ("denmark.csv", pd.DataFrame(), data.to_frame()[["age", "year", "deaths"]]):
        with pytest.raises(mm.DataError):
            as_data(bad)


def test_reprs_describe_and_escape(data):
    assert "Denmark, male" in repr(data) and "0-99+" in repr(data)
    html = from_matrices(rates=data.rates, name="<script>")._repr_html_()
    assert "&lt;script&gt;" in html and "rates alone" in html


def test_life_expectancy_under_a_constant_rate():
    rates = np.full((31, 1), 0.2)
    data = from_matrices(rates=rates, ages=range(80, 111), years=[2000], open_age=True)
    assert data.life_expectancy(80).iloc[0] == pytest.approx(5)


def test_plot(data):
    lines = data.plot("year").get_lines()
    assert_allclose(lines[0].get_ydata(), data.rates.loc[0])
    assert data.plot().get_suptitle() == "Denmark, male"


def test_no_probability_exceeds_one():
    rates = [[0.5, 2.0], [6.0, np.nan]]
    q = from_matrices(rates=rates, ages=[108, 109], years=[2000, 2001]).probabilities
    assert_array_equal(q, [[0.4, 1], [1, np.nan]])


def test_limits_of_crude_rates_are_those_of_a_poisson_count(data):
    from scipy.stats import poisson

    limits, deaths = data.conf_int(0.1, of="rates"), data.deaths
    assert_allclose(poisson.cdf(deaths, limits["upper"] * data.exposure), 0.05)
    tail = poisson.sf(deaths - 1, limits["lower"] * data.exposure)
    assert_allclose(tail, np.where(deaths > 0, 0.05, 1))
    with pytest.raises(mm.DataError, match="rates alone"):
        from_matrices(rates=data.rates).conf_int()


def test_limits_of_life_expectancy_narrow_with_the_root_of_the_size(data):
    limits = data.conf_int(age=65)
    assert_allclose(limits["life_expectancy"], data.life_expectancy(65))
    larger = from_matrices(4 * data.deaths, 4 * data.exposure, sex="male").conf_int(age=65)
    assert_allclose(larger["se"], limits["se"] / 2)


def test_an_open_group_that_lacks_its_oldest_ages_warns(data):
    with pytest.warns(mm.DataWarning, match="pools ages 84 only.*life expectancy too high"):
        data.select(ages=(0, 84)).close_at(84)
    deaths, exposure = data.deaths, data.exposure
    deaths.loc[85:] = exposure.loc[85:] = np.nan
    with pytest.warns(mm.DataWarning, match="youngest is at age 85"):
        from_surface(
            replace(surface_of(data), deaths=deaths.values, exposure=exposure.values)
        ).close_at(84)
