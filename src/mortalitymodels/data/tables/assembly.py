"""Joining tables into one surface, and refusing numbers that cannot be mortality."""

from dataclasses import replace

import numpy as np

from mortalitymodels._util.remedies import Option
from mortalitymodels._util.text import span
from mortalitymodels.data.surface import Surface
from mortalitymodels.data.tables.long import Part
from mortalitymodels.data.tables.records import COLUMNS, Notes, Options, listed, quoted
from mortalitymodels.data.tables.vocabulary import key
from mortalitymodels.errors import DataError
from mortalitymodels.grid import Array, Grid, to_rate

# From this age on, so few are exposed that real crude rates take any value.
_OLDEST = 100


def assemble(
    parts: list[Part], options: Options, notes: Notes, *, needs_rates: bool = True
) -> Surface:
    """One checked surface from tables that each hold some of the measures."""
    # Not as a decorator, whose frame would take the blame for the warnings.
    with np.errstate(all="ignore"):
        return _assembled(parts, options, notes, needs_rates)


def _assembled(parts: list[Part], options: Options, notes: Notes, needs_rates: bool) -> Surface:
    parts = _aligned(parts, notes)
    holders: dict[str, Part] = {}
    for part in parts:
        for role in part.values:
            if role in holders:
                raise DataError(
                    f"{holders[role].origin.name} and {part.origin.name} both hold the {role}. "
                    "Give two of deaths, exposure and rates, or rates alone."
                )
            holders[role] = part
    for what in ("sex", "name"):
        held = {key(said): said for part in parts if (said := getattr(part, what))}
        if len(held) > 1:
            raise DataError(
                f"{_names(parts)} are of different populations: {listed(held.values())}."
            )
    grid = parts[0].grid
    deaths, exposure, rates = _central(holders, notes)
    covariates = {name: values for part in parts for name, values in part.covariates.items()}
    if rates is None and (deaths is None or exposure is None):
        if needs_rates or deaths is not None or not covariates:
            raise _too_little(parts, list(holders))
        deaths = None if exposure is None else np.full(grid.shape, np.nan)
    elif deaths is not None and exposure is not None:
        _check_counts(holders["deaths"], deaths, exposure, _names(parts), notes)
        if rates is not None:
            _check_agreement(holders.get("rate", parts[0]), deaths, exposure, rates, notes)
        rates = None
    elif rates is not None:
        _check_rates(holders.get("rate") or holders["probability"], rates, notes)
        if deaths is not None and (lost := (deaths == 0) & (rates == 0)).any():
            say = notes.warn if lost[grid.ages < _OLDEST].any() else notes.append
            say(
                f"{lost.sum()} cells have no deaths, so their exposure cannot be found from the "
                "rate, and fits leave them out. Give the exposures instead."
            )
    _check_guesses(parts, deaths, exposure, rates)
    if exposure is not None and options.open_age is None:
        _warn_of_pooled_age(grid, exposure, _names(parts), notes)
    _note_missing(holders, exposure, notes)
    return Surface(
        grid,
        deaths,
        exposure,
        rates,
        covariates,
        sex=next((part.sex for part in parts if part.sex), None),
        name=options.name or next((part.name for part in parts if part.name), None),
        notes=tuple(dict.fromkeys(notes)),
    )


def _check_guesses(
    parts: list[Part], deaths: Array | None, exposure: Array | None, rates: Array | None
) -> None:
    """A unit taken from a title must leave rates that people could have."""
    used: tuple[str, ...] = ("rate", "probability")
    remedy = f"state the unit, as in {Option('per', 1000)}"
    if rates is None and deaths is not None and exposure is not None:
        rates = deaths / exposure
        used, remedy = ("deaths", "exposure", "initial_exposure"), "put the unit in each heading"
    for part in parts:
        guesses = [guess for role, guess in part.guesses.items() if role in used]
        if guesses and rates is not None and _too_low(part.grid, rates):
            line, title = guesses[0]
            raise part.origin.error(
                f"{quoted(title)} gives a unit that makes the rates about "
                f"{np.median(rates[rates > 0]):.2g}, far below any population's. Give "
                f"{Option('per', 1)} to take the values as they stand, or {remedy}.",
                line,
            )


def _note_missing(holders: dict[str, Part], exposure: Array | None, notes: Notes) -> None:
    for role, part in holders.items():
        missing = np.isnan(part.values[role])
        if exposure is not None:
            missing &= exposure != 0
        if missing.any():
            i, j = np.argwhere(missing)[0]
            notes.append(
                f"No {role} for {missing.sum():,} of the cells, such as age {part.grid.ages[i]} "
                f"in {part.grid.years[j]}."
            )


def _names(parts: list[Part]) -> str:
    return " and ".join(dict.fromkeys(part.origin.name for part in parts))


