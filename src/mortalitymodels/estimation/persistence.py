"""Save a result to one file, and load it again."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from mortalitymodels._util.export import FilePath, as_path, replacing
from mortalitymodels.errors import DataError, SpecificationError
from mortalitymodels.estimation import storage
from mortalitymodels.estimation.persistence_data import read_data, write_data
from mortalitymodels.estimation.persistence_model import read_model, write_model
from mortalitymodels.estimation.persistence_solution import read_solution, write_solution
from mortalitymodels.estimation.results import GAPCResults


def save(results: GAPCResults, path: FilePath) -> None:
    """Write the file, but only once its bytes have been seen to load."""
    with np.errstate(all="ignore"):
        tree = {
            "model": write_model(results.model),
            "data": write_data(results.model.data),
            "solution": write_solution(results),
            "check": {"deviance": results.deviance, "nobs": results.nobs},
        }
    content = storage.pack(tree)
    try:
        with storage.reading("The file"):
            _rebuild(storage.unpack(io.BytesIO(content), "The file"))
    except DataError as error:
        if error.__cause__ is None:
            raise  # a limit, which the message names
        reason = str(error.__cause__).rstrip(".")
        raise SpecificationError(
            f"This result cannot be saved, as it would not load: {reason}. "
            "If a variable or function that the model uses has changed since the fit, fit again. "
            "If it rests on code, put the values in a column of the data."
        ) from error.__cause__
    with replacing(path) as file:
        file.write(content)


def load(path: FilePath) -> GAPCResults:
    """Read a result that ``save`` wrote, in this release or any earlier one.

    Nothing is fitted again, and no code in the file is run.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    results
        Of the same class as those saved, with their model and data.

    Raises
    ------
    DataError
        If the file is missing, damaged, of another kind, from a newer format or past a limit.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(60, 89))).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(pathlib.Path(folder, "lc.mm"))
    ...     loaded = mm.load(pathlib.Path(folder, "lc.mm"))
    >>> loaded.forecast(10).rates.equals(res.forecast(10).rates)
    True
    """
    source = as_path(path)
    if not source.is_file():
        raise DataError(f"There is no file {source}. Give the name that save() was given.")
    with source.open("rb") as file, storage.reading(str(source)):
        return _rebuild(storage.unpack(file, str(source)))


def _rebuild(tree: Mapping[str, Any]) -> GAPCResults:
    with np.errstate(all="ignore"):
        results = read_solution(
            tree["solution"], read_model(tree["model"], read_data(tree["data"]))
        )
        deviance, nobs = float(tree["check"]["deviance"]), int(tree["check"]["nobs"])
        # A perfect fit's deviance is all rounding error, which grows with the response.
        likelihood = results._cells.likelihood
        noise = 1e-12 * (likelihood.weight * abs(likelihood.response)).sum()
        same = np.isclose(results.deviance, deviance, rtol=1e-8, atol=noise, equal_nan=True)
    if not same or results.nobs != nobs:
        raise ValueError(
            f"its parameters give a deviance of {results.deviance:.10g} on {results.nobs} cells, "
            f"where the fit had {deviance:.10g} on {nobs}"
        )
    return results
