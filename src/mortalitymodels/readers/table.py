"""`read_table`: CSV, TSV and Excel files."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mortalitymodels._util.remedies import Option
from mortalitymodels.data.container import MortalityData, from_surface
from mortalitymodels.data.tables.frames import checked
from mortalitymodels.data.tables.long import lay_out
from mortalitymodels.data.tables.records import Notes, Options, Table, listed
from mortalitymodels.errors import DataError
from mortalitymodels.readers.hmd import identify, is_hmd, is_hmd_download, joined, read_hmd
from mortalitymodels.readers.layout import text_table
from mortalitymodels.readers.sources import Archive, File, load
from mortalitymodels.readers.workbook import Sheet, workbook_tables


def read_table(
    path: File | None = None,
    sex: str | None = None,
    *,
    deaths: File | None = None,
    exposure: File | None = None,
    rates: File | None = None,
    sheet: Sheet = None,
    columns: Mapping[str, str] | None = None,
    values: str | None = None,
    population: str | None = None,
    per: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    open_age: bool | None = None,
    name: str | None = None,
) -> MortalityData:
    """Read a long or wide table from a CSV, TSV or .xlsx file.

    The separator, the encoding and the decimal mark are worked out from the file. Titles,
    empty rows, totals and footnotes are skipped. Further columns become covariates.
    Files of the Human Mortality Database are read as by `read_hmd`.

    Parameters
    ----------
    path
        A path or an open file, which may be zipped or gzipped.
    sex
        "male", "female" or "total". Needed where the file has several.
    deaths, exposure, rates
        In place of `path`, a file for each measure, as wide tables need.
    sheet
        The name or position of a sheet, or one for each measure:
        ``{"deaths": "D", "exposure": "E"}``.
    columns
        The columns whose names are not recognised, as in ``{"deaths": "Tote"}``. The roles are
        age, year, sex, deaths, exposure, initial_exposure, rate and probability.
    values
        What a wide table holds: "rates", "probabilities", "deaths" or "exposure". It
        overrules the title.
    population
        The one to read, where a column names several.
    per
        1000 for rates per 1,000; 1 to ignore a unit in the title.
    decimal
        "." or ",", where the numbers leave it open.
    encoding
        The code page, where it is neither Unicode nor Windows-1252.
    open_age
        Whether the oldest group is open, where its label does not say.
    name
        A name for the population.

    Raises
    ------
    DataError
        For anything ambiguous or impossible, naming the file, the line and the cause.

    Examples
    --------
    >>> import io
    >>> file = io.StringIO("Year;Age;Dx;Pop\\n2020;84;51;812,5\\n2020;85+;402;2.950,5\\n")
    >>> data = mm.read_table(file)
    >>> data.exposure[2020].tolist(), data.open_age
    ([812.5, 2950.5], True)
    """
    options = checked(Options(sex, columns, values, population, per, decimal, open_age, name))
    named = {"deaths": deaths, "exposure": exposure, "rate": rates}
    files = [] if path is None else [(path, options)]
    for held, file in named.items():
        if file is not None:
            files.append((file, replace(options, values=held, insists=False)))
    if not files:
        raise DataError("Give the path of a table, or files as deaths=, exposure= or rates=.")
    return _read(files, sheet, encoding)


def read_any(
    paths: Sequence[File], values: Sequence[str] | None = None, **given: Any
) -> MortalityData:
    """Read files of any kind together, with `read_table`'s options and a measure for each."""
    given = {name: value for name, value in given.items() if value is not None}
    if not values and set(given) <= {"sex", "population"} and all(map(is_hmd_download, paths)):
        return read_hmd(*paths, **given)
    sheet, encoding = given.pop("sheet", None), given.pop("encoding", None)
    each = [checked(Options(values=held or None, **given)) for held in values or [""] * len(paths)]
    return _read(list(zip(paths, each, strict=True)), sheet, encoding)


def _read(files: list[tuple[File, Options]], sheet: Sheet, encoding: str | None) -> MortalityData:
    """Read files together. Their options differ only in the measure that each is said to hold."""
    notes = Notes()
    parts, hmd_files = [], []
    for file, options in files:
        for table, said in _tables(file, sheet, options, encoding, notes):
            if said in (None, "deaths", "exposure", "rate") and is_hmd(table):
                hmd_files.append(identify(table, said))
            else:
                parts += lay_out(table, replace(options, values=said), notes)
    if not parts and not hmd_files:
        raise DataError(f"{Option('sheet', ...)} names no sheet.")
    options = replace(files[0][1], insists=False)
    return from_surface(joined(hmd_files, parts, options, notes))


def _tables(
    file: File, sheet: Sheet, options: Options, encoding: str | None, notes: Notes
) -> list[tuple[Table, str | None]]:
    """The tables to read from a file, each with the measure that the caller says it holds."""
    source = load(file)
    if source.is_zip and not (archive := Archive(source)).is_workbook:
        if len(archive.members) != 1:
            raise DataError(
                f"{source.name} is not an .xlsx workbook, and holds {listed(archive.members)}. "
                f"Name one file, as in '{source.file_name}/table.csv'."
            )
        source = archive.read(archive.members[0])
    if source.is_zip:
        return workbook_tables(source, sheet, options, notes)
    if sheet is not None:
        raise DataError(f"{source.name} is a text file, and has no sheets.")
    table = text_table(source.text(encoding, notes), source.name, options.columns, notes)
    return [(replace(table, file_name=source.file_name), options.values)]
