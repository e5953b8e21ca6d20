"""A fit, a horizon and options: everything that a forecast and a simulation have in common."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mortalitymodels import limits
from mortalitymodels._util.arguments import whole_number
from mortalitymodels._util.threads import single_thread
from mortalitymodels.errors import ConvergenceWarning, ReliabilityWarning, SpecificationError, warn
from mortalitymodels.grid import Array, Grid
from mortalitymodels.projection.cohorts import sparse_ends
from mortalitymodels.projection.observation import (
    Observation,
    estimate_observation,
    future_exposure,
)
from mortalitymodels.projection.options import Options, check_order, check_sources
from mortalitymodels.projection.predictor import IndexPaths, Parameters, Predictor, add_terms
from mortalitymodels.projection.rotation import Rotation, check_rotation
from mortalitymodels.timeseries.indexes import Indexes

# An ARIMA's laws hold a few hundred matrices of steps by steps between them.
_BYTES_PER_SQUARED_STEP = 8 * 200
_TRIAL_DRAWS = 100
# A standard deviation of the predictor at which the intervals say nothing.
_WILD_SPREAD = 1.0
# A yearly change in log rates that no population keeps up.
_WILD_CHANGE = 0.3


class Projector:
    """Fits the indexes' time series, and turns their future values into the predictor."""

    def __init__(self, predictor: Predictor, steps: int, options: Options) -> None:
        self.steps = whole_number("steps", steps)
        need = _BYTES_PER_SQUARED_STEP * self.steps**2
        limits.check("simulation_bytes", need, f"A projection of {self.steps:,} steps")
        self.predictor, self.options = predictor, options
        self.sources = check_sources(options.uncertainty)
        self.grid = predictor.grid.future(self.steps)
        self.regressors = predictor.regressors(self.grid.years, options.exog)
        self.exposure = future_exposure(predictor, self.grid, options.exposure)
        self.notes: list[str] = []
        turning = check_rotation(options.rotation)
        self.rotation = None if turning is None else Rotation(predictor, turning)

        estimate = predictor.estimate
        usable = np.isfinite(estimate.kappa[0]).all(axis=1) & ~options.excluded(predictor.grid)
        with_data = np.flatnonzero(usable & predictor.used.any(axis=0))
        if not len(with_data):
            raise SpecificationError("exclude_years leaves no fitted year to forecast from.")
        self.jump_off_column = int(with_data[-1])
        self.known_years = _window(usable, options.lookback)
        with single_thread():
            self.period = Indexes(
                predictor.period_names,
                estimate.kappa,
                self.known_years,
                len(usable) + np.arange(self.steps),
                options.period_orders(predictor.period_names),
            )
            self.cohort = self._cohort_index()
        self.models = self.period.models | (self.cohort.models if self.cohort else {})
        self.actual_shift = self._actual_shift() if options.jump_off == "actual" else None
        self.centre = self.central(estimate)[0]
        self._report()
        self.too_narrow = _about_smoothing(predictor.smoothed)
        self.notes += filter(None, [self.too_narrow])
        if "parameters" in self.sources:
            self._allow_for_parameter_error()

    def warn_of_intervals(self) -> None:
        """Say what is wrong with the intervals alone, when they are asked for."""
        if self.too_narrow:
            warn(self.too_narrow, ReliabilityWarning)

    def _allow_for_parameter_error(self) -> None:
        with single_thread():
            draws = self.predictor.draw(np.random.default_rng(0), _TRIAL_DRAWS)
            spread = self.central(draws).std(axis=0)
        if (spread > _WILD_SPREAD).mean() > 0.25:
            self.notes.append(
                "The parameters are so poorly determined that their error swamps the intervals. "
                'Use a simpler model or a bootstrap, or leave "parameters" out of uncertainty.'
            )
            warn(self.notes[-1], ReliabilityWarning)
        elif "observation" in self.sources:
            # Sampling noise is now there in its own right, and must not also count as steps.
            self.period.discount_noise(draws.kappa)

    def _cohort_index(self) -> Indexes | None:
        order = check_order("cohort_order", self.options.cohort_order)
        gamma = self.predictor.estimate.gamma
        if gamma is None:
            return None
        estimated = np.append(np.isfinite(gamma[0]), np.zeros(self.steps, dtype=bool))
        estimated[self._passed_over(estimated)] = False
        # The oldest cohort alive in a year lies on the diagonal with that year's column number.
        unknown = np.flatnonzero(~estimated)
        unknown = unknown[unknown >= self.jump_off_column]
        known = _window(estimated, self.options.cohort_lookback)
        return Indexes(["gamma"], gamma[..., None], known, unknown, [order])

    def _passed_over(self, estimated: Array) -> Array:
        """The end cohorts that the time series is not to see, unless its look-back asks for all."""
        ends = [end for end in sparse_ends(self.predictor, estimated) if len(end)]
        whole = int(np.ptp(np.flatnonzero(estimated))) + 1
        if not ends or (self.options.cohort_lookback or 0) >= whole:
            return np.zeros(0, int)
        spans = ["-".join(map(str, np.unique(self.cohorts[end[[0, -1]]]))) for end in ends]
        self.notes.append(
            f"The cohort time series passes over those born in {' and '.join(spans)}, whose "
            f"estimates rest on too few deaths. cohort_lookback={whole} uses every cohort."
        )
        return np.concatenate(ends)

    @cached_property
    def cohorts(self) -> Array:
        """The labels of the fitted cohorts and the future ones."""
        past = self.predictor.grid
        return replace(past, years=np.append(past.years, self.grid.years)).cohorts

    @cached_property
    def observation(self) -> Observation:
        years = np.isin(np.arange(len(self.predictor.grid.years)), self.known_years)
        with single_thread():
            model = estimate_observation(self.predictor, years, self.exposure)
        if self.actual_shift is None:
            return model
        # The actual jump-off has already moved the model's rates by the last residual.
        moved = self.log_rates(self._start + self.actual_shift) - self.log_rates(self._start)
        return replace(model, level=model.level - np.nan_to_num(moved))

    def log_rates(self, predictor: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return np.log(self.predictor.to_rates(predictor.copy()))

    def central_gamma(self, sets: Parameters) -> Array | None:
        """(sets, unknown cohorts)."""
        if self.cohort is None or sets.gamma is None:
            return None
        return self.cohort.centre(sets.gamma[..., None])[..., 0]

    def central(self, sets: Parameters) -> Array:
        """The predictor (sets, ages, steps) when the indexes follow their expected paths."""
        kappa, gamma = self.period.centre(sets.kappa), self.central_gamma(sets)
        return self.build(sets, self.shift(sets), kappa, gamma)

    def build(
        self,
        sets: Parameters,
        shift: Array,
        kappa: Array,
        gamma: Array | None,
        rows: slice = slice(None),
        out: Array | None = None,
    ) -> Array:
        """The predictor (paths, ages in `rows`, steps), with one set for each path or for all.

        `out` is room that may be used for the result.
        """
        paths = IndexPaths(sets.static, self.regressors, sets.beta, kappa, shift)
        paths = self._with_cohorts(paths, sets, gamma, len(self.predictor.grid.years))
        if self.rotation is not None:
            change = kappa[..., 0] - sets.kappa[:, [self.jump_off_column], 0]
            return self.rotation.apply(add_terms(paths), change)[:, rows]
        if self.predictor.combine is not add_terms:
            return self.predictor.combine(paths)[:, rows]
        by_age = {
            name: values[:, rows]
            for name, values in vars(paths).items()
            if name != "kappa" and values is not None
        }
        return add_terms(replace(paths, **by_age), out)

    def _with_cohorts(
        self, paths: IndexPaths, sets: Parameters, gamma: Array | None, column: int
    ) -> IndexPaths:
        if self.cohort is None or gamma is None or sets.gamma is None or sets.beta0 is None:
            return paths
        whole = np.empty((len(gamma), len(self.cohorts)))
        whole[:, : sets.gamma.shape[1]] = sets.gamma
        whole[:, self.cohort.unknown] = gamma
        cells = self.by_cell(whole, column, paths.kappa.shape[1])
        return replace(paths, beta0=sets.beta0[..., None], gamma=cells)

    def by_cell(self, by_cohort: Array, column: int, count: int) -> Array:
        """A view (..., ages, `count` years from `column` on) of values (..., cohorts)."""
        windows = sliding_window_view(by_cohort[..., column:], count, axis=-1)
        return windows[..., : len(self.grid.ages), :][..., ::-1, :]

    def shift(self, sets: Parameters) -> Array:
        """(sets, ages, 1): what takes each set's jump-off year to the crude rates, or zero."""
        if self.actual_shift is None:
            return np.zeros((1, len(self.grid.ages), 1))
        error = self._at_jump_off(sets) - self._at_jump_off(self.predictor.estimate)
        return np.where(self.actual_shift == 0, 0, self.actual_shift - error)[..., None]

    @cached_property
    def _past_regressors(self) -> Array:
        predictor = self.predictor
        if predictor.past_regressors is None:
            return predictor.regressors(predictor.grid.years, None)
        return predictor.past_regressors()

    def _in_the_past(self, sets: Parameters, gamma: Array | None, years: slice) -> Array:
        """The predictor (paths, ages, fitted `years`), with `gamma` for the unknown cohorts."""
        count = len(sets.kappa if gamma is None else gamma)
        kappa = sets.kappa[:, years]
        paths = IndexPaths(
            sets.static,
            self._past_regressors[..., years],
            sets.beta,
            np.broadcast_to(kappa, (count, *kappa.shape[1:])),
            np.zeros((1, len(self.grid.ages), 1)),
        )
        return self.predictor.combine(self._with_cohorts(paths, sets, gamma, years.start))

    def _at_jump_off(self, sets: Parameters) -> Array:
        year = slice(self.jump_off_column, self.jump_off_column + 1)
        return self._in_the_past(sets, self.central_gamma(sets), year)[..., 0]

    @cached_property
    def _gaps(self) -> Indexes | None:
        """The period time series, wanted in the years of their span that the fit left out."""
        kappa, known = self.predictor.estimate.kappa, self.known_years
        gaps = np.flatnonzero(np.isnan(kappa[0]).any(axis=1))
        if not len(gaps := gaps[gaps > known[0]]):
            return None
        orders = [model.order for model in self.period.models.values()]
        with single_thread():
            return Indexes(self.predictor.period_names, kappa, known, gaps, orders)

    def with_past(
        self, year: int | None, rates: Array, sets: Parameters, gamma: Array | None
    ) -> tuple[Grid, Array]:
        """Future rates (paths, ages, steps), after the fitted ones from `year` on if it is past.

        A cohort that the time series fills in has the same index in both parts, and a year that
        the fit left out has its expected period indexes.
        """
        years = self.predictor.grid.years
        if year is None or year > years[-1]:
            return self.grid, rates
        # A year that is not the grid's is refused later, with the whole range in the message.
        since = slice(int(np.argmax(years == year)), None)
        if self._gaps is not None:
            sets = replace(sets, kappa=sets.kappa.copy())
            sets.kappa[:, self._gaps.unknown] = self._gaps.centre(sets.kappa)
        with np.errstate(over="ignore"):
            past = self.predictor.to_rates(self._in_the_past(sets, gamma, since))
        past = np.where(np.isnan(past), self.predictor.fitted_rates[:, since], past)
        past = np.broadcast_to(past, (len(rates), *past.shape[1:]))
        grid = replace(self.grid, years=np.append(years[since], self.grid.years))
        return grid, np.concatenate([past, rates], axis=-1)

    @cached_property
    def _start(self) -> Array:
        """The predictor in the jump-off year, with clipped cohorts filled in."""
        return self._at_jump_off(self.predictor.estimate)[0]

    def _actual_shift(self) -> Array:
        predictor, column = self.predictor, self.jump_off_column
        crude, year = predictor.observed[:, column], predictor.grid.years[column]
        with np.errstate(all="ignore"):
            shift = predictor.from_rates(crude.copy()) - self._start
        weightless = np.zeros(len(crude), bool)
        if predictor.weightless is not None:
            weightless = predictor.weightless[:, column]
        usable = np.isfinite(shift) & ~weightless
        reasons = {
            f"the crude rate of {year} is missing": np.isnan(crude),
            f"the cell of {year} has no weight": weightless,
            f"the crude rate of {year} is zero": crude == 0,
            f"a covariate or offset is missing in {year}": np.isnan(self._start),
            f"the crude rate of {year} is too high for the model's link": True,
        }
        unexplained, clauses = ~usable & np.isfinite(predictor.fitted).any(axis=1), []
        for reason, holds in reasons.items():
            if (ages := unexplained & holds).any():
                clauses.append(f"at {_ages(self.grid.ages[ages])}, where {reason}")
                unexplained &= ~ages
        if clauses:
            self.notes.append(f"The jump-off is the fitted rate {'; and '.join(clauses)}.")
            warn(self.notes[-1])
        return np.where(usable, shift, 0)

    def _runs_away(self) -> bool:
        start = self.predictor.fitted[:, self.jump_off_column]
        if self.actual_shift is not None:
            start = self._start + self.actual_shift
        elapsed = self.grid.years - self.predictor.grid.years[self.jump_off_column]
        with np.errstate(invalid="ignore"):
            change = np.abs(self.log_rates(self.centre) - self.log_rates(start)[:, None]) / elapsed
        return bool((change > _WILD_CHANGE).any(axis=1).mean() > 0.25)

    def _report(self) -> None:
        if self.predictor.caution:
            warn(
                f"This projection rests on a doubtful fit. {self.predictor.caution}",
                ReliabilityWarning if self.predictor.converged else ConvergenceWarning,
            )
            self.notes.append(self.predictor.caution)
        for name, model in self.models.items():
            if not model.converged:
                self.notes.append(f"The {model} for {name} did not converge. Try a lower order.")
                warn(self.notes[-1], ConvergenceWarning)
        if self._runs_away():
            self.notes.append(
                f"The forecast moves rates by more than {_WILD_CHANGE:.0%} a year at many ages. "
                "The fit may have large terms that cancel, and no longer do once projected. Plot "
                "its parameters, and try a simpler model or another order."
            )
            warn(self.notes[-1], ReliabilityWarning)
        missing = np.isnan(self.centre).any(axis=1)
        if self.cohort is not None and self.grid.open_age and missing[-1]:
            missing[-1] = False
            self.notes.append(
                f"The open group {self.grid.ages[-1]}+ belongs to no cohort, and has no rates."
            )
        if (deathless := self.predictor.deathless_ages).any():
            missing &= ~deathless
            self.notes.append(
                f"The rates at {_ages(self.grid.ages[deathless])} are 0, with no uncertainty, as "
                "the data has no deaths there. Pool old ages with close_at, or smooth alpha."
            )
            warn(self.notes[-1])
        if missing.any():
            self.notes.append(
                f"The rates at {_ages(self.grid.ages[missing])} are NaN, as the fit has no "
                "parameters there. Leave those ages out, or pool them with close_at."
            )
            warn(self.notes[-1])


def _about_smoothing(names: tuple[str, ...]) -> str | None:
    if not names:
        return None
    return (
        f"Smoothing {' and '.join(names)} removes much of the year-to-year variation from which "
        "future shocks are estimated, so intervals and simulations can be far too narrow. For "
        "uncertainty, use a fit whose period and cohort indexes are not smoothed."
    )


def _window(usable: Array, lookback: int | None) -> Array:
    """The usable positions among the `lookback` that end at the last usable one."""
    positions = np.flatnonzero(usable)
    return positions if lookback is None else positions[positions > positions[-1] - lookback]


def _ages(ages: Array) -> str:
    return ("age " if len(ages) == 1 else "ages ") + ", ".join(map(str, ages))
