import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mortalitymodels as mm
from mortalitymodels.data import Surface, from_surface
from mortalitymodels.grid import Grid
from mortalitymodels.smoothing import plot_improvements


def test_both_definitions_on_every_kind_of_source():
    data = mm.datasets.denmark("male").select(ages=(60, 80))
    smoothed = mm.smooth(data)
    sources = [data, data.to_frame(), data.rates, smoothed]
    for source, m in zip(sources, [data.rates] * 3 + [smoothed.rates], strict=True):
        q = m / (1 + m / 2)
        expected = {"q": 1 - q / q.shift(axis=1), "log": -np.log(m).diff(axis=1)}
        for kind, frame in expected.items():
            pd.testing.assert_frame_equal(mm.improvements(source, kind), frame.iloc[:, 1:])


@given(st.floats(-0.05, 0.05), st.sampled_from([1, 5]))
def test_a_steady_fall_is_given_per_year_whatever_the_period(fall, width):
    grid = Grid(np.arange(60, 63), 2000 + width * np.arange(4), year_width=width)
    q = np.outer([0.01, 0.02, 0.03], (1 - fall) ** (grid.years - 2000))
    data = from_surface(Surface(grid, rates=q / (1 - q / 2)))
    np.testing.assert_allclose(mm.improvements(data), fall, atol=1e-12)


@pytest.mark.parametrize(("kind", "gaps"), [("q", [False, True]), ("log", [True, True])])
def test_a_zero_rate_gives_nan_and_a_warning(kind, gaps):
    rates = pd.DataFrame([[0.01, 0, 0.01], [0.02] * 3], index=[60, 61], columns=[2000, 2001, 2002])
    with pytest.warns(mm.DataWarning, match="zero or missing"):
        assert mm.improvements(rates, kind).loc[60].isna().tolist() == gaps


def test_bad_input():
    data = mm.datasets.denmark("male")
    with pytest.raises(mm.SpecificationError, match="kind"):
        mm.improvements(data, "m")
    with pytest.raises(mm.DataError, match="two years"):
        mm.improvements(data.select(years=(2000, 2000)))
    with pytest.raises(mm.DataError, match="not list"):
        mm.improvements([0.01, 0.02])


def test_the_heat_map_is_centred_on_zero():
    ax = plot_improvements(mm.datasets.denmark("male").select(ages=(60, 80)))
    low, high = ax.collections[0].get_clim()
    assert low == -high
