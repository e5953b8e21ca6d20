"""Choosing one sex and one population from a table that holds several."""

import numpy as np

from mortalitymodels.data.tables import titles
from mortalitymodels.data.tables.records import (
    POPULATION,
    SEX,
    Given,
    Notes,
    Table,
    distinct,
    listed,
    quoted,
    text,
)
from mortalitymodels.data.tables.roles import Roles
from mortalitymodels.data.tables.vocabulary import is_unknown, key, sex_named_in, sex_of
from mortalitymodels.errors import DataError

_POPULATIONS = {
    *("popname", "population", "pop", "country", "countrycode", "countryname", "cntry", "geo"),
    *("location", "nation"),
}
_CODES = {"1": "male", "2": "female"}


def one_population(table: Table, roles: Roles, wanted: object) -> tuple[Table, str | None]:
    """The rows of one population, and its name. Its column leaves `roles`."""
    named = [at for at in roles.others if key(table.names[at]) in _POPULATIONS]
    # A "population" of numbers beside the exposure is a head count.
    named = [at for at in named if not _is_head_count(table, at)]
    name = None
    if wanted is not None:
        for at in named + roles.others:
            labels, codes = distinct(table.columns[at])
            matches = [i for i, label in enumerate(labels) if key(label) == key(wanted)]
            if matches:
                table, name = table.take(np.isin(codes, matches)), labels[matches[0]]
                roles.others.remove(at)
                break
        else:
            held = f" It holds {listed(distinct(table.columns[named[0]])[0], 60)}." if named else ""
            raise table.origin.error(f"there is no population {quoted(wanted)}.{held}")
    for at in named:
        labels = list({key(label): label for label in distinct(table.columns[at])[0]}.values())
        labels = [label for label in labels if label]
        if len(labels) > 1:
            raise several_populations(table, at, labels)
        name = name or next(iter(labels), None)
        if at in roles.others:
            roles.others.remove(at)
    return table, name


def several_populations(table: Table, at: int, labels: list[str]) -> DataError:
    return table.origin.error(
        f"the table holds several populations: its column {quoted(table.names[at])} has "
        f"{listed(labels, 60)}. Choose one with {POPULATION}."
    )


def sexes_held(table: Table, roles: Roles) -> set[str | None]:
    if "sex" in roles.keys:
        return {sex_of(label) for label in distinct(table.columns[roles.keys["sex"]])[0]}
    return {heading.sex for heading in roles.values.values()}


def one_sex(table: Table, roles: Roles, wanted: object, notes: Notes) -> tuple[Table, str | None]:
    """The rows of one sex, and which it is. The other sexes' columns leave `roles`."""
    if "sex" in roles.keys:
        return _rows_of_sex(table, roles.keys["sex"], wanted, notes)
    sex = sex_of(wanted)
    if wanted is not None and sex is None:
        raise _no_such_sex(wanted)
    held = list(dict.fromkeys(h.sex for h in roles.values.values() if h.sex))
    if not held and (titled := titles.sex(table)):
        if sex not in (None, titled):
            raise table.origin.error(
                f"there is no data for {Given('sex', sex)}, only for {titled!r}, as its title "
                f"or sheet says. Choose another table, or leave {SEX} out.",
                next(iter(table.title_lines), None),
            )
        held = [titled]
    if not held:
        named = table.attrs.get("sex") or sex_named_in([table.file_name])
        if sex and named not in (None, sex):
            notes.warn(f"{table.origin.name} seems to be of sex {named!r}, but is read as {sex!r}.")
        return table, sex or table.attrs.get("sex")
    sex = _chosen(table, held, sex)
    roles.values = {at: h for at, h in roles.values.items() if h.sex in (sex, None)}
    return table, sex


def _rows_of_sex(table: Table, at: int, wanted: object, notes: Notes) -> tuple[Table, str | None]:
    labels, codes = distinct(table.columns[at])
    if "" in labels and len(labels) > 1:
        row = table.rows[np.argmax(codes == labels.index(""))]
        raise table.origin.error("the sex is missing. Fill it in, or remove the row.", row)
    sexes = [sex_of(label) for label in labels]
    if {"h", "f"} <= (letters := set(map(key, labels))) and "m" not in letters:
        sexes = ["male" if key(label) == "h" else sex_of(label) for label in labels]
    sex = sex_of(wanted)
    if labels == [""] or (wanted is None and len(labels) == 1):
        return table, sex or sexes[0]
    if wanted is not None and sex is None:
        if text(wanted) not in labels:
            raise _no_such_sex(wanted)
        return table.take(codes == labels.index(text(wanted))), None
    if sex and set(labels) == set(_CODES):
        sexes = [_CODES[label] for label in labels]
        notes.warn(f"{table.origin.name} codes the sexes; 1 is read as male and 2 as female.")
    for i, label in enumerate(labels):
        if sexes[i] is None and not is_unknown(label):
            raise table.origin.error(
                f"the sex {quoted(label)} is not understood. The table has {listed(labels)}: "
                f"write 'male', 'female' or 'total', or give {SEX} one of its codes.",
                table.rows[np.argmax(codes == i)],
            )
    sex = _chosen(table, list(dict.fromkeys(filter(None, sexes))), sex)
    return table.take(np.array([each == sex for each in sexes])[codes]), sex


def _chosen(table: Table, held: list[str], sex: str | None) -> str:
    if sex is None and len(held) != 1:
        raise table.origin.error(f"there are several sexes: {listed(held)}. Choose one with {SEX}.")
    if sex is not None and sex not in held:
        raise table.origin.error(
            f"there is no data for {Given('sex', sex)}, only for {listed(held)}."
        )
    return sex or held[0]


def _no_such_sex(wanted: object) -> DataError:
    return DataError(f"sex must be 'male', 'female' or 'total', not {quoted(wanted)}.")


def _is_head_count(table: Table, at: int) -> bool:
    labels = distinct(table.columns[at][:100])[0]
    return key(table.names[at]) in ("pop", "population") and any(
        label[:1].isdigit() for label in labels
    )
