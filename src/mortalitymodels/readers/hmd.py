"""`read_hmd`: files and archives of the Human Mortality Database."""

import re
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

import numpy as np

from mortalitymodels._util.remedies import Option
from mortalitymodels.data.container import MortalityData, from_surface
from mortalitymodels.data.surface import Surface
from mortalitymodels.data.tables.assembly import assemble
from mortalitymodels.data.tables.frames import checked
from mortalitymodels.data.tables.long import Part, lay_out
from mortalitymodels.data.tables.records import (
    POPULATION,
    Given,
    Notes,
    Options,
    Table,
    distinct,
    listed,
    objects,
    text,
)
from mortalitymodels.data.tables.vocabulary import key, sex_named_in, sex_of
from mortalitymodels.errors import DataError
from mortalitymodels.grid import Grid
from mortalitymodels.readers.layout import text_table
from mortalitymodels.readers.sources import Archive, File, MissingFileError, Source, load

_ALIASES = {"usa": "unitedstates", "unitedstatesofamerica": "unitedstates", "uk": "unitedkingdom"}
# How the titles of each code begin, to match a bulk file's rows with another file.
_TITLE_STARTS = """
AUS:australia AUT:austria BEL:belgium BGR:bulgaria BLR:belarus CAN:canada CHE:switzerland CHL:chile
CZE:czech DEUTNP:germany DEUTE:eastgermany DEUTW:westgermany DNK:denmark ESP:spain EST:estonia
FIN:finland FRATNP:france FRACNP:france GBR_NP:unitedkingdom GBRTENW:englandwales
GBRCENW:englandwales GBR_SCO:scotland GBR_NIR:northernireland GRC:greece HKG:hongkong HRV:croatia
HUN:hungary IRL:ireland ISL:iceland ISR:israel ITA:italy JPN:japan KOR:republicofkorea LTU:lithuania
LUX:luxembourg LVA:latvia NLD:netherlands NOR:norway NZL_NP:newzealand POL:poland PRT:portugal
RUS:russia SVK:slovakia SVN:slovenia SWE:sweden TWN:taiwan UKR:ukraine USA:unitedstates
"""
_COUNTRIES = dict(pair.split(":") for pair in _TITLE_STARTS.split())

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
_OPENING = re.compile(rb"Year +Age +(?:Female +Male|mx +qx)|\((?:period|cohort) \d+x\d+\)", re.I)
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


def read_hmd(
    *paths: File,
    sex: str | None = None,
    deaths: File | None = None,
    exposure: File | None = None,
    rates: File | None = None,
    population: str | None = None,
    resolution: str | None = None,
    encoding: str | None = None,
    name: str | None = None,
) -> MortalityData:
    """Read files of the Human Mortality Database, or of a national database in its format.

    Parameters
    ----------
    *paths
        Any two of deaths, exposures and rates, in any order, or rates alone; or a zip archive.
        A life table serves as rates, and a Population file as exposures.
    sex
        "male", "female" or "total". Only a life table, which has one, needs none.
    deaths, exposure, rates
        Files that have no title line to say what they hold.
    population
        The code of the country, such as "DNK", in a bulk file or archive.
    resolution
        Which files to take from an archive that has several: "1x1" (the default), "5x1",
        "1x5" or "5x5".
    encoding
        The code page, where it is neither Unicode nor Windows-1252.
    name
        A name for the population, in place of the title's.

    Raises
    ------
    DataError
        For files of different countries, cohort files, and anything ambiguous or damaged.

    Warns
    -----
    DataWarning
        For files of different releases, and periods that are cut short.

    Examples
    --------
    >>> import io
    >>> file = io.StringIO('''Utopia, Death rates (period 1x1)
    ...
    ...   Year   Age   Female   Male   Total
    ...   2020   109     0.61   0.72    0.63
    ...   2020  110+     0.70      .    0.70
    ... ''')
    >>> mm.read_hmd(file, sex="male").rates[2020].tolist()
    [0.72, nan]
    """
    options, notes = checked(Options(sex=sex, population=population, name=name)), Notes()
    given: list[tuple[File | None, str | None]] = [(path, None) for path in paths]
    given += [(deaths, "deaths"), (exposure, "exposure"), (rates, "rate")]
    files = [
        identify(_table(source, encoding, notes), kind)
        for path, kind in given
        if path is not None
        for source in _sources(path, kind, options, resolution)
    ]
    if not files:
        raise DataError("Give two of the deaths, exposures and rates files, or the rates alone.")
    return from_surface(joined(files, [], options, notes))


