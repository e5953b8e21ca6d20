"""Which column of a long table is which."""

from dataclasses import dataclass, field

from mortalitymodels.data.covariates import RESERVED
from mortalitymodels.data.tables.numerals import is_number, number
from mortalitymodels.data.tables.records import Given, Notes, Options, Table, listed, naming, text
from mortalitymodels.data.tables.vocabulary import (
    MEASURES,
    Heading,
    headings,
    key,
    measure_named_in,
    sex_of,
)

_LIFE_TABLE = {"ax", "lx", "dx", "tx", "ex", "nax", "nlx", "ndx", "px", "openinterval"}


@dataclass
class Roles:
    """Positions of columns.

    Attributes
    ----------
    keys
        Those of age, year and, if present, sex and measure.
    values
        Those that hold numbers. The role "value" is of a measure that a column's name leaves open.
    open_marks
        That which is true in the open age group, as R's HMDHFDplus writes it.
    """

    keys: dict[str, int] = field(default_factory=dict)
    values: dict[int, Heading] = field(default_factory=dict)
    others: list[int] = field(default_factory=list)
    open_marks: int | None = None


def find_roles(table: Table, options: Options, notes: Notes, *, needs_rates: bool) -> Roles:
    found = headings(table.names, options.columns)
    names = [key(name) for name in table.names]
    ignored = _life_table_columns(names, found, notes)
    for at, heading in enumerate(found):
        guessed = heading is not None and heading.rank == 2 and heading.role in MEASURES
        if at in ignored or (guessed and not any(map(is_number, table.columns[at][:1000]))):
            found[at] = None  # A "population" column may hold names.
    best = _best(table, found)
    roles = Roles(
        {role: best[role, None] for role in ("age", "year", "sex") if (role, None) in best}
    )
    for axis in ("age", "year"):
        if axis not in roles.keys:
            hint = " Data by cohort needs year = cohort + age." if "cohort" in names else ""
            raise table.origin.error(
                f"there is no {axis} column among {listed(table.names)}. "
                f"Name it with {naming(axis)}.{hint}"
            )
    held = {role for role, _ in best}
    spare = {"initial_exposure"} if "exposure" in held else set()
    if "rate" in held or {"deaths", "exposure"} <= held:
        spare.add("probability")
    for (role, _), at in best.items():
        heading = found[at]
        if heading and role in MEASURES and role not in spare:
            roles.values[at] = heading
    if not roles.values and (needs_rates or options.values):
        by_sex = {at: sex_of(name) for at, name in enumerate(names) if len(name) > 1}
        roles.values = {at: Heading("value", sex=sex) for at, sex in by_sex.items() if sex}
        if ("value", None) in best:
            roles.values = {best["value", None]: Heading("value")}
        if roles.values and not options.insists:
            _find_measure_column(table, roles)
    _refuse_life_expectancy(table, roles, names)
    taken = {*roles.keys.values(), *roles.values, *ignored}
    if "openinterval" in names:
        roles.open_marks = names.index("openinterval")
        taken.add(roles.open_marks)
    roles.others = [at for at in range(len(names)) if at not in taken]
    return roles


def covariate_columns(table: Table, roles: Roles) -> dict[str, int]:
    """The further columns that are worth keeping, by name."""
    kept: dict[str, int] = {}
    for at in roles.others:
        name = text(table.names[at])
        if not name or name.startswith("Unnamed: ") or name.lower() in RESERVED:
            continue
        if name in kept:
            raise table.origin.error(f"two columns are named {name!r}. Rename or remove one.")
        kept[name] = at
    return kept


def _best(table: Table, found: list[Heading | None]) -> dict[tuple[str, str | None], int]:
    """The surest column for each role and sex."""
    rivals: dict[tuple[str, str | None], list[tuple[int, int]]] = {}
    for at, heading in enumerate(found):
        if heading:
            rivals.setdefault((heading.role, heading.sex), []).append((heading.rank, at))
    best = {}
    for (role, sex), ranked in rivals.items():
        tied = [at for rank, at in ranked if rank == min(ranked)[0]]
        if len(tied) > 1 and role not in ("measure", "value"):
            raise table.origin.error(
                f"the columns {listed(table.names[at] for at in tied)} could each be the {role}. "
                f"Choose with {naming(role)}, or remove all but one."
            )
        if len(tied) == 1:
            best[role, sex] = tied[0]
    # Beside a plain "deaths", a column such as "male deaths" is only a covariate.
    return {(r, sex): at for (r, sex), at in best.items() if sex is None or (r, None) not in best}


def _life_table_columns(names: list[str], found: list[Heading | None], notes: Notes) -> set[int]:
    """In a life table, dx and ex are neither deaths nor exposure."""
    if "lx" not in names:
        return set()
    ignored = {
        at
        for at, (name, heading) in enumerate(zip(names, found, strict=True))
        if name in _LIFE_TABLE and not (heading and heading.rank < 0)
    }
    notes.append("The rates are a life table's, which may be smoothed at the oldest ages.")
    return ignored | {at for at, name in enumerate(names) if name == "qx" and "mx" in names}


def _find_measure_column(table: Table, roles: Roles) -> None:
    """Look for a column that says, row by row, what the value is."""
    for at, cells in enumerate(table.columns):
        if at not in roles.keys.values() and at not in roles.values and cells.dtype == object:
            said = {text(cell) for cell in cells[:1000]} - {""}
            if len(said) < 20 and any(map(measure_named_in, said)):
                roles.keys["measure"] = at
                return


def _refuse_life_expectancy(table: Table, roles: Roles, names: list[str]) -> None:
    if any(heading.role == "deaths" for heading in roles.values.values()):
        return
    for at, heading in roles.values.items():
        if names[at] != "ex" or heading.rank < 0:
            continue
        values = [number(cell, ".") or number(cell, ",") or 0 for cell in table.columns[at]]
        if not any(value > 120 for value in values):
            raise table.origin.error(
                f"the column {text(table.names[at])!r} may be life expectancy or exposure. "
                f"Remove it, or give {Given('columns', {'exposure': 'ex'})}."
            )
