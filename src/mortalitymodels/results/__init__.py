"""One results class that holds a `Fit`, and what it makes: tables, tests and bootstraps."""

from mortalitymodels.results.cells import Cells
from mortalitymodels.results.fit import Fit, given_constraints, read_solution
from mortalitymodels.results.joint import JointResults, results_of
from mortalitymodels.results.layout import Layout
from mortalitymodels.results.model import Estimator, Model, as_model, estimator_of
from mortalitymodels.results.results import Results, fit_of, refit
