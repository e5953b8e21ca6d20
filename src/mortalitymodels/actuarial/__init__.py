"""Life tables, life expectancy and annuities, from central rates."""

from mortalitymodels.actuarial.measures import Basis, life_expectancy
from mortalitymodels.actuarial.mixins import LifeMeasures, LifePaths, LifeRates
from mortalitymodels.actuarial.table import life_table

__all__ = ["Basis", "LifeMeasures", "LifePaths", "LifeRates", "life_expectancy", "life_table"]
