"""`load`: rebuild whatever `save` wrote. A name in a file only ever picks from the table here."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

from mortalitymodels import leecarter
from mortalitymodels._util.export import FilePath, as_path
from mortalitymodels.errors import DataError
from mortalitymodels.gapc import GAPC, GAPCFit
from mortalitymodels.leecarter import booth, classic, functional, parts, three_component
from mortalitymodels.populations.li_lee import LiLee, LiLeeFit
from mortalitymodels.populations.product_ratio import ProductRatio, ProductRatioFit
from mortalitymodels.results import Fit, Model, Results, results_of
from mortalitymodels.results.archive import read_fit
from mortalitymodels.saving import archive

_FITTED: dict[str, tuple[type[Model[Any, Any]], type[Fit], Callable[[Any], Results[Any, Any]]]] = {
    classes[0].__name__: classes
    for classes in (
        (GAPC, GAPCFit, results_of),
        (LiLee, LiLeeFit, results_of),
        (ProductRatio, ProductRatioFit, results_of),
        (leecarter.LeeCarter, classic.SVDFit, classic.LeeCarterResults),
        (leecarter.LeeMiller, classic.SVDFit, classic.LeeCarterResults),
        (leecarter.BoothMaindonaldSmith, booth.BoothFit, booth.BoothResults),
        (leecarter.HyndmanUllah, functional.FunctionalFit, functional.HyndmanUllahResults),
        (
            leecarter.CamardaBasellini,
            parts.PartsFit,
            three_component.CamardaBaselliniResults,
        ),
    )
}
# The module whose ``restore(tree, nested)`` rebuilds each other kind of thing.
_OTHERS = {
    "Ensemble": "ensemble",
    "Relative": "populations.relative",
    "MortalityTable": "actuarial.mortality_table",
    "ImprovementScale": "actuarial.scale",
    "PortfolioValue": "actuarial.portfolio",
    "ValueAtRisk": "studies.capital_results",
}


def load(path: FilePath) -> Any:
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
    with source.open("rb") as file, archive.reading(str(source)):
        return restore(archive.unpack(file, str(source)))


def restore(tree: Mapping[str, Any]) -> Any:
    name = tree["model"]["class"]
    if isinstance(name, str) and name in _OTHERS:
        return import_module(f"mortalitymodels.{_OTHERS[name]}").restore(tree, restore)
    model, fit, results = archive.pick(_FITTED, name, "model")
    return results(read_fit(model, fit, tree))
