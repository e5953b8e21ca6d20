"""Finding the table in a text file or a sheet: its separator, its header and its titles."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from mortalitymodels import limits
from mortalitymodels._util.labels import PARSERS
from mortalitymodels.data.tables.numerals import is_number
from mortalitymodels.data.tables.records import Notes, Origin, Table, listed, naming, objects, text
from mortalitymodels.data.tables.vocabulary import MEASURES, heading, headings, is_total, sex_of
from mortalitymodels.data.tables.wide import axis_across
from mortalitymodels.errors import DataError

# Tuples of text drop out of the garbage collector's rounds, which keeps reading linear.
Row = tuple[int, tuple[object, ...]]

# The header must be among this many rows that are not empty.
HEAD_ROWS = 100
_HEAD_CHARACTERS = 2_000_000
_MOST_COLUMNS = 20_000
_SEPARATORS = ("\t", ";", ",", "|", " ")
_EUROSTAT = re.compile(r"\A(\s*\w+(?:,\w+)+)\\time(?:_period)? *(?=\t)", re.I)
_UNIT_NOTE = re.compile(
    r"\W*(?:\d\W+|notes?\W+)?((?:all |death |mortality )*(?:rates|values|figures) "
    r"(?:are )?(?:expressed |given |shown )?(?:per |in thousands).*)",
    re.I,
)
_FIELD = re.compile(r'"([^"]*)"|([^ \t]+)')


def text_table(content: str, name: str, mapping: Mapping[str, str] | None, notes: Notes) -> Table:
    origin = Origin(name)
    if _EUROSTAT.match(content):
        # Its bulk files put commas between the labels and tabs between the values.
        content = _EUROSTAT.sub(r"\1", content).replace(",", "\t")
    head = content[:_HEAD_CHARACTERS]
    for separator in _SEPARATORS:
        if separator not in head:
            continue
        rows: list[Row] = []
        # A fault below the header is reported by the full reading, with its line.
        with suppress(DataError):
            for row in islice(_split(head, separator, origin), HEAD_ROWS):
                rows.append(row)
        if (at := header_row(rows, mapping)) is None:
            continue
        if separator == " " and _is_tabbed(head, rows[at], rows[at + 1]):
            continue
        promised = len(rows[at][1]) * (content.count("\n") + 1)
        limits.check("fields", max(promised, content.count(separator.strip() or "\n")), name)
        rows, fields = [], 0
        for row in _split(content, separator, origin):
            rows.append(row)
            fields += len(row[1])
            limits.check("fields", fields, name)
        table = tabulate(rows, at, origin, notes, separator)
        return replace(table, decimal="." if separator in ", " else None)
    raise no_header(name, content.lstrip().partition("\n")[0])


def _is_tabbed(head: str, header: Row, first: Row) -> bool:
    """Whether tabs line these rows up and spaces do not, as where a name has several words."""
    lines = head.split("\n", first[0])
    above, below = (lines[line - 1].count("\t") for line, _ in (header, first))
    return above == below > 1 and len(header[1]) > above + 1


def no_header(name: str, first_line: str) -> DataError:
    if not first_line:
        return DataError(f"{name} is empty.")
    return DataError(
        f"{name}: found no header with data under it. A long table needs columns for age and "
        "year, and a wide one years or ages across the top. If they go by other names, give "
        f"{naming('age', 'year')}. It begins {first_line[:80]!r}."
    )


def header_row(rows: list[Row], mapping: Mapping[str, str] | None) -> int | None:
    """The first row that names age and year, or lists one of them, and has data just below."""
    for at, (_, names) in enumerate(rows):
        below = [cells for _, cells in rows[at + 1 : at + 6]]
        if len(names) > _MOST_COLUMNS or not below:
            continue
        roles = _roles(names, mapping)
        if _is_title(below, roles, mapping):
            continue
        if {"age", "year"} <= roles:
            if any(sum(map(_is_datum, cells)) >= 2 for cells in below):
                return at
        elif across := axis_across(names, roles):
            down = PARSERS["year" if across == "age" else "age"]
            for cells in below:
                labelled = any(down(text(cell)) for cell in cells)
                if labelled and len(cells) >= max(2, len(names) / 2) and any(map(is_number, cells)):
                    return at
    return None


def _roles(names: Sequence[object], mapping: Mapping[str, str] | None) -> set[str]:
    return {found.role for found in headings(names, mapping) if found}


def _is_title(
    below: list[tuple[object, ...]], roles: set[str], mapping: Mapping[str, str] | None
) -> bool:
    """Whether a better header comes before any data does."""
    for cells in below:
        if len(cells) > _MOST_COLUMNS:
            break
        named = _roles(cells, mapping)
        if {"age", "year"} <= named and (len(named) > len(roles) or not roles >= {"age", "year"}):
            return True
        if sum(map(_is_datum, cells)) >= 2:
            break
    return False


def _sections(rows: list[Row], at: int) -> Iterator[tuple[str, list[int], list[str]]]:
    """Headings such as "Males" or "Deaths, males" above blocks: their role, lines and words."""
    alone = []
    for line, cells in rows[max(at - 1, 0) :]:
        filled = len(cells) - cells.count("") - cells.count(None)
        if filled == 1 or (filled == 2 and not any(map(is_number, cells))):
            alone.append((line, " ".join(filter(None, map(text, cells)))))
    for role, meaning in (("sex", _sex_of), ("measure", _measure_of)):
        found = [(line, words) for line, words in alone if meaning(words)]
        opens = found and found[0][0] <= rows[min(at + 1, len(rows) - 1)][0]
        if opens and len({meaning(words) for _, words in found}) > 1:
            labels = [(role == "sex" and meaning(words)) or words for _, words in found]
            yield role, [line for line, _ in found], labels


def _sex_of(words: str) -> str | None:
    return sex_of(words) or getattr(heading(words), "sex", None)


def _measure_of(words: str) -> str | None:
    found = heading(words)
    return found.role if found and found.role in MEASURES else None


def tabulate(rows: list[Row], at: int, origin: Origin, notes: Notes, separator: str = "") -> Table:
    """The rows under the header as columns. A sheet, whose rows end early, has no separator."""
    titles = tuple(
        (separator or " ").join(filter(None, map(text, cells))) for _, cells in rows[:at]
    )
    header = rows[at][1]
    body = [row for row in rows[at + 1 :] if row[1] != header]
    names = list(header)
    while separator and not text(names[-1]):
        names.pop()
    full = [cells for _, cells in body[:HEAD_ROWS] if any(map(is_number, cells))]
    if not separator:
        names += [None] * (max((len(cells) for _, cells in body), default=0) - len(names))
    elif full and all(len(cells) == len(header) + 1 and cells[-1] for cells in full):
        names.insert(0, "")  # R writes no name above its row names.
    width = len(names)
    limits.check("fields", width * len(body), origin.name)
    first_role = getattr(heading(names[0]), "role", None)
    kept, short = [], []
    for line, cells in body:
        if len(cells) != width:
            if separator and len(cells) < width and is_total(cells[0]) and first_role in PARSERS:
                continue
            # Prose has few numbers among its words; a row of data has little else.
            is_data = sum(map(_is_datum, cells)) > max(1, len(cells) / 2)
            overflows = any(map(text, cells[width:]))
            if is_data and (overflows or separator == " "):
                raise origin.error(
                    f"the row has {len(cells)} fields and the header {width} ({listed(names)}). "
                    "Look for a separator within a number, or a value that is missing.",
                    line,
                )
            if not is_data and (overflows or separator == " "):
                if sum(map(_is_datum, cells[:width])) < min(width, 3):
                    continue
                raise origin.error(f"the row has more fields than the header's {width}.", line)
            if is_data and separator and len(cells) < width:
                short.append(line)
            cells = cells[:width] + ("",) * (width - len(cells))
        kept.append((line, cells))
    if short:
        notes.warn(
            f"{origin.name} has {len(short)} rows with fewer fields than the header, the first "
            f"on line {short[0]}. Their last values are read as missing."
        )
    columns = [objects([cells[j] for _, cells in kept]) for j in range(width)]
    lines = np.array([line for line, _ in kept], dtype=int)
    for role, starts, words in _sections(rows, at):
        if role not in _roles(names, None):
            names.append(role)
            columns.append(objects(words)[np.searchsorted(starts, lines, side="right") - 1])
    title_lines = tuple(line for line, _ in rows[:at])
    for line, cells in body[-20:]:
        if note := _UNIT_NOTE.match((separator or " ").join(filter(None, map(text, cells[:20])))):
            titles, title_lines = (*titles, f"Note: {note[1]}"), (*title_lines, line)
    return Table(names, columns, lines, origin, titles, title_lines=title_lines)


def _is_datum(cell: object) -> bool:
    return is_number(cell) or any(parse(text(cell)) for parse in PARSERS.values()) or cell == "."


def _split(content: str, separator: str, origin: Origin) -> Iterator[Row]:
    """The rows that are not empty, each with the line on which it starts."""
    lines = (match[0] for match in re.finditer(r".+\n?|\n", content))
    if separator == " ":
        for line, row in enumerate(lines, 1):
            if cells := _words(row):
                yield line, tuple(cells)
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line + 20 or (
                reader.line_num > line and any(_swallows_rows(cell, separator) for cell in cells)
            ):
                raise csv.Error("a quotation mark is not closed")
            if "=" in "".join(cells):
                cells = [re.sub(r'^="(.*)"$', r"\1", cell) for cell in cells]
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield line, tuple(cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise origin.error(f"the row cannot be split into fields: {error}.", line) from None


def _swallows_rows(cell: str, separator: str) -> bool:
    return any(sum(map(is_number, row.split(separator))) > 1 for row in cell.split("\n")[1:])


def _words(row: str) -> list[str]:
    if '"' in row:
        return [m[1] or m[2] or "" for m in islice(_FIELD.finditer(row.strip()), _MOST_COLUMNS)]
    if " - " in row:
        row = re.sub(r"(?<=\d) - (?=\d)", "-", row)
    return row.split(maxsplit=_MOST_COLUMNS)
