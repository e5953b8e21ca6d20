"""Draws from a P-spline sheet against its standard errors."""

import numpy as np
from stacked import simulated

from mortalitymodels.grid import Grid
from mortalitymodels.smoothing.sheets import Settings, Table, extend_sheet, fit_sheet


def test_draws_have_the_sheet_s_variances():
    table = Table(Grid(np.arange(60, 72), np.arange(2000, 2015)), *simulated(1, 12, 15))
    settings = Settings(True, (10.0, 300.0), (4, 4), 40, 3, (2, 2), 2.5, 100, 1e-7)
    sheet = extend_sheet(fit_sheet(table, np.arange(12), settings), table.extended(5), settings)
    draws = sheet.draw(np.random.default_rng(0), 4000)
    np.testing.assert_allclose(draws.var(axis=0), 2.5 * sheet.variances, rtol=0.08)
