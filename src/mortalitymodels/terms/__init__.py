"""Terms, formulas, constraints and the named structures."""

from mortalitymodels.terms.algebra import Age, AgeCohort, AgePeriod
from mortalitymodels.terms.catalogue import StructureLike, as_structure
from mortalitymodels.terms.components import Component, Equation, Vector
from mortalitymodels.terms.constraints import parse_constraint
from mortalitymodels.terms.structure import Structure, Terms, terms_of

__all__ = [
    "Age",
    "AgeCohort",
    "AgePeriod",
    "Component",
    "Equation",
    "Structure",
    "StructureLike",
    "Terms",
    "Vector",
    "as_structure",
    "parse_constraint",
    "terms_of",
]
