"""Tests that numbers read in good form can be the mortality that they are taken for."""

from __future__ import annotations

import numpy as np

from mortalitymodels.data.tables.records import Notes
from mortalitymodels.grid import Array, Grid


def too_low(grid: Grid, rates: Array) -> bool:
    """Whether most rates are under a tenth or so of the lowest national rates at their ages."""
    floor = np.clip(5e-4 * np.exp(0.1 * (np.minimum(grid.ages, 120) - 60)), 1e-5, 0.03)
    known = rates > 0
    return bool(known.any() and (rates < floor[:, None])[known].mean() > 0.5)


def warn_of_pooled_age(grid: Grid, exposure: Array, names: str, notes: Notes) -> None:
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
            "distorts life expectancy. Give open_age=True, or open_age=False if it is closed."
        )
