"""Life tables, life expectancy and annuities, from central rates."""

from mortalitymodels.actuarial.measures import Basis, Measure, annuity, life_expectancy
from mortalitymodels.actuarial.mixins import LifeMeasures, LifeValues
from mortalitymodels.actuarial.table import life_table

__all__ = [
    "Basis",
    "LifeMeasures",
    "LifeValues",
    "Measure",
    "annuity",
    "life_expectancy",
    "life_table",
]
