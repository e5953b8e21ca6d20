"""Stochastic mortality models, in the manner of statsmodels.

The names in ``__all__``, and the documented attributes of what they return, are the public
interface. The subpackages are not. Each name is imported when it is first used.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

__all__ = [
    "GAPC",
    "Age",
    "AgeCohort",
    "AgePeriod",
    "BoothMaindonaldSmith",
    "CamardaBasellini",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "HyndmanUllah",
    "LeeCarter",
    "LeeMiller",
    "MortalityData",
    "ReliabilityWarning",
    "SpecificationError",
    "backtest",
    "compare",
    "datasets",
    "decompose",
    "improvements",
    "life_table",
    "load",
    "models",
    "plot_improvements",
    "read_hmd",
    "read_table",
    "robustness",
    "smooth",
    "spurious_cohort",
]

_HOMES = {
    "errors": "ConvergenceWarning DataError DataWarning ReliabilityWarning SpecificationError",
    "data": "MortalityData",
    "readers": "read_hmd read_table",
    "terms": "Age AgeCohort AgePeriod",
    "actuarial": "life_table",
    "smoothing": "improvements plot_improvements smooth",
    "gapc": "GAPC",
    "leecarter": "BoothMaindonaldSmith CamardaBasellini HyndmanUllah LeeCarter LeeMiller",
    "loading": "load",
    "studies": "backtest compare decompose robustness spurious_cohort",
}

if _TYPE_CHECKING:
    from mortalitymodels import datasets, models
    from mortalitymodels.actuarial import life_table
    from mortalitymodels.data import MortalityData
    from mortalitymodels.errors import (
        ConvergenceWarning,
        DataError,
        DataWarning,
        ReliabilityWarning,
        SpecificationError,
    )
    from mortalitymodels.gapc import GAPC
    from mortalitymodels.leecarter import (
        BoothMaindonaldSmith,
        CamardaBasellini,
        HyndmanUllah,
        LeeCarter,
        LeeMiller,
    )
    from mortalitymodels.loading import load
    from mortalitymodels.readers import read_hmd, read_table
    from mortalitymodels.smoothing import improvements, plot_improvements, smooth
    from mortalitymodels.studies import backtest, compare, decompose, robustness, spurious_cohort
    from mortalitymodels.terms import Age, AgeCohort, AgePeriod
else:

    def __getattr__(name: str) -> object:
        if name in ("datasets", "models"):
            return _import_module(f"{__name__}.{name}")
        for home, names in _HOMES.items():
            if name in names.split():
                globals()[name] = getattr(_import_module(f"{__name__}.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
