"""What the variants share: a model around an inner GAPC, and results that can be rebuilt."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mortalitymodels._util.arguments import read_years
from mortalitymodels._util.reprs import Described
from mortalitymodels._util.text import listing
from mortalitymodels.data import MortalityData, as_data
from mortalitymodels.engine.fitting import Solution, numerics
from mortalitymodels.errors import ConvergenceWarning, DataError, warn
from mortalitymodels.estimation.cells import Cells
from mortalitymodels.estimation.model import GAPC
from mortalitymodels.estimation.options import Options
from mortalitymodels.estimation.results import GAPCResults
from mortalitymodels.estimation.summary import left_out_notes, model_facts
from mortalitymodels.grid import Array
from mortalitymodels.projection.predictor import Predictor
from mortalitymodels.terms.catalogue import lc


def has_counts(data: MortalityData) -> bool:
    return data._deaths is not None and data._exposure is not None


def central_ages(data: MortalityData) -> Array:
    """The middle of each age group. The open group's members live 1 / m years in it."""
    widths = data._grid.age_widths / 2
    if data.open_age:
        rates = data._rates[-1][data._rates[-1] > 0]
        widths[-1] = np.clip(1 / np.median(rates), 0.5, 15) if len(rates) else 1.0
    return data._grid.ages + widths


def least_squares_model(data: MortalityData, rank: int, exclude_years: list[int]) -> GAPC:
    """Least squares on the log rates, which is the SVD wherever every cell has one."""
    usable = (data._rates > 0) & ~np.isin(data._grid.years, exclude_years)
    ages, years = int(usable.any(axis=1).sum()), int(usable.any(axis=0).sum())
    if rank > min(ages, years - 1):
        raise DataError(
            f"rank={rank} needs positive rates at {rank} or more ages and in {rank + 1} or more "
            f"years, and the data has {ages} and {years}. Use more data, or a lower rank."
        )
    options = Options("gaussian", exclude_years=tuple(exclude_years))
    return GAPC._of(lc(rank=rank), data, options)


def sparse_ages(cells: Cells) -> list[str]:
    """A warning about ages whose beta rests on few years, if there are any."""
    counts = cells.used.sum(axis=1)
    ages = cells.grid.ages[counts < cells.used.any(axis=0).sum() / 2]
    if not len(ages):
        return []
    return [
        f"Fewer than half of the years have a positive rate at age{'s' * (len(ages) > 1)} "
        f"{listing(ages)}. Least squares weighs every age alike, so such ages can distort the "
        "whole fit. Pool them with close_at(), or leave them out."
    ]


class Variant(Described):
    """A named estimator. ``type(model)(model.data, **model._arguments)`` builds it again.

    `_arguments` holds only what JSON can. The inner `_gapc` chooses and labels the cells.
    """

    _name: ClassVar[str]
    data: MortalityData
    _arguments: dict[str, Any]
    _gapc: GAPC

    def _start(self, data: Any, exclude_years: Any, **arguments: Any) -> None:
        table = as_data(data)
        excluded = list(read_years(exclude_years, table._grid))
        self.__setstate__((table, {**arguments, "exclude_years": excluded}))
        for message in self._warnings(self._cells):
            warn(message)

    def __getstate__(self) -> tuple[MortalityData, dict[str, Any]]:
        return self.data, self._arguments

    def __setstate__(self, state: tuple[MortalityData, dict[str, Any]]) -> None:
        self.data, self._arguments = state
        self._gapc = self._inner()

    @classmethod
    def _of(cls, data: MortalityData, arguments: Mapping[str, Any]) -> Self:
        """A model from checked arguments, built without repeating its warnings."""
        model = object.__new__(cls)
        model.__setstate__((data, dict(arguments)))
        return model

    def _variant(self, data: MortalityData | None = None, **changes: Any) -> Self:
        """This model with other arguments, or on other data."""
        return self._of(self.data if data is None else data, self._arguments | changes)

    @property
    def _cells(self) -> Cells:
        return self._gapc._cells

    def _inner(self) -> GAPC:
        raise NotImplementedError

    def _restored(self, estimates: Mapping[str, Any]) -> VariantResults:
        """The results whose ``_estimates()`` these are, without refitting."""
        raise NotImplementedError

    def _finish(self, estimates: Mapping[str, Any]) -> Any:
        results = self._restored(estimates)
        results._warn()
        return results

    def _settings(self) -> dict[str, Any]:
        return {}

    def _warnings(self, cells: Cells) -> list[str]:
        return cells.warnings + sparse_ages(cells)

    def _remarks(self) -> list[str]:
        """What the model decided for itself."""
        return []

    def _describe(self) -> tuple[str, dict[str, Any], list[str]]:
        facts = model_facts(self._gapc) | {"Model": self._name} | self._settings()
        return f"{self._name} model", facts, self._remarks() + self._warnings(self._cells)