def joined(files: list[HmdFile], others: list[Part], options: Options, notes: Notes) -> Surface:
    """One surface from HMD files and any `others` that were read with them."""
    _check_provenance(files, options.population, notes)
    parts = [file_part(file, options, notes) for file in files]
    _check_bulk_rows(files, parts, notes)
    widest = max((part.grid for part in parts + others), key=lambda grid: grid.year_width)
    parts = [
        _by_period(part, widest) if file.kind == "population" else part
        for file, part in zip(files, parts, strict=True)
    ]
    country = next((file.country for file in files if file.country), None)
    if not any(part.name for part in parts + others):
        options = replace(options, name=options.name or country)
    return assemble(parts + others, options, notes)


def is_hmd_download(path: File) -> bool:
    """Whether a file is HMD's, or an archive that only `read_hmd` can choose from."""
    source = load(path)
    if source.is_zip:
        archive = Archive(source)
        if archive.is_workbook or len(archive.members) != 1:
            return not archive.is_workbook
        source = archive.read(archive.members[0])
    named = FILE_NAME.fullmatch(source.file_name)
    return bool(_OPENING.search(source.content[:2000]) or (named and named["resolution"]))


def _sources(
    path: File, kind: str | None, options: Options, resolution: str | None
) -> list[Source]:
    if isinstance(path, str) and sex_of(path):
        raise DataError(f"There is no file {path!r}. Give the sex by name: {Given('sex', path)}.")
    try:
        source = load(path)
    except MissingFileError as error:
        where = "HMD files are free, after registering, from https://www.mortality.org."
        raise MissingFileError(f"{error} {where}") from None
    if not source.is_zip:
        return [source]
    archive = Archive(source)
    if archive.is_workbook:
        raise DataError(f"{source.name} is a workbook. Read it with read_table.")
    members = _members(archive, kind, options, resolution)
    archive.check_size(members)
    return [archive.read(member) for member in members]


def _members(
    archive: Archive, kind: str | None, options: Options, resolution: str | None
) -> list[str]:
    """The files of an archive that make the best data for one population."""
    named = {m: hit for m in archive.members if (hit := FILE_NAME.fullmatch(PurePosixPath(m).name))}
    if len(archive.members) == 1 or (not named and 0 < len(archive.members) <= 3):
        return archive.members
    sizes = {hit["resolution"].lower() for hit in named.values() if hit["resolution"]}
    resolution = resolution or (sizes.pop() if len(sizes) == 1 else "1x1")
    populations: dict[str, dict[str, str]] = {}
    for member, hit in named.items():
        stem = hit["stem"].lower().replace("exposures", "exposure")
        if (hit["resolution"] or resolution).lower() == resolution and "InputDB" not in member:
            folders = PurePosixPath(member).parts[:-1]
            country = folders[-2] if len(folders) > 1 and folders[-1].upper() == "STATS" else ""
            held = populations.setdefault(hit["code"] or country, {})
            if held.setdefault(stem, member) != member:
                raise DataError(
                    f"{archive.name} holds both {held[stem]} and {member}. Name the files to "
                    f"read, as in '{archive.name}/{member}'."
                )
    if options.population is not None and any(populations):
        chosen = [
            held for code, held in populations.items() if key(code) == key(options.population)
        ]
    else:
        chosen = list(populations.values())
    if len(chosen) != 1 and populations:
        raise DataError(
            f"{archive.name} holds the populations {listed(populations, 60)}. "
            f"Choose one with {POPULATION}."
        )
    life_table = {"male": "mltper", "female": "fltper"}.get(sex_of(options.sex) or "", "bltper")
    stems = {
        "deaths": ["deaths"],
        "exposure": ["exposure", "population5" if resolution.startswith("5") else "population"],
        "rate": ["mx", life_table],
    }
    found = [
        next((held[stem] for held in chosen for stem in choices if stem in held), None)
        for role, choices in stems.items()
        if kind in (None, role)
    ]
    members = [member for member in found if member][:2]
    if not members:
        raise DataError(
            f"{archive.name} has no period file of deaths, exposures or rates at {resolution}. "
            f"It holds {listed(archive.members)}."
        )
    return members


