"""Kept until the command calls `read_any`."""

from mortalitymodels.readers.hmd import FILE_NAME

__all__ = ["FILE_NAME"]
