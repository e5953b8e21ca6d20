"""A model's definition as plain values. A name in a file only ever picks from a table here."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from mortalitymodels import leecarter
from mortalitymodels._util.arguments import read_years, whole_number
from mortalitymodels.data import MortalityData
from mortalitymodels.engine.likelihood import CANONICAL
from mortalitymodels.errors import DataWarning, SpecificationError
from mortalitymodels.estimation import options as read
from mortalitymodels.estimation.families import LOG_RATE
from mortalitymodels.estimation.model import GAPC
from mortalitymodels.estimation.storage import expect, expect_array
from mortalitymodels.leecarter.variant import Variant
from mortalitymodels.terms import Structure
from mortalitymodels.terms.saving import read_piece, read_texts

_CLASSES: dict[str, type] = {
    "GAPC": GAPC,
    "LeeCarter": leecarter.LeeCarter,
    "LeeMiller": leecarter.LeeMiller,
    "BoothMaindonaldSmith": leecarter.BoothMaindonaldSmith,
    "HyndmanUllah": leecarter.HyndmanUllah,
    "CamardaBasellini": leecarter.CamardaBasellini,
}
_LINKS = {
    name.lower(): name
    for name in (
        *("Log", "Logit", "Identity", "CLogLog", "LogLog", "LogC", "Probit", "Cauchy"),
        *("Sqrt", "InversePower", "InverseSquared", "Power"),
    )
}

_QUOTED_COLUMN = re.compile(r"""`{0}`|Q\("{0}"\)|Q\('{0}'\)""".format(r"""[^`'"\\\n]+"""))
# With no quotes, comments or braces, formulaic and Python cut an expression up alike.
_PLAIN_EXPRESSION = re.compile(r"[\w .,()+\-*/<>=]+")


def write_model(model: GAPC | Variant) -> dict[str, Any]:
    name = next((name for name, known in _CLASSES.items() if type(model) is known), None)
    if name is None:
        raise SpecificationError(
            f"A {type(model).__name__} cannot be saved, as a saved file holds no code. Fit one of "
            f"{', '.join(_CLASSES)}, or pickle the result."
        )
    if isinstance(model, Variant):
        return {"class": name, "options": model._arguments}
    options, cells = model._options, model._cells
    return {
        "class": name,
        "structure": model.structure._to_dict(cells.grid, cells.columns),
        "options": {
            "family": _write_family(model),
            "constraints": options.constraints,
            "hunt_villegas": options.hunt_villegas,
            "clip_cohorts": options.clip_cohorts,
            "weights": options.weights,
            "offset": options.offset,
            "smooth": {vector: asdict(each) for vector, each in options.smooth.items()},
            "exclude_years": options.exclude_years,
            "response": options.response,
        },
    }


def read_model(saved: Mapping[str, Any], data: MortalityData) -> GAPC | Variant:
    kind, options = _pick(_CLASSES, saved["class"], "model"), saved["options"]
    if kind is not GAPC:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # they stay in the summary's notes
            return kind(data, **options)
    structure = Structure._from_dict(saved["structure"])
    weights, offset = (
        None if options[k] is None else expect_array(options[k], data._grid.shape, f"the {k}")
        for k in ("weights", "offset")
    )
    checked = read.Options(
        family=_read_family(options["family"]),
        constraints=read_texts(options["constraints"]),
        hunt_villegas=expect(options["hunt_villegas"], bool, "hunt_villegas"),
        clip_cohorts=whole_number("clip_cohorts", options["clip_cohorts"], 0),
        weights=weights,
        offset=offset,
        smooth=read.read_smooth(options["smooth"]),
        exclude_years=read_years(options["exclude_years"], data._grid),
        response=_read_response(options["response"], structure),
    )
    return GAPC._of(structure, data, checked)


def _pick(table: Mapping[str, Any], name: Any, what: str) -> Any:
    if not isinstance(name, str) or name not in table:
        raise ValueError(f"this release knows no {what} {name!r:.60}")
    return table[name]


def _read_response(response: Any, structure: Structure) -> str | None:
    """`response` becomes a formula's left side, parts of which formulaic runs even as it parses.

    So it is cleared of code here, before formulaic sees it.
    """
    if expect(response, str | None, "the response") in (None, "deaths", LOG_RATE):
        return response
    if structure.response is not None:
        if response != structure.response:
            raise ValueError("it has two responses")
    elif _PLAIN_EXPRESSION.fullmatch(response):
        read_piece({"factors": [response], "numeric": True, "values": {}})
    elif not _QUOTED_COLUMN.fullmatch(response):
        raise ValueError(f"the response {response!r:.60} is not a column or plain arithmetic")
    return response


def _write_family(model: GAPC) -> dict[str, Any]:
    family = model._family
    saved: dict[str, Any] = {"name": family.name, "link": family.link.name}
    if family.link in CANONICAL.values():
        return saved
    link = model._options.family.link
    if family.link.name not in _LINKS or not type(link).__module__.startswith("statsmodels."):
        raise SpecificationError(
            f"The link {type(link).__name__} cannot be saved, as a saved file holds no code. Use "
            f"one of statsmodels' {', '.join(_LINKS.values())}, or pickle the result."
        )
    return saved | ({"power": link.power} if family.link.name == "power" else {})


def _read_family(saved: Mapping[str, Any]) -> Any:
    name, link = saved["name"], _pick(_LINKS, saved["link"], "link")
    if _pick(CANONICAL, name, "family").name == saved["link"]:
        return name
    from statsmodels.genmod import families

    arguments = [expect(saved["power"], int | float, "the power")] if link == "Power" else []
    family = getattr(families, name.capitalize())
    return family(getattr(families.links, link)(*arguments), check_link=False)
