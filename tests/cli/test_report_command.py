import html
import re
from pathlib import Path

import pandas as pd
import pytest

import mortalitymodels as mm
from mortalitymodels.cli import choice, future, page, sections
from mortalitymodels.studies.spurious.rating import Score


def section(name):
    """The words of one section of the page."""
    text = Path("report.html").read_text(encoding="utf-8")
    body = re.search(f'<section id="{name}">(.*?)</section>', text, re.S)[1]
    return html.unescape(re.sub(r"<[^>]*>", " ", body))


@pytest.fixture
def quick(monkeypatch):
    """Fewer models and no drawing."""
    monkeypatch.setattr(choice, "STANDARD", ("LC", "CBD", "APC"))
    monkeypatch.setattr(page, "picture", lambda *_, **__: "")


@pytest.mark.filterwarnings("ignore:.*is a maximum, but")
def test_the_page_is_whole_and_agrees_with_the_library(command):
    data = mm.datasets.denmark("male").select(ages=(65, 84), years=(1990, 2012))
    name = "<script>alert(1)</script>"
    data.to_frame().assign(country=name).to_csv("a&b.csv", index=False)
    done = command("report a&b.csv --forecast 10")
    assert done.code == 0 and all(re.match("note: |warning: ", line) for line in done.lines)

    text = Path("report.html").read_text(encoding="utf-8")
    assert "<script" not in text and "a&amp;b.csv" in text
    targets = re.findall(r'(?:src|href)="([^"]*)"', text)
    assert all(target.startswith(("#", "data:image/png")) for target in targets)
    assert text.count("<img") >= 12 and "url(" not in text and "could not be done" not in text

    table = mm.compare(choice.STANDARD, data, clip_cohorts=3)
    best = table["bic_rank"][table["reason"] == ""].idxmin()
    assert f"{best} is chosen" in section("model-comparison")
    assert all(f"{bic:,.1f}" in section("model-comparison") for bic in table["bic"])
    res = mm.GAPC(best, mm.read_table("a&b.csv"), clip_cohorts=3).fit()
    assert res.diagnostics().verdict in section("residuals")
    assert re.findall('<section id="(.*?)"', text)[:2] == [
        "life-expectancy",
        "checks-of-the-forecast",
    ]
    ensemble = mm.Ensemble(mm.read_table("a&b.csv")).fit()
    assert all(
        html.unescape(t) in section("checks-of-the-forecast")
        for t in ensemble.forecast(10).checks["finding"]
    )
    own = mm.backtest("ensemble", data, 2005, 7, uncertainty=None).scores.iloc[0]
    assert f"in {own['life_expectancy_coverage']:.0%} of cases" in section("backtest")
    median = ensemble.simulate(10, 2000, seed=1).life_expectancy(65)[2022].median()
    assert f"{median:.1f} in 2022" in section("life-expectancy")
    error = mm.backtest(best, data, 2005, 7, clip_cohorts=3).scores["mae"].iloc[0]
    assert f"by {error:.1%}" in section("backtest")


def test_a_chosen_model_with_a_spurious_cohort_is_flagged(command, quick):
    data = mm.datasets.synthetic(ages=(50, 95), years=(2000, 2012), D=0.002, noise=True, seed=1)
    data.to_frame().to_csv("a.csv", index=False)
    done = command("report a.csv --model m3 --hunt-villegas")
    assert any("Ages 55-89 are used" in line for line in done.lines)
    assert "APC is examined here because --model" in section("model-comparison")
    assert re.search(r"Caution\.\s+Largely spurious", section("cohort-check"))
    assert "spurious quadratic" in section("cohort-check")