def _too_little(parts: list[Part], held: list[str]) -> DataError:
    others = [name for part in parts for name in part.covariates]
    hint = f" If they are among {listed(others)}, name them with {COLUMNS}." if others else ""
    return DataError(
        f"{_names(parts)}: found {'only ' + held[0] if held else 'no deaths, exposure or rates'}. "
        f"The data needs two of deaths, exposure and rates, or rates alone.{hint}"
    )


def _aligned(parts: list[Part], notes: Notes) -> list[Part]:
    """Cut the parts to the ages and years that all of them have."""
    if len(parts) == 1:
        return parts
    grids = [part.grid for part in parts]
    cut = []
    for part in parts:
        rows, columns = (
            (part.grid.levels(axis) >= max(grid.levels(axis)[0] for grid in grids))
            & (part.grid.levels(axis) <= min(grid.levels(axis)[-1] for grid in grids))
            for axis in ("age", "year")
        )
        if not rows.any() or not columns.any():
            raise DataError(f"The tables have no cells in common: {covers(parts)}.")
        cut.append(_cut(part, rows, columns))
    grid = cut[0].grid
    if not all(same_grid(grid, part.grid) for part in cut):
        raise DataError(
            f"The tables must have the same age groups and periods, but {covers(parts)}."
        )
    if any(each.shape[1] != grid.shape[1] for each in grids):
        ranges = " and ".join(span(each.years, each.year_width) for each in grids)
        kept = span(grid.years, grid.year_width)
        notes.append(f"The files cover the years {ranges}, and are aligned on {kept}.")
    if any(each.shape[0] != grid.shape[0] for each in grids):
        notes.warn(f"Only the ages {span(grid.ages, grid.age_widths)} are in all of the tables.")
    return cut


def covers(parts: list[Part]) -> str:
    return "; ".join(
        f"{p.origin.name} has ages {span(p.grid.ages, p.grid.age_widths)} in {p.grid.shape[0]} "
        f"groups and years {span(p.grid.years, p.grid.year_width)} in {p.grid.shape[1]} periods"
        for p in parts
    )


def same_grid(one: Grid, other: Grid) -> bool:
    return (
        np.array_equal(one.ages, other.ages)
        and np.array_equal(one.years, other.years)
        and (one.last_age_width, one.year_width) == (other.last_age_width, other.year_width)
    )


def _cut(part: Part, rows: Array, columns: Array) -> Part:
    grid, cells = part.grid, np.ix_(rows, columns)
    return replace(
        part,
        grid=Grid(
            grid.ages[rows], grid.years[columns], float(grid.age_widths[rows][-1]), grid.year_width
        ),
        values={role: values[cells] for role, values in part.values.items()},
        covariates={name: values[cells] for name, values in part.covariates.items()},
        rows=part.rows[cells],
    )


def _central(holders: dict[str, Part], notes: Notes) -> tuple[Array | None, ...]:
    """Deaths, central exposure and central rates, from whichever measures were given."""
    deaths, exposure, initial, rates, q = (
        holders[role].values[role] if role in holders else None
        for role in ("deaths", "exposure", "initial_exposure", "rate", "probability")
    )
    if q is not None and rates is None:
        part = holders["probability"]
        widths = part.grid.age_widths
        if ((widths > 1) & np.isfinite(widths)).any():
            raise part.origin.error(
                "the probability of dying within an age group does not fix its death rate. "
                "Give rates, or probabilities at single ages."
            )
        if (q > 1).any():
            raise _at_cell(
                part,
                q > 1,
                "the probability at {cell} is above 1, which means more deaths than initial "
                f"exposure. If the values are per 1,000, give {Option('per', 1000)}.",
            )
        certain = (q == 1) & np.isinf(widths)[:, None]
        rates = np.where(certain, np.nan, to_rate(q))
        notes.append("Probabilities are converted to rates by m = q / (1 - q/2).")
        if certain.any():
            notes.append("The open age group has probability 1, which gives no rate.")
    if initial is not None and exposure is None:
        if deaths is not None:
            if (deaths > initial).any():
                cause = "there are more deaths than initial exposure at {cell}. Are they swapped?"
                raise _at_cell(holders["deaths"], deaths > initial, cause)
            exposure = initial - deaths / 2
        elif rates is not None:
            exposure = initial / (1 + rates / 2)
        notes.append("Initial exposure is converted to central, by taking off half the deaths.")
    return deaths, exposure, rates


def _at_cell(part: Part, bad: Array, cause: str) -> DataError:
    i, j = np.argwhere(bad)[0]
    cell = f"age {part.grid.ages[i]} in {part.grid.years[j]}"
    return part.origin.error(cause.replace("{cell}", cell), part.rows[i, j])


