"""The named models, as structures to fit or to add terms to.

Examples
--------
>>> mm.models.lc() + mm.AgeCohort(1)
Age() + AgePeriod() + AgeCohort(1)
"""

from mortalitymodels.terms.catalogue import (
    apc,
    apci,
    cbd,
    common_age_effect,
    common_factor,
    h1,
    joint_kappa,
    lc,
    li_lee,
    m6,
    m7,
    m8,
    m9,
    plat,
    rh,
    simplified_plat,
)

__all__ = [
    "apc",
    "apci",
    "cbd",
    "common_age_effect",
    "common_factor",
    "h1",
    "joint_kappa",
    "lc",
    "li_lee",
    "m6",
    "m7",
    "m8",
    "m9",
    "plat",
    "rh",
    "simplified_plat",
]
