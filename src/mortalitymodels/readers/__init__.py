"""Files to data."""

from mortalitymodels.readers.hmd import read_hmd
from mortalitymodels.readers.table import read_any, read_counts, read_table

__all__ = ["read_any", "read_counts", "read_hmd", "read_table"]
