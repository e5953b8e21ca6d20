"""One file of the Human Mortality Database, or of a national database that follows it."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from mortalitymodels.data.tables.long import Part, lay_out
from mortalitymodels.data.tables.records import Notes, Options, Table, distinct, text
from mortalitymodels.data.tables.vocabulary import key, sex_named_in, sex_of
from mortalitymodels.errors import DataError
from mortalitymodels.readers.layout import no_header, text_table
from mortalitymodels.readers.sources import Source

# The first to match wins: "Death rates" are not deaths, and "Total Population" is no kind.
_TITLES = {
    "life table": r"life[\s-]*tables?|tables? de mortalit|生命表",
    "rate": r"(?:central )?(?:death|mortality)[\s-]*rates?|\bmx\b|taux de mortalit|死亡率",
    "exposure": r"exposures?|population[\s-]at[\s-]risk|person[\s-]years|exposition",
    "deaths": r"(?:number of )?\bdeaths?\b|décès|死亡数",
    "population": r"population (?:size|estimates?|counts?)|(?<=,)\s*population\b|^population",
}
FILE_NAME = re.compile(
    r"(?:(?P<code>.+?)[._ -])?(?P<stem>c?(?:deaths|exposures?|mx)|population5?|[mfb]lt(?:per|coh))"
    r"(?:_(?P<resolution>\d+x\d+|lexis))?(?:\.(?:txt|csv))?(?:\.gz)?",
    re.IGNORECASE,
)
_STEMS = {"dea": "deaths", "exp": "exposure", "mx": "rate", "pop": "population"}
_SIZE = r"\((?:period |cohort )?\d+x\d+\)"
_SIGNS = re.compile(rf"{_SIZE}|last modified.*(?:protocol|mpv\d)|population size \(", re.I)
_MID_YEAR = re.compile(r"mid[\s-]*year|1(?:st)? july|july 1\b|30(?:th)? june|average|mean\b", re.I)
_NO_PLACE = re.compile(r"mid[\s-]*year|initial|central|period|average|mean", re.I)
_HEADERLESS = re.compile(r"\A\s*?(?=^ *\d{4}\S*( +\S+){4} *$)", re.MULTILINE)


@dataclass(frozen=True)
class HmdFile:
    """A file's table, and what its title and name say of it."""

    table: Table
    kind: str
    country: str | None
    code: str | None
    release: str | None


def is_hmd(table: Table) -> bool:
    """Whether a table has HMD's columns under one of its titles or file names."""
    names = {key(name) for name in table.names}
    if not {"year", "age"} <= names or not names & {"female", "male", "total", "mx"}:
        return False
    named = FILE_NAME.fullmatch(table.file_name)
    if named and named["resolution"]:
        return True
    bare = not table.titles and table.file_name.endswith(("Population.txt", "Population5.txt"))
    return bare or any(_SIGNS.search(title[:1000]) for title in table.titles)


def open_file(source: Source, given: str | None, encoding: str | None, notes: Notes) -> HmdFile:
    """Read a file and find its kind, which the caller may have `given`."""
    return identify(replace(_table(source, encoding, notes), file_name=source.file_name), given)


def identify(table: Table, given: str | None) -> HmdFile:
    """What a table's title and file name say that it is."""
    title = " ".join(" ".join(table.titles).split())[:1000]
    names = {key(name) for name in table.names}
    named = FILE_NAME.fullmatch(table.file_name)
    stem = named["stem"].lower() if named else ""
    kind, country = _title_kind(title)
    country = country or _place_after(table.titles)
    if re.search(r"\bcohort\b", title, re.I) or (
        not kind and (stem.startswith("c") or stem.endswith("coh"))
    ):
        raise table.origin.error(
            "this is a cohort file, whose years are years of birth. Give the period file, such "
            "as Mx_1x1.txt or Exposures_1x1.txt."
        )
    if "cohort" in names:
        raise table.origin.error("this file is by Lexis triangle or cohort. Give the 1x1 file.")
    if {"mx", "lx"} <= names:
        kind = "life table"
    held = {"life table": "rate", "population": "exposure"}.get(kind or "", kind)
    if given and held and given != held:
        raise table.origin.error(
            f"it was given as the {given}, but its title says that it holds the {kind}. "
            "Are the files swapped?"
        )
    by_name = _STEMS.get(stem[:3])
    if not kind and given == "exposure":
        marked = any(re.fullmatch(r"\d{4}[+-]", text(cell)) for cell in _years(table))
        kind = "population" if marked or by_name == "population" else None
    kind = kind or given or (None if re.search(r"births|expectancy", title, re.I) else by_name)
    if kind == "population" and _MID_YEAR.search(title):
        kind = "exposure"
    if kind is None:
        raise table.origin.error(
            "no title line says whether it holds deaths, exposures or rates. Pass it as deaths=, "
            "exposure= or rates=, or use read_table for a table with named columns."
        )
    if kind == "life table" and not sex_named_in(table.titles):
        total = re.search(r"\)\W*total", title, re.I)
        said = "total" if total else sex_of(stem[:1]) if stem.endswith("per") else None
        table = replace(table, titles=("both sexes" if said == "total" else said or "",))
    release = re.search(r"last modified:?\W*(\d+\W*\w+\W*\d+)", title, re.I)
    code = named["code"] if named and re.fullmatch(r"[A-Z_]{3,7}", named["code"] or "") else None
    return HmdFile(table, kind, country, code, release[1] if release else None)


