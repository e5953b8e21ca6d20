import errno
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from shared_data import shared, uk

import mortalitymodels as mm
from mortalitymodels._util.remedies import worded_by
from mortalitymodels.cli import console, fit

SMALL = "fit --sex male --ages 70-85 --years 1995-2012"


def small():
    return mm.datasets.denmark("male").select(ages=(70, 85), years=(1995, 2012))


def shows(out, res):
    """The summary is there, word for word but for its advice, which is in the command's terms."""
    with worded_by(console.as_flag):
        return str(res.summary()) in out


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(fit._Folder, "figure", lambda *_: None)


def test_the_files_hold_the_librarys_numbers(command):
    flags = "--family Binomial --clip-cohorts 2 --exclude-years 1999,2001-2002"
    done = command(f"{SMALL} --model m6 {flags} --forecast 5 --out a/b")
    options = {"clip_cohorts": 2, "exclude_years": [1999, 2001, 2002]}
    res = mm.GAPC("M6", small(), "binomial", **options).fit()
    assert done.code == 0 and shows(done.out, res)
    parameters = pd.read_csv("a/b/parameters.csv", index_col="parameter")
    assert list(parameters.index) == list(res.params.index)
    np.testing.assert_allclose(parameters, np.c_[res.params, res.bse, res.conf_int()])
    pd.testing.assert_frame_equal(pd.read_csv("a/b/forecast.csv"), res.forecast(5).to_frame())
    for name in ("parameters", "residuals", "forecast"):
        assert Path(f"a/b/{name}.png").read_bytes().startswith(b"\x89PNG")


def test_defaults_are_stated_and_nothing_is_written(command):
    done = command("fit")
    assert shows(done.out, mm.GAPC("LC", mm.datasets.denmark("total")).fit())
    assert "both sexes" in done.lines[0] and not os.listdir()


def test_hmd_files_loose_and_zipped(command):
    files = [shared(f"data/hmd/GBR_NP.{kind}_1x1.txt") for kind in ("Exposures", "Deaths")]
    with zipfile.ZipFile("uk.zip", "w") as archive:
        for file in files:
            archive.write(file, file.name)
    res = mm.GAPC("CBD", uk("female").select(ages=(60, 89), years=(2000, None))).fit()
    for given in (files, ["uk.zip"]):
        done = command("fit --model CBD --sex female --ages 60-89 --years 2000-", *given)
        assert shows(done.out, res)


@pytest.mark.parametrize("name", ["table.csv", "table.xlsx"])
def test_a_table_of_rates_alone_is_fitted_by_least_squares(command, name):
    frame = small().to_frame()[["age", "year", "rate"]]
    (frame.to_csv if name.endswith("csv") else frame.to_excel)(name, index=False)
    done = command("fit", name)
    assert shows(done.out, mm.GAPC("LC", mm.read_table(name), "gaussian").fit())
    assert "least squares" in done.lines[0]


def test_an_hmd_cohort_file_is_not_read_as_a_table(command):
    rows = "".join(f"{y} {x} 0.1 0.2 0.15\n" for y in (1900, 1901) for x in (60, 61))
    header = "Utopia, Death rates (cohort 1x1)\n\nYear Age Female Male Total\n"
    Path("rates.txt").write_text(header + rows)
    done = command("fit rates.txt --sex male")
    assert done.code == 2 and "cohort file" in done.lines[0]


