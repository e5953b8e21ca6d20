"""What release 0.1.0 did, later releases do: its calls, flags, numbers and manual.

``record-0.1.0.json`` was written by running this file as a script on commit 9b82629. It is never
rewritten. A result that has since been corrected is listed in ``CORRECTED``, with the reason.
"""

import inspect
import json
import re
import shutil
import sys
import warnings
import zlib
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from release.release_cases import CASES, danes, of_forecast, returned
from shared_data import shared

import mortalitymodels as mm
from mortalitymodels import limits
from mortalitymodels.cli.arguments import build_parser

# "case: quantity", "object: member" or "command: flag", with * as a wildcard, and why it differs.
CORRECTED = {
    "forecast-exog: limits": "With no random index they had no width. Parameters are now drawn.",
    "fit-formula: limits": "The same.",
    "penalty-given: limits": "A smoothed index made them too narrow. They are now widened.",
    "penalty-cv: limits": "The same.",
    "smooth-bic: forecast": "A surface's forecast now allows for overdispersion.",
    "smooth-bic: limits": "The same.",
    "smooth-given: limits": "The same.",
    "variant-HyndmanUllah*": "The smoother was biased upwards at age 1 and where deaths are few.",
}

TOLERANCE = 1e-8
HERE = Path(__file__).parent
PATH = HERE / "record-0.1.0.json"
RECORD = json.loads(PATH.read_text(encoding="utf-8")) if __name__ != "__main__" else {}
MANUAL = (HERE / "manual-0.1.0.txt").read_text(encoding="utf-8")
PAGES = dict(re.findall(r"^#--- (\S+)\n(.*?)(?=^#--- |\Z)", MANUAL, re.DOTALL | re.MULTILINE))

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:divide by zero.* in log")


def still_promised(section, key):
    return {
        name: recorded
        for name, recorded in RECORD[section][key].items()
        if not any(fnmatchcase(f"{key}: {name}", pattern) for pattern in CORRECTED)
    }


# Numbers


def fingerprint(value):
    """Text as it is. For numbers: a checksum of their labels, shape and gaps; their root mean
    square; and three projections, which move by about as much as the typical number does."""
    if value is None or isinstance(value, str):
        return value
    labels = [axis.tolist() for axis in value.axes] if hasattr(value, "axes") else []
    array = np.asarray(value)
    try:
        array = array.astype(float)
    except (TypeError, ValueError):
        return [zlib.crc32(repr([labels, array.tolist()]).encode())]
    known = np.isfinite(array)
    layout = zlib.crc32(repr([labels, array.shape, np.flatnonzero(~known).tolist()]).encode())
    numbers = array[known]
    root = np.sqrt(max(numbers.size, 1))
    waves = np.cos(np.outer([1.0, 2.0, 3.0], np.arange(numbers.size) ** 2 % 1009))
    sizes = [np.linalg.norm(numbers), *(waves @ numbers if numbers.size > 1 else numbers)]
    return [layout, *(float(f"{size / root:.12g}") for size in sizes)]


def difference(recorded, found):
    if not (isinstance(recorded, list) and isinstance(found, list)):
        return None if found == recorded else f"{found!r}, not {recorded!r}"
    if found[0] != recorded[0]:
        return "other labels, shape, gaps or text"
    if len(recorded) == 1:
        return None
    error = np.abs(np.subtract(found[1:], recorded[1:])).max() / (recorded[1] or 1)
    return None if error <= TOLERANCE else f"off by {error:.1e} of its size"


@pytest.mark.parametrize("case", RECORD.get("numbers", ()))
def test_numbers(case):
    found = CASES[case]()
    differences = {
        name: difference(recorded, fingerprint(found[name]))
        for name, recorded in still_promised("numbers", case).items()
    }
    assert {name: how for name, how in differences.items() if how} == {}


def test_the_released_forecast_of_a_surface_is_still_offered():
    found = of_forecast(mm.smooth(danes()).forecast(5, overdispersion=False))
    for name, value in found.items():
        assert difference(RECORD["numbers"]["smooth-bic"][name], fingerprint(value)) is None


def test_a_fingerprint_sees_one_changed_cell_or_label():
    table = pd.DataFrame(np.linspace(1, 2, 1200).reshape(30, 40))
    changed = table.copy()
    changed.iloc[7, 11] += 1e-5
    assert difference(fingerprint(table), fingerprint(table + 1e-12)) is None
    assert difference(fingerprint(table), fingerprint(changed))
    assert difference(fingerprint(table), fingerprint(table.rename(index={0: -1})))


