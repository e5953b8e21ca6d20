"""Wide tables, with years or ages across the top, turned into long ones."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from mortalitymodels import limits
from mortalitymodels._util.labels import PARSERS, parse_age, parse_year
from mortalitymodels.data.tables.numerals import is_number
from mortalitymodels.data.tables.records import Table, distinct, listed, naming, objects, text
from mortalitymodels.data.tables.vocabulary import Heading, is_total, key
from mortalitymodels.grid import Array

_ROW_NUMBERS = re.compile(r"|index|level0|unnamed\d+|id|row|no|nr")


def axis_of(label: object) -> str | None:
    """Whether a label looks like a calendar year or like an age."""
    year = parse_year(text(label))
    if year and year.first >= 1000:
        return "year"
    age = parse_age(text(label))
    return "age" if age and age.first < 1000 else None


def axis_across(names: Sequence[object], roles: Collection[str]) -> str | None:
    """What a header lists, if it is that of a wide table."""
    axes = [axis_of(name) for name in names]
    across = max(("year", "age"), key=axes.count)
    down = "year" if across == "age" else "age"
    count = axes.count(across)
    if count < (1 if down in roles and across == "year" else 2):
        return None
    # A row of data has other numbers too. One is let through, to be refused as a bad label.
    others = sum(a != across and is_number(name) for name, a in zip(names, axes, strict=True))
    if others > (count > 3 and (down in roles or not is_number(names[0]))):
        return None
    return across if down in roles or count >= sum(map(bool, map(text, names))) / 2 else None


def melt(table: Table, found: list[Heading | None], across: str) -> Table:
    """The long form of a wide table. Its last three columns are age, year and value."""
    down = "year" if across == "age" else "age"
    start = [axis_of(name) for name in table.names].index(across)
    beside = [at for at, heading in enumerate(found) if at < start or heading is not None]
    beside = [at for at in beside if axis_of(table.names[at]) != across]
    body = sorted(set(range(len(found))) - set(beside))
    body = [at for at in body if text(table.names[at]) or any(map(is_number, table.columns[at]))]
    named = [at for at in beside if (heading := found[at]) and heading.role == down]
    likely = named or [at for at in beside if _mostly(table.columns[at], down)]
    numbering = [at for at in likely if _ROW_NUMBERS.fullmatch(key(table.names[at]))]
    likely = [at for at in likely if at not in numbering] or likely[::-1]
    rivals = [at for at in likely if found[at] is None and at not in numbering]
    if len(rivals) > 1 and _counts_rows(table.columns[rivals[0]]):
        raise table.origin.error(
            f"the columns {listed(table.names[at] for at in rivals)} could each be the {down}. "
            f"Choose with {naming(down)}."
        )
    if likely:
        labels = table.columns[likely[0]]
        table = replace(table, titles=(*table.titles, text(table.names[likely[0]])))
    elif not table.from_file and _mostly(table.rows, down):
        labels = table.rows
    else:
        raise table.origin.error(
            f"the table has {across}s across the top, but no column of {down}s."
        )
    beside = [at for at in beside if at not in likely[:1] and not is_total(text(table.names[at]))]
    keep = _without_footnotes(table, labels, body, down)
    return stack(table.take(keep), labels[keep], beside, body, across)


def stack(table: Table, labels: Array, beside: list[int], body: list[int], across: str) -> Table:
    """One row for each cell of the `body` columns, with the columns `beside` them repeated."""
    limits.check("fields", len(labels) * len(body) * (len(beside) + 3), table.origin.name)
    tops = np.tile(objects([table.names[at] for at in body]), len(labels))
    sides = np.repeat(labels, len(body))
    values = np.column_stack([table.columns[at] for at in body]).ravel()
    return replace(
        table,
        names=[*(table.names[at] for at in beside), "age", "year", "value"],
        columns=[
            *(np.repeat(table.columns[at], len(body)) for at in beside),
            *((tops, sides) if across == "age" else (sides, tops)),
            values,
        ],
        rows=np.repeat(table.rows, len(body)),
        tops=tops,
    )


def _counts_rows(cells: Array) -> bool:
    first = [text(cell) for cell in cells[:3]]
    return first in (["0", "1", "2"], ["1", "2", "3"])


def _mostly(cells: Array, axis: str) -> bool:
    axes = [axis_of(label) for label in distinct(cells)[0] if label]
    return bool(axes) and axes.count(axis) >= len(axes) / 3


def _without_footnotes(table: Table, labels: Array, body: list[int], down: str) -> Array:
    keep = np.ones(len(labels), dtype=bool)
    for row, label in enumerate(labels):
        is_prose = text(label) and not PARSERS[down](text(label))
        if is_prose:
            count = sum(is_number(table.columns[at][row]) for at in body)
            keep[row] = count >= min(3, len(body) / 2)
    return keep
