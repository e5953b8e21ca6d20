from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from shared_data import england_wales

import mortalitymodels as mm

pytestmark = pytest.mark.filterwarnings("error")
DATA = mm.datasets.denmark("male").select(ages=(65, 84), years=(1993, 2012))


def compare_with_warnings(*arguments, **options):
    with pytest.warns(UserWarning) as caught:
        table = mm.compare(*arguments, **options)
    return table, "\n".join(str(each.message) for each in caught)


def test_rows_are_the_fits_of_statsmodels_and_ranks_follow_them():
    formulas = ["deaths ~ age + year", "deaths ~ C(age) + C(year)", "deaths ~ C(age) + year"]
    table, frame = mm.compare(formulas, DATA), DATA.to_frame()
    for formula in formulas:
        peer = smf.glm(formula, frame, family=sm.families.Poisson(), exposure=frame.exposure).fit()
        ours = table.loc[formula, ["llf", "n_params", "aic", "bic"]].astype(float)
        np.testing.assert_allclose(ours, [peer.llf, peer.df_model + 1, peer.aic, peer.bic_llf])
    for name in ("aic", "bic"):
        assert table.sort_values(name)[f"{name}_rank"].tolist() == [1, 2, 3]
    assert table.index.tolist() == formulas


def test_the_order_of_the_stmomo_paper():
    data = england_wales("male").select(ages=(55, 89))
    table = mm.compare(["LC", "CBD", "APC", "H1", "M7"], data, family="binomial", clip_cohorts=3)
    assert table.sort_values("bic_rank").index.tolist() == ["M7", "H1", "APC", "LC", "CBD"]


def test_two_spellings_tie():
    table = mm.compare(["LC", "deaths ~ C(age) + Mult(C(age), C(year))"], DATA)
    assert table["bic_rank"].tolist() == [1, 1]


def test_an_open_age_group_leaves_every_model():
    structures = {"LC": "LC", "APC": "APC", "CBD": lambda data: mm.GAPC("CBD", data)}
    table, said = compare_with_warnings(
        structures,
        mm.datasets.denmark("male")
        .close_at(80)
        .select(ages=(DATA.ages[0], None), years=(DATA.years[0], None)),
    )
    assert "open age group" in said and "20 cells are left out of every model" in said
    pd.testing.assert_frame_equal(table, mm.compare(structures, DATA.select(ages=(65, 79))))


def test_a_cohort_without_deaths_and_clipped_cohorts_leave_every_model():
    deaths = DATA.deaths
    deaths.loc[84, 1993] = 0
    data = mm.MortalityData.from_matrices(deaths, DATA.exposure)
    table, said = compare_with_warnings(["LC", "APC", lambda d: mm.GAPC("CBD", d)], data)
    assert table["nobs"].tolist() == [399] * 3 and "cohort 1909" in said
    table, _ = compare_with_warnings(["LC", partial(mm.GAPC, "APC", clip_cohorts=3)], DATA)
    assert table.loc["LC", "llf"] == pytest.approx(mm.GAPC("LC", DATA, clip_cohorts=3).fit().llf)


def test_other_families_share_cells_but_not_ranks():
    deaths = DATA.deaths
    deaths.loc[70, 2000] = 0
    data = mm.MortalityData.from_matrices(deaths, DATA.exposure)
    structures = ["LC", "CBD", partial(mm.GAPC, "LC", family="gaussian")]
    table, said = compare_with_warnings(structures, data)
    assert "cannot be compared" in said and "zero rate" in said
    assert table["nobs"].tolist() == [399] * 3
    assert table.groupby("likelihood")["bic_rank"].max().tolist() == [1, 2]


def test_a_model_that_chooses_its_years_sets_them_for_all():
    data = mm.datasets.denmark("male").select(ages=(55, 89))
    table, said = compare_with_warnings([mm.LeeCarter, mm.BoothMaindonaldSmith], data)
    assert table["nobs"].tolist() == [mm.BoothMaindonaldSmith(data).fit().nobs] * 2
    assert "those of BoothMaindonaldSmith" in said and sorted(table["bic_rank"]) == [1, 2]


def test_other_weights_are_another_likelihood():
    table, said = compare_with_warnings(["LC", partial(mm.GAPC, "CBD", weights=0.5)], DATA)
    assert "other weights" in said and table["bic_rank"].tolist() == [1, 1]


def test_failed_and_unconverged_fits_keep_their_rows_unranked():
    def broken(data):
        raise RuntimeError("out of order")

    slow = partial(mm.GAPC, "LC", method="newton", maxiter=1)
    structures = {"good": "CBD", "slow": slow, "column": "deaths ~ gdp", "name": "M99", "f": broken}
    table, said = compare_with_warnings(structures, DATA)
    assert table["status"].tolist() == ["converged", "max_iterations", *["failed"] * 3]
    for label, words in zip(table.index[1:], ["converge", "gdp", "M99", "of order"], strict=True):
        assert words in table.loc[label, "reason"] and words in said
    assert table["bic_rank"].count() == 1 and table["llf"].count() == 2


def test_a_long_frame_with_weights_by_row_and_two_processes():
    frame = DATA.to_frame().sample(frac=1, random_state=1)
    weights = (frame["year"] - 1990).to_numpy() / 10
    table = mm.compare(["LC", "APC"], frame, weights=weights, n_jobs=2)
    assert table.loc["APC", "llf"] == pytest.approx(
        mm.GAPC("APC", frame, weights=weights).fit().llf
    )
