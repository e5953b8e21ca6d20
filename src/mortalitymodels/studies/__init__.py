"""Whatever fits many models: comparisons, backtests, decompositions and checks of a fit."""

from mortalitymodels.studies.backtesting.study import backtest
from mortalitymodels.studies.comparison import compare
from mortalitymodels.studies.decomposition.study import decompose
from mortalitymodels.studies.robustness.study import robustness
from mortalitymodels.studies.spurious.results import spurious_cohort

__all__ = ["backtest", "compare", "decompose", "robustness", "spurious_cohort"]
