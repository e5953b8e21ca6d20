"""A forecaster written outside the package gets all that the package's own have."""

import inspect
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import mortalitymodels as mm
from mortalitymodels.projection import Forecast, Forecaster, History, RatePaths, Simulation

VOLATILITY = 0.02


class StraightLines(RatePaths):
    """Each age keeps its average improvement, about which all share one random walk."""

    def __init__(self, data, steps):
        logs = np.log(data.rates.to_numpy())
        slopes = (logs[:, -1:] - logs[:, :1]) / (logs.shape[1] - 1)
        centre = np.exp(logs[:, -1:] + slopes * np.arange(1, steps + 1))
        super().__init__("straight lines", History.of(data), centre)

    def draw(self, rng, count):
        walks = rng.normal(0, VOLATILITY, (count, 1, self.centre.shape[1])).cumsum(axis=2)
        return self.centre * np.exp(walks)


@dataclass
class Naive:
    data: mm.MortalityData
    status = "converged"

    @property
    def last_year(self):
        return self.data.years[-1]

    def forecast(self, steps):
        return Forecast(StraightLines(self.data, steps))

    def simulate(self, steps, paths, seed):
        return Simulation(StraightLines(self.data, steps).sample(paths, seed))


@pytest.fixture(scope="module")
def data():
    return mm.datasets.denmark("male").select(ages=(60, 89))


def test_it_is_short_and_is_a_forecaster(data):
    assert sum(len(inspect.getsourcelines(each)[0]) for each in (StraightLines, Naive)) < 40
    assert isinstance(Naive(data), Forecaster)
    assert isinstance(mm.smooth(data, penalty=100), Forecaster)


def test_it_has_intervals(data):
    forecast = Naive(data).forecast(10)
    reach = np.log(forecast.conf_int(0.1)["upper"] / forecast.rates)
    exact = norm.ppf(0.95) * VOLATILITY * np.sqrt(np.arange(1, 11))
    np.testing.assert_allclose(reach, np.broadcast_to(exact, (30, 10)), rtol=0.06)
    assert forecast.gamma is None
    assert forecast.kappa.shape == (10, 0)
    assert forecast.orders == {}


def test_it_has_life_expectancies_and_annuities(data):
    forecast, paths = Naive(data).forecast(50), Naive(data).simulate(50, 300, 1)
    same = mm.MortalityData.from_matrices(rates=forecast.rates, sex="male")
    np.testing.assert_allclose(forecast.life_expectancy(65), same.life_expectancy(65))
    terms = {"interest": 0.03, "kind": "cohort", "year": 2010}
    central = forecast.annuity(65, **terms)
    assert central > data.annuity(65, interest=0.03, year=2010)
    assert paths.annuity(65, **terms).median() == pytest.approx(central, rel=0.005)


def test_its_paths_are_repeatable_and_blocks_differ(data):
    simulation = Naive(data).simulate(5, 250, 1)
    np.testing.assert_array_equal(simulation.rates, Naive(data).simulate(5, 250, 1).rates)
    np.testing.assert_allclose(simulation.mean(), simulation.rates.mean(axis=0))
    assert len(np.unique(simulation.rates[:, 0, 0])) == 250


def test_it_plots_and_exports(data, tmp_path):
    forecast = Naive(data).forecast(10)
    assert len(forecast.plot_rates([65, 85]).get_legend().get_texts()) == 2
    assert len(forecast.plot().axes) == 1
    assert Naive(data).simulate(10, 50, 1).plot_life_expectancy(65).collections
    forecast.export(tmp_path / "forecast.csv")
    table = pd.read_csv(tmp_path / "forecast.csv")
    np.testing.assert_allclose(table["rate"], forecast.rates.to_numpy().ravel())
    assert "straight lines" in repr(forecast)


def test_it_and_a_smooth_surface_are_backtested(data):
    test = mm.backtest({"naive": Naive, "smooth": mm.smooth}, data, origins=2007, steps=5)
    assert test.scores["cells"].tolist() == [150, 150]
    cells = test.to_frame().query("structure == 'naive'")
    expected = Naive(data.select(years=(None, 2007))).forecast(5).rates
    np.testing.assert_allclose(cells["rate"], expected.to_numpy().ravel())
    assert test.scores.loc["smooth", "coverage"] > 0.85


def test_paths_of_the_wrong_shape_are_refused(data):
    lines = StraightLines(data, 5)
    lines.draw = lambda rng, count: lines.centre
    with pytest.raises(mm.SpecificationError, match="paths by ages by steps"):
        Forecast(lines).conf_int()
    with pytest.raises(mm.SpecificationError, match="30 ages"):
        RatePaths("short", History.of(data), np.ones((3, 5)))
