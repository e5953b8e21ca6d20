"""Laying one table out on a grid."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np

from mortalitymodels import limits
from mortalitymodels._util.labels import PARSERS, REST, is_date, parse_age
from mortalitymodels.data.tables import numerals, subsets, titles, vocabulary
from mortalitymodels.data.tables.axes import Labels, age_axis, year_axis
from mortalitymodels.data.tables.records import (
    Given,
    Notes,
    Options,
    Origin,
    Table,
    distinct,
    quoted,
    text,
)
from mortalitymodels.data.tables.roles import Roles, covariate_columns, find_roles
from mortalitymodels.data.tables.vocabulary import Heading, is_total, is_unknown
from mortalitymodels.data.tables.wide import axis_across, melt
from mortalitymodels.grid import Array, Grid


@dataclass(frozen=True, eq=False)
class Part:
    """One table on its grid. `rows` says where in the table each cell came from.

    `guesses` holds the line and the words of the title that gave a measure its unit.
    """

    grid: Grid
    values: dict[str, Array]
    covariates: dict[str, Array]
    rows: Array
    origin: Origin
    sex: str | None = None
    name: str | None = None
    guesses: dict[str, tuple[int | None, str]] = field(default_factory=dict)


def lay_out(
    table: Table, options: Options, notes: Notes, *, needs_rates: bool = True
) -> list[Part]:
    """A long or wide table as one part, or as one for each measure where rows name theirs."""
    vocabulary.check_mapping(table.names, options.columns, table.origin)
    found = vocabulary.headings(table.names, options.columns)
    named = {heading.role for heading in found if heading}
    year_is_given = any(h and h.role == "year" and h.rank < 0 for h in found)
    if not {"age", "year"} <= named and (across := axis_across(table.names, named)):
        mapped = {
            h.role: text(name)
            for name, h in zip(table.names, found, strict=True)
            if h and h.rank < 0 and h.role == "sex"
        }
        table = melt(table, found, across)
        options, needs_rates = replace(options, columns=mapped), True
    if not year_is_given and not ("year" in named and "cohort" in map(vocabulary.key, table.names)):
        titles.refuse_cohorts(table)
    roles = find_roles(table, options, notes, needs_rates=needs_rates)
    table = _data_rows(_filled_down(table, roles), roles, notes)
    table, name = subsets.one_population(table, roles, options.population)
    groups = [(table, roles)]
    if "measure" in roles.keys:
        groups = _by_measure(table, roles, options)
    parts = []
    for rows, own in groups:
        own = _with_measure(rows, own, options, notes)
        both = subsets.sexes_held(rows, own) - {None} == {"male", "female"}
        if both and vocabulary.sex_of(options.sex) == "total":
            male, female = (
                _part(rows, deepcopy(own), replace(options, sex=sex), notes)
                for sex in ("male", "female")
            )
            part = _summed(male, female, notes)
        else:
            part = _part(rows, own, options, notes)
        parts.append(replace(part, name=name or table.attrs.get("name")))
    return parts


def _filled_down(table: Table, roles: Roles) -> Table:
    """Repeat labels that are written once for a block of rows, as in merged cells."""
    for at in roles.keys.values():
        labels, codes = distinct(table.columns[at])
        if "" in labels and (blank := codes == labels.index("")).mean() >= 0.5:
            above = np.maximum.accumulate(np.arange(len(codes)) * ~blank)
            table = table.with_cells(at, table.columns[at][above])
    return table


def _data_rows(table: Table, roles: Roles, notes: Notes) -> Table:
    """Drop totals, headings and footnotes, and refuse data under a label that makes no sense."""
    cells = {axis: distinct(table.columns[roles.keys[axis]]) for axis in PARSERS}

    def where(test: Callable[[str], object], axis: str) -> Array:
        labels, codes = cells[axis]
        return np.array([bool(test(label)) for label in labels], dtype=bool)[codes]

    valid = {axis: where(parse, axis) for axis, parse in PARSERS.items()}
    keep = valid["age"] & valid["year"]
    if keep.all() and keep.size:
        return table
    totals = where(is_total, "age") | where(is_total, "year")
    unknown = where(is_unknown, "age")
    last = np.flatnonzero(keep)[-1] if keep.any() else len(keep)
    lost = 0
    for row in np.flatnonzero(~keep & ~totals).tolist():
        values = [table.columns[at][row] for at in roles.values or roles.others]
        if not any(map(numerals.is_number, values)):
            continue
        if unknown[row]:
            lost += any(numerals.number(value, ".") != 0 for value in values)
        elif valid["age"][row] or valid["year"][row] or row < last:
            axis = "year" if valid["age"][row] else "age"
            label = text(table.columns[roles.keys[axis]][row])
            unlabelled = not (valid["age"][row] or valid["year"][row])
            heads_total = is_total(text(table.columns[0][row]))
            if heads_total and (unlabelled or (not label and roles.keys.get("sex") != 0)):
                continue
            raise _bad_label(table, axis, label, row)
        else:
            notes.append("Rows under the table that have no age or year are left out.")
    if not keep.any():
        raise table.origin.error("there are no rows with an age and a year.")
    if totals.any():
        notes.append("Totals are left out.")
    if lost:
        notes.warn(f"{table.origin.name} has {lost} rows of unknown age, which are left out.")
    return table.take(keep)


def _bad_label(table: Table, axis: str, label: str, row: int) -> Exception:
    if not label:
        cause = f"the {axis} is missing. Fill it in, or remove the row."
    elif axis == "age" and is_date(label):
        cause = (
            f"the age {quoted(label)} is a date: a spreadsheet may have made it of a group such "
            "as 1-4. Format the column as text and type it again."
        )
    elif axis == "age":
        cause = f"{quoted(label)} is not an age. Write whole years, as in 65, 1-4, <1 or 85+."
    else:
        cause = (
            f"{quoted(label)} is not a year. Write at most four digits, a period such as "
            "1990-1994, or a date with its century."
        )
    return table.origin.error(cause, table.rows[row])


def _by_measure(table: Table, roles: Roles, options: Options) -> list[tuple[Table, Roles]]:
    labels, codes = distinct(table.columns[roles.keys["measure"]])
    wanted: tuple[str, ...] = vocabulary.MEASURES
    if options.values:
        wanted = titles.KINDS.get(options.values, (options.values,))
    members: dict[Heading, list[int]] = {}
    for i, label in enumerate(labels):
        found = vocabulary.heading(label)
        if found and found.role in wanted:
            members.setdefault(
                replace(found, sex=None) if "sex" in roles.keys else found, []
            ).append(i)
    groups = []
    for found, own in members.items():
        values = {at: replace(found, sex=h.sex or found.sex) for at, h in roles.values.items()}
        groups.append((table.take(np.isin(codes, own)), replace(deepcopy(roles), values=values)))
    return groups or [(replace(table, titles=(*table.titles, *labels)), roles)]


def _with_measure(table: Table, roles: Roles, options: Options, notes: Notes) -> Roles:
    """Settle what unnamed values are, and their unit."""
    for at in roles.others:
        if len(roles.values) == 1 and vocabulary.key(table.names[at]) in ("unit", "uom"):
            table = replace(table, titles=(*table.titles, *distinct(table.columns[at])[0][:9]))
    values = {}
    for at, heading in roles.values.items():
        if heading.role == "value":
            heading = replace(heading, role=titles.measure(table, options, notes))
        values[at] = titles.with_unit(table, heading, options)
    return replace(roles, values=values)


def _with_open_age(table: Table, roles: Roles, notes: Notes) -> Table:
    """Write as "85+" an open group that a column marks, or that is labelled only as open."""
    at = roles.keys["age"]
    labels, codes = distinct(table.columns[at])
    groups = [group for group in map(parse_age, labels) if group]
    if REST not in groups and roles.open_marks is None:
        return table
    firsts = np.array([group.first for group in groups])[codes]
    keep = np.ones(len(codes), dtype=bool)
    if REST in groups:
        is_open = firsts == REST.first
        ends = np.array([(group.last or group.first) + 1 for group in groups])[codes]
        given = np.any([[*map(numerals.is_number, table.columns[v])] for v in roles.values], axis=0)
        years = distinct(table.columns[roles.keys["year"]])[1]
        tops = np.zeros(years.max() + 1)
        np.maximum.at(tops, years[given & ~is_open], ends[given & ~is_open])
        start = tops.max()
        if not 0 < start < np.inf:
            keep = ~is_open
            if not keep.any():
                raise table.origin.error("nothing says at which age the open group begins.")
            if (given & is_open).any():
                notes.warn(f"{table.origin.name} has an open group of no clear age, left out.")
            return table.take(keep)
        # A year whose single ages end sooner has a wider open group, which fits no cell.
        wider = is_open & given & (tops[years] < start)
        if wider.any():
            notes.warn(
                f"In {wider.sum()} years of {table.origin.name} the open age group begins below "
                f"{start:.0f}, and is left out."
            )
        keep = ~wider & (is_open | (firsts < start))
        firsts = np.where(is_open, int(start), firsts)
    else:
        marks, places = distinct(table.columns[roles.open_marks or 0])
        is_open = np.array([mark.lower() in ("true", "t", "1", "yes") for mark in marks])[places]
    cells = table.columns[at].astype(object)
    cells[is_open] = [f"{first}+" for first in firsts[is_open]]
    return table.with_cells(at, cells).take(keep)


def _part(table: Table, roles: Roles, options: Options, notes: Notes) -> Part:
    table, sex = subsets.one_sex(table, roles, options.sex, notes)
    table = _with_open_age(table, roles, notes)
    known = [group for label in table.attrs.get("ages", "").split() if (group := parse_age(label))]
    ages, last_width, i = age_axis(_labels(table, roles, "age"), notes, known)
    years, width, j = year_axis(_labels(table, roles, "year"), notes, table.attrs.get("period", 1))
    limits.check("cells", len(ages) * len(years), f"The grid of {table.origin.name}")
    if options.open_age or (options.open_age is None and table.attrs.get("open") == ages[-1]):
        last_width = np.inf
    elif options.open_age is not None and np.isinf(last_width):
        last_width = float(ages[-1] - ages[-2]) if len(ages) > 1 else 1.0
    grid = Grid(ages, years, last_width, width)
    if (j < 0).any():
        table, i, j = table.take(j >= 0), i[j >= 0], j[j >= 0]
    _check_cells(table, roles, grid, i * len(years) + j, notes)

    def place(column: Array) -> Array:
        cells = np.full(grid.shape, np.nan, dtype=float if column.dtype.kind == "f" else object)
        cells[i, j] = column
        return cells

    decimal = numerals.decimal_mark(table, list(roles.values), options.decimal)
    values = {}
    for at, heading in roles.values.items():
        column = numerals.numbers(table, at, decimal or ".", notes)
        if heading.role == "exposure" and titles.counts_at_year_end(table):
            notes.warn(
                f"{table.origin.name} counts the population at the turn of the year, and it is "
                "used as exposure. The mean of two successive counts is closer."
            )
        elif heading.role == "exposure" and "pop" in vocabulary.key(table.names[at]):
            notes.append("The population is taken to be that at mid-year, and used as exposure.")
        if not np.isnan(column).all():
            values[heading.role] = place(_scaled(column, heading, notes))
    covariates = {
        name: place(numerals.covariate(table, at, decimal))
        for name, at in covariate_columns(table, roles).items()
    }
    guesses = {h.role: (table.line_of(h.title), h.title) for h in roles.values.values() if h.title}
    rows = place(table.rows.astype(object))
    return Part(grid, values, covariates, rows, table.origin, sex, guesses=guesses)


def _scaled(column: Array, heading: Heading, notes: Notes) -> Array:
    if heading.scale == 1:
        return column
    unit = "in thousands" if heading.scale > 1 else f"per {1 / heading.scale:,.0f}"
    source = f", as {quoted(heading.title)} says" if heading.title else ""
    notes.append(f"The {heading.role} was given {unit}{source}, and is converted.")
    with np.errstate(over="ignore"):
        return column * heading.scale


def _labels(table: Table, roles: Roles, axis: str) -> Labels:
    labels, codes = distinct(table.columns[roles.keys[axis]])
    groups = [group for group in map(PARSERS[axis], labels) if group]
    return Labels(axis, groups, codes, table.rows, table.origin)


def _check_cells(table: Table, roles: Roles, grid: Grid, cells: Array, notes: Notes) -> None:
    """Each cell must be given once at most, and should be given."""
    counts = np.bincount(cells, minlength=grid.shape[0] * grid.shape[1])

    def named(cell: int | np.integer) -> str:
        i, j = divmod(int(cell), grid.shape[1])
        return f"age {grid.ages[i]} in {grid.years[j]}"

    if counts.max() > 1:
        given = int((counts > 0).sum())
        for at in roles.others:
            labels, codes = distinct(table.columns[at])
            few = len(labels) <= 2 * counts.max() and len(cells) >= 1.2 * given
            if few and len(np.unique(cells * len(labels) + codes)) >= 1.2 * given:
                if vocabulary.key(table.names[at]) == "cohort":
                    continue
                raise subsets.several_populations(table, at, labels)
        cell = cells[np.argmax(counts[cells] > 1)]
        first, second = table.rows[cells == cell][:2]
        raise table.origin.error(
            f"duplicate cell: {named(cell)} is also on {table.origin.unit} {first}. Give each "
            "age and year once: add the rows up, or keep one sex and one population.",
            second,
        )
    if absent := int((counts == 0).sum()):
        notes.warn(
            f"{table.origin.name} has no row for {absent:,} of its {counts.size:,} cells, such as "
            f"{named(np.argmin(counts))}. They are kept as missing."
        )


def _summed(male: Part, female: Part, notes: Notes) -> Part:
    counts = set(male.values) - {"rate", "probability"}
    alike = all(np.array_equal(male.grid.levels(x), female.grid.levels(x)) for x in PARSERS)
    enough = len(counts) > 1 or counts == set(male.values)
    if not alike or not enough or set(male.values) != set(female.values):
        raise male.origin.error(
            f"there is no data for {Given('sex', 'total')}, only for 'male' and 'female'. Adding "
            "them up needs the deaths and exposures of both, at the same ages and years."
        )
    notes.append("The total is the sum of males and females.")
    values = {role: male.values[role] + female.values[role] for role in counts}
    return replace(male, values=values, covariates={}, sex="total")
