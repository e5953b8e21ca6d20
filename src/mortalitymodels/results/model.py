"""A model before it is fitted: the object that users hold, and the `Estimator` behind it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Generic, Self

from typing_extensions import TypeVar

from mortalitymodels._util.parallel import collected_warnings
from mortalitymodels._util.reprs import Described
from mortalitymodels._util.text import listing, span
from mortalitymodels.data import MortalityData, Populations, surface_of
from mortalitymodels.errors import warn
from mortalitymodels.grid import key_text
from mortalitymodels.results.cells import Cells
from mortalitymodels.saving.archive import Tree

D = TypeVar("D", bound=MortalityData | Populations, default=MortalityData, covariant=True)


class Estimator(ABC, Generic[D]):
    """A way to fit, with its data and settings checked."""

    name: str
    data: D
    cells: Cells

    @abstractmethod
    def state(self) -> Tree:
        """What a saved file needs, besides the data, to build this again."""

    def settings(self) -> dict[str, object]:
        """Facts of this estimator's own."""
        return {}

    def warnings(self, cells: Cells) -> list[str]:
        """What the user must be told at once."""
        return cells.warnings

    def remarks(self) -> list[str]:
        """What the estimator decided for itself."""
        return []

    def facts(self, cells: Cells) -> dict[str, object]:
        grid = cells.grid
        keys = [key_text(key).replace(", ", " ") for key in grid.populations]
        return {
            "Model": self.name,
            "Predictor": " + ".join(component.label for component in cells.components),
            "Family": str(cells.family),
            "Response": cells.family.response,
            "Data": surface_of(self.data).title or "unnamed",
            **({"Populations": listing(keys)} if keys else {}),
            "Ages": span(grid.ages, grid.age_widths),
            "Years": span(grid.years, grid.year_width),
            "Cells used": int(cells.used.sum()),
            "Cells left out": sum(cells.left_out.values()),
        }


E = TypeVar("E", bound=Estimator[Any], covariant=True)


class Model(Described, Generic[E, D]):
    """The base of the models that users make. It keeps the estimator out of their namespace."""

    def __init__(self, estimator: E) -> None:
        self.__setstate__(estimator)
        for message in estimator.warnings(estimator.cells):
            warn(message)

    def __getstate__(self) -> E:
        return self._estimator

    def __setstate__(self, estimator: Any) -> None:
        self._estimator: E = estimator
        self.data: D = estimator.data

    @classmethod
    def _restore(cls, saved: Mapping[str, Any], data: Any) -> Self:
        """The model whose estimator's `state` this is."""
        with collected_warnings():  # they stay in the summary's notes
            return cls(data, **saved["options"])  # type: ignore[arg-type]

    def _heading(self) -> str:
        return self._estimator.name

    def _describe(self) -> tuple[str, dict[str, object], list[str]]:
        own = self._estimator
        facts = own.facts(own.cells) | own.settings()
        return f"{self._heading()} model", facts, own.remarks() + own.warnings(own.cells)


M = TypeVar("M", bound=Model[Any, Any])


def estimator_of(model: Model[E, Any]) -> E:
    return model.__getstate__()


def as_model(kind: type[M], estimator: Estimator[Any]) -> M:
    """A model of this class around an estimator, without repeating its warnings."""
    model = object.__new__(kind)
    model.__setstate__(estimator)
    return model


def restored_model(kind: type[M], saved: Mapping[str, Any], data: MortalityData | Populations) -> M:
    return kind._restore(saved, data)
