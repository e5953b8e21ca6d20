"""Models of stacked populations, written straight on the engine's arrays."""

import numpy as np

from mortalitymodels.engine.constraints import Constraint, identify
from mortalitymodels.engine.design import AGE, COEFFICIENT, COHORT, YEAR, Axes, Block, Design
from mortalitymodels.engine.families import Poisson
from mortalitymodels.engine.likelihood import Likelihood
from mortalitymodels.engine.problem import Problem

AXES = {"x": AGE, "t": YEAR, "c": COHORT}


def simulated(populations, ages=6, years=8, seed=0, exposure=2e4):
    """Deaths and exposure, with period and cohort effects that differ by population."""
    rng = np.random.default_rng(seed)
    x, shape = np.linspace(0, 1, ages)[:, None], (populations, 1, years)
    kappa = np.cumsum(rng.normal(-0.05, 0.06, years) + rng.normal(0, 0.04, shape), axis=2)
    twist = np.cumsum(rng.normal(0, 0.1, shape), axis=2)
    gamma = rng.normal(0, 0.08, ages + years - 1)[np.arange(years) - np.arange(ages)[:, None]]
    level = rng.normal(-4, 0.2, (populations, 1, 1))
    rates = np.exp(level + 2 * x + (1.5 - x) * kappa + (x - 0.3) * twist + gamma)
    rates = rates.reshape(-1, years)
    return rng.poisson(exposure * rates).astype(float), np.full(rates.shape, exposure)


def design_of(terms, used, populations):
    """`terms` is like "px + x*pt + c": p makes a vector each population's own, s each pair's."""
    axes, blocks = Axes(used.shape, populations), []
    groupings = {"p": np.arange(populations), "s": np.arange(populations) % 2}
    for term in terms.split(" + "):
        sides, first = term.split("*"), len(blocks)
        if term == "z":
            columns = np.random.default_rng(1).normal(size=(2, *used.shape))
            blocks.append(Block(term, COEFFICIENT, np.ones(2, bool), columns))
            continue
        for k, side in enumerate(sides):
            axis, groups = AXES[side[-1]], groupings.get(side[0])
            estimated = axes.total(axis, used, groups) > 0
            known, partner = (np.ones((1, 1)), None) if len(sides) == 1 else (None, first + 1 - k)
            blocks.append(Block(side, axis, estimated, known, partner, groups=groups))
    return Design(blocks, used, populations=populations)


def moments(design, b, power=0, value=0.0):
    """For each group of a block, a constraint on its sum or its trend."""
    for group in sorted(set(design.groups(b))):
        levels = design.levels_of(b, (design.groups(b).index(group),))
        levels = levels[design.estimated[levels]]
        yield Constraint(f"{b}, {group}", (levels - levels.mean()) ** power, value, where=levels)


def defaults(design):
    for b in design.loadings:
        yield from moments(design, b, value=1.0)
    for power, b in [(0, b) for b in design.on(YEAR)] + [
        (power, b) for power in (0, 1) for b in design.on(COHORT)
    ]:
        yield from moments(design, b, power)


def pins(design):
    for position in np.flatnonzero(design.estimated):
        yield Constraint(f"pin {position}", np.ones(1), where=np.array([position]))


def problem_of(terms, deaths, exposure, populations, given=lambda design: []):
    used = exposure > 0
    design, size = design_of(terms, used, populations), np.where(used, exposure, 1.0)
    likelihood = Likelihood(Poisson(), deaths / size, size, used.astype(float))
    found = identify(design, list(given(design)), defaults(design), pins(design))
    return Problem(design, likelihood, found)
