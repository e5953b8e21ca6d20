"""The age-by-year grid that data, fits and forecasts share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

Array = NDArray[Any]
_Values = TypeVar("_Values", float, Array, "pd.Series", "pd.DataFrame")


@dataclass(frozen=True, eq=False)
class Grid:
    """Contiguous age groups by equally wide periods, each labelled by its first year.

    Attributes
    ----------
    ages, years
        Rising integers.
    last_age_width
        Width of the oldest group; ``inf`` where it is open, as in "110+".
    year_width
        Width of every period.
    """

    ages: Array
    years: Array
    last_age_width: float = 1.0
    year_width: int = 1

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.ages), len(self.years)

    @property
    def open_age(self) -> bool:
        return bool(np.isinf(self.last_age_width))

    @property
    def age_widths(self) -> Array:
        return np.append(np.diff(self.ages).astype(float), self.last_age_width)

    @property
    def has_cohorts(self) -> bool:
        """Whether the diagonals are cohorts: every closed age group is as wide as a period."""
        widths = self.age_widths
        return bool(np.all((widths == self.year_width) | np.isinf(widths)))

    @property
    def cohorts(self) -> Array:
        """Year less age on each diagonal, oldest first."""
        count = len(self.ages) + len(self.years) - 1
        return self.years[0] - self.ages[-1] + self.year_width * np.arange(count)

    @property
    def birth_years(self) -> Array:
        """Year less age in each cell."""
        return self.years - self.ages[:, None]

    def levels(self, axis: str) -> Array:
        """The labels of "age", "year" or "cohort"."""
        return self.cohorts if axis == "cohort" else self.ages if axis == "age" else self.years

    def future(self, steps: int) -> Grid:
        """The same ages over the next `steps` periods."""
        return replace(self, years=self.years[-1] + self.year_width * np.arange(1, steps + 1))

    def frame(self, values: Array) -> pd.DataFrame:
        """A labelled copy of an age-by-year array."""
        import pandas as pd

        frame = pd.DataFrame(
            values,
            index=pd.Index(self.ages, name="age"),
            columns=pd.Index(self.years, name="year"),
            copy=True,
        )
        if self.open_age:
            frame.attrs["open"] = int(self.ages[-1])  # so that a life table from a column knows
        return frame


def cohort_codes(shape: tuple[int, ...]) -> Array:
    """Each cell's position among the cohorts of an (ages, years) table, the oldest being 0."""
    n_ages, n_years = shape
    return np.arange(n_years) - np.arange(n_ages)[:, None] + (n_ages - 1)


def sum_by_cohort(cells: Array) -> Array:
    """The total of an (ages, years) table along each diagonal, oldest cohort first."""
    return np.bincount(cohort_codes(cells.shape).ravel(), cells.ravel())


def cohorts_over_cells(by_cohort: Array, n_ages: int) -> Array:
    """Values (..., cohorts) as a read-only view (..., ages, cohorts - ages + 1 years)."""
    n_years = by_cohort.shape[-1] - n_ages + 1
    return sliding_window_view(by_cohort, n_years, axis=-1)[..., ::-1, :]


def to_probability(rates: _Values) -> _Values:
    """q = m / (1 + m/2)."""
    return rates / (1 + rates / 2)


def to_rate(probabilities: _Values) -> _Values:
    """m = q / (1 - q/2)."""
    return probabilities / (1 - probabilities / 2)
