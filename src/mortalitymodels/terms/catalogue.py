"""The named models, and the reading of any spelling of a structure."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from numbers import Real

import numpy as np

from mortalitymodels import limits
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import POPULATION
from mortalitymodels.terms.algebra import Age, AgeCohort, AgePeriod, number_text
from mortalitymodels.terms.expressions import Context, suggestion
from mortalitymodels.terms.formulas import from_formula
from mortalitymodels.terms.structure import Structure, terms_of

StructureLike = Structure | str | Callable[[], Structure]


def lc(*, rank: int = 1) -> Structure:
    """Lee-Carter (M1): alpha(x) + beta(x) kappa(t).

    Parameters
    ----------
    rank
        The number of age-period terms.

    Examples
    --------
    >>> mm.models.lc(rank=2)
    <LC: Age() + AgePeriod(rank=2)>
    """
    return _bilinear("LC", Age() + AgePeriod(rank=rank), rank)


def rh(*, rank: int = 1) -> Structure:
    """Renshaw-Haberman (M2, M): alpha(x) + beta(x) kappa(t) + beta0(x) gamma(t - x).

    `rank` is as for `lc`.

    Examples
    --------
    >>> mm.models.rh()
    <RH: Age() + AgePeriod() + AgeCohort()>
    """
    terms = Age() + AgePeriod(rank=rank) + AgeCohort()
    return _bilinear("RH", terms, rank, "sum(beta0) = 1", *_no_cohort_trend(0))


def h1(*, rank: int = 1) -> Structure:
    """Lee-Carter with a cohort effect: alpha(x) + beta(x) kappa(t) + gamma(t - x).

    `rank` is as for `lc`.

    Examples
    --------
    >>> mm.models.h1()
    <H1: Age() + AgePeriod() + AgeCohort(1)>
    """
    terms = Age() + AgePeriod(rank=rank) + AgeCohort(1)
    return _bilinear("H1", terms, rank, *_no_cohort_trend(0))


def apc() -> Structure:
    """Age-period-cohort (M3): alpha(x) + kappa(t) + gamma(t - x).

    Examples
    --------
    >>> mm.models.apc()
    <APC: Age() + AgePeriod(1) + AgeCohort(1)>
    """
    terms = Age() + AgePeriod(1) + AgeCohort(1)
    return _named("APC", terms, *_centred_periods(1), *_no_cohort_trend(1))


def cbd() -> Structure:
    """Cairns-Blake-Dowd (M5): kappa1(t) + kappa2(t) (x - mean x).

    Examples
    --------
    >>> mm.models.cbd()
    <CBD: AgePeriod(1) + AgePeriod('center(age)')>
    """
    return _named("CBD", AgePeriod(1) + AgePeriod("center(age)"))


def m6() -> Structure:
    """CBD with a cohort effect: kappa1(t) + kappa2(t) (x - mean x) + gamma(t - x).

    Examples
    --------
    >>> mm.models.m6().constraints
    ('sum(gamma) = 0', 'sum(cohort * gamma) = 0')
    """
    return _named("M6", cbd() + AgeCohort(1), *_no_cohort_trend(1))


def m7() -> Structure:
    """M6 with a quadratic age term, kappa3(t) ((x - mean x)² - var x).

    Examples
    --------
    >>> mm.models.m7().constraints
    ('sum(gamma) = 0', 'sum(cohort * gamma) = 0', 'sum(cohort**2 * gamma) = 0')
    """
    terms = cbd() + AgePeriod("center(age)**2 - var(age)") + AgeCohort(1)
    return _named("M7", terms, *_no_cohort_trend(2))


def m8(xc: float | None = None) -> Structure:
    """CBD with a cohort effect that fades with age, gamma(t - x) (xc - x).

    Parameters
    ----------
    xc
        The age at which the cohort effect vanishes. By default it is estimated.

    Examples
    --------
    >>> mm.models.m8(xc=110)
    <M8: AgePeriod(1) + AgePeriod('center(age)') + AgeCohort('110 - age')>
    """
    if xc is None:
        # beta0 is a straight line, and a slope of -1 makes it xc - x.
        slope = "sum(center(age) * beta0) / sum(center(age)**2) = -1"
        return _named("M8", cbd() + AgeCohort(basis="1 + age"), *_no_cohort_trend(0), slope)
    if isinstance(xc, bool) or not isinstance(xc, Real) or not np.isfinite(float(xc)):
        raise SpecificationError(f"xc must be an age, or None to estimate it, not {xc!r}.")
    age = number_text(xc)
    terms = cbd() + AgeCohort(f"{age} - age")
    return _named("M8", terms, *_no_cohort_trend(0), options=f"xc={age}")


def m9() -> Structure:
    """M7 with a static age function, alpha(x).

    Examples
    --------
    >>> mm.models.m9().constraints[-1]
    'sum(cohort**3 * gamma) = 0'
    """
    return _named("M9", Age() + m7(), *_centred_periods(3), *_no_cohort_trend(3))


def simplified_plat() -> Structure:
    """Plat's model for older ages: alpha(x) + kappa1(t) + kappa2(t) (mean x - x) + gamma(t - x).

    Examples
    --------
    >>> mm.models.simplified_plat()
    <simplified_Plat: Age() + AgePeriod(1) + AgePeriod('mean(age) - age') + AgeCohort(1)>
    """
    terms = Age() + AgePeriod(1) + AgePeriod("mean(age) - age") + AgeCohort(1)
    return _named("simplified_Plat", terms, *_centred_periods(2), *_no_cohort_trend(2))


def plat() -> Structure:
    """The simplified Plat model with a term for younger ages, kappa3(t) max(mean x - x, 0).

    Examples
    --------
    >>> mm.models.plat().constraints[:3]
    ('sum(kappa1) = 0', 'sum(kappa2) = 0', 'sum(kappa3) = 0')
    """
    periods = AgePeriod(1) + AgePeriod("mean(age) - age") + AgePeriod("maximum(mean(age) - age, 0)")
    return _named(
        "Plat", Age() + periods + AgeCohort(1), *_centred_periods(3), *_no_cohort_trend(2)
    )


def apci() -> Structure:
    """Age-period-cohort-improvement: alpha(x) + slope(x) (t - mean t) + kappa(t) + gamma(t - x).

    Examples
    --------
    >>> mm.models.apci()
    <APCI: Age() + Age(times='center(year)') + AgePeriod(1) + AgeCohort(1)>
    """
    terms = Age() + Age(times="center(year)") + AgePeriod(1) + AgeCohort(1)
    periods = (*_centred_periods(1), "sum(year * kappa1) = 0")
    return _named("APCI", terms, *periods, *_no_cohort_trend(2))


def common_factor() -> Structure:
    """One trend for all populations i (Li and Lee): alpha(x, i) + beta(x) kappa(t).

    Examples
    --------
    >>> mm.models.common_factor()
    <common_factor: Age(by='population') + AgePeriod()>
    """
    return _bilinear("common_factor", Age(by=POPULATION) + AgePeriod(), 1)


def joint_kappa() -> Structure:
    """One index, with each population's own loadings: alpha(x, i) + beta(x, i) kappa(t).

    The loadings of all populations together sum to 1, as in Carter and Lee.

    Examples
    --------
    >>> mm.models.joint_kappa()
    <joint_kappa: Age(by='population') + AgePeriod(by='population', shared='index')>
    """
    terms = Age(by=POPULATION) + AgePeriod(by=POPULATION, shared="index")
    return _bilinear("joint_kappa", terms, 1)


def common_age_effect(*, rank: int = 1) -> Structure:
    """Shared loadings on each population's own index (Kleinow): alpha(x, i) + beta(x) kappa(t, i).

    Parameters
    ----------
    rank
        The number of age-period terms.

    Examples
    --------
    >>> mm.models.common_age_effect().constraints
    ('sum(beta1) = 1', 'sum(kappa1[population]) = 0')
    """
    terms = Age(by=POPULATION) + AgePeriod(rank=rank, by=POPULATION, shared="age")
    return _bilinear("common_age_effect", terms, rank, index="[population]")


def li_lee() -> Structure:
    """The common factor, and each population's deviation from it, beta2(x, i) kappa2(t, i).

    This fits all terms at once. `LiLee` fits them in two steps, and lets the deviations revert.

    Examples
    --------
    >>> mm.models.li_lee()
    <Li_Lee: Age(by='population') + AgePeriod() + AgePeriod(by='population')>
    """
    own = "sum(beta2[population]) = 1", "sum(kappa2[population]) = 0"
    return _bilinear("Li_Lee", common_factor() + AgePeriod(by=POPULATION), 1, *own)


def _named(name: str, terms: Structure, *constraints: str, options: str = "") -> Structure:
    return Structure(replace(terms_of(terms), name=name, constraints=constraints, options=options))


def _bilinear(name: str, terms: Structure, rank: int, *others: str, index: str = "") -> Structure:
    limits.check("parameters", rank, f"{name} of rank {rank}")
    each = [(f"sum(beta{k}) = 1", f"sum(kappa{k}{index}) = 0") for k in range(1, rank + 1)]
    constraints = [text for pair in each for text in pair]
    return _named(name, terms, *constraints, *others, options=f"rank={rank}" if rank > 1 else "")


def _centred_periods(count: int) -> list[str]:
    return [f"sum(kappa{k}) = 0" for k in range(1, count + 1)]


def _no_cohort_trend(degree: int) -> list[str]:
    """gamma is orthogonal to the polynomials in cohort up to this degree."""
    weights = ["", "cohort * ", "cohort**2 * ", "cohort**3 * "]
    return [f"sum({weight}gamma) = 0" for weight in weights[: degree + 1]]


_MODELS: dict[str, Callable[[], Structure]] = {
    "LC": lc,
    "RH": rh,
    "H1": h1,
    "APC": apc,
    "CBD": cbd,
    "M6": m6,
    "M7": m7,
    "M8": m8,
    "M9": m9,
    "simplified_Plat": simplified_plat,
    "Plat": plat,
    "APCI": apci,
    "common_factor": common_factor,
    "joint_kappa": joint_kappa,
    "common_age_effect": common_age_effect,
    "Li_Lee": li_lee,
}
_ALIASES = {"M1": "LC", "M2": "RH", "M": "RH", "M3": "APC", "M5": "CBD"}
_LONG_NAMES = {
    "Lee-Carter": "LC",
    "Renshaw-Haberman": "RH",
    "Cairns-Blake-Dowd": "CBD",
    "full_Plat": "Plat",
    "joint-k": "joint_kappa",
    "joint-κ": "joint_kappa",
    "CAE": "common_age_effect",
    "augmented common factor": "Li_Lee",
}


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).lower()


_SPELLINGS = {**{name: name for name in _MODELS}, **_ALIASES, **_LONG_NAMES}
_CANONICAL = {_plain(spelling): name for spelling, name in _SPELLINGS.items()}


@cache
def _by_name(name: str) -> Structure:
    return _MODELS[name]()


def as_structure(structure: StructureLike, context: Context | None = None) -> Structure:
    """Read terms, a name, a function of ``mm.models``, or a formula, which may use `context`."""
    if isinstance(structure, Structure):
        return structure
    if callable(structure) and any(structure is model for model in _MODELS.values()):
        return structure()
    if not isinstance(structure, str):
        raise SpecificationError(
            "A structure is a name such as 'LC', a formula, or a sum of terms such as "
            f"Age() + AgePeriod(), not {type(structure).__name__!r}. It comes before the data."
        )
    if _plain(structure) in _CANONICAL:
        return _by_name(_CANONICAL[_plain(structure)])
    if re.search(r"[~+:*]|^\s*(C|Mult|bs|cr)\(", structure):
        return from_formula(structure, context or {})
    raise SpecificationError(
        f"No model is named {structure!r:.80}.{suggestion(structure, _SPELLINGS)} The names are "
        f"{', '.join(_MODELS)} (also {', '.join(_ALIASES)}), and mm.models has their options. "
        "A formula has a ~, as in 'deaths ~ C(age) + C(year)'."
    )
