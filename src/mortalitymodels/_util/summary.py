"""The statsmodels side of `reprs.summary`, apart because statsmodels is slow to import."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping
from html import escape
from itertools import zip_longest
from typing import Any

import pandas as pd
from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from mortalitymodels._util.text import WIDTH, format_value, html_notes, wrap

_HALF = WIDTH // 2 - 2


class Summary(summary.Summary):
    """A statsmodels summary whose HTML is escaped: statsmodels writes cells as they come."""

    def as_html(self) -> str:
        notes = self.extra_txt.split("\n\n") if self.extra_txt else []
        return f"<div>{''.join(map(_table_html, self.tables))}{html_notes(notes)}</div>"

    def as_text(self) -> str:
        parts = [table.as_text() for table in self.tables] + [self.extra_txt or ""]
        return "\n".join(line.rstrip() for line in "\n\n".join(parts).splitlines()).rstrip()

    def _repr_latex_(self) -> None:
        """Leave notebooks the HTML, which every front end renders."""

    def __repr__(self) -> str:
        return self.as_text()


def build(
    title: str,
    facts: Mapping[str, Any],
    tables: Iterable[tuple[str, pd.DataFrame]],
    notes: list[str],
) -> Summary:
    result = Summary()
    result.tables += _fact_tables(title, facts)
    result.tables += [_frame_table(name, frame) for name, frame in tables if frame.size]
    if notes:
        result.extra_txt = "\n\n".join(map(wrap, notes))
    return result


def _fact_tables(title: str, facts: Mapping[str, Any]) -> list[SimpleTable]:
    pairs = [(f"{name.rstrip(':')}:", format_value(value)) for name, value in facts.items()]
    long = [pair for pair in pairs if len(" ".join(pair)) > _HALF]
    short = [pair for pair in pairs if pair not in long]
    tables = []
    if long:
        room = max(_HALF, WIDTH - 1 - max(len(name) for name, _ in long))
        rows = [
            list(row)
            for name, value in long
            for row in zip_longest([name], textwrap.wrap(value, room), fillvalue="")
        ]
        tables.append(_table(rows, None, title, "ll"))
    if short or not long:
        half = -(-len(short) // 2)
        columns = zip_longest(short[:half], short[half:], fillvalue=("", ""))
        rows = [[*left, f"  {right[0]}", right[1]] for left, right in columns]
        tables.append(_table(rows or [[""] * 4], None, "" if long else title, "lrlr"))
    return tables


def _frame_table(title: str, frame: pd.DataFrame) -> SimpleTable:
    def label(key: Any) -> str:
        return " ".join(map(str, key)) if isinstance(key, tuple) else str(key)

    corner = " ".join(str(name) for name in frame.index.names if name is not None)
    rows = [[label(key), *map(format_value, row)] for key, *row in frame.itertuples(name=None)]
    return _table(rows, [corner, *map(label, frame.columns)], title, "l" + "r" * frame.shape[1])


def _table(rows: list[list[str]], header: list[str] | None, title: str, aligns: str) -> SimpleTable:
    """A table stretched to the common width."""
    widths = [max(map(len, column)) for column in zip(*rows, header or rows[0], strict=True)]
    spare = max(0, WIDTH - sum(widths) - len(widths) + 1)
    stretched = [i for i, align in enumerate(aligns) if align == "r"] or [len(aligns) - 1]
    for turn in range(spare):
        widths[stretched[turn % len(stretched)]] += 1
    style = {"data_aligns": aligns, "header_align": "r", "colwidths": widths, "fmt": "txt"}
    if header:
        header = [header[0].ljust(widths[0]), *header[1:]]
    table = SimpleTable(rows, header, title=title, txt_fmt=style | {"table_dec_below": "="})
    table.aligns = aligns
    return table


def _table_html(table: SimpleTable) -> str:
    rows = []
    aligns = getattr(table, "aligns", "l")
    for row in table:
        cells = []
        for cell, align in zip(row, aligns.ljust(len(row), "r"), strict=True):
            tag = "th" if row.datatype == "header" else "td"
            side = "left" if align == "l" else "right"
            text = escape(str(cell.data).strip())
            cells.append(f'<{tag} style="text-align:{side}">{text}</{tag}>')
        rows.append(f"<tr>{''.join(cells)}</tr>")
    caption = f"<caption>{escape(table.title)}</caption>" if table.title else ""
    return f'<table class="simpletable">{caption}{"".join(rows)}</table>'