def file_part(file: HmdFile, options: Options, notes: Notes) -> Part:
    """The file on its grid, for one sex and population."""
    if not any(key(name) in ("popname", "country", "population") for name in file.table.names):
        options = replace(options, population=None)
    if file.kind == "population":
        part = _exposure_from_population(file.table, options, notes)
    else:
        held = "rate" if file.kind == "life table" else file.kind
        part = lay_out(file.table, replace(options, values=held), notes)[0]
    return replace(part, covariates={})


def _table(source: Source, encoding: str | None, notes: Notes) -> Table:
    content = source.text(encoding, notes)
    if content.lstrip()[:1] == "<":
        raise DataError(f"{source.name} is a web page, perhaps a login form. Download it again.")
    headerless = _HEADERLESS.match(content[:10_000])
    header = "Year Age Female Male Total\n" if headerless else ""
    table = text_table(header + content, source.name, None, notes)
    if table is None:
        raise no_header(source.name, content.lstrip().partition("\n")[0])
    return replace(table, rows=table.rows - bool(header))


def _title_kind(title: str) -> tuple[str | None, str | None]:
    """The kind of file, and the country named before it."""
    for kind, pattern in _TITLES.items():
        if match := re.search(pattern, title, re.IGNORECASE):
            before = title[: match.start()].strip(' ,;:-"#')
            return kind, None if _NO_PLACE.fullmatch(before) else before or None
    return None, None


def _place_after(titles: tuple[str, ...]) -> str | None:
    """The place in "Deaths (period 1x1), Ontario"."""
    for title in titles:
        if match := re.search(rf"{_SIZE}(.*?)(?:last modified|$)", title[:1000], re.I):
            parts = [part.strip(' \t:-"') for part in re.split("[,;]", match[1])]
            return ", ".join(part for part in parts if part and not sex_of(part)) or None
    return None


def _year_column(table: Table) -> int:
    names = [key(name) for name in table.names]
    if "year" not in names:
        raise table.origin.error("there is no Year column.")
    return names.index("year")


def _years(table: Table) -> list[str]:
    return distinct(table.columns[_year_column(table)])[0]


def _exposure_from_population(table: Table, options: Options, notes: Notes) -> Part:
    """The mean of the populations on 1 January and a year later.

    Where the territory changed, "1959-" closes 1958 and "1959+" opens 1959.
    """
    at = _year_column(table)
    labels, codes = distinct(table.columns[at])
    columns = list(table.columns)
    columns[at] = np.array([label.rstrip("+-−") for label in labels], dtype=object)[codes]
    table = replace(table, columns=columns, titles=(sex_named_in(table.titles) or "",))
    opening, closing = (
        lay_out(
            table.take(np.array([not label.endswith(other) for label in labels])[codes]),
            replace(options, values="exposure"),
            notes,
        )[0]
        for other in (("-", "−"), ("+",))
    )
    grid = opening.grid
    alike = np.array_equal(grid.years, closing.grid.years) and grid.shape == closing.grid.shape
    if not alike or grid.year_width != 1 or len(grid.years) < 2 or not opening.values:
        raise table.origin.error(
            "exposure needs the population in two or more consecutive years, and on both sides "
            "of a territorial change, as in 1959- and 1959+."
        )
    start, end = (
        opening.values["exposure"],
        closing.values.get("exposure", np.nan * opening.values["exposure"]),
    )
    notes.append("Exposure is the mean of the populations at the start and end of each year.")
    return replace(
        opening,
        grid=replace(grid, years=grid.years[:-1]),
        values={"exposure": start[:, :-1] / 2 + end[:, 1:] / 2},
        rows=opening.rows[:, :-1],
    )