@pytest.mark.parametrize(
    "words, cause",
    [
        ("fit missing.csv", "no file missing.csv"),
        ("fit --model M99", "No model is named"),
        ("fit --model deaths~smoking", "smoking"),
        ("fit --ages 89-55", "backwards"),
        ("fit --ages old", "FIRST-LAST"),
        ("fit --years 1800-1810", "outside the data"),
        ("fit --exclude-years 2005-2001", "expected years"),
        ("fit --forecast -1", "whole number"),
        ("fit --sex both-ish", "sex must be"),
        ("fit --hunt-villegas", "--hunt-villegas constrains"),
        ("fit --interest 3", "such as 1.5%"),
        ("fit --year-weights 2010", "2022=0.25"),
        ("fit --year-weights 2010=2", "--year-weights must lie between"),
        ("fit --table t.csv", "needs --forecast"),
        ("fit --forecast 5 --table t.txt", ".xml"),
        ("fit --forecast 5 --table o/forecast.csv --out o", "--out writes"),
        ("fit parameters.csv --forecast 5 --table parameters.csv", "would destroy the data"),
        ("fit --long-term 1%", "needs --forecast"),
        ("fit --frequency 12", "needs --interest"),
        ("fit --reference parameters.csv", "a scheme's FILE"),
        ("fit parameters.csv --reference a.mm --model LC", "a whole reference"),
        ("fit --by country", "--by sex"),
        ("fit --model LiLee", "--by"),
        ("fit --where cause", "NAME=VALUE"),
        ("fit --fore 3", "unrecognized"),
        ("fit --out taken", "it is a file"),
        ("fit --out taken/inside", "Cannot write"),
        ("fit parameters.csv --out .", "would destroy the data"),
        ("report --out .", "it is a folder"),
        ("report --model M99", "No model is named"),
        ("fot", "invalid choice"),
    ],
)
def test_a_mistake_gives_one_line(command, words, cause):
    Path("taken").touch()
    small().to_frame().to_csv("parameters.csv", index=False)
    done = command(words)
    assert (done.code, done.out, len(done.lines)) == (2, "", 1)
    assert done.lines[0].startswith("error: ") and cause in done.lines[0]


def test_a_folder_that_refuses_is_named(command, monkeypatch):
    def refuse(path, *arguments, **options):
        raise PermissionError(errno.EACCES, "Permission denied", str(path))

    monkeypatch.setattr(Path, "mkdir", refuse)
    done = command("fit --out locked")
    assert (done.code, done.lines) == (2, ["error: Cannot write locked: Permission denied."])


def test_a_warning_is_a_plain_line(command):
    done = command("fit --model APC --sex male --ages 90-")
    assert done.code == 0
    assert sum(line.startswith("warning: The open age group 99+") for line in done.lines) == 1
    assert all(line.startswith(("note: ", "warning: ")) for line in done.lines)


def test_an_unconverged_fit_is_written_and_has_its_own_code(command, no_pictures, apc_stops_short):
    done = command(f"{SMALL} --model APC --out out")
    assert done.code == 3 and "did not converge" in done.lines[-1]
    assert "did not converge" in " ".join(Path("out/summary.txt").read_text().split())
    assert Path("out/parameters.csv").exists()


def test_a_failed_forecast_keeps_the_fit_and_names_stale_files(command, no_pictures):
    Path("forecast.csv").write_text("from an earlier run")
    done = command("fit --sex male --ages 70-85 --years 2011-2012 --forecast 5 --out .")
    assert done.code == 2 and "the forecast failed" in done.lines[-1]
    assert "Not from this run" in done.lines[-2] and "forecast.csv" in done.lines[-2]
    assert len(pd.read_csv("parameters.csv")) == 16 + 16 + 2


def test_no_display_and_a_windows_code_page(tmp_path):
    small().to_frame().assign(country="Česko").to_csv(tmp_path / "死.csv", index=False)
    environment = os.environ | {"PYTHONIOENCODING": "cp1252", "MPLBACKEND": "TkAgg"}
    environment.pop("DISPLAY", None)
    words = [sys.executable, "-m", "mortalitymodels", "fit", "死.csv", "--out", "死"]
    done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert b"\\u6b7b" in done.stdout and (tmp_path / "死/parameters.png").exists()


def test_help_imports_nothing_slow():
    code = (
        "import sys; from mortalitymodels.cli import main; main(['fit', '--help']);"
        "sys.exit(bool({'numpy', 'pandas'} & sys.modules.keys()))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "--forecast" in done.stdout


def test_version(command):
    assert command("--version").out == f"mortalitymodels {mm.__version__}\n"
