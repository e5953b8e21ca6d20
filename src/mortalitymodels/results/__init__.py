"""One results class that holds a `Fit`, and what it makes: tables, tests and bootstraps."""

from mortalitymodels.results.fit import Fit
from mortalitymodels.results.model import Estimator, Model, as_model, estimator_of
from mortalitymodels.results.results import Results, fit_of

__all__ = ["Estimator", "Fit", "Model", "Results", "as_model", "estimator_of", "fit_of"]
