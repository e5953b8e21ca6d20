"""Values, ranges, lists and notes as people read them."""

import textwrap
from collections.abc import Iterable
from html import escape
from numbers import Integral, Real
from typing import Any

import numpy as np

WIDTH = 78


def format_value(value: Any) -> str:
    """A value as a table shows it: five significant digits, and two decimals from 1,000 up.

    Examples
    --------
    >>> [format_value(v) for v in (1961, 0.0123456, -21005.678, float("nan"), True, "LC")]
    ['1961', '0.012346', '-21005.68', 'nan', 'True', 'LC']
    """
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    number = float(value)
    return f"{number:.2f}" if 1e3 <= abs(number) < 1e12 else f"{number:.5g}"


def label(start: int, width: float) -> str:
    """A group as it is written: "65", "1-4" or "110+"."""
    return span([start], width)


def span(starts: Any, widths: Any = 1) -> str:
    """A run of age groups or periods as it is written. Only the last of `widths` matters.

    Examples
    --------
    >>> span([55, 56, 57]), span([0, 110], np.inf), span([2010, 2015], 5), span([2020])
    ('55-57', '0-110+', '2010-2019', '2020')
    """
    first, last, width = starts[0], starts[-1], np.ravel(widths)[-1]
    end = f"{last}+" if np.isinf(width) else f"{last + width - 1:g}"
    return end if len(starts) == 1 and width in (1, np.inf) else f"{first}-{end}"


def listing(labels: Iterable[object], most: int = 8) -> str:
    """The first few labels, and a count of the rest."""
    texts = [str(each) for each in labels]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def html_notes(notes: Iterable[str]) -> str:
    """A paragraph for each note."""
    return "".join(f'<p style="max-width:48em">{escape(note)}</p>' for note in notes)


def wrap(note: str) -> str:
    """Fold a note to the width of a summary, keeping its own line breaks."""
    return "\n".join(textwrap.fill(line, WIDTH) for line in note.splitlines())
