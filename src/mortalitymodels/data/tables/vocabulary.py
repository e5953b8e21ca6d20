"""The words that tables use for their columns, sexes and units."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mortalitymodels.data.tables.records import COLUMNS, Origin, listed, quoted, text
from mortalitymodels.errors import DataError

MEASURES = ("deaths", "exposure", "initial_exposure", "rate", "probability")

# For each role: its own name, its synonyms, and words that count only when nothing better does.
_SYNONYMS = {
    "age": (
        "age",
        "ages agegroup agegroups ageband ageclass agegrp ageinyears ageyears agelastbirthday "
        "ageatdeath attainedage singleage agex agestart alter alder edad eta leeftijd "
        "altersjahr altersjahre altersgruppe singleyearage singleyearages singleyearofage exactage "
        "fiveyearagegroups tenyearagegroups",
        "x",
    ),
    "year": (
        "year",
        "years yr calendaryear calyear yearofdeath deathyear jahr annee anno ano ar aar jaar",
        "period periods timeperiod time date refdate t",
    ),
    "sex": ("sex", "gender sexe sexo geschlecht geslacht", ""),
    "deaths": (
        "deaths",
        "death dx dxt deathcount deathcounts numberofdeaths noofdeaths ndeaths numdeaths "
        "totaldeaths observeddeaths actualdeaths deces sterbefalle gestorbene",
        "dead died",
    ),
    "exposure": (
        "exposure",
        "exposures expo ext exposuretorisk exposedtorisk etr centralexposure centralexposures "
        "centralexposedtorisk personyears pyears pyrs",
        "ex pop population populations midyearpopulation populationsize nx popn bevolkerung",
    ),
    "initial_exposure": ("initialexposure", "initialexposures initialexposedtorisk", ""),
    "rate": (
        "rate",
        "rates mx mxt nmx deathrate deathrates mortalityrate mortalityrates centralrate "
        "centraldeathrate centralmortalityrate cruderate",
        "",
    ),
    "probability": (
        "probability",
        "probabilities qx qxt nqx deathprobability probabilityofdeath probabilityofdying "
        "probdeath quotientdemortalite sterbewahrscheinlichkeit",
        "",
    ),
    "measure": ("measure", "variable indicator statistic quantity series type", ""),
    "value": ("value", "values obsvalue", "count number"),
}
_ROLES = {
    word: (role, rank)
    for role, ranks in _SYNONYMS.items()
    for rank, words in enumerate(ranks)
    for word in words.split()
}
_SEX_WORDS = {
    "male": "male males m man men boys homme hommes mannlich manner hombres mannen",
    "female": "female females f w woman women girls femme femmes weiblich frauen mujeres vrouwen",
    "total": "total t b both bothsexes all allsexes persons allpersons people combined unisex "
    "ensemble insgesamt",
}
_SEXES = {word: sex for sex, words in _SEX_WORDS.items() for word in words.split()}
_SEX_MENTIONS = {
    "male": "males?|men|hommes|männer|männlich|hombres|mannen",
    "female": "females?|women|femmes|frauen|weiblich|mujeres|vrouwen",
    "total": "both sexes",
}
_TOTALS = {
    *("total", "totals", "tot", "all", "allages", "allyears", "sum", "grandtotal", "subtotal"),
    *("totalallages", "agetotal", "overall", "insgesamt", "gesamt", "ensemble", "ialt", "totaal"),
}
_UNKNOWN = {"unk", "unknown", "notstated", "ns", "ageunknown", "unknownage", "unspecified"}
# A percentage is a unit only on its own: not in "95% limits" or "% of deaths".
_PER = re.compile(
    r"(?:(?<!up)per|\b(?:pour|je|pro|por)\b)[\s_]*"
    r"(100 ?k|100 thousand|1(?:[,.\s]?0){2,6}|thousand|mille|million)(?!\d)"
    r"|(?<!\d)(?<!\d\s)(%|‰|per[\s_]?cent\b)(?!\s*\w)",
    re.I,
)
_PER_WORDS = {
    **{"percent": 1e2, "%": 1e2, "thousand": 1e3, "mille": 1e3, "‰": 1e3},
    **{"100k": 1e5, "100thousand": 1e5, "million": 1e6},
}
_THOUSANDS = re.compile(r"(?:in[\s_])?(?:thousands?|['’]000s?|1?,?000s|(?<=\()1?,?000(?=\)))", re.I)
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_HARMLESS = re.compile(r"|n|no|x|t|xt|\d|note\d*|counts?|number|persons|years|central|midyear")
_MENTIONS = {
    "probability": r"probabilit\w*|n?qxt?|q x|probdeath|quotients? de mortalit\w+|sterbewahrsch\w+",
    "rate": r"rates?|n?mxt?|deaths per|deathrate|taux de mortalit\w+",
    "exposure": r"exposures?|exposed|(?<!total )pop(ulation)?|person years|ext?|bevölkerung",
    "deaths": r"deaths?|dxt?|décès|gestorbene|sterbefälle",
}


@dataclass(frozen=True)
class Heading:
    """What a column's name says. A lower `rank` is a surer match; `scale` converts its unit.

    `title` is the one that gave the unit, where the name did not.
    """

    role: str
    rank: int = 0
    sex: str | None = None
    scale: float = 1.0
    title: str = ""


def key(name: object) -> str:
    """A name without its case, accents, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text(name).casefold())))


