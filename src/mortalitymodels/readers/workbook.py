"""The tables in an .xlsx workbook."""

import io
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

from mortalitymodels import limits
from mortalitymodels._util.remedies import Option
from mortalitymodels.data.tables.records import Notes, Options, Origin, Table, listed, text
from mortalitymodels.data.tables.vocabulary import (
    key,
    measure,
    measure_named_in,
    sex_named_in,
    sex_of,
)
from mortalitymodels.errors import DataError
from mortalitymodels.readers.layout import HEAD_ROWS, Row, header_row, no_header, tabulate
from mortalitymodels.readers.sources import Archive, Source

Sheet = str | int | Mapping[str, str | int] | None


def workbook_tables(
    source: Source, sheet: Sheet, options: Options, notes: Notes
) -> list[tuple[Table, str | None]]:
    """The chosen sheets, each with the measure that the caller says it holds."""
    import openpyxl

    Archive(source).check_size()
    with warnings.catch_warnings():
        # Styles and extensions that openpyxl drops have no bearing on the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            book = openpyxl.load_workbook(
                io.BytesIO(source.content), read_only=True, data_only=True, keep_links=False
            )
        except Exception as error:
            raise _damaged(source.name, error) from None
        sheets = {page.title: page for page in book.worksheets}
        chosen: list[tuple[str, str | None]]
        if isinstance(sheet, Mapping):
            chosen = [(_title(sheets, s, source.name), measure(m)) for m, s in sheet.items()]
        elif sheet is not None:
            chosen = [(_title(sheets, sheet, source.name), options.values)]
        else:
            chosen = [(title, options.values) for title in _choose(sheets, source.name, options)]
        return [(_table(sheets[title], source, options, notes), held) for title, held in chosen]


def _title(sheets: dict[str, Any], wanted: object, name: str) -> str:
    titles = list(sheets)
    if isinstance(wanted, int) and 0 <= wanted < len(titles):
        return titles[wanted]
    matches = [t for t in titles if t == wanted] or [t for t in titles if key(t) == key(wanted)]
    if len(matches) != 1:
        raise DataError(f"{name} has no sheet {wanted!r}. Its sheets are {listed(titles)}.")
    return matches[0]


def _choose(sheets: dict[str, Any], name: str, options: Options) -> list[str]:
    """The one sheet with a table, or those whose names give the sex and measures wanted."""
    heads = {
        title: list(islice(_rows(page, name), HEAD_ROWS))
        for title, page in sheets.items()
        if page.sheet_state == "visible"
    }
    found = [t for t, rows in heads.items() if header_row(rows, options.columns) is not None]
    if not found:
        first = next((" ".join(map(text, rows[0][1])) for rows in heads.values() if rows), "")
        raise no_header(name, first)
    sexes = {title: sex_of(title) or sex_named_in([title]) for title in found}
    sex = sex_of(options.sex)
    titles = [title for title in found if sex and sexes[title] == sex] or found
    held = [measure_named_in(title) for title in titles]
    if options.values:
        titles = [t for t, m in zip(titles, held, strict=True) if m == options.values] or titles
    elif None not in held and len(set(held)) == len(held) and len({sexes[t] for t in titles}) == 1:
        return titles
    if len(titles) > 1:
        raise DataError(
            f"{name} has tables on the sheets {listed(found)}. Choose with {Option('sheet', ...)}."
        )
    return titles


def _table(page: Any, source: Source, options: Options, notes: Notes) -> Table:
    origin = Origin(f"{source.name}, sheet {page.title!r}", "row")
    rows = list(_rows(page, source.name))
    at = header_row(rows[:HEAD_ROWS], options.columns)
    if at is None:
        raise no_header(origin.name, " ".join(map(text, rows[0][1])) if rows else "")
    table = tabulate(rows, at, origin, notes)
    return replace(table, titles=(*table.titles, page.title), file_name=source.file_name)


def _rows(page: Any, name: str) -> Iterator[Row]:
    # The size that a sheet declares is often wrong, and would cut it short or pad it out.
    page.reset_dimensions()
    fields = 0
    try:
        for line, values in enumerate(page.iter_rows(values_only=True), 1):
            fields += len(values) + 1
            limits.check("fields", fields, name)
            end = len(values)
            while end and (values[end - 1] is None or not text(values[end - 1])):
                end -= 1
            if end:
                yield line, tuple(values[:end])
    except DataError:
        raise
    except Exception as error:
        raise _damaged(name, error) from None


def _damaged(name: str, error: Exception) -> DataError:
    # openpyxl passes on whatever its zip and XML parsers raise, so no narrower class will do.
    return DataError(f"{name} is damaged, or is not an .xlsx workbook: {error}")
