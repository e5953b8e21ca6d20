"""Constraints from text to the engine, and the defaults that complete them."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from mortalitymodels._util.remedies import Option
from mortalitymodels.engine import AGE, COEFFICIENT, COHORT, YEAR
from mortalitymodels.engine.constraints import Constraint, Identification, identify
from mortalitymodels.errors import SpecificationError
from mortalitymodels.gapc.aliasing import covariate_pins
from mortalitymodels.gapc.compiled import Compiled
from mortalitymodels.gapc.options import Options
from mortalitymodels.terms import Structure, parse_constraint

HUNT_VILLEGAS = "sum((cohort - mean(cohort)) * gamma) = 0"
CAIRNS = "cairns"
_POWERS = ("", "{0} * ", "{0}**2 * ", "{0}**3 * ", "{0}**4 * ")
_CENTRED = ("", "center({0}) * ", *(f"center(center({{0}})**{p}) * " for p in (2, 3, 4)))


def _moments(powers: tuple[str, ...], axis: str, name: str) -> list[str]:
    return [f"sum({power.format(axis)}{name}) = 0" for power in powers]


class _Reader:
    """Reads constraints against the estimated levels of a design."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled, cells = compiled, compiled.cells
        self.slots = {n: s for n, s in compiled.slots.items() if n not in compiled.fixed}
        self.levels = {n: (s.axis, s.labels[s.known]) for n, s in self.slots.items()}
        counts = {axis: cells.axes.total(axis, cells.used) for axis in (AGE, YEAR, COHORT)}
        self.counts = {
            n: counts[s.axis][s.known] for n, s in self.slots.items() if s.axis in counts
        }
        self.series = [
            (_moments(_POWERS, slot.axis, name), _moments(_CENTRED, slot.axis, name))
            for name, slot in self.slots.items()
            if slot.axis in (YEAR, COHORT)
        ]

    def read(self, text: str) -> Constraint:
        if text.strip().lower() == CAIRNS:
            return self._cairns()
        equation = parse_constraint(text, self.levels, self.counts)
        row = np.zeros(self.compiled.design.size)
        for name, weights in equation.weights.items():
            slot = self.slots[name]
            row[slot.where][slot.known] = weights
        return Constraint(text, self.compiled.row_to_solver(row), equation.value)

    def _cairns(self) -> Constraint:
        """The tilt that brings alpha nearest to the mean log rate: their gap has no slope."""
        if "alpha" not in self.slots or "gamma" not in self.slots:
            raise SpecificationError("Cairns' tilt needs a static age term and a cohort term.")
        ages = self.levels["alpha"][1]
        level = mean_level(self.compiled)[self.slots["alpha"].known]
        row = self.read("sum(center(age) * alpha) = 0").row
        text = "Cairns' tilt: alpha has the mean log rate's slope"
        return Constraint(text, row, float((ages - ages.mean()) @ level))

    def each(self, texts: Iterable[str], arbitrary: bool = False) -> Iterator[Constraint]:
        """The defaults that make sense for this design, with their powers centred.

        Without sum(gamma) = 0, the plain sum(cohort * gamma) = 0 would fix the level once more
        and hardly touch the trend.
        """
        centred = {a: b for pair in self.series for a, b in zip(*pair, strict=True)}
        for text in texts:
            with suppress(SpecificationError):
                yield replace(self.read(centred.get(text, text)), arbitrary=arbitrary)

    def plainly(self, constraints: list[Constraint]) -> list[Constraint]:
        """Write a centred default plainly where the lower powers hold too: it is then the same."""
        texts, plain = {constraint.text for constraint in constraints}, {}
        for series in self.series:
            for simple, centred in zip(*series, strict=True):
                if not texts & {simple, centred}:
                    break
                plain[centred] = simple
        return [replace(c, text=plain.get(c.text, c.text)) if c.default else c for c in constraints]

    def named(self, axis: str) -> list[str]:
        return [name for name, slot in self.slots.items() if slot.axis == axis]


def mean_level(compiled: Compiled) -> np.ndarray:
    """By age, the mean of the observations on the link scale."""
    cells = compiled.cells
    level = cells.likelihood.start[0] - (0.0 if cells.offset is None else cells.offset)
    counts = cells.used.sum(axis=1)
    return np.where(cells.used, level, 0.0).sum(axis=1) / np.where(counts, counts, np.nan)


def _defaults(reader: _Reader, structure: Structure) -> Iterator[str]:
    """In the order that gives a formula the constraints of the model that it spells."""
    design = reader.compiled.design
    yield from structure.constraints
    yield from (f"sum({design.blocks[b].name}) = 1" for b in design.loadings)
    # A vector that alone carries the intercept cannot sum to zero without distorting a trend.
    level = [b.name for b in design.blocks if b.multiplier is not None and b.multiplier.size == 1]
    for axis, powers in ((COHORT, _POWERS), (YEAR, _POWERS[:1])):
        for name in reader.named(axis):
            yield from _moments(powers, axis, name)[level == [name] :]


def _last_resorts(reader: _Reader) -> Iterator[str]:
    for power in _POWERS[1:]:
        yield from (f"sum({power.format(YEAR)}{name}) = 0" for name in reader.named(YEAR))
    for name in reversed(reader.named(COEFFICIENT)):
        yield from (f"coefficient[{label!r}] = 0" for label in reader.levels[name][1][::-1])
    # What is left is a level with too few cells for its parameters. Pin the emptiest first.
    pins = [
        (count, -position, f"{name}[{label}] = 0")
        for position, (name, counts) in enumerate(reader.counts.items())
        for label, count in zip(reader.levels[name][1].tolist(), counts, strict=True)
    ]
    yield from (text for _, _, text in sorted(pins))


def identification_of(compiled: Compiled, structure: Structure, options: Options) -> Identification:
    reader = _Reader(compiled)
    texts = list(options.constraints)
    if options.hunt_villegas:
        if "gamma" not in reader.slots:
            raise SpecificationError(
                f"{Option('hunt_villegas')} constrains the cohort term, and {structure} has none. "
                "Leave it out."
            )
        texts.append(HUNT_VILLEGAS)
    defaults = list(_defaults(reader, structure))
    if options.constraints:
        # Where not all are needed, keep those that set a scale, then those that centre gamma.
        defaults.sort(key=lambda text: ("beta" not in text, "gamma" not in text))
    given = [reader.read(text) for text in texts]
    # An aliased covariate goes first, or a default would push a level or a trend into it.
    completions = chain(reader.each(covariate_pins(compiled.cells), True), reader.each(defaults))
    found = identify(compiled.design, given, completions, reader.each(_last_resorts(reader), True))
    return replace(found, constraints=reader.plainly(found.constraints))
