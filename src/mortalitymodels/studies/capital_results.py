"""Longevity capital from a year's revaluations, beside two other measures of it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mortalitymodels._util import reprs
from mortalitymodels._util.export import FilePath, is_workbook, write_tables
from mortalitymodels.grid import Array
from mortalitymodels.saving import archive

# The standard formula's permanent fall in q.
SOLVENCY_FALL = 0.2


class ValueAtRisk(reprs.Described):
    """Capital for longevity, as shares of an annuity's value. Made by `value_at_risk`.

    Examples
    --------
    >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(80, 95))).fit()
    >>> mm.value_at_risk(res, 85, interest=0.03, n=4, level=0.75, seed=1).to_frame().index.tolist()
    ['one year', 'run-off', '20% fall in mortality']
    """

    def __init__(self, about: dict[str, Any], values: Array, run_off: Array) -> None:
        self._about, self._values = about, values
        self._run_off, level = run_off, about["level"]
        rows = {
            "one year": _capital(values[~np.isnan(values)], level),
            "run-off": _capital(run_off, level),
            f"{SOLVENCY_FALL:.0%} fall in mortality": (about["shock"], 0.0),
        }
        self._table = pd.DataFrame.from_dict(rows, orient="index", columns=["capital", "se"])

    @property
    def capital(self) -> float:
        """The quantile of next year's revaluations over their mean, less 1.

        Examples
        --------
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(80, 95))).fit()
        >>> mm.value_at_risk(res, 85, interest=0.03, n=4, level=0.75, seed=1).capital > 0
        True
        """
        return float(self._table["capital"].iloc[0])

    @property
    def se(self) -> float:
        """The Monte Carlo standard error of `capital`, by the jackknife.

        Examples
        --------
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(80, 95))).fit()
        >>> mm.value_at_risk(res, 85, interest=0.03, n=4, level=0.75, seed=1).se > 0
        True
        """
        return float(self._table["se"].iloc[0])

    @property
    def run_off(self) -> float:
        """The same share for the values along whole simulated paths.

        Examples
        --------
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(80, 95))).fit()
        >>> mm.value_at_risk(res, 85, interest=0.03, n=4, level=0.75, seed=1).run_off > 0
        True
        """
        return float(self._table["capital"].iloc[1])

    @property
    def shock(self) -> float:
        """The rise in the best estimate under Solvency II's permanent 20% fall in q.

        Examples
        --------
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(80, 95))).fit()
        >>> round(mm.value_at_risk(res, 85, interest=0.03, n=4, level=0.75, seed=1).shock, 1)
        0.1
        """
        return float(self._about["shock"])

    @property
    def values(self) -> pd.Series:
        """The annuity after each simulated year, NaN where the refit failed.

        Examples
        --------
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(80, 95))).fit()
        >>> len(mm.value_at_risk(res, 85, interest=0.03, n=4, level=0.75, seed=1).values)
        4
        """
        refits = pd.RangeIndex(len(self._values), name="refit")
        return pd.Series(self._values, refits, name="annuity", copy=True)

    @property
    def n_failed(self) -> int:
        """The number of refits that failed or did not converge. `capital` leaves them out.

        Examples
        --------
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(80, 95))).fit()
        >>> mm.value_at_risk(res, 85, interest=0.03, n=4, level=0.75, seed=1).n_failed
        0
        """
        return int(np.isnan(self._values).sum())

    def to_frame(self) -> pd.DataFrame:
        """The three measures of capital, each with its Monte Carlo standard error.

        Examples
        --------
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(80, 95))).fit()
        >>> mm.value_at_risk(res, 85, interest=0.03, n=4, level=0.75, seed=1).to_frame().shape
        (3, 2)
        """
        return self._table.rename_axis("measure")

    def export(self, path: FilePath) -> None:
        """Write `to_frame` as ".csv" or ".xlsx". A workbook also has `values` and the basis.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(80, 95))).fit()
        >>> risk = mm.value_at_risk(res, 85, interest=0.03, n=4, level=0.75, seed=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     risk.export(pathlib.Path(folder, "capital.csv"))
        """
        tables = {"capital": self.to_frame().reset_index()}
        if is_workbook(path):
            tables["values"] = self.values.reset_index()
        write_tables(path, tables, *self._describe()[1:])

    def save(self, path: FilePath) -> None:
        """Write the result, without its model, to a file that `mortalitymodels.load` opens.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(80, 95))).fit()
        >>> risk = mm.value_at_risk(res, 85, interest=0.03, n=4, level=0.75, seed=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     risk.save(pathlib.Path(folder, "capital.mm"))
        """
        model = {"class": "ValueAtRisk", **self._about}
        archive.save(
            path, {"model": model, "values": self._values, "run_off": self._run_off}, restore
        )

    def _describe(self) -> tuple[str, dict[str, object], Iterable[str]]:
        about = self._about
        facts = {
            "Model": about["name"],
            "Life": f"aged {about['age']} in {about['year']}",
            "Best estimate": about["best_estimate"],
            "Mean revaluation": np.nanmean(self._values),
            "Refits": f"{len(self._values):,}, of which {self.n_failed:,} failed",
        }
        return f"Longevity capital at {100 * about['level']:g}%", facts, about["notes"]

    def _digest(self) -> pd.DataFrame:
        return self.to_frame()


def restore(tree: dict[str, Any], nested: object = None) -> ValueAtRisk:
    """The result that was saved as `tree`."""
    kinds = {"name": str, "age": int, "year": int, "notes": list}
    kinds |= dict.fromkeys(("level", "best_estimate", "shock"), float)
    about = {name: archive.expect(tree["model"][name], kind, name) for name, kind in kinds.items()}
    for note in about["notes"]:
        archive.expect(note, str, "a note")
    values, run_off = (archive.expect_array(tree[k], (None,), k) for k in ("values", "run_off"))
    return ValueAtRisk(about, values, run_off)


def _capital(values: Array, level: float) -> tuple[float, float]:
    """Harrell and Davis's quantile over the mean, less 1, and its jackknife standard error.

    It weights all the order statistics, so it varies less in the far tail than one of them does.
    """
    from scipy.special import betainc

    def weights(count: int) -> Array:
        edges = np.arange(count + 1) / count
        return np.diff(betainc((count + 1) * level, (count + 1) * (1 - level), edges))

    ordered, count = np.sort(values), len(values)
    fewer = weights(count - 1)
    # Leaving out the next larger value moves the quantile by one weight times the gap.
    left_out = fewer @ ordered[1:] - np.append(0, np.cumsum(fewer * np.diff(ordered)))
    shares = left_out * (count - 1) / (ordered.sum() - ordered)
    error = np.sqrt((count - 1) * shares.var())
    return float(weights(count) @ ordered / ordered.mean() - 1), float(error)
