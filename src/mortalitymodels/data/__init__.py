"""One population or several on an age-by-year grid."""

from mortalitymodels.data.container import (
    MortalityData,
    Populations,
    as_data,
    from_surface,
    side_by_side,
    surface_of,
)
from mortalitymodels.data.surface import Surface

__all__ = [
    "MortalityData",
    "Populations",
    "Surface",
    "as_data",
    "from_surface",
    "side_by_side",
    "surface_of",
]
