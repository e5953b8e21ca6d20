"""`GAPCResults`: a fitted model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortalitymodels._util import reprs
from mortalitymodels._util.arguments import normal_margin
from mortalitymodels._util.export import FilePath, is_workbook, write_tables
from mortalitymodels.actuarial import LifeMeasures
from mortalitymodels.engine.design import COEFFICIENT
from mortalitymodels.errors import ConvergenceWarning, ReliabilityWarning, warn
from mortalitymodels.estimation import summary, tables, tilt
from mortalitymodels.estimation.bootstrapping import Bootstrapping
from mortalitymodels.estimation.pictures import plot_vectors
from mortalitymodels.estimation.residuals import ResidualDiagnostics
from mortalitymodels.grid import Array, Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary


class GAPCResults(Bootstrapping, LifeMeasures, reprs.Described):
    """A fitted model, as `GAPC.fit` returns it.

    Attributes
    ----------
    model
        The model that was fitted.
    method : str
        How it was fitted.

    Examples
    --------
    >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(55, 89))).fit()
    >>> res.forecast(steps=10).rates.shape
    (35, 10)
    """

    def _warn(self) -> None:
        if self._doubt:
            warn(self._doubt, ReliabilityWarning if self._converged else ConvergenceWarning)

    def _life_surface(self) -> tuple[Grid, Array, str | None]:
        return self._cells.grid, self._rates, self._gapc.data.sex

    def _last_data_year(self) -> int | None:
        return int(self._cells.grid.years[-1])

    @property
    def status(self) -> str:
        """How the fit ended: "converged", "diverging" or "max_iterations".

        "converged" means that the gradient vanishes and the curvature is positive.

        Examples
        --------
        >>> mm.GAPC("LC", mm.datasets.denmark("male")).fit().status
        'converged'
        """
        return self._solution.status

    @property
    def converged(self) -> bool:
        """Whether `status` is "converged".

        Examples
        --------
        >>> mm.GAPC("LC", mm.datasets.denmark("male")).fit().converged
        True
        """
        return self._converged

    @property
    def history(self) -> pd.DataFrame:
        """The iterations that led to this fit.

        "objective" is the deviance plus any penalty, "llf" the log-likelihood that matches it,
        and "decrement" the Newton decrement, NaN where a method does not work it out.

        Examples
        --------
        >>> history = mm.GAPC("LC", mm.datasets.denmark("male")).fit().history
        >>> bool(history["decrement"].iloc[-1] < 1e-8)
        True
        """
        halves, decrements = self._solution.history.T
        llf = [self._cells.likelihood.loglike(2 * half) for half in halves]
        return pd.DataFrame(
            {"objective": 2 * halves, "llf": llf, "decrement": decrements},
            pd.RangeIndex(1, len(halves) + 1, name="iteration"),
        )

    @property
    def constraints(self) -> pd.DataFrame:
        """Each constraint's "role" (identifies, restricts or redundant) and "source".

        Examples
        --------
        >>> model = mm.GAPC("LC", mm.datasets.denmark("male"), constraints="kappa[2012] = 0")
        >>> model.fit().constraints
                               role   source
        constraint
        kappa[2012] = 0  identifies    given
        sum(beta1) = 1   identifies  default
        """
        return summary.constraint_table(self)

    def _title(self) -> str:
        return ": ".join(filter(None, [str(self._gapc.structure), self._gapc.data._title()]))

    def _facts(self) -> dict[str, Any]:
        return summary.model_facts(self._gapc) | summary.fit_facts(self)

    def _notes(self) -> list[str]:
        return summary.notes(self)

    def summary(self, *, full: bool = False, alpha: float = 0.05) -> Summary:
        """The model, data, fit, constraints and a digest of the parameters.

        Parameters
        ----------
        full : bool
            List every parameter, not each vector's first, middle and last.
        alpha : float
            One less the level of the confidence limits.

        Examples
        --------
        >>> "sum(beta1) = 1" in str(mm.GAPC("LC", mm.datasets.denmark("male")).fit().summary())
        True
        """
        parts = {
            "Constraints": self.constraints,
            "Smoothing": summary.smoothing_table(self),
            **summary.parameter_part(self, summary.parameter_table(self, alpha), full),
        }
        parts = {name: table for name, table in parts.items() if len(table)}
        return reprs.summary("Mortality model results", self._facts(), parts, self._notes())

    def save(self, path: FilePath) -> None:
        """Write the data, model and fit to one file, which `load` reads in any later release.

        The file holds no code, and replaces an earlier one only once it is whole.

        Parameters
        ----------
        path : str or path
            Any name; ".mm" is the usual ending.

        Raises
        ------
        SpecificationError
            If the model needs code to be rebuilt, as with a link function of your own.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(60, 89))).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.save(pathlib.Path(folder, "lc.mm"))
        ...     mm.load(pathlib.Path(folder, "lc.mm")).params.equals(res.params)
        True
        """
        from mortalitymodels.estimation.persistence import save

        save(self, path)

    def to_frame(self, kind: str = "parameters", *, alpha: float = 0.05) -> pd.DataFrame:
        """A long table of the parameters, or of the fitted values.

        Parameters
        ----------
        kind : {"parameters", "fitted"}
            "parameters" has a row for each of `params`: parameter, vector, its age, year or
            cohort, estimate, std_err, lower and upper. "fitted" has one for each cell: age, year,
            cohort, the fitted rate and probability, crude_rate, whether the cell was used, and
            if so the observed and fitted response and resid_deviance.
        alpha : float
            One less the level of the confidence limits.

        Examples
        --------
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(60, 89))).fit()
        >>> len(res.to_frame()), len(res.to_frame("fitted"))
        (99, 1170)
        """
        return tables.table(self, kind, alpha)

    def export(self, path: FilePath, kind: str | None = None, *, alpha: float = 0.05) -> None:
        """Write the tables of `to_frame` for a spreadsheet. No text in them becomes a formula.

        Parameters
        ----------
        path : str or path
            A name that ends with ".csv" or ".xlsx".
        kind : {"parameters", "fitted"}, optional
            By default a workbook has a sheet for each, and a CSV file has the parameters.
        alpha : float
            One less the level of the confidence limits.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male").select(ages=(60, 89))).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.export(pathlib.Path(folder, "fitted.csv"), "fitted")
        """
        usual = tables.KINDS if is_workbook(path) else tables.KINDS[:1]
        kinds = usual if kind is None else (kind,)
        frames = [self.to_frame(each, alpha=alpha) for each in kinds]
        about = {**self._facts(), "Level of the limits": 1 - alpha}
        write_tables(path, dict(zip(kinds, frames, strict=True)), about, self._notes())

    def _by_vector(self, *arrays: Array) -> dict[str, Any]:
        """Arrays over all parameters, cut into a tuple of Series for each vector."""
        slots = self._compiled.slots
        vectors = {
            name: tuple(self._vector(name, values) for values in arrays)
            for name, slot in slots.items()
            if slot.axis != COEFFICIENT
        }
        if count := sum(len(s.labels) for s in slots.values() if s.axis == COEFFICIENT):
            vectors["coefficients"] = tuple(self._labelled(v).iloc[-count:] for v in arrays)
        return vectors

    def plot(
        self, kind: str = "all", *, alpha: float = 0.05, ax: Axes | None = None, axes: Any = None
    ) -> Any:
        """Draw the parameters with pointwise confidence bands.

        Parameters
        ----------
        kind : str
            "all" gives a Figure, drawn on `axes` if given. A vector's name, such as "gamma",
            gives one Axes, drawn on `ax` if given.
        alpha : float
            One less the level of the bands.

        Examples
        --------
        >>> len(mm.GAPC("LC", mm.datasets.denmark("male")).fit().plot().axes)
        3
        """
        margin = normal_margin(alpha) * self._errors
        vectors = self._by_vector(self._values, self._values - margin, self._values + margin)
        title = self._title() + " (not converged)" * (not self._converged)
        return plot_vectors(vectors, kind, ax, axes, title)

    def diagnostics(self) -> ResidualDiagnostics:
        """Tests and pictures of the deviance residuals, divided by the estimated dispersion.

        Examples
        --------
        >>> mm.GAPC("LC", mm.datasets.denmark("male")).fit().diagnostics().residuals.shape
        (100, 39)
        """
        # The deviance per cell, not per degree of freedom, gives them a mean square of one.
        spread = np.sqrt(self.deviance / self.nobs) or 1.0
        residuals = np.where(self._cells.used, self._signed_roots / spread, np.nan)
        return ResidualDiagnostics(self._cells.grid.frame(residuals), self._title())

    def tilt_profile(self, tilts: Any = None) -> tilt.TiltProfile:
        """The profile log-likelihood against the cohort tilt, the slope of gamma.

        Parameters
        ----------
        tilts : sequence of float, optional
            Slopes for each year of birth. By default 30 or so that cover zero, the fit and
            twice the whole trend of mortality on either side.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(20, 70))
        >>> res = mm.GAPC("H1", data).fit()
        >>> bool(res.tilt_profile([-0.01, 0, 0.01]).llf.max() <= res.llf)
        True
        """
        return tilt.profile(self, tilts)

    def hunt_villegas_test(self) -> tilt.HuntVillegasTest:
        """Compare the fits with and without the Hunt-Villegas constraint, by likelihood ratio.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(20, 70))
        >>> test = mm.GAPC("H1", data, hunt_villegas=True).fit().hunt_villegas_test()
        >>> test.statistic >= 0 and 0 <= test.pvalue <= 1
        True
        """
        return tilt.compare_with_free(self)

    def _describe(self) -> tuple[str, dict[str, Any], list[str]]:
        wanted = ("Family", "Ages", "Years", "Status", "Parameters", "Effective dimension")
        facts = {k: v for k, v in self._facts().items() if k in (*wanted, "Log-likelihood", "BIC")}
        return f"Fitted {self._title()}", facts, list(filter(None, [self._doubt]))
