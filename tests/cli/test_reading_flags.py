from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortalitymodels as mm
from mortalitymodels.cli.arguments import build_parser
from mortalitymodels.cli.inputs import read_data

DATA = mm.datasets.denmark("male").close_at(85).select(ages=(75, None), years=(2000, 2005))
LONG = DATA.to_frame(labels=True)[["year", "age", "deaths", "exposure"]]


def read(words):
    return read_data(build_parser().parse_args(["fit", *words.split()]))


def write(name, frame, title="", **options):
    text = frame.to_csv(index="year" not in frame.columns, lineterminator="\n", **options)
    Path(name).write_text(f"{title}\n{text}")


@pytest.fixture(autouse=True)
def files(command):
    write("d.csv", LONG.drop(columns="exposure"))
    people = LONG.drop(columns="deaths").rename(columns={"exposure": "population"})
    write("p.csv", people, "Mid-year population estimates")
    write("deaths.csv", DATA.deaths.rename({85: "85+"}))
    write("population.csv", DATA.exposure.rename({85: "85+"}))


@pytest.mark.parametrize("names", ["d.csv p.csv", "population.csv deaths.csv", "deaths.csv p.csv"])
def test_two_tables_are_not_taken_for_hmd_files(names):
    data = read(names)
    assert_allclose(data.rates, DATA.rates)
    assert data.name is None


def test_each_message_names_a_flag_that_settles_it(command):
    write("many.csv", pd.concat([LONG.assign(country="A"), LONG.assign(country="B", deaths=1)]))
    write("mx.csv", DATA.rates * 1000)
    write("bare.csv", DATA.to_frame())
    for name, column in (("a.txt", "deaths"), ("b.txt", "exposure")):
        rows = LONG[["year", "age"]].assign(Female=1, Male=LONG[column], Total=1)
        write(name, rows, sep=" ")
    with pd.ExcelWriter("book.xlsx") as book:
        LONG.assign(deaths=1).to_excel(book, sheet_name="Old")
        LONG.to_excel(book, sheet_name="New")
    for names, flag in {
        "many.csv": "--population A",
        "mx.csv": "--per 1000",
        "bare.csv": "--open-age",
        "book.xlsx": "--sheet New",
        "a.txt b.txt --sex male": "--values deaths,exposure",
    }.items():
        said = " ".join(command(f"fit {names}").lines)
        assert flag.split()[0] in said and "Python's" not in said
        assert_allclose(read(f"{names} {flag}").rates, DATA.rates)


def test_two_files_of_unnamed_values_get_the_flag_for_both(command):
    write("one.csv", DATA.deaths.rename({85: "85+"}))
    write("two.csv", DATA.exposure.rename({85: "85+"}))
    for words in ("fit one.csv two.csv", "fit d.csv"):
        assert "--values deaths,exposure" in command(words).lines[0]
    assert_allclose(read("one.csv two.csv --values deaths,exposure").rates, DATA.rates)


def test_the_decimal_flag(command):
    Path("x.csv").write_text("year;age;deaths;exposure\n2000;83;1.200;15.000\n")
    assert "--decimal . or --decimal ," in command("fit x.csv").lines[0]
    assert read("x.csv --decimal ,").deaths.iloc[0, 0] == 1200


@pytest.mark.parametrize(
    ("words", "message"),
    [("--per 1000", "none was given"), ("d.csv p.csv --values deaths", "for each file")],
)
def test_misplaced_flags(command, words, message):
    result = command(f"fit {words}")
    assert result.code == 2 and message in result.lines[0]


def test_further_dimensions_labels_and_columns(command):
    half = LONG.assign(deaths=LONG["deaths"] / 2).rename(columns={"deaths": "Mrtvi"})
    half["age"] = half["age"].replace("85+", "najstarsi")
    causes = {"heart, lung": half, "other": half, "unknown": half.assign(Mrtvi=1)}
    write("c.csv", pd.concat([rows.assign(cause=cause) for cause, rows in causes.items()]))
    words = ["fit", "c.csv", "--column", "deaths=Mrtvi", "--label", "najstarsi=85+"]
    said = command(" ".join(words)).lines[0]
    assert '--where "cause=heart, lung"' in said and "Python's" not in said
    words += ["--where", "cause=heart, lung", "--where", "cause=other"]
    data = read_data(build_parser().parse_args(words))
    assert_allclose(data.deaths, DATA.deaths)
    assert data.open_age


def test_counts_at_the_end_of_the_year_are_averaged():
    exposure = read("deaths.csv population.csv --counted end").exposure
    assert_allclose(exposure, DATA.exposure.T.rolling(2).mean().dropna().T)


def test_a_readers_warning_is_not_repeated_as_a_note(command):
    write("p.csv", LONG.drop(columns="deaths").round().rename(columns={"exposure": "population"}))
    with pytest.warns(mm.DataWarning, match="counted"):
        assert any("counted" in note for note in read("d.csv p.csv").notes)
    assert sum("--counted" in line for line in command("fit d.csv p.csv").lines) == 1
