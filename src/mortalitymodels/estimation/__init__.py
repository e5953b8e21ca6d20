"""The models and their results: thin fronts on the engine and the projection layer."""

from mortalitymodels.estimation.model import GAPC
from mortalitymodels.estimation.persistence import load
from mortalitymodels.leecarter import (
    BoothMaindonaldSmith,
    CamardaBasellini,
    HyndmanUllah,
    LeeCarter,
    LeeMiller,
)

__all__ = [
    "GAPC",
    "BoothMaindonaldSmith",
    "CamardaBasellini",
    "HyndmanUllah",
    "LeeCarter",
    "LeeMiller",
    "load",
]
