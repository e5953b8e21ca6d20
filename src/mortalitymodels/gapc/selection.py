"""Which cells a model uses, why the others are left out, and the likelihood of those kept."""

from dataclasses import replace

import numpy as np

from mortalitymodels._util.remedies import Call, Option
from mortalitymodels._util.text import listing
from mortalitymodels._util.year_weights import weights_by_year
from mortalitymodels.data import Surface
from mortalitymodels.engine import AGE, COEFFICIENT, COHORT, YEAR, Family, Likelihood
from mortalitymodels.engine.design import Axes
from mortalitymodels.engine.likelihood import LOG_RATE
from mortalitymodels.errors import DataError, SpecificationError
from mortalitymodels.gapc.options import Options
from mortalitymodels.grid import Array
from mortalitymodels.results import Cells
from mortalitymodels.terms import Component, Terms, as_structure, terms_of

_NO_DEATHS = "no deaths"
_POISSON_FIT, _GAUSSIAN = Call("GAPC", Option("family", "poisson")), Option("family", "gaussian")


def select_cells(terms: Terms | None, surface: Surface, family: Family, options: Options) -> Cells:
    """The cells of a model of these terms, or of one that has no parameter for any single level."""
    return _Selection(terms, surface, family, options).cells


class _Selection:
    def __init__(
        self, terms: Terms | None, surface: Surface, family: Family, options: Options
    ) -> None:
        self.left_out: dict[str, int] = {}
        self.warnings: list[str] = []
        grid = surface.grid
        follows_cohorts = options.clip_cohorts or (terms and terms.has_cohort_term)
        if follows_cohorts and not grid.evenly_spaced:
            # Diagonals are cohorts once the years that the data skips are there, as missing.
            surface = surface.evened()
            options = options.on_years(grid.year_steps, len(surface.grid.years))
            grid = surface.grid
        if terms and terms.has_cohort_term and grid.open_age and len(grid.ages) > 1:
            self.left_out["open age group"] = len(grid.years)
            self.warnings.append(
                f"The open age group {grid.ages[-1]}+ belongs to no cohort, so this cohort model "
                f"leaves it out. Select ages up to {grid.ages[-1] - 1} to say so yourself."
            )
            width = float(grid.ages[-1] - grid.ages[-2])
            grid = replace(grid, ages=grid.ages[:-1], last_age_width=width)
        if terms and terms.age_is_numeric and grid.open_age and len(grid.ages) > 1:
            self.warnings.append(
                f"{terms} computes with age, and so takes the open group {grid.ages[-1]}+ for the "
                f"single age {grid.ages[-1]}. Its members are older, which bends the fit at other "
                f"ages too. Select ages up to {grid.ages[-1] - 1}; life tables extend the rates."
            )
        self.grid, self.axes, rows = grid, Axes(grid.shape), slice(len(grid.ages))
        self.columns = {name: values[rows] for name, values in surface.columns.items()}
        self.components = terms.components(grid, self.columns) if terms else ()
        self.offset = None if options.offset is None else options.offset[rows]
        self.used = np.ones(grid.shape, bool)
        self.money_per_life = 1.0 if surface.dispersion is None else surface.dispersion[rows]

        weights = None if options.weights is None else options.weights[rows]
        self.by_year = weights_by_year(options.year_weights, grid)
        prior = np.ones(grid.shape) if weights is None else weights
        self.weightless, self.deathless = ~(prior > 0), np.zeros(grid.shape, bool)
        self._leave_out_as_asked(options, prior)
        response, size = self._response(terms, family)
        for known in [self.offset, *(component.multiplier for component in self.components)]:
            if known is not None and known.size > 1 and not np.isfinite(known).all():
                missing = np.isnan(0 * known.reshape(-1, *known.shape[-2:]).sum(axis=0))
                self._drop(missing, "no covariate or offset", "Fill in the values to use them.")
        if family.counts:
            self._leave_out_levels(response > 0, _NO_DEATHS, options)
        if family.proportion:
            self._leave_out_levels(response < 1, "no survivors", options)
        if not self.used.any():
            reasons = listing(f"{count} {why}" for why, count in self.left_out.items())
            raise DataError(f"No cell is left to fit ({reasons}). Select other ages or years.")
        response, size = np.where(self.used, response, 0.0), np.where(self.used, size, 1.0)
        self.cells = Cells(
            grid,
            self.columns,
            self.components,
            self.offset,
            Likelihood(family, response, size, np.where(self.used, prior * self.by_year, 0.0)),
            self.left_out,
            self.weightless,
            self.deathless,
            self.warnings,
            weights,
            None if (self.by_year == 1).all() else self.by_year,
            self.money_per_life,
        )

    def _drop(self, cells: Array, reason: str, advice: str | None = None) -> None:
        """Leave cells out. With `advice` this is no ordinary thing, and the user is warned."""
        cells = cells & self.used
        if count := int(cells.sum()):
            self.left_out[reason] = self.left_out.get(reason, 0) + count
            self.used = self.used & ~cells
            if advice is not None:
                age, year = np.argwhere(cells)[0]
                self.warnings.append(
                    f"{count} cell{'s' * (count > 1)} with {reason}, the first at age "
                    f"{self.grid.ages[age]} in {self.grid.years[year]}, "
                    f"{'are' if count > 1 else 'is'} treated as missing. {advice}"
                )

    def _leave_out_as_asked(self, options: Options, prior: Array) -> None:
        grid = self.grid
        if options.weights is not None:
            self._drop(np.isnan(prior), "no weight", "Give them a weight, or 0 to leave them out.")
            self._drop(prior == 0, "weight zero")
        excluded = np.isin(grid.years, options.exclude_years) | (self.by_year == 0)
        self._drop(excluded, "excluded years")
        if clip := options.clip_cohorts:
            if not grid.has_cohorts:
                raise SpecificationError(
                    f"{Option('clip_cohorts')} needs age groups as wide as the periods. Leave it "
                    "out, or select ages whose groups are equally wide."
                )
            # An open age group belongs to no cohort, so it is neither counted nor clipped.
            # Years left out at either end hold no cohorts to count.
            codes = self.axes.cohort_codes
            kept = codes[:, self.used.any(axis=0)] if self.used.any() else codes
            clipped = (codes < kept.min() + clip + grid.open_age) | (codes > kept.max() - clip)
            clipped[-1] &= not grid.open_age
            self._drop(clipped, "clipped cohorts")

    def _response(self, terms: Terms | None, family: Family) -> tuple[Array, Array]:
        """The observed value and the size of each cell."""
        rates, ones = self.columns["rate"], np.ones(self.grid.shape)
        if family.response == LOG_RATE:
            self._drop(np.isnan(rates), "missing or no exposure")
            advice = f"A zero has no logarithm; the Poisson fit, {_POISSON_FIT}, uses them."
            had_cells = self.used.any(axis=1)
            self._drop(rates == 0, "a zero rate", advice)
            self.deathless[had_cells & ~self.used.any(axis=1)] = True
            return np.log(np.where(self.used, rates, 1.0)), ones
        if not family.counts:
            if not (terms and terms.response):
                terms = terms_of(as_structure(f"{family.response} ~ 1"))
            values = terms.response_values(self.grid, self.columns)
            self._drop(np.isnan(values), "missing")
            return values, ones
        if "exposure" not in self.columns or "deaths" not in self.columns:
            raise SpecificationError(
                f"The {family.name} family needs deaths and exposures, and the data has neither. "
                f"Read the exposures too, or fit the rates alone with {_GAUSSIAN}."
            )
        deaths, exposure = self.columns["deaths"], self.columns["exposure"]
        self._drop(np.isnan(deaths) | ~(exposure > 0), "missing or no exposure")
        if self.offset is not None and self.used.any():
            logs = np.log(exposure[self.used])
            if np.ptp(self.offset[self.used] - logs) < 1e-4 < np.ptp(logs):
                raise SpecificationError(
                    "The offset is the log of the exposure, which the model takes from the data "
                    "already. It would count twice, so leave offset out."
                )
        if family.proportion:
            exposure = exposure + deaths / 2
            advice = "The binomial family cannot hold a rate above 2; the Poisson family can."
            self._drop(deaths > exposure, "more deaths than lives", advice)
        return deaths / np.where(self.used, exposure, 1.0), exposure / self.money_per_life

    def _leave_out_levels(self, occurs: Array, lack: str, options: Options) -> None:
        """A level with its own parameter and no deaths sends that parameter to minus infinity.

        In that limit its cells fit perfectly and bear on nothing else, so they are left out.
        """
        if (occurs | ~self.used).all():
            return
        for axis in (AGE, YEAR, COHORT):
            free = any(_is_free(component, axis, options) for component in self.components)
            empty = self.axes.total(axis, self.used) > 0
            empty &= self.axes.total(axis, self.used & occurs) == 0
            if not empty.any() or (axis == COHORT and not free):
                continue
            where = f"{axis}{'s' * int(empty.sum() > 1)} {listing(self.grid.levels(axis)[empty])}"
            if free:
                self._drop(self.axes.spread(axis, empty), f"{axis} with {lack}")
                effect = "These cells are left out, and their parameters and rates are NaN."
                if lack == _NO_DEATHS and axis != YEAR:
                    self.deathless |= self.axes.spread(axis, empty)
                    effect = "Their parameters are NaN, and their fitted rates are 0."
            else:
                effect = "The fitted rates there rest on the other cells."
            remedy = f" Pool old ages with {Call('close_at')}, or smooth alpha."
            remedy *= axis == AGE and free
            self.warnings.append(f"There are {lack} at all at {where}. {effect}{remedy}")


def _is_free(component: Component, axis: str, options: Options) -> bool:
    """Whether the component can lower all the cells of one level and no others."""
    vector, smoothing = component.vector, options.smooth.get(component.vector.name)
    if vector.axis != axis or axis == COEFFICIENT or vector.basis is not None:
        return False
    if smoothing is not None and (smoothing.weight or smoothing.knot_spacing):
        return False
    return not ((component.multiplier <= 0).any() and (component.multiplier >= 0).any())
