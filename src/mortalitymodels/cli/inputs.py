"""From the flags to data, a model's options and a place to write."""

import errno
import os
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

from mortalitymodels.cli import console
from mortalitymodels.data import MortalityData
from mortalitymodels.data.tables.frames import checked
from mortalitymodels.data.tables.records import Options
from mortalitymodels.datasets import denmark
from mortalitymodels.errors import SpecificationError
from mortalitymodels.readers import read_hmd
from mortalitymodels.readers.hmd_file import FILE_NAME
from mortalitymodels.readers.sources import Archive, load
from mortalitymodels.readers.table import read_files

DANISH_CREDIT = "Statistics Denmark, as tabulated in M.dk of the R package Epi"

_TABLE_FLAGS = ("sheet", "values", "per", "decimal", "open_age")
_HMD_SIGNS = re.compile(rb"Year +Age +(?:Female +Male|mx +qx)|\((?:period|cohort) \d+x\d+\)", re.I)


def _is_hmd(path: Path) -> bool:
    """Whether a file is HMD's, or an archive that only `read_hmd` can choose from."""
    source = load(path)
    if source.is_zip:
        archive = Archive(source)
        if archive.is_workbook or len(archive.members) != 1:
            return not archive.is_workbook
        source = archive.read(archive.members[0])
    named = FILE_NAME.fullmatch(source.file_name)
    return bool(_HMD_SIGNS.search(source.content[:2000]) or (named and named["resolution"]))


def read_data(options: Namespace) -> MortalityData:
    """The files' data, or the Danish, cut to the ages and years asked for."""
    files = options.files
    flags = [name for name in _TABLE_FLAGS if getattr(options, name) is not None]
    if not files:
        if flags or options.population:
            flag = (flags or ["population"])[0].replace("_", "-")
            raise SpecificationError(f"--{flag} describes a file, and none was given.")
        data = denmark(options.sex or "total")
    elif not flags and all(map(_is_hmd, files)):
        data = read_hmd(*files, sex=options.sex, population=options.population)
    else:
        data = _read_tables(options)
    return data.select(ages=options.ages, years=options.years)


def _read_tables(options: Namespace) -> MortalityData:
    files = options.files
    values = [None] * len(files) if options.values is None else options.values.split(",")
    if len(values) != len(files):
        raise SpecificationError(
            "--values needs one measure for each file, as in --values deaths,exposure."
        )
    shared = {name: getattr(options, name) for name in ("population", "per", "decimal", "open_age")}
    each = [checked(Options(options.sex, values=held, **shared)) for held in values]
    return read_files(list(zip(files, each, strict=True)), options.sheet, None)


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