def _check_provenance(files: list[HmdFile], population: str | None, notes: Notes) -> None:
    """The files must be of one country, and should be of one release."""
    titled = all(file.country for file in files)
    places = [(file.table.origin.name, file.country if titled else file.code) for file in files]
    if len({_place(place) for _, place in places if place}) > 1:
        said = "; ".join(f"{name} is of {place}" for name, place in places if place)
        raise DataError(f"The files are of different countries or populations: {said}.")
    for file in files:
        if population and file.code and key(population) not in (key(file.code), key(file.country)):
            raise file.table.origin.error(f"it is of {file.code}, not of {population}.")
    releases = {key(file.release).lstrip("0"): file.release for file in files if file.release}
    if len(releases) > 1:
        notes.warn(
            f"The files come from different releases ({listed(releases.values())}), so their "
            "figures may not match. Download them together."
        )


def _check_bulk_rows(files: list[HmdFile], parts: list[Part], notes: Notes) -> None:
    """The population taken from a bulk file must be that of a single country's file beside it."""
    code = next((part.name for part in parts if part.name), None)
    for file, part in zip(files, parts, strict=True):
        said = file.code or file.country
        if code is None or part.name or said is None or _place(said) == _place(code):
            continue
        place, expected = _place(said), _COUNTRIES.get(code.upper())
        if expected and place.startswith(expected):
            continue
        if expected and (file.code or place.startswith(tuple(_COUNTRIES.values()))):
            raise file.table.origin.error(
                f"it is of {said}, but the bulk file's rows are of {code}. Choose the same "
                f"country with {POPULATION}."
            )
        notes.warn(f"{file.table.origin.name} is of {said}. Check that this is {code}.")


def _place(country: str) -> str:
    plain = key(re.sub(r"\bthe\b|\band\b|\btotal population\b", "", country.casefold()))
    return _ALIASES.get(plain, plain)


def _by_period(part: Part, like: Grid) -> Part:
    """Yearly exposures added up over the periods of another file."""
    width, years = like.year_width, part.grid.years
    starts = like.years[(like.years >= years[0]) & (like.years + width - 1 <= years[-1])]
    if width == 1 or not starts.size:
        return part
    first = starts - years[0]
    exposure = part.values["exposure"][:, first[:, None] + np.arange(width)].sum(axis=2)
    grid = replace(part.grid, years=starts, year_width=width)
    return replace(part, grid=grid, values={"exposure": exposure}, rows=part.rows[:, first])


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
        marked = any(
            re.fullmatch(r"\d{4}[+-]", text(cell)) for cell in table.columns[_year_column(table)]
        )
        kind = "population" if marked or by_name == "population" else None
    kind = kind or given or (None if re.search(r"births|expectancy", title, re.I) else by_name)
    if kind == "population" and _MID_YEAR.search(title):
        kind = "exposure"
    if kind is None:
        raise table.origin.error(
            f"no title line says whether it holds deaths, exposures or rates. Pass it as "
            f"{Option('deaths', ...)}, {Option('exposure', ...)} or {Option('rates', ...)}."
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
    return replace(table, rows=table.rows - bool(header), file_name=source.file_name)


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


def _exposure_from_population(table: Table, options: Options, notes: Notes) -> Part:
    """The mean of the populations on 1 January and a year later.

    Where the territory changed, "1959-" closes 1958 and "1959+" opens 1959.
    """
    at = _year_column(table)
    labels, codes = distinct(table.columns[at])
    table = table.with_cells(at, objects([label.rstrip("+-−") for label in labels])[codes])
    table = replace(table, titles=(sex_named_in(table.titles) or "",))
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
    start = opening.values["exposure"]
    end = closing.values.get("exposure", np.nan * start)
    notes.append("Exposure is the mean of the populations at the start and end of each year.")
    return replace(
        opening,
        grid=replace(grid, years=grid.years[:-1]),
        values={"exposure": start[:, :-1] / 2 + end[:, 1:] / 2},
        rows=opening.rows[:, :-1],
    )
