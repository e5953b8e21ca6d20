"""Tune the ensemble's `Dynamics`: python benchmarks/tuning.py [old] [young].

It minimises the continuous ranked probability score of the local trend's forecasts of log crude
rates, and of their mean at the ages that decide e65, on the panel's first eight countries alone.
That one score rewards both a good centre and an honest spread. It prints the constants that it
reaches from those in the package, which were rounded from its output.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
from panel import LAST_SCORED, OLD, SEXES, STEPS, TUNED, WHOLE, series, training
from scipy.special import ndtr

from mortalitymodels.data import surface_of
from mortalitymodels.ensemble.dynamics import Dynamics, state_space
from mortalitymodels.ensemble.evidence import WINDOW, read_evidence
from mortalitymodels.ensemble.kalman import fit_trend

# Origins on both sides of the panel test's keep the constants from suiting its years alone. The
# latest count most, since they are the most like today.
ORIGINS = {1979: 0.5, 1984: 0.5, 1989: 1, 1994: 1, 1999: 1, 2004: 1, 2009: 1.3, 2014: 1.3}
BY_STEP = np.repeat([1, 0.35], STEPS // 2)
# The mean log rate that stands for e65 counts as this many ages.
SUMMARY_WEIGHT = 6
# The penalty on the squared log of each constant's change, as a share of the score.
RIDGE = 1e-3
# The ages fitted, and the constants that are free: a name, with a place if it is a tuple.
STAGES = {
    "old": (
        OLD,
        [(name, place) for name in ("improvement", "recent", "wave") for place in (2, 3, 4)]
        + [(name, place) for name in ("step", "weather", "mark") for place in (2, 3, 4)]
        + [(name, None) for name in ("recent_memory", "wave_range", "scatter")]
        + [("step_reach", 1)],
    ),
    "young": (
        WHOLE,
        [(name, place) for name in ("improvement", "step", "recent", "wave") for place in (0, 1)]
        + [("step_reach", 1), ("step", 2)],
    ),
}


class Trial:
    def __init__(self, ages):
        keys = [(code, sex) for code in TUNED for sex in SEXES]
        self.evidence = [
            read_evidence(surface_of(training(*key, ages, max(ORIGINS))), {}, (), WINDOW)
            for key in keys
        ]
        self.grid = self.evidence[0].grid
        summary = np.interp(self.grid.ages, [54, 55, 65, 78, 89], [0, 0.3, 0.8, 1, 0.6])
        self.summary = summary / summary.sum()
        crude = [series(*key).rates.loc[ages[0] : ages[1], :LAST_SCORED] for key in keys]
        truth = np.log(
            [[m.reindex(columns=o + 1 + np.arange(STEPS)) for o in ORIGINS] for m in crude]
        )
        truth = self.with_summary(np.where(np.isfinite(truth), truth, np.nan))
        by_age = np.append(np.where(summary > 0, 1, 0.4), SUMMARY_WEIGHT)
        weights = np.array([*ORIGINS.values()])[:, None, None] * np.outer(by_age, BY_STEP)
        self.scored = np.isfinite(truth)
        self.truth = truth[self.scored]
        self.weights = np.broadcast_to(weights, truth.shape)[self.scored]
        self.weights = self.weights / self.weights.sum()

    def with_summary(self, values, power=1):
        used = self.summary > 0
        mean = self.summary[used] ** power @ values[..., used, :]
        return np.concatenate([values, mean[..., None, :]], axis=-2)

    def forecasts(self, dynamics):
        """The mean and standard deviation of every scored value."""
        space = state_space(self.grid, dynamics)
        ahead = [self.with_summary(space.loadings)]
        for _ in range(STEPS):
            ahead.append(ahead[-1] @ space.transition)
        ahead = np.array(ahead)
        growth = {
            name: ((part := ahead[:-1, :, space.places[name]]) @ noise * part).sum(2).cumsum(0).T
            for name, noise in space.noises.items()
        }
        weather = self.with_summary(self.with_summary(space.weather).T).diagonal()[:, None]
        means, variances = [], []
        for evidence in self.evidence:
            trend = None
            for origin in ORIGINS:
                past = evidence.until(origin + 1 - self.grid.years[0])
                past = replace(past, curve=trend.evidence.curve) if trend else past
                trend = fit_trend(past, dynamics, trend)
                mean = trend.parts(STEPS)[0]
                noise = 1 / (past.exposure[:, -1:] * np.exp(mean)) + dynamics.scatter**2
                variance = (ahead[1:] @ trend.covariance * ahead[1:]).sum(2).T
                for name, scale in space.scales(trend.volatility, 0).items():
                    variance += scale**2 * growth[name]
                means.append(self.with_summary(mean))
                variances.append(
                    variance + trend.volatility**2 * weather + self.with_summary(noise, 2)
                )
        chosen = self.scored.ravel()
        return np.ravel(means)[chosen], np.sqrt(np.ravel(variances)[chosen])

    def score(self, mean, deviation):
        z = (self.truth - mean) / deviation
        return self.weights @ (deviation * (z * (2 * ndtr(z) - 1) + 2 * density(z) - np.pi**-0.5))


def density(z):
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def moved(dynamics, free, logs):
    """The constants, with each that is free multiplied by exp(its log)."""
    for (name, place), factor in zip(free, np.exp(logs).tolist(), strict=True):
        value = getattr(dynamics, name)
        if place is None:
            value *= factor
        else:
            value = (*value[:place], value[place] * factor, *value[place + 1 :])
        dynamics = replace(dynamics, **{name: value})
    return dynamics


def tune(start, ages, free, rounds=2):
    """Gauss-Newton steps, with derivatives by differences."""
    trial, logs = Trial(ages), np.zeros(len(free))
    mean, deviation = trial.forecasts(start)
    first, best = trial.score(mean, deviation), 1.0
    for _ in range(rounds):
        z, gradient, slopes = (trial.truth - mean) / deviation, [], []
        for nudge in 1e-4 * np.eye(len(free)):
            other = trial.forecasts(moved(start, free, logs + nudge))
            by_mean, by_deviation = (np.array(other) - [mean, deviation]) / 1e-4
            change = (1 - 2 * ndtr(z)) * by_mean + (2 * density(z) - np.pi**-0.5) * by_deviation
            gradient.append(trial.weights @ change / first)
            slopes.append(by_mean + z * by_deviation)
        slopes = slopes * np.sqrt(2 * trial.weights * density(z) / deviation / first)
        gradient, before = gradient + 2 * RIDGE * logs, logs
        for damping in (0, 1e-2):
            curvature = slopes @ slopes.T + (2 * RIDGE + damping) * np.eye(len(free))
            tried = before - np.linalg.solve(curvature, gradient)
            outcome = trial.forecasts(moved(start, free, tried))
            if (score := trial.score(*outcome) / first + RIDGE * tried @ tried) < best:
                best, logs, (mean, deviation) = score, tried, outcome
        print(f"Ages {ages}: the score is {best:.4f} of the first.", flush=True)
    return moved(start, free, logs)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    constants = Dynamics()
    for stage in sys.argv[1:] or STAGES:
        constants = tune(constants, *STAGES[stage])
        for name, value in vars(constants).items():
            print(f"    {name} = {np.round(value, 4).tolist()}")
