"""``mortalitymodels fit``: print a model's summary, and write its tables and plots."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from mortalitymodels._util.export import write_csv
from mortalitymodels._util.text import format_value
from mortalitymodels.cli import console, inputs
from mortalitymodels.errors import DataError, SpecificationError
from mortalitymodels.gapc import GAPC
from mortalitymodels.projection import Forecast
from mortalitymodels.results import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FILES = (
    "summary.txt",
    "parameters.csv",
    "parameters.png",
    "residuals.png",
    "forecast.csv",
    "forecast.png",
)


class _Folder:
    """The output folder, and what this run has put in it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.written: list[str] = []

    def text(self, name: str, text: str) -> None:
        (self.path / name).write_text(text, encoding="utf-8", errors="replace", newline="\n")
        self.written.append(name)

    def table(self, name: str, frame: pd.DataFrame) -> None:
        write_csv(self.path / name, frame)
        self.written.append(name)

    def figure(self, name: str, figure: Figure) -> None:
        import matplotlib.pyplot as plt

        figure.savefig(self.path / name, dpi=130)
        plt.close(figure)
        self.written.append(name)

    def announce(self) -> None:
        if self.written:
            console.say(f"\nWrote to {self.path}: {', '.join(self.written)}")
        if stale := [n for n in _FILES if n not in self.written and (self.path / n).exists()]:
            console.tell("warning", f"Not from this run, but in {self.path}: {', '.join(stale)}.")


def _digest(forecast: Forecast) -> str:
    """The forecast's description, and its rates at a few ages and years."""
    rates = forecast.rates
    rows, columns = (sorted({0, size // 2, size - 1}) for size in rates.shape)
    corners = rates.iloc[rows, columns].to_string(float_format=format_value)
    return f"{forecast!r}\n\nCentral death rates\n{corners}"


def _write_fit(res: Results, summary: str, folder: _Folder) -> None:
    folder.text("summary.txt", summary + "\n")
    columns = ["parameter", "estimate", "std_err", "lower", "upper"]
    folder.table("parameters.csv", res.to_frame()[columns])
    folder.figure("parameters.png", res.plot())
    try:
        folder.figure("residuals.png", res.diagnostics().plot())
    except DataError as error:
        console.tell("warning", f"There is no residual plot. {error}")


def _forecast(res: Results, steps: int, folder: _Folder | None) -> None:
    try:
        forecast = res.forecast(steps)
        console.say("\n" + _digest(forecast))
        if folder is not None:
            folder.table("forecast.csv", forecast.to_frame())
            folder.figure("forecast.png", forecast.plot())
    except (DataError, SpecificationError) as error:
        raise SpecificationError(
            f"The model was fitted, but the forecast failed. {error}"
        ) from None


def run(options: Namespace) -> int:
    """Fit, then forecast. All of the fit is written before the forecast can fail."""
    data = inputs.read_data(options)
    structure = "LC" if options.model is None else options.model
    model = GAPC(structure, data, **inputs.model_options(options, data))
    folder = None
    if options.out is not None:
        inputs.prepare_output([options.out / name for name in _FILES], options.files)
        folder = _Folder(options.out)
    inputs.announce_defaults(options, data)
    res = model.fit()
    summary = str(res.summary())
    console.say(summary)
    try:
        if folder is not None:
            _write_fit(res, summary, folder)
        if options.forecast:
            _forecast(res, options.forecast, folder)
    finally:
        if folder is not None:
            folder.announce()
    if folder is None:
        console.tell("note", "Nothing was written. --out DIR saves the tables and the plots.")
    return console.exit_code(res.converged)
