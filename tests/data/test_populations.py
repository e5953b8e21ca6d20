import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mortalitymodels as mm
from mortalitymodels.data import Populations, Surface, as_data, from_surface, surface_of
from mortalitymodels.grid import Grid

denmark = mm.datasets.denmark


@pytest.fixture
def both():
    return Populations({sex: denmark(sex) for sex in ("male", "female")})


@pytest.fixture
def uneven():
    women = denmark("female").select(years=(1990, 2010))
    return Populations({"male": denmark("male").select(years=(1980, 2000)), "female": women})


@pytest.fixture
def four():
    members = {(c, sex): denmark(sex) for c in ("A", "B") for sex in ("female", "male")}
    return Populations(members, by=["country", "sex"])


def test_it_is_a_mapping_in_the_order_given(both):
    assert list(both) == ["male", "female"] and both.by == ("sex",) and "total" not in both
    assert both["male"] is denmark("male") and both.get("total") is None
    with pytest.raises(KeyError, match="only 'male', 'female'"):
        both["men"]
    assert repr(pickle.loads(pickle.dumps(both))) == repr(both)
    assert "1974-2012" in repr(both) and "female" in both._repr_html_()


@pytest.mark.parametrize(
    ("members", "by", "message"),
    [
        ({}, None, "not empty"),
        ({"female": "male"}, None, "swapped"),
        ({("A", "male"): "male", "B": "male"}, None, "2 parts"),
        ({"A": "male"}, ["country", "sex"], "2 parts"),
        ({None: "male"}, None, "key is text"),
        ({1: "male", "1": "male"}, None, "written alike"),
        ({"A": "male"}, "age", "own columns"),
    ],
)
def test_bad_members_are_refused(members, by, message):
    with pytest.raises(mm.DataError, match=message):
        Populations({key: denmark(sex) for key, sex in members.items()}, by)


def test_a_key_gives_its_sex_to_data_that_has_none():
    assert Populations({"men": mm.datasets.synthetic()})["men"].sex == "male"


def test_selection(uneven, four):
    part = uneven.select(ages=(60, 69), years=(1985, 2005))
    assert [(d.years[0], d.years[-1]) for d in part.values()] == [(1985, 2000), (1990, 2005)]
    assert part.ages.tolist() == list(range(60, 70)) and len(part.years) == 21
    assert list(four.select(sex="male")) == [("A", "male"), ("B", "male")]
    assert list(four.select(populations=("B", "male"))) == [("B", "male")]
    assert list(uneven.select(populations=["female", "male"])) == ["female", "male"]
    for selection, message in [
        ({"years": (1980, 1985)}, "female: It has no year"),
        ({"years": (1970, 1995)}, "outside the data"),
        ({"region": "north"}, "no 'region'"),
        ({"sex": "boys"}, "no sex 'boys'"),
    ]:
        with pytest.raises(mm.DataError, match=message):
            uneven.select(**selection)


def test_sums(both, uneven, four):
    assert_allclose(both.sum().rates, denmark("total").rates)
    assert both.sum().sex == "total" and both.sum().open_age
    assert_allclose(four.sum(by="sex")["male"].deaths, 2 * denmark("male").deaths)
    with pytest.warns(mm.DataWarning, match="covers 1990-2000"):
        assert_allclose(uneven.sum().deaths, denmark("total").deaths.loc[:, 1990:2000])
    with pytest.raises(mm.DataError, match="twice"):
        Populations({**both, "total": denmark("total")}).sum()


def test_different_ages_are_refused_only_where_they_must_agree():
    mixed = Populations({"A": denmark("male"), "B": denmark("male").close_at(90)})
    for use in (surface_of, Populations.sum):
        with pytest.raises(mm.DataError, match=r"A has 0-99\+.*close_at"):
            use(mixed)
    assert mixed.close_at(90).sum().ages[-1] == 90


def test_the_stack_holds_each_population_in_its_rows(uneven):
    stack = surface_of(uneven)
    assert stack.grid.shape == (200, 31) and stack.grid.traits["sex"] == ("male", "female")
    frame = stack.grid.frame(stack.deaths)
    for key, data in uneven.items():
        assert_array_equal(frame.loc[key].dropna(axis=1), data.deaths)
    assert_array_equal(stack.grid.cohorts[stack.grid.codes("cohort")], stack.grid.birth_years)


def test_tables_by_population(uneven, four):
    table = uneven.life_expectancy(65)
    assert table.shape == (31, 2) and np.isnan(table.loc[2010, "male"])
    assert table.loc[1995, "male"] == denmark("male").life_expectancy(65, year=1995)
    assert four.annuity(65, interest=0.03, year=2000).index[1] == ("A", "male")
    frame = four.to_frame()
    assert list(frame)[:3] == ["country", "sex", "age"] and len(frame) == 4 * 3900
    assert four.shocks().index.names == ["population", "year"]
    assert [line.get_label() for line in uneven.plot("year").lines] == ["male", "female"]


def test_the_long_frame_gives_the_populations_back(uneven, four):
    plain = Populations({"A": denmark("male"), "B": denmark("male").select(years=(1990, 2000))})
    for populations in (uneven, four, plain):
        again = mm.MortalityData.from_frame(populations.to_frame(), by=populations.by)
        assert set(again) == set(populations)
        for key, data in populations.items():
            pd.testing.assert_frame_equal(again[key].to_frame(), data.to_frame())
            assert again[key].open_age and again[key].sex == data.sex


def test_one_population_is_asked_for_by_name(both):
    with pytest.raises(mm.DataError, match=r"data\['male'\]"):
        as_data(both)


def test_years_may_be_unevenly_spaced():
    years = np.array([1975, 1981, 1990, 2001, 2011])
    men = denmark("male")
    grid = Grid(men.ages, years, np.inf)
    data = from_surface(Surface(grid, men.deaths[years].to_numpy(), men.exposure[years].to_numpy()))
    assert not grid.has_cohorts and grid.year_steps.tolist() == [0, 6, 15, 26, 36]
    assert "unevenly" in repr(data) and data.shocks().empty
    assert data.select(years=(1980, 2005)).years.tolist() == [1981, 1990, 2001]
    with pytest.raises(mm.DataError, match="no years in 1982-1989"):
        data.select(years=(1982, 1989))
    evened = from_surface(surface_of(data).evened())
    assert len(evened.years) == 37
    pd.testing.assert_frame_equal(evened.rates.dropna(axis=1), data.rates)