def words(phrase: object) -> list[str]:
    return re.findall(r"[^\W_]+", text(phrase).casefold())


def is_total(label: object) -> bool:
    said = key(label)
    return said in _TOTALS or bool(re.fullmatch(r"total\d{4}|\d{1,4}total", said))


def is_unknown(label: str) -> bool:
    return key(label) in _UNKNOWN


def sex_of(spelling: object) -> str | None:
    return _SEXES.get(key(spelling))


def sexes_named_in(phrases: Sequence[str]) -> list[str]:
    said = " ".join(words(" ".join(phrases)))
    return [sex for sex, pattern in _SEX_MENTIONS.items() if re.search(rf"\b({pattern})\b", said)]


def sex_named_in(phrases: Sequence[str]) -> str | None:
    """The sex that a title mentions, if it mentions only one."""
    found = sexes_named_in(phrases)
    return found[0] if len(found) == 1 else None


def measures_mentioned(phrase: object) -> list[str]:
    said = " ".join(words(phrase))
    return [role for role, pattern in _MENTIONS.items() if re.search(rf"\b({pattern})\b", said)]


def measure_named_in(phrase: object) -> str | None:
    """What a title, or the name of a sheet or file, says that a table holds."""
    said, found = words(phrase), measures_mentioned(phrase)
    if not found or (found[0] not in ("rate", "probability") and len(found) > 1):
        return None
    return "initial_exposure" if found[0] == "exposure" and "initial" in said else found[0]


def per_named_in(phrase: str) -> float | None:
    """1000 for "per 1,000"."""
    match = _PER.search(phrase)
    if match is None:
        return None
    unit = re.sub(r"[\s_]", "", match.group(match.lastindex or 0).lower())
    return _PER_WORDS.get(unit) or float(re.sub(r"\D", "", unit))


def heading(name: object) -> Heading | None:
    """The role that a column's name gives it, if any."""
    name = text(name)
    if len(name) > 100:
        return None
    name = re.sub(r"(?i)\b([qmde]) ?\(x(?:, ?t)?\)", r"\1x", name)
    per = per_named_in(name)
    scale = 1 / per if per else 1e3 if _THOUSANDS.search(name) else 1.0
    name = _THOUSANDS.sub("", _PER.sub("", name))
    inside = [key(part) for part in _BRACKETS.findall(name)]
    outside = words(_BRACKETS.sub(" ", name))
    if per and outside[-1:] in (["population"], ["persons"], ["people"]):
        outside.pop()
    sexes = [_SEXES[part] for part in inside if part in _SEXES and len(part) > 1]
    if key("".join(outside)) not in _ROLES and len(outside) > 1:
        for end in (-1, 0):
            if not sexes and outside[end] in _SEXES:
                sexes = [_SEXES[outside.pop(end)]]
    role, rank = _ROLES.get(key("".join(outside)), ("", 0))
    if role not in MEASURES:
        return (
            Heading(role, rank) if role and not sexes and "birth" not in "".join(inside) else None
        )
    for part in inside:
        if _ROLES.get(part, ("",))[0] in MEASURES:
            role = _ROLES[part][0]  # "Mortality rate (qx)"
        elif part == "initial" and role == "exposure":
            role = "initial_exposure"
        elif part not in _SEXES and part not in ("population",) and not _HARMLESS.fullmatch(part):
            return None
    if per and role == "deaths":
        role = "rate"
    if per and role not in ("rate", "probability"):
        return None
    return Heading(role, rank, sexes[0] if sexes else None, scale)


def measure(name: object) -> str:
    """The measure that a caller means by `name`."""
    found = heading(name)
    if found is None or found.role not in MEASURES:
        raise DataError(f"values must be one of {listed(MEASURES)}, not {quoted(name)}.")
    return found.role


def headings(names: Sequence[object], mapping: Mapping[str, str] | None) -> list[Heading | None]:
    """The role of each column. `mapping` pairs roles with names, either way round."""
    found = [heading(name) for name in names]
    for at, role in _mapped(names, mapping).items():
        own = found[at]
        per = per_named_in(text(names[at])) if role in ("rate", "probability") else None
        found[at] = Heading(role, -1, None, 1 / per if per else own.scale if own else 1.0)
    return found


def check_mapping(
    names: Sequence[object], mapping: Mapping[str, str] | None, origin: Origin
) -> None:
    for pair in (mapping or {}).items():
        if not _mapped(names, dict([pair])):
            raise origin.error(
                f"{COLUMNS} pairs {quoted(pair[0])} with {quoted(pair[1])}. One must be a column "
                f"({listed(names)}) and the other one of age, year, sex, {', '.join(MEASURES)}."
            )


def _mapped(names: Sequence[object], mapping: Mapping[str, str] | None) -> dict[int, str]:
    if mapping is None:
        return {}
    if not isinstance(mapping, Mapping):
        raise DataError("columns must be a mapping, such as {'deaths': 'Tote'}.")
    exact, loose = [text(name) for name in names], [key(name) for name in names]
    roles = {}
    for pair in mapping.items():
        readings = []
        for role, name in (pair, pair[::-1]):
            meant = heading(role)
            if meant and text(name) in exact:
                readings.append((meant.rank, exact.index(text(name)), meant.role))
            elif meant and key(name) and key(name) in loose:
                readings.append((meant.rank, loose.index(key(name)), meant.role))
        if readings:
            _, at, role = min(readings, key=lambda reading: reading[0])
            roles[at] = role
    return roles
