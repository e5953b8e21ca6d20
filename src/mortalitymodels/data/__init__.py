"""One population on an age-by-year grid."""

from mortalitymodels.data.container import MortalityData, as_data, from_surface, surface_of
from mortalitymodels.data.surface import Surface

__all__ = ["MortalityData", "Surface", "as_data", "from_surface", "surface_of"]
