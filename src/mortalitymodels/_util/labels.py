"""Ages and years as people write them."""

import math
import re
import unicodedata
from typing import NamedTuple


class Group(NamedTuple):
    """The ages or years from `first` to `last`, which is None where a label gives only one."""

    first: int
    last: float | None = None
    # ">99" is written both for 100+ and for 99+.
    above: bool = False


# Eurostat's "Y_OPEN", which begins where the other ages end.
REST = Group(-1, math.inf)

_DASHES = str.maketrans(dict.fromkeys("‐‑‒–—−", "-") | {"≥": ">=", "≤": "<=", "_": " "})
_FOOTNOTE = re.compile(
    r"[*†‡¹²³⁰⁴-⁹]+$|\[(note ?\d+|[a-z]|\d)\]$|\((note ?\d+|[a-z]|provisional)\)$"
)
_AGE_WORDS = re.compile(
    r"^[xy] ?(?=\d|lt|ge)|(?<![a-z])(aged?s?|years?|yrs?|y|old|of|ans?|jahre?|år|años?)(?![a-z])"
)
_WHOLE = r"(\d{1,4})(?:[.,]0+)?"
_OLDER = r"(?:\+|plus|-|(?:and|or|&|et|ou|und|y) ?(?:over|older|above|more|up|plus|mehr|älter|más))"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"(?:[ t]\d\d?:\d\d[\d:.]* ?(?:[ap]m|z|utc|[+-]\d\d:?\d\d)?)?"
_DATES = [
    re.compile(pattern + _CLOCK)
    for pattern in (
        r"(\d{4})[-/.] ?\d\d?[-/.] ?\d\d?\.?",
        r"(\d{4})(?:0[1-9]|1[0-2])[0-3]\d",
        r"\d\d?[-/.] ?\d\d?[-/.] ?(\d{4})",
        r"(?:[a-z]+day,? )?(?:\d\d?(?:st|nd|rd|th|\.)?[- /]?)?"
        rf"{_MONTH}[- /]?(?:\d\d?,? )?(\d{{4}})",
    )
]


def is_date(label: str) -> bool:
    """Whether a label is a date, as a spreadsheet makes of the ages "1-4"."""
    label = _plain(label)
    short = rf"\d\d?[-. ]+{_MONTH}|{_MONTH}[- ]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d"
    return bool(re.fullmatch(short, label)) or any(date.fullmatch(label) for date in _DATES)


def parse_age(label: str) -> Group | None:
    """The group for "65", "1 - 4", "<1", "85+", "90 and over", "Y_GE85" or "[0, 5)"."""
    label = " ".join(_AGE_WORDS.sub(" ", _plain(label)).split())
    if match := re.fullmatch(_WHOLE, label):
        return Group(int(match[1]))
    if label in ("open", "open-ended class"):
        return REST
    if match := re.fullmatch(rf"{_WHOLE} ?(?:-+|to|bis|à|a) ?{_WHOLE}", label):
        first, last = int(match[1]), int(match[2])
        return Group(first, last) if first <= last else None
    if match := re.fullmatch(
        rf"{_WHOLE} ?{_OLDER}|(?:>=|ge) ?{_WHOLE}|\[{_WHOLE}, ?inf[)\]]", label
    ):
        return Group(int(match[match.lastindex or 0]), math.inf)
    if match := re.fullmatch(rf"(?:>|over|above) ?{_WHOLE}", label):
        return Group(int(match[1]), math.inf, above=True)
    if match := re.fullmatch(rf"(?:<|lt|under|less than|below|unter|moins d.) ?{_WHOLE}", label):
        return Group(0, int(match[1]) - 1) if int(match[1]) else None
    if match := re.fullmatch(rf"\[{_WHOLE}, ?{_WHOLE}\)", label):
        first, end = int(match[1]), int(match[2])
        return Group(first, end - 1) if first < end else None
    return None


def parse_year(label: str) -> Group | None:
    """The period for "1990", "1990-1994", "1990-94", "2020p" or a date."""
    label = _plain(label)
    if match := re.fullmatch(r"([12])[,. '](\d{3})(?:[.,]0+)?", label):
        return Group(int(match[1] + match[2]))  # With a thousands separator.
    if match := re.fullmatch(rf"(?:x|y|year ?|mid-)?{_WHOLE}(?: ?[pr])?", label):
        return Group(int(match[1]))
    if match := re.fullmatch(r"(\d{4}) ?(-+|to|/) ?(\d{4}|\d\d)", label):
        first, last = int(match[1]), int(match[3])
        if len(match[3]) == 2:
            last = first + (last - first) % 100
            if last <= first + 1 or (last > first + 10 and 1 <= int(match[3]) <= 12):
                return Group(first)  # A month, or one year that straddles two.
        if match[2] == "/" and last == first + 1:
            return Group(first)
        return Group(first, last) if first <= last else None
    for date in _DATES:
        if match := date.fullmatch(label):
            return Group(int(match[1]))
    return None


def _plain(label: str) -> str:
    if len(label) > 60:
        return ""
    label = _FOOTNOTE.sub("", label.casefold().strip())
    label = unicodedata.normalize("NFKC", label).translate(_DASHES)
    return " ".join(label.split()).lstrip("'")


PARSERS = {"age": parse_age, "year": parse_year}
