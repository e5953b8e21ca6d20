"""Whether numbers can be the death rates of people. `rates` has a row for each of `ages`."""

import numpy as np

from mortalitymodels.grid import Array


def too_low(ages: Array, rates: Array) -> bool:
    """Whether most rates are under a tenth or so of the lowest national rates at their ages."""
    floor = np.clip(5e-4 * np.exp(0.1 * (np.minimum(ages, 120) - 60)), 1e-5, 0.03)
    known, low = rates > 0, rates < floor[:, None]
    # The young once died a hundred times as fast as now, so only the old show a factor of 100.
    old = known & (ages >= 60)[:, None]
    return any(cells.any() and low[cells].mean() > 0.5 for cells in (known, old))


def too_high(ages: Array, rates: Array) -> bool:
    """Whether the rates cannot be per person, and must be per 1,000, percentages or counts."""
    young, everyone = (rates[(ages <= last)[:, None] & ~np.isnan(rates)] for last in (84, 105))
    return bool(
        (young.size and (young > 1).mean() > 0.05) or (everyone.size and np.median(everyone) > 3)
    )
