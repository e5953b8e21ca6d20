"""A table as it was found, with what is needed to say where a fault lies."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from mortalitymodels._util.remedies import Option
from mortalitymodels._util.text import listing
from mortalitymodels.errors import DataError, warn
from mortalitymodels.grid import Array


@dataclass(frozen=True)
class Origin:
    """A file, sheet or frame, and the word for its rows."""

    name: str
    unit: str = "line"

    def error(self, cause: str, row: object = None) -> DataError:
        place = self.name if row is None else f"{self.name}, {self.unit} {row}"
        return DataError(f"{place}: {cause}")


class Notes(list[str]):
    """What a reader did that its user should be able to see."""

    def warn(self, note: str) -> None:
        if note not in self:
            warn(note)
        self.append(note)


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of raw cells.

    Attributes
    ----------
    rows
        The line number, or the frame's label, of each row.
    titles
        The text above the header, and the name of the sheet.
    title_lines
        The line numbers of the first titles.
    decimal
        The decimal mark to assume where the numbers leave it open.
    from_file
        Whether further columns are still text that may stand for numbers.
    attrs
        What `MortalityData.to_frame` recorded of the grid.
    tops
        For a table that was wide, the header above each row's value.
    """

    names: list[object]
    columns: list[Array]
    rows: Array
    origin: Origin
    titles: tuple[str, ...] = ()
    file_name: str = ""
    decimal: str | None = None
    from_file: bool = True
    attrs: Mapping[str, Any] = field(default_factory=dict)
    tops: Array | None = None
    title_lines: tuple[int, ...] = ()

    def line_of(self, title: str) -> int | None:
        """The line of the title that begins so, if it has one."""
        lines = zip(self.titles, self.title_lines, strict=False)
        return next((line for whole, line in lines if whole.startswith(title)), None)

    def with_cells(self, at: int, cells: Array) -> Self:
        return replace(self, columns=[*self.columns[:at], cells, *self.columns[at + 1 :]])

    def take(self, keep: Array) -> Self:
        columns = [cells[keep] for cells in self.columns]
        tops = None if self.tops is None else self.tops[keep]
        return replace(self, columns=columns, rows=self.rows[keep], tops=tops)


@dataclass(frozen=True)
class Options:
    """What the caller said about a table; see `read_table`.

    `insists` tells ``values=``, which overrules a title, from ``rates=`` and its like.
    """

    sex: str | int | None = None
    columns: Mapping[str, str] | None = None
    values: str | None = None
    population: str | None = None
    per: float | None = None
    decimal: str | None = None
    open_age: bool | None = None
    name: str | None = None
    insists: bool = False


class Given(Option):
    """An option with its value, quoted as the cells beside it in a message are."""

    def in_python(self) -> str:
        return f"{self.name}={self.value!r}".replace("Ellipsis", "...")


SEX, VALUES, COLUMNS, POPULATION = (
    Option(name, ...) for name in ("sex", "values", "columns", "population")
)


def naming(*roles: str) -> Option:
    """The option that says which columns have these roles."""
    return Given("columns", dict.fromkeys(roles, ...))


def text(cell: object) -> str:
    """A cell as trimmed text: "" where it is empty, and "1990" for 1990.0."""
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, float | np.floating):
        return "" if cell != cell else str(cell).removesuffix(".0")
    return "" if cell is None else str(cell)


def distinct(cells: Array) -> tuple[list[str], Array]:
    """The different texts in a column, and the place of each cell among them."""
    if cells.dtype != object:
        values, codes = np.unique(cells, return_inverse=True)
        return [text(value) for value in values.tolist()], codes
    seen: dict[str, int] = {}
    places = [seen.setdefault(text(cell), len(seen)) for cell in cells.tolist()]
    return list(seen), np.array(places, dtype=int)


def objects(cells: Sequence[object]) -> Array:
    return np.fromiter(cells, dtype=object, count=len(cells))


def quoted(cell: object) -> str:
    shown = text(cell)
    return repr(shown if len(shown) <= 40 else shown[:37] + "...")


def listed(cells: Iterable[object], most: int = 12) -> str:
    return listing(map(quoted, cells), most)
