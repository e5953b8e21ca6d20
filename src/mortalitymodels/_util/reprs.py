"""Text and HTML for result objects and their summaries. Users' text is escaped here."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

from mortalitymodels._util.text import format_value, html_notes, wrap

if TYPE_CHECKING:
    import pandas as pd
    from statsmodels.iolib.summary import Summary


def text_repr(
    title: str,
    facts: Mapping[str, Any],
    notes: Iterable[str] = (),
    table: pd.DataFrame | None = None,
) -> str:
    """A title, aligned facts, an optional table and wrapped notes, for ``__repr__``."""
    width = max(map(len, facts), default=0)
    lines = [f"  {name:<{width}}  {format_value(value)}" for name, value in facts.items()]
    if table is not None:
        bare = table.rename_axis(index=None, columns=None)
        lines.append(bare.to_string(float_format="{:.4f}".format))
    return "\n".join([title, *lines, *map(wrap, notes)])


def html_repr(
    title: str,
    facts: Mapping[str, Any],
    notes: Iterable[str] = (),
    table: pd.DataFrame | None = None,
) -> str:
    """The same for ``_repr_html_``."""
    left = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(format_value(value))}</td></tr>"
        for name, value in facts.items()
    )
    parts = [f"<p><strong>{escape(title)}</strong></p>", f"<table>{rows}</table>" if rows else ""]
    if table is not None:
        parts.append(table.to_html(float_format=format_value, border=0, max_rows=30, max_cols=12))
    return f"<div>{''.join(parts)}{html_notes(notes)}</div>"


class Described:
    """Gives both reprs to a class that can state its title, facts and notes."""

    def _describe(self) -> tuple[str, Mapping[str, Any], Iterable[str]]:
        raise NotImplementedError

    def _digest(self) -> pd.DataFrame | None:
        """A small table to show under the facts."""
        return None

    def __repr__(self) -> str:
        return text_repr(*self._describe(), self._digest())

    def _repr_html_(self) -> str:
        return html_repr(*self._describe(), self._digest())


def summary(
    title: str,
    facts: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame] | Iterable[pd.DataFrame] = (),
    notes: Iterable[str] = (),
) -> Summary:
    """Build the statsmodels ``Summary`` that a ``summary()`` method returns.

    Parameters
    ----------
    title
        The heading.
    facts
        Names and values, set in two columns. One too long for that gets a line to itself.
    tables
        DataFrames, or a mapping from titles to DataFrames. Cells that are text stay as they are.
    notes
        Sentences for the foot.
    """
    from mortalitymodels._util.summary import build

    titled = tables.items() if isinstance(tables, Mapping) else [("", frame) for frame in tables]
    return build(title, facts, titled, list(notes))
