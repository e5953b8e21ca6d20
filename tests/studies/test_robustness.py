import pickle
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from shared_data import usa

import mortalitymodels as mm
from mortalitymodels.studies.decomposition import fitting
from mortalitymodels.studies.robustness.results import largest_changes, rating

WINDOWS = [(1990, 2005), (1993, 2008), (1997, 2012)]


@pytest.fixture(scope="module")
def data():
    return mm.datasets.denmark("male").select(ages=(60, 84), years=(1990, 2012))


def test_a_case_worked_on_paper():
    """With log m = a(x) + k(t) and k summing to zero, a window's mean of k moves from k to a.

    k is 0, 0, -0.3, -0.6, -1.2. Its means over the three windows are -0.1, -0.3 and -0.7, so both
    terms move most between the first and the last, by 0.6. The log rates run from -5.2 to -2.8.
    """
    rates = np.exp(np.array([[-4.0], [-2.8]]) + np.array([0, 0, -0.3, -0.6, -1.2]))
    data = mm.MortalityData.from_matrices(rates=rates, ages=[60, 61], years=range(2000, 2005))
    windows = [(2001, 2003), (2000, 2002), (2002, 2004)]
    found = mm.robustness("log(rate) ~ C(age) + C(year)", data, tests="window", windows=windows)
    assert found.denominator == pytest.approx(2.4)
    np.testing.assert_allclose(found.changes, [0.6 / 2.4, 0.6 / 2.4])
    assert found.table.iloc[0, 0] == pytest.approx(0.25)
    assert found.ratings.iloc[0, 0] == "Low"


def test_the_limits_belong_to_the_better_rating():
    ratings = [rating(measure) for measure in (0, 0.1, 0.1001, 0.2, 0.2001)]
    assert ratings == ["High", "High", "Medium", "Medium", "Low"]


@given(st.integers(0, 1000), st.permutations(range(3)))
def test_the_largest_change_is_the_widest_spread_in_a_cell(seed, order):
    random = np.random.default_rng(seed)
    values = np.where(random.random((3, 4, 5)) < 0.2, np.nan, random.normal(size=(3, 4, 5)))
    values[0, 0, 0], values[1, 0, 0] = 0.0, 0.1
    spread = np.fmax.reduce(values) - np.fmin.reduce(values)
    fits = [{"term": pd.DataFrame(values[k])} for k in order]
    assert largest_changes(fits) == {"term": pytest.approx(np.nanmax(spread))}


@pytest.mark.parametrize("route", [None, "A", "B", "one_stage"])
def test_the_table_matches_separate_fits(data, route):
    common = {"smooth": {"gamma": 1.0}} if route == "one_stage" else {}

    def terms(table, **options):
        if route is None:
            return mm.GAPC("APC", table, **options).fit().terms
        return mm.decompose(table, route, "APC", **common, **options).terms

    weighted = ["sum(n * gamma) = 0", "sum(n * cohort * gamma) = 0"]
    fits = {
        "window": [terms(data.select(years=years)) for years in WINDOWS],
        "age_range": [terms(data.select(ages=(60 + k, 84 - k))) for k in (0, 3, 6)],
        "constraints": [terms(data), terms(data, constraints=weighted)],
        "clipped_cohorts": [terms(data, clip_cohorts=k) for k in (0, 3, 6)],
    }
    if route is None:
        values = np.log(data.rates)
    else:
        values = mm.improvements(mm.smooth(data), "log" if route == "B" else "q")
    found = mm.robustness("APC", data, route, windows=WINDOWS, **common)
    for test, group in fits.items():
        gaps = [(a[k] - b[k]).abs().max().max() for a, b in combinations(group, 2) for k in a]
        assert found.table.loc[test, "APC"] == pytest.approx(max(gaps) / np.ptp(values.to_numpy()))
    assert found.table.loc["tolerance", "APC"] < 1e-6


def test_the_default_settings_are_the_reports():
    data = usa("male").select(ages=(20, 95), years=(1968, 2014))
    assert mm.robustness("M6", data).settings == {
        "tolerance": ["1e-08", "1e-06", "1e-10"],
        "window": ["1968-2004", "1973-2009", "1978-2014"],
        "age_range": ["20-95", "30-85", "40-75"],
        "constraints": ["baseline", "alternative"],
        "clipped_cohorts": ["0", "5", "10"],
    }
    older = mm.robustness("M6", data.select(ages=(55, 95))).settings
    assert older["age_range"] == ["55-95", "60-90", "65-85"]
    assert older["clipped_cohorts"] == ["0", "5", "10"]


def test_each_part_is_smoothed_once_and_each_setting_fitted_once(data, monkeypatch):
    parts, fits, fit = [], [], fitting.fit_model
    monkeypatch.setattr(
        fitting, "smooth", lambda part, **k: parts.append(part) or mm.smooth(part, **k)
    )
    monkeypatch.setattr(fitting, "fit_model", lambda *a: fits.append(a) or fit(*a))
    found = mm.robustness(["M3", "M6", "CMI-09"], data, "A")
    assert len(parts) == 1 + 3 + 2
    assert len(fits) == 3 * (1 + 2 + 3 + 2 + 1 + 2)
    assert found.table.notna().all(axis=None)