def outcome(solution: Solution) -> dict[str, Any]:
    """A solution as arrays and plain values."""
    return {"theta": solution.theta, "status": solution.status, "history": solution.history}


class VariantResults(GAPCResults):
    """The usual results over an inner GAPC. `model` is the user's own."""

    model: Any

    def __init__(
        self, model: Variant, estimates: Mapping[str, Any], method: str, gapc: GAPC | None = None
    ) -> None:
        self._kept = dict(estimates)
        theta, history = (np.asarray(estimates[key], float) for key in ("theta", "history"))
        solution = Solution(theta, str(estimates["status"]), history.reshape(-1, 2))
        super().__init__(gapc or model._gapc, solution, "irls", estimates.get("scale"))
        self.model, self.method = model, method

    def _estimates(self) -> dict[str, Any]:
        """Numeric arrays and JSON values, from which ``model._restored`` rebuilds this."""
        return dict(self._kept)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self.model)._restored, (self.model, self._estimates())

    def _caution(self) -> str | None:
        if self._converged:
            return None
        return (
            f'The {self.model._name} fit did not converge (status "{self.status}"). The best '
            f"iterate is kept; do not rely on it. {self._remedy()}"
        )

    def _remedy(self) -> str:
        return "Pool the ages that have zero or missing rates with close_at(), or lower the rank."

    def _warn(self) -> None:
        if caution := self._caution():
            warn(caution, ConvergenceWarning)

    def _title(self) -> str:
        return ": ".join(filter(None, [self.model._name, self.model.data._title()]))

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"Model": self.model._name} | self.model._settings()

    def _remarks(self) -> list[str]:
        return [*filter(None, [self._caution()]), *self.model._remarks()]

    def _notes(self) -> list[str]:
        return self._remarks() + left_out_notes(self._cells) + self.model._warnings(self._cells)

    def _describe(self) -> tuple[str, dict[str, Any], list[str]]:
        facts = self._facts()
        wanted = ("Ages", "Years", *self.model._settings(), "Variance explained", "Status", "BIC")
        shown = {name: facts[name] for name in wanted if name in facts}
        return f"Fitted {self._title()}", shown, self._remarks()

    def _predictor(self) -> Predictor:
        return replace(super()._predictor(), name=self.model._name, caution=self._caution())


def given_constraints(texts: list[str]) -> pd.DataFrame:
    """The table of constraints that an estimator meets by construction."""
    index = pd.Index(texts, name="constraint", dtype=object)
    return pd.DataFrame({"role": "identifies", "source": "default"}, index)


class ComponentResults(VariantResults):
    """Results of a principal-component fit to log rates."""

    def _decomposed(self) -> tuple[Array, Array]:
        """The log rates that were decomposed, NaN where there are none, and the solution."""
        raise NotImplementedError

    @cached_property
    def _shares(self) -> Array:
        curves, theta = self._decomposed()
        with numerics():
            values = self._compiled.to_user(theta)
            left, squares = curves, []
            for component in self._cells.components:
                left = left - self._compiled.effect(component, values)
                squares.append(np.nansum(left**2))
            return -np.diff(squares) / squares[0]

    @property
    def variance_explained(self) -> pd.Series:
        """Each term's share of the log rates' sum of squares about alpha.

        It is taken before any adjustment of kappa, and after any smoothing.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(55, 89))
        >>> mm.LeeCarter(data, rank=2).fit().variance_explained.round(2).tolist()
        [0.93, 0.02]
        """
        terms = pd.Index(self.kappa.columns, name="term")
        return pd.Series(self._shares, terms, name="variance_explained", copy=True)

    def _facts(self) -> dict[str, Any]:
        facts = super()._facts() | {"Variance explained": f"{self._shares.sum():.2%}"}
        del facts["Iterations"]
        return facts
