import numpy as np
import pandas as pd
import pytest

import mortalitymodels as mm


def _gompertz(ages=range(60, 90), years=range(1990, 2020), lives=1e5, level=1.0, seed=0, **more):
    """Poisson deaths from rates that fall by `pace` a year, times `shocks` in some years."""
    x, t = np.array(ages)[:, None], np.array(years)
    rates = level * 0.012 * np.exp(0.1 * (x - 65) - more.get("pace", 0.018) * (t - 2019))
    rates *= [more.get("shocks", {}).get(year, 1) for year in years]
    deaths = np.random.default_rng(seed).poisson(rates * lives)
    return mm.MortalityData.from_matrices(
        deaths=pd.DataFrame(deaths, ages, years),
        exposure=pd.DataFrame(lives, ages, years),
        sex=more.get("sex"),
    )


@pytest.fixture(scope="session")
def gompertz():
    return _gompertz


@pytest.fixture(scope="session")
def danes():
    return mm.datasets.denmark("male").select(ages=(60, 89))


@pytest.fixture(scope="session")
def fitted(danes):
    return mm.Ensemble(danes).fit()