def test_a_given_surface_lends_its_options_to_every_window(data):
    smooth = partial(mm.smooth, kind="age-period", penalty=(30, 300), knot_spacing=5)
    surface = smooth(data, exclude_years=2000)
    found = mm.robustness("M6", surface, "A", tests="window", windows=WINDOWS[:2])
    first, second = (
        mm.decompose(smooth(data.select(years=years), exclude_years=2000), "A", "M6").cohort
        for years in WINDOWS[:2]
    )
    change = found.changes["window", "M6", "gamma(t-x)"] * found.denominator
    assert change == pytest.approx((first - second).abs().max().max())


def test_options_are_the_baseline_and_settings_can_be_given(data):
    sets = [None, ["kappa1[2012] = 0", "sum(gamma) = 0", "sum(cohort * gamma) = 0"]]
    found = mm.robustness(
        "APC", data, clip_cohorts=2, weights="exposure", constraint_sets=sets, tol=1e-7
    )
    assert found.settings["clipped_cohorts"] == ["2", "5", "8"]
    assert found.settings["tolerance"] == ["1e-07", "1e-05", "1e-09"]
    last = mm.GAPC("APC", data, clip_cohorts=2, weights="exposure").fit().kappa.iloc[-1, 0]
    assert found.table.loc["constraints", "APC"] == pytest.approx(abs(last) / found.denominator)


def test_an_unconverged_fit_is_marked_and_not_rated(data):
    structures = {"APC": "APC", "RH": partial(mm.GAPC, "RH", maxiter=1, starts=1)}
    with pytest.warns(mm.ConvergenceWarning, match=r"RH \(window\)") as caught:
        found = mm.robustness(structures, data, tests="window")
    assert len(caught) == 1
    assert found.ratings.loc["window"].tolist() == ["High", "not converged"]
    assert np.isnan(found.table.loc["window", "RH"])
    assert set(found.fits.loc["window", "RH"]["status"]) == {"max_iterations"}
    assert "not converged" in found.plot("window").axes[0].get_legend().get_texts()[0].get_text()


def test_a_failure_keeps_its_column_unless_all_fail(data):
    with pytest.warns(mm.DataWarning, match="No model is named"):
        found = mm.robustness(["APC", "M99"], data, tests="window")
    assert found.ratings.loc["window", "M99"] == "failed"
    with pytest.raises(mm.SpecificationError, match="Cannot smooth"):
        mm.robustness("APC", data, smooth={"delta": 1})


def test_windows_that_share_no_year_are_not_rated(data):
    with pytest.warns(mm.DataWarning, match="overlap"):
        found = mm.robustness("APC", data, tests="window", windows=[(1990, 1999), (2000, 2012)])
    assert found.ratings.iloc[0, 0] == "no shared cells"


def test_a_callable_is_given_the_tests_that_it_can_take(data):
    with pytest.warns(mm.DataWarning, match="not applicable"):
        found = mm.robustness({"own": lambda data: mm.GAPC("LC", data), "LC": "LC"}, data)
    assert found.table.loc["window", "own"] == found.table.loc["window", "LC"]
    assert found.ratings.loc["clipped_cohorts", "own"] == "not applicable"
    assert "Without a cohort term" in str(found.summary())


def test_a_warning_about_the_data_comes_once():
    data = mm.datasets.denmark("female").select(ages=(80, 99), years=(1995, 2012))
    with pytest.warns(mm.DataWarning, match="open age group") as caught:
        mm.robustness(["APC", "M6"], data, "B")
    assert len(caught) == 1


def test_rates_alone_are_measured_against_crude_improvements(data):
    rates = mm.MortalityData.from_matrices(rates=data.rates)
    found = mm.robustness("APCI", rates, "B", family="gaussian", tests="window")
    assert found.denominator == pytest.approx(np.ptp(np.diff(np.log(data.rates))))
    assert "lenient" in str(found.summary())


def test_processes_give_the_same_table(data):
    one, two = (mm.robustness(["M3", "M7"], data, "A", n_jobs=n_jobs) for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(one.table, two.table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tests": "size"}, "tests must be"),
        ({"windows": [(1990, 2000)]}, "two or more"),
        ({"windows": (1990, 2000)}, "pairs"),
        ({"clipped_cohorts": 5}, "two or more"),
        ({"clipped_cohorts": [0, -1]}, "Each of clipped_cohorts"),
        ({"tests": "window", "clipped_cohorts": [0, 1]}, "Add that to tests"),
        ({"kind": "q"}, "needs a route"),
        ({"route": "B", "offset": 0.1}, "no offset"),
        ({"clip_cohort": 2}, "Did you mean"),
    ],
)
def test_bad_options_are_refused(data, options, message):
    with pytest.raises(mm.SpecificationError, match=message):
        mm.robustness("APC", data, **options)


def test_the_overlay_draws_each_start_years_parameters(data):
    windows = [(first, 2012) for first in (1990, 1995, 2000)]
    found = pickle.loads(pickle.dumps(mm.robustness({"<b>": "APC"}, data, windows=windows)))
    lines = found.plot("window", "<b>").axes[2].lines
    for line, years in zip(lines, windows, strict=True):
        gamma = mm.GAPC("APC", data.select(years=years)).fit().gamma
        np.testing.assert_allclose(line.get_ydata(), gamma, atol=1e-10)
    assert len(found.plot().texts) == 5
    assert "<b>" in repr(found) and "<b>" not in found._repr_html_()
    with pytest.raises(mm.SpecificationError, match="structure must be"):
        found.plot("window", "LC")