def _check_counts(part: Part, deaths: Array, exposure: Array, names: str, notes: Notes) -> None:
    young = (part.grid.ages < _OLDEST)[:, None]
    known = (deaths >= 0) & (exposure >= 0)
    # No population dies at a rate of 1 overall, nor its centenarians at much more.
    cells, most = (known & young, 1.0) if young.any() else (known, 1.5)
    died, lived = deaths[cells].sum(), exposure[cells].sum()
    if died > most * lived + 3 * np.sqrt(lived) + 3:
        raise DataError(
            f"{names}: there are {died:,.0f} deaths in {lived:,.0f} person-years. Deaths and "
            "exposure look swapped, or the exposure is in thousands."
        )
    # D > E + D/2 happens by chance among a handful of lives, so allow for Poisson noise.
    excess = young & (deaths > 2 * exposure + 5 * np.sqrt(2 * exposure) + 10)
    if (excess & (exposure > 0)).any():
        i, j = np.argwhere(excess & (exposure > 0))[0]
        raise _at_cell(
            part,
            excess & (exposure > 0),
            f"there are more deaths than initial exposure at {{cell}}: {deaths[i, j]:g} deaths in "
            f"{exposure[i, j]:g} person-years. Correct the cell, or leave it empty.",
        )
    if excess.any():
        notes.warn(f"{excess.sum()} cells have deaths but no exposure, so they have no rate.")
    adults = known & (exposure > 0) & ((part.grid.ages >= 5) & (part.grid.ages <= 40))[:, None]
    if deaths[adults].sum() > 100 and (rate := np.median(deaths[adults] / exposure[adults])) > 0.15:
        notes.warn(
            f"{names}: the rates at ages 5-40 are about {rate:.2g}, far above any population's. "
            "If the exposure is in thousands, write '(thousands)' after its name."
        )


def _check_rates(part: Part, rates: Array, notes: Notes) -> None:
    def known(first: int, last: int) -> Array:
        chosen = rates[(part.grid.ages >= first) & (part.grid.ages <= last)]
        return chosen[~np.isnan(chosen)]

    young, everyone = known(0, 84), known(0, 105)
    too_high = young.size and (young > 1).mean() > 0.05
    if too_high or (everyone.size and np.median(everyone) > 3):
        raise part.origin.error(
            f"the rates reach {everyone.max():g}, and look like rates per 1,000 or per 100,000, "
            f"or like counts. Give {Option('per', 1000)} or {Option('per', 100000)}, or say "
            "what the values are."
        )
    if (adults := known(5, 40)).size and np.median(adults) > 0.1:
        notes.warn(
            f"The rates at ages 5-40 are about {np.median(adults):.2g}, far above any "
            f"population's. If they are per 1,000, give {Option('per', 1000)}."
        )


def _check_agreement(
    part: Part, deaths: Array, exposure: Array, rates: Array, notes: Notes
) -> None:
    """Rates beside deaths and exposure are not used, but they can reveal a wrong unit."""
    ratios = rates * exposure / deaths
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    ratio = float(np.median(ratios)) if ratios.size else 1.0
    if 0.9e5 < ratio < 1.1e5:
        notes.append("The given rates are per 100,000, and are not used.")
        return
    if ratio > 50:
        raise part.origin.error(
            f"the rates are {ratio:,.0f} times deaths over exposure. If they are per 1,000 or "
            f"per 100,000, give {Option('per', 1000)} or {Option('per', 100000)}."
        )
    if not 0.9 < ratio < 1.1:
        notes.warn(
            f"The given rates are about {ratio:.3g} times deaths over exposure, and are not used."
        )


def _too_low(grid: Grid, rates: Array) -> bool:
    """Whether most rates are under a tenth or so of the lowest national rates at their ages."""
    floor = np.clip(5e-4 * np.exp(0.1 * (np.minimum(grid.ages, 120) - 60)), 1e-5, 0.03)
    known = rates > 0
    return bool(known.any() and (rates < floor[:, None])[known].mean() > 0.5)


def _warn_of_pooled_age(grid: Grid, exposure: Array, names: str, notes: Notes) -> None:
    """Warn where a last age that is not marked as open holds far too many lives to be closed."""
    widths = grid.age_widths[-3:]
    # Below 70, lives may enter in bulk, as pensioners do at 65.
    if grid.open_age or grid.ages[-1] < 70 or len(widths) < 3 or len(set(widths)) > 1:
        return
    oldest = exposure[-3:]
    # Along a cohort the size of its birth year cancels. Across cohorts it needs a wider margin.
    if widths[0] == grid.year_width and grid.shape[1] >= 3:
        oldest, margin = np.array([oldest[0, :-2], oldest[1, 1:-1], oldest[2, 2:]]), 1.5
    else:
        margin = 1.5 if grid.shape[1] * grid.year_width >= 10 else 2.2
    first, second, last = oldest[:, np.isfinite(oldest).all(axis=0)].sum(axis=1)
    implied = second * min(second / first, 1)
    if second > 0 and last > margin * implied + 5 * np.sqrt(implied) + 10 and last > 0.8 * second:
        age = grid.ages[-1]
        notes.warn(
            f"{names}: the last age, {age}, has {last / implied:.1f} times the exposure that the "
            f"ages before it imply, and seems to stand for {age}+. It is read as closed, which "
            f"distorts life expectancy. Give {Option('open_age', True)}, or "
            f"{Option('open_age', False)} if it is closed."
        )
