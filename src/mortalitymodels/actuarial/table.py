"""The period life table."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from mortalitymodels.actuarial.closure import Closure, check_closure, close
from mortalitymodels.actuarial.intervals import dying_and_lived, infant_rule, rule_sex, years_lived
from mortalitymodels.errors import DataError, warn
from mortalitymodels.grid import Array

RADIX = 100_000
# Published tables end in an open group from this age on, and its label often loses the "+".
_PRESUMED_OPEN = 100
_AGE_LABEL = re.compile(r"\s*(\d+)(?:\.0)?\s*(?:(\+)|-\s*(\d+))?\s*")


def life_table(
    rates: pd.Series,
    sex: str | None = None,
    *,
    a0: str = "andreev-kingkade",
    closure: Closure = "auto",
) -> pd.DataFrame:
    """A period life table from central death rates.

    Parameters
    ----------
    rates : Series
        Central rates m, indexed by the first age of each group. Ages may be single or
        abridged, and labels such as "1-4" and "85+" are understood.
    sex : {"male", "female", "total"}, optional
        Chooses the rules for ages 0 and 1-4. Without it the two sexes' rules are averaged.
    a0 : {"andreev-kingkade", "coale-demeny"}
        The rule for the years lived by infants who die.
    closure : {"auto", "kannisto", "constant"} or (first, last)
        How the table ends. "constant" takes the last age as an open group. "kannisto" extends
        the table to 110+ by a logistic curve fitted to its last ten years of age below 100, and
        a pair gives the ages to fit. "auto" is "constant" if the last age is marked as open or
        is a plain label of 100 or more, and otherwise "kannisto".

    Returns
    -------
    DataFrame
        Columns mx, qx, ax, lx, dx, Lx, Tx and ex by age, with 100,000 lives at the first age.
        ``attrs["closure"]`` states how the table was closed.

    Examples
    --------
    >>> rates = mm.datasets.denmark("female").rates[2012].loc[:89]
    >>> table = mm.life_table(rates, sex="female")
    >>> round(float(table.loc[0, "ex"]))
    82
    >>> table.attrs["closure"]
    'Kannisto curve fitted to ages 80-89, extended from age 90 to 110+'
    """
    if isinstance(rates, Mapping):
        rates = pd.Series(rates)
    if not isinstance(rates, pd.Series) or rates.empty:
        raise DataError(
            "life_table needs a Series of central rates indexed by age, such as data.rates[2012]."
        )
    ages, last_widths = zip(*map(_parse_age, rates.index), strict=True)
    order = np.argsort(ages)
    first_ages = np.asarray(ages)[order]
    if (np.diff(first_ages) == 0).any():
        raise DataError("An age appears more than once. Give the rates of one year and one sex.")
    try:
        values = rates.to_numpy(dtype=float, na_value=np.nan)[order]
    except (TypeError, ValueError) as error:
        raise DataError(f"The rates must be numbers: {error}.") from None
    if (values < 0).any() or np.isinf(values).any():
        age = first_ages[(values < 0) | np.isinf(values)][0]
        raise DataError(f"The rate at age {age} is negative or infinite. Give m, not its log.")
    last_width = last_widths[order[-1]]
    open_age = rates.attrs.get("open")
    unmarked = last_width is None and open_age is None
    if open_age == first_ages[-1] or (
        unmarked and closure == "auto" and first_ages[-1] >= _PRESUMED_OPEN
    ):
        last_width = np.inf
    elif last_width is None:
        last_width = float(first_ages[-1] - first_ages[-2]) if len(ages) > 1 else 1.0
    return build_table(values, first_ages, last_width, sex, a0, closure)


def _parse_age(label: object) -> tuple[int, float | None]:
    """A group's first age, and its width if the label gives one."""
    match = _AGE_LABEL.fullmatch(str(label))
    if match is None:
        raise DataError(f"{label!r} is not an age. Index the rates by 0, 1, ... or '1-4', '85+'.")
    first, is_open, last = match.groups()
    return int(first), np.inf if is_open else int(last) - int(first) + 1.0 if last else None


def build_table(
    rates: Array, ages: Array, last_width: float, sex: str | None, a0: str, closure: Closure
) -> pd.DataFrame:
    """The life table of one vector of rates."""
    sex, a0 = rule_sex(sex), infant_rule(a0)
    check_closure(closure)
    table = close(rates[:, None], ages, last_width, closure)
    ages, mx = table.ages, table.rates[:, 0]
    if np.isnan(mx).any():
        raise DataError(
            f"There is no rate at age {ages[np.isnan(mx)][0]}. Start the table above that age, "
            "or use fitted or smoothed rates."
        )
    if mx[-1] == 0:
        raise DataError(f"The open group {ages[-1]}+ has a rate of zero. Pool the oldest ages.")
    if table.doubt:
        warn(table.doubt)

    qx, ax = np.ones_like(mx), np.full_like(mx, 1 / mx[-1])
    lived, ex = ax.copy(), ax.copy()
    for row in range(len(ages) - 2, -1, -1):
        here = slice(row, row + 1)
        ax[here] = years_lived(table.rates, ages, row, sex, a0)
        qx[here], lived[here] = dying_and_lived(mx[here], ax[here], ages[row + 1] - ages[row])
        if qx[row] > 1 - 1e-12:
            qx[row], ax[row] = 1, lived[row]
        ex[row] = lived[row] + (1 - qx[row]) * ex[row + 1]
    lx = RADIX * np.append(1, np.cumprod(1 - qx[:-1]))
    columns = {"mx": mx, "qx": qx, "ax": ax, "lx": lx, "dx": lx * qx, "Lx": lx * lived}
    frame = pd.DataFrame(columns | {"Tx": lx * ex, "ex": ex}, pd.Index(ages, name="age"))
    frame.attrs["closure"] = table.statement
    return frame
