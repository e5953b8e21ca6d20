"""From the flags to a model."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mortalitymodels.candidates import Data, members_of, read_candidates
from mortalitymodels.cli import console
from mortalitymodels.data import MortalityData
from mortalitymodels.ensemble import Ensemble
from mortalitymodels.errors import SpecificationError
from mortalitymodels.gapc import GAPC
from mortalitymodels.loading import load
from mortalitymodels.populations.li_lee import LiLee
from mortalitymodels.populations.product_ratio import ProductRatio
from mortalitymodels.populations.relative import Relative
from mortalitymodels.readers import read_any
from mortalitymodels.readers.xtbml import read_xtbml

ENSEMBLE = "ensemble"
# The models that are no single structure.
COMPOSITE: dict[str, Callable[..., Any]] = {
    ENSEMBLE: Ensemble,
    "LiLee": LiLee,
    "ProductRatio": ProductRatio,
}


def model_name(options: Namespace) -> str:
    """The model that forecasts, as a key of `COMPOSITE` or as it was written."""
    if options.model is not None:
        return next((k for k in COMPOSITE if k.lower() == options.model.lower()), options.model)
    if options.command == "report" or options.reference is not None:
        return ENSEMBLE
    return "LC" if options.by is None else "LiLee"


def maker(options: Namespace) -> Callable[..., Any] | None:
    """What makes that model from data, unless it is a structure."""
    name = model_name(options)
    return (
        partial(Ensemble, long_term=options.long_term) if name == ENSEMBLE else COMPOSITE.get(name)
    )


def imposed_long_term(options: Namespace) -> float | None:
    """The long-term rate, unless it is an option of the model itself, as of the ensemble."""
    ready = options.reference is not None and _opener(options) is not None
    return None if model_name(options) == ENSEMBLE and not ready else options.long_term


def year_options(options: Namespace) -> dict[str, Any]:
    given = {
        "exclude_years": options.exclude_years,
        "year_weights": dict(options.year_weights or ()),
    }
    return {name: value for name, value in given.items() if value}


def structure_options(options: Namespace, data: Data) -> dict[str, Any]:
    """The other keywords of `GAPC`."""
    counts = all(each.exposure is not None for each in members_of(data).values())
    if options.family is None and not counts:
        console.tell("note", "The data has no exposures, so the fit is least squares on log rates.")
    return {
        "family": options.family or ("poisson" if counts else "gaussian"),
        "clip_cohorts": options.clip_cohorts or 0,
        "hunt_villegas": options.hunt_villegas,
    }


def model_of(data: Data, options: Namespace) -> Any:
    name, years = model_name(options), year_options(options)
    if (make := maker(options)) is None:
        return GAPC(name, data, **structure_options(options, data), **years)
    if name != ENSEMBLE and isinstance(data, MortalityData):
        raise SpecificationError(f"{name} models several populations. Give --by, as in --by sex.")
    flags = ("family", "clip_cohorts", "hunt_villegas")
    given = {flag: getattr(options, flag) for flag in flags if getattr(options, flag)}
    (candidate,) = read_candidates({name: make}, data, given | years)
    return candidate.model(data)


def scheme_model(scheme: Data, options: Namespace) -> Relative:
    return Relative(scheme, _reference(scheme, options), **year_options(options))


def _opener(options: Namespace) -> Callable[[Path], Any] | None:
    """What opens a reference that needs no fitting."""
    openers: dict[str, Callable[[Path], Any]] = {".xml": read_xtbml, ".mm": load}
    return openers.get(options.reference[0].suffix.lower())


def _reference(scheme: Data, options: Namespace) -> Any:
    """A table or a saved fit as it is; or the model fitted to the reference's data."""
    first, *others = options.reference
    if opener := _opener(options):
        if others or options.model or options.reference_population or options.reference_years:
            raise SpecificationError(
                f"{first.name} is a whole reference. Give no other file, --model, "
                "--reference-population or --reference-years with it."
            )
        return opener(first)
    sexes = {each.sex for each in members_of(scheme).values()}
    which = {"by": "sex"} if len(sexes) > 1 else {"sex": sexes.pop()}
    data = read_any(options.reference, None, population=options.reference_population, **which)
    # Younger ages would only steer the fit away from the scheme's.
    youngest = max((age for age in data.ages if age <= min(scheme.ages)), default=None)
    data = data.select(ages=options.ages or (youngest, None), years=options.reference_years)
    return model_of(data, options).fit()
