"""Is a forecast believable? It is judged by its population's own history, and by demography.

Each check is quick, needs only a `RatePaths`, and gives one `Finding`. A warning is kept for what
would make an actuary reject the forecast; what is merely worth knowing is a note. The limits were
set on 576 forecasts of 18 countries (benchmarks/checks.py).
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from mortalitymodels._util.remedies import Call, Option
from mortalitymodels._util.text import listing, span
from mortalitymodels.actuarial.closure import close
from mortalitymodels.data import Surface
from mortalitymodels.data.shocks import find_shocks
from mortalitymodels.errors import ConvergenceWarning, ReliabilityWarning, SpecificationError, warn
from mortalitymodels.grid import Array
from mortalitymodels.projection.paths import HIGHEST_RATE, Finding, RatePaths, Sample

# Crude rates are pooled over this many years to give a level. "Lately" is the last twenty.
_POOLED_YEARS, _LATELY = 5, 20
# A level at one age leans on the model's rate by the weight of this many deaths.
_PRIOR_DEATHS = 2
# Life expectancy is judged at this age, and in this many of the forecast's years.
_AGE, _SAMPLED_YEARS = 65, 6
# No country has long gained two years a decade at 65. Each limit also has this much slack.
_RECORD_GAIN, _SLACK = 0.18, 1.0
# Any country may come to gain a year a decade. Beyond that, it may not go at twice its best pace.
_ORDINARY_GAIN, _OUTRUN = 0.1, 2.0
# Years of life: a hard winter takes half a year, and a year's gain is a sixth.
_FALL, _LEAP, _SHOCK_EFFECT = 0.7, 0.75, 0.15
# Life expectancy moves by about this many years when every log rate moves by one.
_YEARS_PER_LOG_RATE = 9.0
# Log rates: one age's may rise threefold; and fall by as much, plus a pace that none has kept up.
_RATE_SLACK, _FASTEST_FALL = 1.15, 0.06
# A level may be low by chance, but in this many years improvement has more than made up for that.
_NOISE_OUTLIVED = 40
# Bands of ages, and the log change in one that is enough to call its trend reversed.
_BANDS, _REVERSAL = np.array([0, 15, 45, 65, 80, 95]), 0.35
# Rates rise with age between these. Above, data is thin and the curve flattens.
_ADULT, _OLDEST, _THIN = 35, 95, 100
# Adult rates double in eight years of age, so this log fall undoes about five.
_INVERSION = 0.4
# Years of life by which a 95% limit cannot lie above the centre.
_IMPOSSIBLE_GAIN = 18.0
# A yearly error in the trend that is too small to matter, whatever the trend.
_HARMLESS_NOISE = 0.004
# Improvement is jagged if its scatter from age to age is this share of its size. It is then noise
# if one age's Poisson error is this share of the trend.
_JAGGED, _MOSTLY = 0.25, 0.5
# With fewer deaths a year, noise moves a year's level by more than a nation's real shocks do (2%).
_FEW_DEATHS = 2500
# A shock matters if it widens the intervals by this factor, or is among this many last years.
_SHOCK_WIDENING, _SHOCK_REACH = 1.3, 10

_LEVELS = ("ok", "note", "warning")


def check(paths: RatePaths, spread: RatePaths | Sample | None = None) -> list[Finding]:
    """The model's own findings and the standard ones. A sample's own paths may be the `spread`."""
    with np.errstate(all="ignore"):
        case = _Case(paths, spread or paths)
        checks = (_shocks, _sampling_noise, _jump_off, _life_expectancy, _trend, _age_pattern)
        found = [each(case) for each in (*checks, _oldest_ages, _paths)]
    return [*paths.findings, *filter(None, found)]


def announce(findings: list[Finding]) -> None:
    """Give one warning for all doubts about reliability, and one for each about the data."""
    serious = [each for each in findings if each.level == "warning"]
    doubts = [each for each in serious if issubclass(each.category, ReliabilityWarning)]
    for each in serious:
        if each not in doubts:
            warn(worded(each), each.category)
    if doubts:
        unconverged = any(each.category is ConvergenceWarning for each in doubts)
        text = _joined([each.text for each in doubts] + [each.remedy for each in doubts])
        warn(text, ConvergenceWarning if unconverged else ReliabilityWarning)


def worded(finding: Finding) -> str:
    return _joined([finding.text, finding.remedy])


def tabulate(findings: list[Finding]) -> pd.DataFrame:
    """A row for each check, with the gravest of its findings."""
    rows = {}
    for name in dict.fromkeys(each.check for each in findings):
        level = max((each.level for each in findings if each.check == name), key=_LEVELS.index)
        own = [each for each in findings if (each.check, each.level) == (name, level)]
        rows[name] = level, _joined(f.text for f in own), _joined(f.remedy for f in own)
    labels = pd.Index(list(rows), name="check")
    return pd.DataFrame(list(rows.values()), labels, ["level", "finding", "remedy"])


def _joined(sentences: Iterable[str]) -> str:
    return " ".join(filter(None, dict.fromkeys(sentences)))


def _finding(name: str, text: str, remedy: str, grave: object, notable: object = False) -> Finding:
    level: Literal["ok", "note", "warning"] = "warning" if grave else "note" if notable else "ok"
    return Finding(name, level, text, remedy="" if level == "ok" else remedy)


class _Case:
    """What the checks share: the past in ordinary years, and a few years of the future.

    Attributes
    ----------
    pooled, deaths, times
        Crude rates and their deaths (ages, 4), and mean years (4,): at the start of the history,
        twenty years before its end, in its last ordinary years, and in its very last year.
    future, years
        The central rates (ages, sampled years), and those years, the first and last among them.
    level
        (ages,): the rates of the last ordinary years, steadied by the model's where deaths are few.
    """

    def __init__(self, paths: RatePaths, spread: RatePaths | Sample) -> None:
        self.paths, self.history = paths, (history := paths.history)
        self.ages, years = history.grid.ages, history.grid.years
        self.trials = spread.trial_rates()
        self.shocks = find_shocks(
            Surface(history.grid, exposure=history.exposure, rates=history.observed)
        )
        seen = np.isfinite(history.observed)
        present = np.asarray(seen.any(axis=0))
        ordinary = present & (paths.year_weights > 0.5)
        ordinary &= ~np.isin(years, [shock.year for shock in self.shocks])
        self.ordinary = ordinary if ordinary.any() else present | ~present.any()

        known = years[self.ordinary]
        earlier = known[np.searchsorted(known, known[-1] - _LATELY)]
        windows = abs(years[:, None] - [known[0], earlier, known[-1]]) < _POOLED_YEARS
        last = years == years[present | self.ordinary][-1]
        windows = np.column_stack([windows & self.ordinary[:, None], last]) * 1.0
        self.times = years @ windows / windows.sum(axis=0)
        exposure = np.where(seen, 1.0 if history.exposure is None else history.exposure, 0)
        self.exposure = np.nan_to_num(exposure)
        self.cells = self.exposure * np.where(seen, history.observed, 0)
        self.deaths, exposed = self.cells @ windows, self.exposure @ windows

        self.has_pace = known[-1] - known[0] >= _POOLED_YEARS  # else the first pool is the last
        steps = len(paths.grid.years)
        columns = sorted(
            {round(k * (steps - 1) / (_SAMPLED_YEARS - 1)) for k in range(_SAMPLED_YEARS)}
        )
        self.future, self.years = paths.centre[:, columns], paths.grid.years[columns]
        first = self.future[:, 0]
        self.pooled = np.where(exposed > 0, self.deaths / exposed, first[:, None])
        self.pooled[np.isnan(first)] = np.nan  # so that past and future tables are closed alike
        self.level = self.pooled[:, 2]
        if history.exposure is None:
            self.level = np.where(self.level > 0, self.level, first)
        else:
            self.level = (self.deaths[:, 2] + _PRIOR_DEATHS) / (
                exposed[:, 2] + _PRIOR_DEATHS / first
            )
        if not paths.own_level:  # the past then shows only the pace
            ratio = np.nan_to_num(first / self.level, nan=1, posinf=1)
            self.pooled, self.level = self.pooled * ratio[:, None], first
        self.age = int(self.ages[min(int(np.searchsorted(self.ages, _AGE)), len(self.ages) - 1)])

    def expectancy(self, rates: Array) -> Array | None:
        """At the first age and at `age` (2, columns); None if the ages make no life table.

        The force is constant within each age group, which is a fifth of the work of a true table.
        """
        grid = self.history.grid
        try:
            table = close(rates.clip(0, HIGHEST_RATE), grid.ages, grid.last_age_width, "auto")
        except SpecificationError:
            return None
        force = np.maximum(table.rates, 1e-12)
        hazard = force[:-1] * np.diff(table.ages)[:, None]
        lived = np.vstack([-np.expm1(-hazard), np.ones(rates.shape[1])]) / force
        start = int(np.searchsorted(table.ages, self.age))
        later = lived[start] + (np.exp(-hazard[start:].cumsum(axis=0)) * lived[start + 1 :]).sum(
            axis=0
        )
        lived[start] = later
        whole = lived[0] + (np.exp(-hazard[:start].cumsum(axis=0)) * lived[1 : start + 1]).sum(
            axis=0
        )
        return np.array([whole, later])

    @cached_property
    def both_lives(self) -> Array | None:
        trials = [] if self.trials is None else [self.trials.T]
        values = self.expectancy(np.hstack([self.pooled, self.future, *trials]))
        needed = [2, *range(4, 4 + len(self.years))]
        return None if values is None or np.isnan(values[1, needed]).any() else values

    @cached_property
    def lives(self) -> tuple[Array, Array, Array] | None:
        """Life expectancies at `age`: of `pooled`, of `future` and of the trial paths."""
        if self.both_lives is None:
            return None
        values, end = self.both_lives[1], 4 + len(self.years)
        return values[:4], values[4:end], values[end:]

    def paces(self, values: Array) -> Array:
        """Yearly changes (..., 2) in `pooled` values (..., 4): over all the years, and lately."""
        elapsed = self.times[2] - self.times[:2]
        changes = (values[..., 2:3] - values[..., :2]) / elapsed
        return np.where(np.isfinite(changes), changes, 0)

    def error(self, age: int) -> float:
        """About the standard error of the crude life expectancy in the last ordinary years."""
        if self.history.exposure is None:
            return 0.0
        return _YEARS_PER_LOG_RATE / np.sqrt(max(self.deaths[self.ages >= age, 2].sum(), 1))

    def band(self, rows: Array) -> str:
        ages = span(self.ages[rows], self.history.grid.age_widths[rows])
        return f"age {ages}" if "-" not in ages else f"ages {ages}"

    @cached_property
    def runaway(self) -> tuple[Array, Array, Array]:
        """By age: the worst log change from `level` over its limit, that change, and its year."""
        start = np.where(self.ages > _THIN, self.future[:, 0], self.level)
        change = np.log(self.future / start[:, None])
        elapsed = self.years - self.times[2]
        limit = _RATE_SLACK + (change < 0) * _FASTEST_FALL * elapsed
        if self.history.exposure is not None:
            error = 1 / np.sqrt(self.deaths[:, 2:3] + _PRIOR_DEATHS)
            limit += error * np.maximum(1 - elapsed / _NOISE_OUTLIVED, 0)
        change[~(start > 0)] = np.nan
        share = np.where(np.isnan(change), 0, abs(change) / limit)
        worst = np.arange(len(share)), share.argmax(axis=1)
        return share[worst], change[worst], self.years[worst[1]]

    def about_runaway(self, rows: Array) -> str | None:
        share, change, years = self.runaway
        if not (wild := rows & (share > 1)).any():
            return None
        row = int(np.where(wild, share, 0).argmax())
        yearly = np.expm1(change[row] / (years[row] - self.times[2]))
        move = "leaps" if years[row] == self.years[0] else f"{_moves(yearly)} a year,"
        others = f" It is the worst of {wild.sum()} such ages." * bool(wild.sum() > 1)
        return (
            f"The rate at {self.band(np.array([row]))} {move} to {_times(change[row])} "
            f"its recent level in {years[row]}.{others}"
        )


def _other_model(case: _Case) -> str:
    """A model of indexes is pointed to the ensemble, which has none."""
    example = f", such as {Call('mm.Ensemble')}," if case.paths.indexes else ""
    return f"Try another model{example} or fewer steps."


def _borrowing() -> str:
    return f"Borrow a larger population's trend with {Call('mm.Relative')}."


def _pooling() -> str:
    return f"Few deaths lie behind the oldest ages' rates: pool them with {Call('close_at')}."


def _times(log_ratio: float) -> str:
    factor = np.exp(min(abs(log_ratio), np.log(1e9)))
    size = f"{factor:,.{int(factor < 10)}f}"
    return f"{size} times" if log_ratio > 0 else f"1/{size} of"


def _moves(yearly: float, past: bool = False) -> str:
    verb = ("rose" if past else "rises") if yearly > 0 else ("fell" if past else "falls")
    return f"{verb} by {abs(yearly):.1%}"


def _shocks(case: _Case) -> Finding:
    paths, years = case.paths, case.history.grid.years
    if not case.shocks:
        return Finding("shocks", "ok", "No fitted year has exceptional mortality.")
    weights = dict(zip(years.tolist(), paths.year_weights.tolist(), strict=True))
    counted = [shock for shock in case.shocks if weights[shock.year] == 1]
    worst = max(counted or case.shocks, key=lambda shock: shock.excess)
    named = [shock.year for shock in counted or case.shocks]
    text = (
        f"Mortality was exceptional in {listing(named, 20)}: {worst.excess:.0%} above trend at "
        f"ages {worst.ages}{f' in {worst.year}' * (len(named) > 1)}."
    )
    if not counted:
        return Finding("shocks", "ok", f"{text} The model allows for that.")
    remedy = f"Leave shocks out with {Option('exclude_years', named)}"
    remedy += f", or discount them with the model's {Option('year_weights', ...)}" * bool(
        paths.indexes
    )
    other = paths.without(named) if case.lives else None
    if other is None or case.lives is None:
        recent = years[-1] - named[-1] < _SHOCK_REACH
        text += " The forecast counts that as part of the trend."
        return _finding("shocks", text, f"{remedy}.", recent, True)

    trials = [each.trial_rates() for each in (paths, other)]
    spreads = [rates.T for rates in trials if rates is not None]
    lives = case.expectancy(other.centre[:, [0, -1]])
    assert lives is not None
    moved = case.lives[1][[0, -1]] - lives[1, :2]
    end = int(abs(moved).argmax())
    text += (
        f" Counting that as ordinary moves life expectancy at {case.age} in "
        f"{case.years[-end]} by {moved[end]:+.2f} years"
    )
    widening = 1.0
    if len(spreads) == 2:
        # In log rates, since a war among the young leaves life expectancy at 65 alone.
        wide, narrow = (np.nanmean(np.log(rates).std(axis=1)) for rates in spreads)
        widening = wide / narrow if narrow > 0 else 1.0
        text += f", and makes the intervals {widening:.1f} times as wide" * bool(widening > 1.1)
    grave = abs(moved[end]) > _SHOCK_EFFECT or widening > _SHOCK_WIDENING
    return _finding("shocks", f"{text}.", f"{remedy}.", grave, True)


def _sampling_noise(case: _Case) -> Finding | None:
    """Compare the trend with its Poisson error: that of all ages, and that of each on its own."""
    if case.history.exposure is None or not case.paths.own_trend or case.ordinary.sum() < 2:
        return None
    deaths, years = case.cells[:, case.ordinary], case.history.grid.years[case.ordinary]
    by_age, by_year = deaths.sum(axis=1), deaths.sum(axis=0)
    time = years - years @ by_year / by_year.sum()
    information = by_year @ time**2
    # One scoring step for the slope of all ages' log rates.
    exposure = case.exposure[:, case.ordinary]
    expected = np.nan_to_num(by_age / exposure.sum(axis=1)) @ exposure
    centred = years - years @ expected / expected.sum()
    trend = (by_year - expected) @ centred / (expected @ centred**2)
    error = 1 / np.sqrt(information)
    if "kappa" in case.paths.indexes:  # a random walk's drift joins the first year to the last
        error = np.sqrt((1 / np.maximum(by_year[[0, -1]], 1)).sum()) / np.ptp(years)
    text = (
        f"With {by_year.mean():,.0f} deaths a year, sampling noise moves the trend by {error:.2%} "
        f"a year, and rates {_moves(trend, past=True)} a year."
    )
    size = max(abs(trend), _HARMLESS_NOISE / _MOSTLY)
    share = error / size / _MOSTLY

    # If improvement is jagged from age to age, each age has estimated its own.
    start = case.future[:, 0] if len(case.years) > 1 else case.paths.jump_off()
    slopes = np.log(case.future[:, -1] / start)
    weights = np.where(np.isfinite(slopes), by_age, 0)[1:-1]
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
    if slopes[1:-1].any():
        jagged = weights @ np.diff(slopes, 2) ** 2 / 6 / (weights @ slopes[1:-1] ** 2)
        each_age = np.sqrt((by_age > 0).sum() / information)
        own = min(np.sqrt(jagged) / _JAGGED, each_age / size / _MOSTLY)
        if own > share:
            share = own
            text = (
                f"With {by_year.mean():,.0f} deaths a year, sampling noise moves each age's trend "
                f"by {each_age:.2%} a year, and rates {_moves(trend, past=True)} a year."
            )
    if share > 1:
        text += " So the projected trend is largely noise, and its intervals miss."
    return _finding("sampling noise", text, _borrowing(), share > 1, share > 0.6)


def _jump_off(case: _Case) -> Finding | None:
    if case.both_lives is None or not case.paths.own_level:
        return None
    youngest, older = case.both_lives[:, :5]
    age, lives = (case.age, older) if np.isnan(youngest).any() else (int(case.ages[0]), youngest)
    # It may set out from the last ordinary years, carried on or not, or from the very last year.
    elapsed = case.years[0] - case.times[2]
    carried = lives[2] + np.append(0, case.paces(lives[:4])) * elapsed
    shocked = case.shocks and case.shocks[-1].year == case.times[3]
    starts = np.append(carried, lives[3]) if shocked or not case.error(age) else carried
    leap = abs(lives[4] - np.clip(lives[4], np.nanmin(starts), np.nanmax(starts)))
    limit = _LEAP + 2 * case.error(age)
    text = (
        f"Life expectancy at {age} starts at {lives[4]:.1f} in {case.years[0]}, and the crude "
        f"rates of the last ordinary years give {lives[2]:.1f}."
    )
    remedy = "Fit fewer years, or a model that follows the last ones more closely."
    deaths = case.cells[case.exposure > 0]
    if case.history.exposure is not None and (deaths < 1).sum() > 0.1 * len(deaths):
        text += " Many cells have no deaths, and sampling noise biases a fit to log rates." * bool(
            leap > limit
        )
        remedy = "Fit by Poisson likelihood, as GAPC does."
    elif case.paths.indexes:
        remedy = (
            f"Start from the crude rates with {Option('jump_off', 'actual')}, or fit fewer years."
        )
    return _finding("jump-off", text, remedy, not leap <= limit, leap > limit / 3)


def _life_expectancy(case: _Case) -> Finding | None:
    if case.lives is None:
        return None
    past, future, _ = case.lives
    assert case.both_lives is not None
    whole = case.both_lives[0, : 4 + len(future)]
    if whole[4:].max() - whole[-1] > future.max() - future[-1] + _FALL:  # the young fare worse
        text = (
            f"Life expectancy at {case.ages[0]} goes from {whole[2]:.1f} to {whole[-1]:.1f} in "
            f"{case.years[-1]}, and is falling then."
        )
        return Finding("life expectancy", "warning", text, remedy=_other_model(case))
    paces = case.paces(past)
    # From the crude level or the forecast's own first year, whichever makes the move the larger.
    elapsed = case.years - case.times[2]
    gain = np.maximum(future - past[2] - 2 * case.error(case.age), future - future[0])
    fall = np.maximum.accumulate(future) - future
    if future[-1] < future[0]:
        fall[-1] = max(fall[-1], min(np.nanmin(past[2:]) - future[-1], fall[-1] + _FALL / 2))
    # A country that has been catching up may go on for twenty years at more than the record pace.
    best = max(paces.max(), 0)
    record = np.maximum(_RECORD_GAIN * elapsed, 1.25 * best * np.minimum(elapsed, _LATELY))
    own = (_ORDINARY_GAIN + _OUTRUN * best) * elapsed if case.has_pace else np.inf
    limit = _SLACK + np.minimum(record, own)
    text = (
        f"Life expectancy at {case.age} goes from {past[2]:.1f} to {future[-1]:.1f} in "
        f"{case.years[-1]}: {10 * (future[-1] - past[2]) / elapsed[-1]:+.1f} years a decade"
    )
    text += f", against {10 * paces[0]:+.1f} in the fitted years." if case.has_pace else "."
    falls, outruns = not fall.max() <= _FALL, (gain > limit).any()
    if falls and future.argmax():
        text += f" It turns at about {future.max():.1f} in {case.years[future.argmax()]}."
    elif outruns:
        text += " No population has kept up such a pace." if (gain > _SLACK + record).any() else ""
    notable = fall.max() > _FALL / 4 or (gain > 0.8 * limit).any()
    return _finding("life expectancy", text, _other_model(case), falls or outruns, notable)


def _trend(case: _Case) -> Finding:
    if text := case.about_runaway(case.ages < _OLDEST):
        if len(case.paths.indexes) > 1:
            text += " The fit may have large terms that cancel, and no longer do once projected."
        return Finding("trend", "warning", text, remedy=_other_model(case))
    # Each band's deaths in the recent population, under the past and future rates.
    usable = (case.ages < _OLDEST) & (case.future > 0).all(axis=1)
    bands = (
        np.searchsorted(_BANDS, case.ages, "right") == np.arange(1, len(_BANDS))[:, None]
    ) & usable
    bands = bands[bands.any(axis=1)]
    rates = np.nan_to_num(np.hstack([case.pooled, case.future]))
    totals = np.log(bands * np.nan_to_num(case.deaths[:, 2] / case.pooled[:, 2]) @ rates)
    past, future = case.paces(totals[:, :4]), totals[:, 4:]
    rise = np.nan_to_num(future[:, -1] - future.min(axis=1))
    if not len(bands) or rise.max() < _REVERSAL / 3:
        return Finding("trend", "ok", "No age's rates rise much, or fall faster than they can.")
    worst = int(rise.argmax())
    since = case.years[future[worst].argmin()]
    yearly = np.expm1(rise[worst] / (case.years[-1] - since))
    text = (
        f"From {since} mortality at {case.band(np.flatnonzero(bands[worst]))} {_moves(yearly)} a "
        "year."
    )
    if case.has_pace:
        text += f" In the fitted years it {_moves(past[worst, 0], past=True)} a year."
    reverses = rise[worst] > _REVERSAL and yearly > past[worst].max()
    return _finding("trend", text, _other_model(case), reverses, True)


def _age_pattern(case: _Case) -> Finding | None:
    rows = np.flatnonzero(
        (case.ages >= _ADULT) & (case.ages < _OLDEST) & (case.future > 0).all(axis=1)
    )
    # Five-year groups, so that one odd age or cohort does not count.
    firsts = np.flatnonzero(np.diff(case.ages[rows] // 5, prepend=-1))
    if len(firsts) < 2:
        return None
    sizes = np.diff(firsts, append=len(rows))
    logs = np.add.reduceat(np.log(case.future[rows]), firsts) / sizes[:, None]
    fall = np.maximum.accumulate(logs) - logs
    if not fall.max() > _INVERSION / 8:
        return Finding("age pattern", "ok", "Adult rates rise with age.")
    older, year = np.unravel_index(fall.argmax(), fall.shape)
    bands = [
        case.band(rows[firsts[k] : firsts[k] + sizes[k]])
        for k in (older, logs[:older, year].argmax())
    ]
    text = (
        f"Adult rates fall with age: in {case.years[year]} those at {bands[0]} are "
        f"{-np.expm1(-fall.max()):.0%} below those at {bands[1]}."
    )
    return _finding("age pattern", text, _other_model(case), fall.max() > _INVERSION, True)


def _oldest_ages(case: _Case) -> Finding | None:
    if not (old := case.ages >= _OLDEST).any():
        return None
    remedy = _pooling()
    if (case.runaway[0][~old] > 1).any():
        return None  # younger ages run away too, so the model is at fault and pooling will not help
    if text := case.about_runaway(old):
        return Finding("oldest ages", "warning", text, remedy=remedy)
    rates = case.future[case.ages >= _OLDEST - 5, -1]
    rates = np.where(rates > 0, rates, np.nan)  # an age with no deaths has a finding of its own
    fall = np.nan_to_num(np.log(np.fmax.accumulate(rates) / rates))
    if fall.max() < _INVERSION:
        return Finding("oldest ages", "ok", "The oldest ages' rates continue the curve.")
    text = (
        f"In {case.years[-1]} the rate at age {case.ages[-len(rates) :][fall.argmax()]} is "
        f"{-np.expm1(-fall.max()):.0%} below a younger age's."
    )
    return _finding("oldest ages", text, remedy, fall.max() > 2 * _INVERSION, True)


def _paths(case: _Case) -> Finding | None:
    rates = case.paths.centre.T if case.trials is None else case.trials
    known = rates[:, np.isfinite(case.future[:, -1])]
    if (impossible := ~(known >= 0).all(axis=1)).any() or (case.paths.centre < 0).any():
        text = "The central rates turn negative."
        if not (case.paths.centre < 0).any():
            text = f"In {impossible.mean():.0%} of paths some rate ends negative or NaN."
        return Finding("paths", "warning", text, remedy="Use the log or logit link.")
    if case.lives is None or not len(case.lives[2]):
        return None
    centre, ordered = case.lives[1][-1], np.sort(np.nan_to_num(case.lives[2], nan=np.inf))
    tail = int(0.025 * len(ordered))
    low, high = ordered[tail], ordered[-1 - tail]
    text = (
        f"In 95% of trial paths, life expectancy at {case.age} in {case.years[-1]} is between "
        f"about {low:.0f} and {'over 100' if high > 100 else round(high)}."
    )
    share = max((high - centre) / _IMPOSSIBLE_GAIN, 2 * (1 - low / centre))
    text += " Some are impossible." * bool(share > 1)
    remedy = _pooling() if case.ages[-1] > _THIN else _other_model(case)
    deaths = case.cells.sum() / max((case.exposure > 0).any(axis=0).sum(), 1)
    if case.history.exposure is not None and case.paths.own_trend and deaths < _FEW_DEATHS:
        text += f" With {deaths:,.0f} deaths a year, sampling noise passes for real shocks."
        remedy = _borrowing()
    return _finding("paths", text, remedy, share > 1, share > 0.5)
