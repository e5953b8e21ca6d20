"""`GAPC`: terms compiled to the engine's design, and fitted."""

from mortalitymodels.gapc.fit import GAPCFit
from mortalitymodels.gapc.model import GAPC
from mortalitymodels.gapc.specification import Specification
from mortalitymodels.gapc.term_fit import TermFit
