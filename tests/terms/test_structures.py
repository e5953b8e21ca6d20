"""Names, terms and formulas are three spellings of one thing."""

import numpy as np
import pytest

from mortalitymodels import models
from mortalitymodels.errors import SpecificationError
from mortalitymodels.terms import Age, AgeCohort, AgePeriod, as_structure, terms_of

LC = "C(age) + Mult(C(age), C(year))"
CBD = "C(year) + C(year):center(age)"
M7 = f"{CBD} + C(year):I(center(age)**2 - var(age)) + C(cohort)"
PLAT = "C(age) + C(year) + C(year):I(mean(age) - age) + C(cohort)"
FORMULAS = {
    "LC": LC,
    "RH": f"{LC} + Mult(C(cohort), C(age))",
    "H1": f"{LC} + C(cohort)",
    "APC": "C(cohort) + C(year) + C(age)",
    "CBD": CBD,
    "M6": f"{CBD} + C(cohort)",
    "M7": M7,
    "M8": f"{CBD} + Mult(1 + age, C(cohort))",
    "M9": f"C(age) + {M7}",
    "simplified_Plat": PLAT,
    "Plat": f"{PLAT} + C(year):maximum(mean(age) - age, 0)",
    "APCI": "C(age) * center(year) - center(year) + C(year) + C(cohort)",
}


@pytest.mark.parametrize("name", FORMULAS)
def test_a_name_its_terms_and_its_formula_agree(name, grid, assert_same):
    named = as_structure(name.swapcase())
    assert named.name == str(named) == name
    assert named == getattr(models, name.lower())()
    expected = terms_of(named).components(grid, {})
    terms = eval(repr(named).partition(": ")[2][:-1])
    assert (terms.name, terms.constraints) == (None, ())
    assert_same(terms_of(terms).components(grid, {}), expected)
    assert_same(terms_of(as_structure(f"deaths ~ {FORMULAS[name]}")).components(grid, {}), expected)


def test_known_multipliers_are_those_of_the_papers(grid):
    x = grid.ages[:, None] - 66.5

    def multipliers(structure):
        return {
            each.vector.name: each.multiplier for each in terms_of(structure).components(grid, {})
        }

    m7, plat = multipliers(models.m7()), multipliers(models.plat())
    np.testing.assert_allclose(m7["kappa2"], x)
    np.testing.assert_allclose(m7["kappa3"], x**2 - (14**2 - 1) / 12)
    np.testing.assert_allclose(plat["kappa2"], -x)
    np.testing.assert_allclose(plat["kappa3"], np.where(x < 0, -x, 0))
    np.testing.assert_allclose(multipliers(models.m8(xc=110))["gamma"], 43.5 - x)
    np.testing.assert_allclose(multipliers(models.apci())["slope"], [np.arange(-5, 6)])
    assert m7["gamma"].tolist() == [[1]]


def test_aliases_and_rank(grid):
    aliases = {"m1": "LC", "M2": "RH", "m": "RH", "M3": "APC", "M5": "CBD", "lee carter": "LC"}
    assert {alias: as_structure(alias).name for alias in aliases} == aliases
    assert as_structure(models.cbd).name == "CBD"
    structure = models.rh(rank=2)
    assert str(structure) == "RH (rank=2)"
    assert {"sum(beta2) = 1", "sum(kappa2) = 0", "sum(beta0) = 1"} < set(structure.constraints)
    betas = [each.age_vector.name for each in terms_of(structure).components(grid, {})[1:]]
    assert betas == ["beta1", "beta2", "beta0"]


def test_an_age_function_is_a_constant_an_expression_or_a_callable(grid):
    terms = [2, "age < 65", "age - age.mean()", lambda age: age - age[0], lambda age: 3]
    components = terms_of(sum(AgePeriod(f) for f in terms)).components(grid, {})
    expected = [2, grid.ages < 65, grid.ages - 66.5, grid.ages - 60, 3]
    for component, values in zip(components, expected, strict=True):
        np.testing.assert_allclose(component.multiplier.ravel(), values)


def test_a_known_static_function_has_one_coefficient(grid, assert_same):
    formula = as_structure("deaths ~ age + I(age**2)")
    terms = Age(1) + Age("age") + Age("age**2")
    assert_same(terms_of(terms).components(grid, {}), terms_of(formula).components(grid, {}))
    first, second = terms_of(Age(lambda x: x) + Age(lambda x: x**2)).components(grid, {})
    assert first.vector.name != second.vector.name
    assert first.vector.labels != second.vector.labels


def test_structures_are_immutable():
    with pytest.raises(AttributeError):
        Age().name = "mine"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: as_structure("Platt"), "Did you mean 'Plat'.*LC, RH"),
        (lambda: as_structure(None), "not 'NoneType'"),
        (lambda: Age() + Age(), "same term twice"),
        (lambda: models.apc() + AgeCohort(), "one cohort term"),
        (lambda: AgePeriod("x - 65"), "only age"),
        (lambda: AgePeriod("age +"), "Cannot read"),
        (lambda: AgePeriod([1, 2]), "callable"),
        (lambda: AgePeriod(0), "non-zero"),
        (lambda: AgePeriod(1, rank=2), "estimated age function"),
        (lambda: AgePeriod(lambda age: age[1:]), "each of 14 ages"),
        (lambda: models.lc(rank=1.5), "whole number"),
        (lambda: models.lc(rank=10**9), "parameters limit"),
        (lambda: models.m8(xc="old"), "xc must be"),
    ],
)
def test_bad_structures_are_refused_with_the_cause(build, message, grid):
    with pytest.raises(SpecificationError, match=message):
        terms_of(build()).components(grid, {})
