"""The filter against statsmodels', and its paths against its formulas."""

from dataclasses import replace

import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from mortalitymodels.data import surface_of
from mortalitymodels.ensemble.dynamics import Dynamics, state_space
from mortalitymodels.ensemble.evidence import read_evidence
from mortalitymodels.ensemble.kalman import fit_trend
from mortalitymodels.grid import Grid

EVERY_SOURCE = ("process", "drift", "parameters")


@pytest.fixture(scope="module")
def trend(gompertz):
    data = gompertz(range(60, 72), range(2005, 2020), lives=1e8)
    return fit_trend(read_evidence(surface_of(data), {2010: 0}, (), 60), Dynamics())


def test_it_equals_statsmodels_where_deaths_are_many(trend):
    space, evidence, steps = trend.space, trend.evidence, 6
    ages, years = evidence.grid.shape
    assert trend.volatility == 1
    noise = np.zeros_like(space.first)
    for name in space.noises.keys() - {"excess"}:
        noise[space.places[name], space.places[name]] = space.noises[name]
    base = evidence.curve[:, None] - np.outer(space.improvement, np.arange(years + steps))
    observed = np.full((ages, years + steps), np.nan)
    observed[:, :years] = np.where(evidence.weights > 0, np.log(evidence.rates), np.nan)
    sampling = np.pad(1 / evidence.deaths + Dynamics.scatter**2, ((0, 0), (0, steps)))

    peer = KalmanSmoother(ages, len(noise))
    peer.bind(np.ascontiguousarray((observed - base).T))
    peer["design"], peer["transition"] = space.loadings, space.transition
    peer["selection"], peer["state_cov"] = np.eye(len(noise)), noise
    peer["obs_cov"] = space.weather[..., None] + np.eye(ages)[..., None] * sampling
    first = space.transition @ space.first @ space.transition.T + noise
    peer.initialize_known(np.zeros(len(noise)), first)
    smoothed = peer.smooth()

    theirs = base + space.loadings @ smoothed.smoothed_state
    np.testing.assert_allclose(np.hstack([trend.fitted, trend.parts(steps)[0]]), theirs, atol=1e-5)
    variances = np.einsum("aat->at", smoothed.forecasts_error_cov)[:, years:]
    np.testing.assert_allclose(trend.variance(steps, EVERY_SOURCE), variances, rtol=1e-3)


def test_paths_have_the_variance_of_the_formula(trend):
    rng = np.random.default_rng(0)
    errors = trend.errors(15, EVERY_SOURCE, lambda rows: rng.standard_normal((rows, 4000)))
    np.testing.assert_allclose(errors.var(axis=2).T, trend.variance(15, EVERY_SOURCE), rtol=0.1)


def test_the_sources_add_up(trend):
    parts = sum(trend.variance(10, [source]) for source in EVERY_SOURCE)
    np.testing.assert_allclose(parts, trend.variance(10, EVERY_SOURCE))


def test_going_on_equals_filtering_afresh(trend):
    earlier = replace(trend.evidence.until(12), curve=trend.evidence.curve)
    resumed = fit_trend(trend.evidence, trend.dynamics, fit_trend(earlier, trend.dynamics))
    np.testing.assert_allclose(resumed.underlying, trend.underlying, atol=1e-12)


def test_a_cohort_keeps_its_mark_along_the_diagonal(trend):
    evidence = trend.evidence
    marked = evidence.rates * np.where(evidence.grid.birth_years == 1955, 1.05, 1)
    other = fit_trend(replace(evidence, rates=marked), trend.dynamics)
    change = other.parts(5)[0] - trend.parts(5)[0]
    assert evidence.grid.ages[change.argmax(axis=0)].tolist() == [65, 66, 67, 68, 69]
    np.testing.assert_allclose(change.max(axis=0), 0.05, atol=0.01)


def test_an_age_group_holds_the_mean_of_its_cohorts():
    years, dynamics = np.array([2000]), Dynamics()
    single = state_space(Grid(np.arange(50, 90), years), dynamics)
    grouped = state_space(Grid(np.arange(50, 90, 5), years, 5.0), dynamics)
    means = single.loadings[:, single.wave].reshape(8, 5, -1).mean(axis=1)
    np.testing.assert_allclose(grouped.loadings[:, grouped.wave], means)
