"""XTbML, the format of the Society of Actuaries' tables and scales."""

from __future__ import annotations

import math
import re
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np
import pandas as pd

from mortalitymodels import limits
from mortalitymodels._util.arguments import whole_number
from mortalitymodels._util.remedies import Option
from mortalitymodels._util.text import listing
from mortalitymodels.actuarial import ImprovementScale, MortalityTable
from mortalitymodels.actuarial.mortality_table import BASE_YEAR, CONSTANT_FORCE
from mortalitymodels.actuarial.sheets import SCALE
from mortalitymodels.errors import DataError
from mortalitymodels.readers.sources import File, load

# The codes of ContentType that hold probabilities of death. Others are lapses, claims and so on.
_MORTALITY = {"1", "2", "3", "4", "57", "78", "83", "84", "85"}
# An element takes some ten times the memory of a field of a table.
_FIELDS_PER_ELEMENT = 10
_ENCODING = re.compile(rb"<\?xml[^>]{0,80}?encoding\s*=\s*['\"]([\w.-]{1,40})")
_BASE_YEAR = re.compile(rf"{BASE_YEAR}\b:? ?(?:[a-z]+\.? \d\d?, ?)?(\d{{4}})\b", re.IGNORECASE)


def read_xtbml(
    path: File, *, table: int | None = None, year: int | None = None
) -> MortalityTable | ImprovementScale:
    """Read a mortality table or an improvement scale from an XTbML file, as at mort.soa.org.

    Select tables, and tables of lapses or claims, are refused. So is any file with a DOCTYPE,
    which is where entities and external references are declared.

    Parameters
    ----------
    path : str, path or open file
    table : int, optional
        Which to read, counted from 1, where the file holds several, such as the ultimate part
        of a select and ultimate table.
    year : int, optional
        The base year of a mortality table. By default any that the file states.

    Returns
    -------
    MortalityTable or ImprovementScale
        By age, or by age and year, with the file's name for it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mm.datasets.denmark("male").table(2012).export(pathlib.Path(folder, "base.xml"))
    ...     mm.read_xtbml(pathlib.Path(folder, "base.xml")).year
    2012
    """
    source = load(path)
    if not source.content.strip():
        raise DataError(f"{source.name} is empty.")
    root = _parse(source.content, source.name)
    about, tables = root.find("ContentClassification"), root.findall("Table")
    if root.tag != "XTbML" or about is None or not tables:
        raise DataError(f"{source.name} is XML, but has no XTbML table in it.")
    name = _text(about, "TableName")
    subject = f"{source.name} ({name:.100})" if name else source.name
    is_scale = _is_scale(about, subject)
    chosen = _choose(tables, table, subject)
    description = _text(chosen, "MetaData/TableDescription")
    if len(tables) > 1:
        name = description or name
    try:
        values = _values(chosen)
        if is_scale:
            return ImprovementScale(values, name=name or None)
        keywords = [" ".join((each.text or "").split()) for each in about.findall("KeyWord")]
        stated = _BASE_YEAR.search(" ".join([*keywords, description]))
        if year is None and stated and (values.ndim == 1 or int(stated[1]) in values.columns):
            year = int(stated[1])
        return MortalityTable(
            values,
            year,
            sex=_sex(keywords, name),
            name=name or None,
            constant_force=CONSTANT_FORCE in keywords,
        )
    except DataError as error:
        raise DataError(f"{subject} cannot be read: {error}") from None


def _parse(content: bytes, name: str) -> Element:
    """The tree, with any namespace dropped from its tags."""

    def refuse(*_: object) -> None:
        raise DataError(
            f"{name} has a DOCTYPE, which can declare entities and external references. XTbML "
            "needs none, so remove it."
        )

    limits.check("fields", _FIELDS_PER_ELEMENT * content.count(b"<") // 2, name)
    # expat knows few encodings, so Python decodes any that the file declares in plain bytes.
    declared = _ENCODING.match(content := content.lstrip())
    builder, parser = TreeBuilder(), expat.ParserCreate(declared and "utf-8", " ")
    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler = lambda tag, found: builder.start(tag.rpartition(" ")[2], found)
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(" ")[2])
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(content.decode(declared[1].decode()).encode() if declared else content, True)
    except DataError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise DataError(
            f"{name} is not well-formed XML ({error}). Download it again, or save it in the "
            "encoding that it declares. For CSV and Excel, use read_table."
        ) from None
    return builder.close()


def _text(parent: Element, path: str) -> str:
    return " ".join((parent.findtext(path) or "").split())


