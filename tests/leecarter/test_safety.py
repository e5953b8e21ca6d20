"""Few deaths, unusual years and the values that R gives."""

import warnings
from functools import cache, partial

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from shared_data import england_wales, reference, shared, uk, usa

import mortalitymodels as mm
from mortalitymodels.results import refit

DANES = mm.datasets.denmark("male")
OLD = DANES.select(ages=(55, 89))
WALK = {"period_order": (0, 1, 0)}
ADULT = {
    "LeeCarter": mm.LeeCarter,
    "LeeMiller": mm.LeeMiller,
    "Booth": partial(mm.BoothMaindonaldSmith, min_years=45),
    "HyndmanUllah": partial(mm.HyndmanUllah, rank=2),
}
pytestmark = pytest.mark.filterwarnings("ignore::mortalitymodels.DataWarning")


@cache
def one_percent():
    """Deaths drawn from Denmark's fitted rates on a hundredth of its exposure, and those rates."""
    truth, exposure = mm.GAPC("LC", DANES).fit(), DANES.exposure / 100
    deaths = truth.rates * 0 + np.random.default_rng(0).poisson(truth.rates * exposure)
    return mm.MortalityData.from_matrices(deaths, exposure, sex="male", open_age=True), truth


@pytest.mark.parametrize(
    "make", [partial(mm.LeeCarter, adjust=None), partial(mm.HyndmanUllah, rank=1, smooth=False)]
)
def test_least_squares_on_few_deaths_says_how_many_years_it_is_out(make):
    data, truth = one_percent()
    with pytest.warns(mm.ReliabilityWarning, match="too few .* years too low.*Poisson") as caught:
        res = make(data).fit()
    text = next(str(w.message) for w in caught if w.category is mm.ReliabilityWarning)
    gap = (truth.life_expectancy(0) - res.life_expectancy(0)).mean()
    assert float(text.split("about ")[1].split()[0]) == pytest.approx(gap, rel=0.25)


@pytest.mark.parametrize("name", ADULT)
def test_no_variant_is_silently_wrong_on_few_deaths(name):
    data, truth = one_percent()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            res = ADULT[name](data).fit()
        except mm.DataError as error:
            assert "too few deaths" in str(error)
            return
    gap = abs((truth.life_expectancy(0) - res.life_expectancy(0)).mean())
    assert gap < 0.5 or any(issubclass(w.category, mm.ReliabilityWarning) for w in caught)


def test_a_few_zeros_raise_no_doubt():
    with warnings.catch_warnings(action="error", category=mm.ReliabilityWarning):
        assert mm.LeeCarter(mm.datasets.denmark("female")).fit().converged


@pytest.mark.filterwarnings("ignore::mortalitymodels.ReliabilityWarning")
@pytest.mark.parametrize("name", [*ADULT, "CamardaBasellini"])
def test_a_years_weight_runs_from_leaving_it_out_to_keeping_it(name):
    make = ADULT.get(name, mm.CamardaBasellini)
    data = (OLD if name in ADULT else DANES).select(years=(1995, 2012))
    deaths = data.deaths
    deaths[2012] *= 1.2
    data = mm.MortalityData.from_matrices(deaths, data.exposure, open_age=data.open_age)

    def expectancy(**options):
        return make(data, **options).fit().forecast(5, **WALK).life_expectancy(65, year=2017)

    left_out, kept = expectancy(exclude_years=2012), expectancy()
    none, some = (expectancy(year_weights={2012: weight}) for weight in (0, 0.3))
    assert none == pytest.approx(left_out, abs=1e-6)
    assert kept + 0.2 < some < left_out - 0.2


@pytest.mark.parametrize("name", ADULT)
def test_a_refit_with_a_later_year_is_the_fit_to_it(name):
    later = refit(ADULT[name](OLD.select(years=(None, 2011))).fit(), OLD)
    assert_allclose(later.rates, ADULT[name](OLD).fit().rates)


def test_smoothing_keeps_the_deaths_at_each_young_age():
    data = mm.datasets.denmark("female")
    smoothed = mm.HyndmanUllah(data).fit().smoothed_rates
    ratio = (smoothed * data.exposure).sum(axis=1) / data.deaths.sum(axis=1)
    assert ratio[1] == pytest.approx(1, abs=0.05)
    assert ratio.loc[:20].between(0.85, 1.15).all()


@given(st.integers(0, 85), st.integers(4, 40), st.sampled_from([1, 5]))
def test_smoothing_keeps_the_deaths_on_any_run_of_ages(first, count, width):
    ages = np.arange(first, min(first + count * width, 99 - width), width)
    assume(len(ages) >= 4)
    recent = DANES.select(ages=(first, ages[-1] + width - 1), years=(2003, 2012))
    deaths, exposure = (
        table.groupby(np.repeat(ages, width)).sum() for table in (recent.deaths, recent.exposure)
    )
    res = mm.HyndmanUllah(mm.MortalityData.from_matrices(deaths, exposure), 1).fit()
    expected = (res.smoothed_rates * exposure).sum(axis=1)
    assert (abs(expected - deaths.sum(axis=1)) < 4 * np.sqrt(expected) + 0.02 * expected).all()


def population(case):
    country, sex = case["data"].split("_")
    if country == "ewl":
        files = (shared(f"data/hmd/GBRTENW.{kind}_1x1.txt") for kind in ("Mx", "Exposures"))
        data = mm.read_hmd(*files, sex=sex)
    else:
        data = {"ew": england_wales, "dk": mm.datasets.denmark, "us": usa, "uk": uk}[country](sex)
    return data.select(ages=tuple(case["ages"]), years=tuple(case["years"]))


def test_the_wars_are_outliers_as_in_r():
    (case,) = (c for c in reference("demography_fdm.json")["cases"] if c["data"] == "ewl_male")
    for rank in (2, 6):
        found = set(mm.HyndmanUllah(population(case), rank, robust=True).fit().outliers)
        assert set(case[f"outliers{rank}"]) <= found <= {*range(1914, 1920), *range(1940, 1946)}


def test_booth_chooses_rs_period_with_21_years():
    for case in reference("demography_bms.json")["cases"][1:6:2]:
        res = mm.BoothMaindonaldSmith(population(case), min_years=21).fit()
        assert res.first_year == case["first_year"], case["data"]
