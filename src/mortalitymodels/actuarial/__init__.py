"""Life tables, life expectancy and annuities, from central rates."""

from mortalitymodels.actuarial.measures import Basis, Measure, life_expectancy
from mortalitymodels.actuarial.mixins import LifeMeasures, LifePaths, LifeRates, LifeValues
from mortalitymodels.actuarial.table import life_table

__all__ = [
    "Basis",
    "LifeMeasures",
    "LifePaths",
    "LifeRates",
    "LifeValues",
    "Measure",
    "life_expectancy",
    "life_table",
]
