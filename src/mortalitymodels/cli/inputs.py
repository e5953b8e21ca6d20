"""From the flags to data, a model's options and a place to write."""

import errno
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from mortalitymodels._util.remedies import Option
from mortalitymodels.cli import console
from mortalitymodels.data import MortalityData
from mortalitymodels.datasets import denmark
from mortalitymodels.errors import SpecificationError
from mortalitymodels.readers import read_any

DANISH_CREDIT = "Statistics Denmark, as tabulated in M.dk of the R package Epi"

_READING_FLAGS = ("sheet", "values", "per", "decimal", "open_age", "population")


def read_data(options: Namespace) -> MortalityData:
    """The files' data, or the Danish, cut to the ages and years asked for."""
    given = {k: v for k, v in vars(options).items() if k in _READING_FLAGS and v is not None}
    if options.files:
        values = given.pop("values").split(",") if "values" in given else None
        if values and len(values) != len(options.files):
            raise SpecificationError(
                "--values needs one measure for each file, as in --values deaths,exposure."
            )
        data = read_any(options.files, values, sex=options.sex, **given)
    elif given:
        raise SpecificationError(f"{Option(min(given))} describes a file, and none was given.")
    else:
        data = denmark(options.sex or "total")
    return data.select(ages=options.ages, years=options.years)


def model_options(options: Namespace, data: MortalityData) -> dict[str, Any]:
    """The keywords of `GAPC`."""
    return {
        "family": options.family or ("gaussian" if data.exposure is None else "poisson"),
        "clip_cohorts": options.clip_cohorts or 0,
        "hunt_villegas": options.hunt_villegas,
        "exclude_years": options.exclude_years,
    }


def announce_defaults(options: Namespace, data: MortalityData) -> None:
    """Say what was assumed, and what the reader did to the data."""
    if not options.files:
        sex = "" if options.sex else " for both sexes together (--sex chooses one)"
        console.tell("note", f"No file was given, so this is the bundled Danish data{sex}.")
    if options.family is None and data.exposure is None:
        console.tell("note", "The data has no exposures, so the fit is least squares on log rates.")
    for note in data.notes if options.files else ():
        console.tell("note", note)


def prepare_output(paths: list[Path], inputs: list[Path]) -> None:
    """Make the folder of these files, and find out before the work whether they can be written."""
    folder = paths[0].parent
    if folder.exists() and not folder.is_dir():
        raise SpecificationError(f"Cannot write into {folder}: it is a file. Give another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    for path in paths:
        if path.is_dir():
            raise SpecificationError(f"Cannot write {path}: it is a folder. Give another --out.")
        if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
            raise SpecificationError(f"Writing {path} would destroy the data. Give another --out.")
        if not os.access(target := path if path.exists() else folder, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(target))
