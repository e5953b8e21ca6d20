"""The recommended forecast: a local trend and other models, combined, with calibrated errors."""

from mortalitymodels.ensemble.model import Ensemble, restore
from mortalitymodels.ensemble.results import (
    EnsembleResults,
    JointEnsembleResults,
    choices_of,
    whole_of,
)

__all__ = [
    "Ensemble",
    "EnsembleResults",
    "JointEnsembleResults",
    "choices_of",
    "restore",
    "whole_of",
]
