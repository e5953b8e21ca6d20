"""Compile blocks of parameters to a design and fit it. Arrays in, arrays out."""

from mortalitymodels.engine.design import AGE, COEFFICIENT, COHORT, YEAR
from mortalitymodels.engine.fitting import Solution, numerics, solve
from mortalitymodels.engine.likelihood import Family, Likelihood
from mortalitymodels.engine.newton import CONVERGED
from mortalitymodels.engine.problem import Problem, State
