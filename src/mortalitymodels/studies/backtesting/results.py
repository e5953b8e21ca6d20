"""`Backtest`: forecasts beside what happened, and their scores."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortalitymodels import plotting
from mortalitymodels._util import reprs
from mortalitymodels._util.attempts import FAILED
from mortalitymodels._util.text import listing
from mortalitymodels.engine.newton import CONVERGED

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

_MEASURES = {
    "mae": ("Error", "Mean absolute error of log rates"),
    "bias": ("Bias", "Log forecast less log crude rate"),
    "coverage": ("Coverage", "Share inside the interval"),
    "interval_score": ("Interval score", "Width plus penalty, in logs"),
}


class Backtest(reprs.Described):
    """The scores of forecasts from past origins. Made by `backtest`.

    Examples
    --------
    >>> test = mm.backtest("CBD", mm.datasets.denmark("male").select(ages=(60, 89)), steps=5)
    >>> test.scores["status"].tolist()
    ['converged']
    """

    def __init__(
        self,
        cells: pd.DataFrame,
        fits: pd.DataFrame,
        population: str,
        steps: int,
        alpha: float,
        notes: list[str],
    ) -> None:
        self._cells, self._fits = _with_measures(cells, alpha), fits
        self._population, self._steps, self._alpha, self._remarks = population, steps, alpha, notes
        self._labels = pd.Index(fits["structure"].unique(), name="structure")

    def _means(self, keys: list[str], every_origin: bool = True) -> pd.DataFrame:
        """A structure that failed at one origin has no pooled score: its cells would differ."""
        cells = self._cells
        if every_origin:
            fits = self._fits[self._fits["origin"].isin(cells["origin"])]
            cells = cells[~cells["structure"].isin(fits["structure"][fits["status"] == FAILED])]
        groups = cells.groupby(["structure", *keys])
        table = groups[list(_MEASURES)].mean()
        table["cells"], table["zeros"] = groups.size(), groups["zero"].sum()
        levels = [sorted(set((self._fits if k == "origin" else self._cells)[k])) for k in keys]
        index = pd.MultiIndex.from_product([self._labels, *levels], names=["structure", *keys])
        table = table.reindex(index if keys else self._labels)
        return table.fillna({"cells": 0, "zeros": 0}).astype({"cells": "int64", "zeros": "int64"})

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each structure, over all origins, ages and horizons.

        - "mae", "bias": the mean size, and the mean, of log forecast less log crude rate;
        - "coverage": the share of crude rates inside their intervals;
        - "interval_score": on the log scale, an interval's width plus 2 / alpha times any miss;
        - "cells", "zeros": the cells scored, and those with no deaths, which have no logarithm
          and count towards the coverage alone;
        - "status", "reason": the worst over the origins. A failure leaves the scores NaN.

        Examples
        --------
        >>> test = mm.backtest("CBD", mm.datasets.denmark("male").select(ages=(60, 89)), steps=5)
        >>> test.scores.columns.tolist()[:4]
        ['mae', 'bias', 'coverage', 'interval_score']
        """
        fits = self._fits
        severity = (fits["reason"] != "") + 2 * (fits["status"] != CONVERGED)
        severity += 4 * (fits["status"] == FAILED)
        worst = fits.loc[severity.groupby(fits["structure"]).idxmax()].set_index("structure")
        reasons = "Origin " + worst["origin"].astype(str) + ": " + worst["reason"]
        return self._means([]).assign(
            status=worst["status"], reason=reasons.where(worst["reason"] != "", "")
        )

    @property
    def by_horizon(self) -> pd.DataFrame:
        """The scores for each structure and number of steps ahead.

        Examples
        --------
        >>> test = mm.backtest("CBD", mm.datasets.denmark("male").select(ages=(60, 89)), steps=3)
        >>> test.by_horizon.loc["CBD"].index.tolist()
        [1, 2, 3]
        """
        return self._means(["horizon"])

    @property
    def by_age(self) -> pd.DataFrame:
        """The scores for each structure and age.

        Examples
        --------
        >>> test = mm.backtest("CBD", mm.datasets.denmark("male").select(ages=(60, 89)), steps=3)
        >>> test.by_age["bias"].unstack("structure").shape
        (30, 1)
        """
        return self._means(["age"])

    @property
    def by_origin(self) -> pd.DataFrame:
        """The scores for each structure and origin, with each fit's status and reason.

        Examples
        --------
        >>> test = mm.backtest("CBD", mm.datasets.denmark("male").select(ages=(60, 89)), steps=3)
        >>> test.by_origin.loc[("CBD", 2009), "status"]
        'converged'
        """
        fits = self._fits.set_index(["structure", "origin"])
        return self._means(["origin"], every_origin=False).join(fits)

    def to_frame(self) -> pd.DataFrame:
        """Every scored cell: its crude rate ("observed"), the forecast "rate" and its limits.

        Examples
        --------
        >>> test = mm.backtest("CBD", mm.datasets.denmark("male").select(ages=(60, 89)), steps=3)
        >>> test.to_frame().columns.tolist()
        ['structure', 'origin', 'horizon', 'age', 'year', 'observed', 'rate', 'lower', 'upper']
        """
        return self._cells.loc[:, :"upper"].copy()

    def plot(self, kind: str = "all", *, ax: Axes | None = None, axes: Any = None) -> Any:
        """Draw the scores against the horizon.

        Parameters
        ----------
        kind : {"all", "mae", "bias", "coverage", "interval_score"}
            "all" gives a Figure, drawn on `axes` if given. The others give one Axes, drawn on
            `ax` if given.

        Examples
        --------
        >>> test = mm.backtest("CBD", mm.datasets.denmark("male").select(ages=(60, 89)), steps=3)
        >>> test.plot("coverage").get_xlabel()
        'Horizon'
        """
        table, statuses = self.by_horizon, self.scores["status"]

        def draw(name: str, ax: Axes | None) -> Axes:
            ax, (title, ylabel) = plotting.panel(ax), _MEASURES[name]
            if name in ("bias", "coverage"):
                aim = 0 if name == "bias" else 1 - self._alpha
                ax.axhline(aim, color=plotting.GREY, linewidth=0.8)
            for label, status in zip(self._labels, statuses, strict=True):
                legend = label if status == CONVERGED else f"{label} ({status})"
                legend = legend if kind != "all" or name == "mae" else None
                values = table[name].loc[label]
                plotting.lines(values, ax=ax, label=legend, ylabel=ylabel, title=title)
            return ax

        return plotting.one_or_all(draw, list(_MEASURES), kind, ax, axes, self._title())

    def summary(self) -> Summary:
        """The design of the test, the scores overall and at the longest horizon, and cautions.

        Examples
        --------
        >>> test = mm.backtest("CBD", mm.datasets.denmark("male").select(ages=(60, 89)), steps=3)
        >>> "At horizon 3" in str(test.summary())
        True
        """
        last = self._cells["horizon"].max()
        tables = {
            "All horizons": self._digest(),
            f"At horizon {last}": self.by_horizon.query(f"horizon == {last}").droplevel(1)[
                list(_MEASURES)
            ],
        }
        tables = {title: table.round(4) for title, table in tables.items()}
        return reprs.summary(self._title(), self._facts(), tables, self._notes())

    def _title(self) -> str:
        return ": ".join(filter(None, ["Backtest", self._population]))

    def _digest(self) -> pd.DataFrame:
        return self.scores[[*_MEASURES, "status"]]

    def _facts(self) -> dict[str, object]:
        return {
            "Origins": listing(self._fits["origin"].unique()),
            "Steps": self._steps,
            "Intervals": f"{100 * (1 - self._alpha):g}%",
            "Cells scored": len(self._cells.drop_duplicates(["origin", "age", "year"])),
        }

    def _notes(self) -> list[str]:
        notes = list(self._remarks)
        if zeros := int(self._cells.drop_duplicates(["origin", "age", "year"])["zero"].sum()):
            notes.append(f"Cells with no deaths count towards the coverage alone: {zeros}.")
        reasons = self.scores["reason"]
        return notes + [f"{label}. {reason}" for label, reason in reasons.items() if reason]

    def _describe(self) -> tuple[str, dict[str, object], Iterable[str]]:
        return self._title(), self._facts(), self._notes()


def remarks_of(test: Backtest) -> list[str]:
    """The notes on which cells were scored."""
    return test._remarks


def _with_measures(cells: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Each cell's part in the scores. Those on the log scale are NaN where no one died."""
    observed = cells["observed"].where(cells["observed"] > 0)
    # A limit of no deaths has no logarithm either, so it counts as half a death.
    least = np.minimum(cells["least"].fillna(observed), observed)
    lower, upper = (np.log(cells[k].where(cells[k] > 0, least)) for k in ("lower", "upper"))
    actual = np.log(observed)
    miss = (lower - actual).clip(lower=0) + (actual - upper).clip(lower=0)
    error = np.log(cells["rate"]) - actual
    inside = cells["observed"].between(cells["lower"], cells["upper"])
    return cells.assign(
        mae=error.abs(),
        bias=error,
        coverage=inside.astype(float),
        interval_score=upper - lower + 2 / alpha * miss,
        zero=observed.isna(),
    )