def _is_scale(about: Element, subject: str) -> bool:
    content = about.find("ContentType")
    code, said = (
        "" if content is None else content.get("tc", "").strip(),
        _text(about, "ContentType"),
    )
    if code == SCALE[0] or said.lower() == SCALE[1].lower():
        return True
    if code in _MORTALITY or re.search("mortality|life table", said.lower()):
        return False
    raise DataError(
        f"{subject} holds {said or 'unstated content'!r:.60}, not mortality or a projection scale."
    )


def _axes(table: Element) -> list[str]:
    found = table.findall("MetaData/AxisDef")
    return [(_text(axis, "AxisName") or axis.get("id", "")).lower() for axis in found]


def _choose(tables: list[Element], number: int | None, subject: str) -> Element:
    """One table by age, or by age and year. Part of a file is read only if it is asked for."""
    plain = [at for at, each in enumerate(tables, 1) if _axes(each) in (["age"], ["age", "year"])]
    if number is not None:
        wanted = [tables[whole_number("table", number, 1, len(tables)) - 1]]
    else:
        wanted = tables
    odd = [_axes(each) for each in wanted if _axes(each) not in (["age"], ["age", "year"])]
    # Some of the SOA's files spell it "Duation".
    if odd and any(axis.startswith("du") for axis in odd[0]):
        rest = (
            f" To read its ultimate rates alone, give {Option('table', plain[-1])}."
            if plain
            else ""
        )
        raise DataError(
            f"{subject} is a select table: its rates depend on the duration since entry, which a "
            f"MortalityTable does not hold.{rest}"
        )
    if odd:
        raise DataError(f"{subject} is by {listing(odd[0])}, not by age or by age and year.")
    if len(wanted) > 1:
        names = (
            f"{at}: {_text(t, 'MetaData/TableDescription'):.150}" for at, t in enumerate(tables, 1)
        )
        raise DataError(
            f"{subject} holds {len(tables)} tables. Choose one with {Option('table', ...)}. "
            f"{listing(names)}"
        )
    return wanted[0]


def _values(table: Element) -> pd.Series | pd.DataFrame:
    """The values, which must fill the axes that the file declares."""
    if _number(_text(table, "MetaData/ScalingFactor") or "0", "ScalingFactor") != 0:
        raise DataError("its ScalingFactor is not 0. Write the values as plain fractions.")
    axes = []
    for axis in table.findall("MetaData/AxisDef"):
        first, last = (_whole(_text(axis, tag), tag) for tag in ("MinScaleValue", "MaxScaleValue"))
        if _whole(_text(axis, "Increment") or "1", "Increment") > 1:
            raise DataError("it skips ages or years, and single ones are needed.")
        axes.append(range(first, last + 1))
    limits.check("cells", math.prod(map(len, axes)), "it")
    values, seen = np.full(list(map(len, axes)), np.nan), set()
    for outer in table.findall("Values/Axis"):
        row = [_whole(outer.get("t", ""), "an age")] if len(axes) == 2 else []
        for cell in outer.iter("Y"):
            labels = (*row, _whole(cell.get("t", ""), "an age or year"))
            place = "age " + " in ".join(map(str, labels))
            if labels in seen or any(at not in axis for at, axis in zip(labels, axes, strict=True)):
                raise DataError(f"{place} is given twice, or lies outside the declared range.")
            seen.add(labels)
            if text := (cell.text or "").strip():
                at = tuple(label - axis.start for label, axis in zip(labels, axes, strict=True))
                values[at] = _number(text, f"the value at {place}")
    if len(seen) < values.size or not seen:
        raise DataError(f"it declares {values.size:,} values and has {len(seen):,}.")
    return pd.Series(values, axes[0]) if len(axes) == 1 else pd.DataFrame(values, axes[0], axes[1])


def _number(text: str, what: str) -> float:
    if (
        not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text[:400], re.ASCII)
        or text[400:]
    ):
        raise DataError(f"{what} is {text!r:.30}, not a number with a decimal point.")
    return float(text)


def _whole(text: str, what: str) -> int:
    if not re.fullmatch(r"\d{1,4}(\.0+)?", text.strip(), re.ASCII):
        raise DataError(f"{what} is {text!r:.30}, not a whole number.")
    return int(float(text))


def _sex(keywords: list[str], name: str) -> str | None:
    """The sex that a keyword gives, or the only one that the name does."""
    for keyword in keywords:
        if keyword in ("Male", "Female", "Total"):
            return keyword.lower()
    named = set(re.findall(r"\b(male|female)s?\b", name.lower()))
    return named.pop() if len(named) == 1 and "%" not in name else None
