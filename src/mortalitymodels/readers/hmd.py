"""`read_hmd`: files and archives of the Human Mortality Database."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from mortalitymodels.data.container import MortalityData
from mortalitymodels.data.surface import Surface
from mortalitymodels.data.tables.assembly import assemble
from mortalitymodels.data.tables.frames import checked
from mortalitymodels.data.tables.long import Part
from mortalitymodels.data.tables.records import Notes, Options, listed
from mortalitymodels.data.tables.vocabulary import key, sex_of
from mortalitymodels.errors import DataError
from mortalitymodels.grid import Grid
from mortalitymodels.readers.hmd_file import FILE_NAME, HmdFile, file_part, open_file
from mortalitymodels.readers.sources import Archive, MissingFileError, Source, load

_ALIASES = {"usa": "unitedstates", "unitedstatesofamerica": "unitedstates", "uk": "unitedkingdom"}
# How the titles of each code begin, to match a bulk file's rows with another file.
_COUNTRIES = dict(
    pair.split(":")
    for pair in re.split(
        " ",
        "AUS:australia AUT:austria BEL:belgium BGR:bulgaria BLR:belarus CAN:canada "
        "CHE:switzerland CHL:chile CZE:czech DEUTNP:germany DEUTE:eastgermany DEUTW:westgermany "
        "DNK:denmark ESP:spain EST:estonia FIN:finland FRATNP:france FRACNP:france "
        "GBR_NP:unitedkingdom GBRTENW:englandwales GBRCENW:englandwales GBR_SCO:scotland "
        "GBR_NIR:northernireland GRC:greece HKG:hongkong HRV:croatia HUN:hungary IRL:ireland "
        "ISL:iceland ISR:israel ITA:italy JPN:japan KOR:republicofkorea LTU:lithuania "
        "LUX:luxembourg LVA:latvia NLD:netherlands NOR:norway NZL_NP:newzealand POL:poland "
        "PRT:portugal RUS:russia SVK:slovakia SVN:slovenia SWE:sweden TWN:taiwan UKR:ukraine "
        "USA:unitedstates",
    )
)


def read_hmd(
    *paths: Any,
    sex: str | None = None,
    deaths: Any = None,
    exposure: Any = None,
    rates: Any = None,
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
    given = [(path, None) for path in paths]
    named = [(deaths, "deaths"), (exposure, "exposure"), (rates, "rate")]
    files = [
        open_file(source, kind, encoding, notes)
        for path, kind in given + [pair for pair in named if pair[0] is not None]
        for source in _sources(path, kind, options, resolution)
    ]
    if not files:
        raise DataError("Give two of the deaths, exposures and rates files, or the rates alone.")
    return MortalityData._of(joined(files, [], options, notes))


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


def _sources(path: Any, kind: str | None, options: Options, resolution: str | None) -> list[Source]:
    if isinstance(path, str) and sex_of(path):
        raise DataError(f"There is no file {path!r}. Give the sex by name: sex={path!r}.")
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
            "Choose one with population=."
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
                "country with population=."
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