def test_sections_that_cannot_be_made_say_why(command, quick):
    frame = mm.datasets.denmark("male").select(ages=(20, 59), years=(2007, 2012)).to_frame()
    sums = frame.groupby([frame["age"] // 5 * 5, "year"])[["deaths", "exposure"]].sum()
    (sums["deaths"] / sums["exposure"]).rename("rate").to_csv("abridged.csv")
    assert command("report abridged.csv --hunt-villegas").code == 0
    assert "age groups as wide as the periods" in section("model-comparison")
    assert "no cohort term" in section("cohort-check")
    assert "the data has 6" in section("backtest")
    assert "too young" in section("life-expectancy")


def test_an_unconverged_model_is_not_chosen_unless_asked_for(command, quick, apc_stops_short):
    effect = {cohort: 0.2 * (-1) ** cohort for cohort in range(1922, 1936)}
    data = mm.datasets.synthetic(
        ages=(70, 81), years=(2000, 2008), cohort_effect=effect, noise=True, seed=1
    )
    data.to_frame().to_csv("a.csv", index=False)
    with pytest.warns(mm.ConvergenceWarning):
        assert mm.compare(choice.STANDARD, data)["bic"].idxmin() == "APC"
    assert command("report a.csv").code == 0
    assert "APC is chosen" not in section("model-comparison")
    assert command("report a.csv --model APC").code == 3
    assert "did not converge" in section("parameters")


@pytest.mark.parametrize(
    "mae, coverage, status, doubt",
    [
        (0.055, 0.9, "converged", None),
        (0.055, 0.7, "converged", "too narrow"),
        (0.07, 0.9, "converged", "LC did clearly better"),
        (0.055, 0.9, "diverging", "Not all of those fits converged"),
        (float("nan"), float("nan"), "failed", "could not be backtested"),
    ],
)
def test_a_poor_backtest_is_a_caution(mae, coverage, status, doubt):
    rows = [(mae, coverage, status, ""), (0.05, 0.95, "converged", "")]
    scores = pd.DataFrame(rows, ["M7", "LC"], ["mae", "coverage", "status", "reason"])
    finding = future._backtest_finding(scores, "M7")
    assert finding.caution == bool(doubt) and (doubt or "5.5%") in finding.text


def test_users_text_is_escaped_everywhere():
    text = '<i a="b">'
    frame = pd.DataFrame({text: [text]}, pd.Index([text], name=text))
    body = [page.paragraph(text), page.facts({text: text}), page.table(frame, {})]
    made = {"One": page.Section(page.Finding(text), body, [text])}
    assert "<i " not in page.render(text, {text: text}, [text], made, text)


def test_a_model_that_is_asked_for_makes_the_forecast(command, quick):
    done = command("report --sex male --ages 65-84 --years 2000- --model cbd --interest 3%")
    data = mm.datasets.denmark("male").select(ages=(65, 84), years=(2000, None))
    res = mm.GAPC("CBD", data, clip_cohorts=3).fit()
    median = res.simulate(30, 2000, seed=1).life_expectancy(65)[2042].median()
    assert done.code == 0 and f"{median:.1f} in 2042" in section("life-expectancy")
    annuity = res.forecast(56).annuity(65, interest=0.03, kind="cohort", year=2013)
    assert f"{annuity:.2f}" in section("valuation")


def test_a_forecast_that_fails_its_checks_is_a_caution_at_the_top(command, quick):
    frame = mm.datasets.denmark("male").select(ages=(70, 84), years=(2000, 2012)).to_frame()
    frame.loc[frame["year"] == 2012, "deaths"] *= 1.3
    frame.drop(columns="rate").to_csv("a.csv", index=False)
    command("report a.csv --model CBD")
    assert re.search(r"Caution\.\s+By CBD", section("life-expectancy"))
    assert "2012" in section("checks-of-the-forecast")
    assert re.search("--exclude-years|--year-weights", section("checks-of-the-forecast"))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_plausible_index_that_a_richer_surface_explains_is_in_doubt(monkeypatch, quick):
    effect = {cohort: 0.2 * (-1) ** cohort for cohort in range(1922, 1936)}
    data = mm.datasets.synthetic(ages=(70, 81), years=(2000, 2008), cohort_effect=effect)
    res = mm.GAPC("APC", data).fit()
    finding = sections.cohort(res).finding
    assert finding.text.startswith("In doubt") and "richer" in finding.text and finding.caution
    monkeypatch.setattr(Score, "dissent", lambda _: [])
    finding = sections.cohort(res).finding
    assert finding.text.startswith("Plausible") and not finding.caution


def test_both_sexes(command, quick):
    assert command("report --by sex --ages 70-84 --years 2000- --forecast 5").code == 0
    assert "(female)" in section("life-expectancy") and "(male)" in section("valuation")
    assert "coherence" in section("checks-of-the-forecast")
    assert "could not be done" not in Path("report.html").read_text(encoding="utf-8")