# Names and signatures


@cache
def holders():
    return {"mm": mm, "models": mm.models, "datasets": mm.datasets, "limits": limits} | returned()


def parameters(holder, name):
    """Those of a function, class or method, as text; None for any other attribute."""
    member = inspect.getattr_static(holder, name, None)
    if not (inspect.ismodule(holder) or inspect.isroutine(member)) or hasattr(member, "attrname"):
        return None
    value = getattr(holder, name)
    exception = inspect.isclass(value) and issubclass(value, Exception)
    if exception or not callable(value) or value is mm.MortalityData:
        return None
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    return str(inspect.Signature(bare))


def accepts(function, released):
    """Whether every call that suited the released parameters means the same to the function."""
    old = inspect.signature(eval(f"lambda {released[1:-1]}: None")).parameters
    new = inspect.signature(function).parameters
    kinds = {p.kind for p in new.values()}
    for position, p in enumerate(old.values()):
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            kept = p.kind in kinds
        elif p.name not in new:
            kept = p.kind == p.KEYWORD_ONLY and p.VAR_KEYWORD in kinds
        else:
            now = new[p.name]
            in_place = now.kind == p.kind and list(new).index(p.name) == position
            kept = (in_place or p.kind == p.KEYWORD_ONLY) and p.default in (p.empty, now.default)
        if not kept:
            return False
    added = [p for p in new.values() if p.name not in old]
    return all(p.default is not p.empty or "VAR" in p.kind.name for p in added)


@pytest.mark.parametrize("key", RECORD.get("names", ()))
def test_names_and_signatures(key):
    holder, promised = holders()[key], still_promised("names", key)
    assert [name for name in promised if name not in dir(holder)] == []
    changed = [n for n, old in promised.items() if old and not accepts(getattr(holder, n), old)]
    assert {name: promised[name] for name in changed} == {}


def test_a_signature_may_grow_but_not_change():
    assert accepts(lambda a, b=1, c=2, *, d=3, e=4: None, "(a, b=1, *, d=3)")
    for changed in lambda b, a=1: None, lambda a, b=2: None, lambda a, b=1, *, c: None:
        assert not accepts(changed, "(a, b=1)")


# The command

FLAGS = """a.csv b.csv|--sex male|--ages 55-89|--ages 60-|--years 1961-2019
--exclude-years 1918,2020-2022|--population DNK|--sheet one|--values deaths,exposure|--per 1000
--decimal ,|--open-age|--no-open-age|--model M7|--family Binomial|--family poisson
--family gaussian|--clip-cohorts 3|--hunt-villegas|--forecast 10|--out there|"""


def parsed(command, flags):
    options = vars(build_parser().parse_args([command, *flags.split()]))
    return json.loads(json.dumps(options, default=str))


@pytest.mark.parametrize("command", RECORD.get("flags", ()))
def test_flags(command):
    for flags, recorded in still_promised("flags", command).items():
        assert recorded.items() <= parsed(command, flags).items(), flags


# The manual


@pytest.mark.parametrize("page", PAGES)
def test_the_released_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in re.findall(r'"(\w+\.\w+_\dx\d\.txt)"', PAGES[page]):
        shutil.copyfile(shared(f"data/hmd/{name}"), name)
    exec(compile(PAGES[page], page, "exec"), {"__name__": "__main__"})


def record():
    def names(holder):
        public = getattr(holder, "__all__", None) or [n for n in dir(holder) if n[0] != "_"]
        return [name for name in public if name.isupper() or holder is not limits]

    def flags(command):
        defaults = parsed(command, "")
        return {
            given: {
                k: v for k, v in parsed(command, given).items() if v != defaults[k] or not given
            }
            for given in re.split(r"[|\n]", FLAGS)
        }

    return {
        "names": {k: {n: parameters(h, n) for n in names(h)} for k, h in holders().items()},
        "flags": {command: flags(command) for command in ("fit", "report")},
        "numbers": {k: {n: fingerprint(v) for n, v in f().items()} for k, f in CASES.items()},
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    sections = (
        f'"{title}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in rows.items()) + "\n}"
        for title, rows in record().items()
    )
    with Path(sys.argv[1]).open("x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(sections) + "\n}\n")
