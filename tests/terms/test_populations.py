import json

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mortalitymodels import Age, AgeCohort, AgePeriod, SpecificationError, models
from mortalitymodels.grid import Grid
from mortalitymodels.terms import Terms, as_structure, parse_constraints, terms_of

KEYS = (("NL", "m"), ("NL", "f"), ("BE", "m"), ("BE", "f"))
TRAITS = {
    "population": tuple(", ".join(key) for key in KEYS),
    "country": tuple(key[0] for key in KEYS),
    "sex": tuple(key[1] for key in KEYS),
    "wealth": (1, 2, 4, 7),
}
GRID = Grid(np.arange(60, 65), np.arange(2000, 2004), populations=KEYS, traits=TRAITS)


def components(structure, grid=GRID, *later):
    return terms_of(as_structure(structure)).components(grid, {}, *later)


def shape_of(structure):
    return {
        v.name: v.groups and v.groups.by
        for c in components(structure)
        for v in (c.vector, c.age_vector)
        if v
    }


def design(structure):
    columns = []
    for each in components(structure):
        vector, slopes = each.vector, each.multiplier
        if vector.axis != "coefficient":
            slopes = (vector.codes(GRID) == np.c_[: len(vector.levels(GRID))][..., None]) * slopes
        columns.append(np.broadcast_to(slopes, (len(slopes), *GRID.shape)).reshape(len(slopes), -1))
    return np.vstack(columns).T


@pytest.mark.parametrize(
    "formula",
    [
        "C(population):C(age) + C(year)",
        "C(population):C(age) + C(population):C(year) + C(sex):C(cohort)",
        "C(sex)*C(age) + country:C(year)",
        "C(age) + C(sex):C(country):C(age)",
        "C(age) + C(sex, Treatment('m')):C(age) + C(sex):C(year):center(age)",
        "C(age) + C(sex, Sum):C(age) + C(country == 'NL'):C(year)",
        "C(population) + C(sex):age + wealth:C(year)",
    ],
)
def test_linear_terms_span_what_patsy_spans(formula):
    cells = {name: GRID.by_row(np.array(values)) for name, values in TRAITS.items()}
    cells |= {"age": GRID.row_ages[:, None], "year": GRID.years, "cohort": GRID.birth_years}
    frame = pd.DataFrame({k: np.broadcast_to(v, GRID.shape).ravel() for k, v in cells.items()})
    ours, theirs = design(f"deaths ~ {formula}"), np.asarray(patsy.dmatrix(formula, frame))
    assert len({np.linalg.matrix_rank(x) for x in (ours, theirs, np.hstack([ours, theirs]))}) == 1


OWN = ("population",)
SPELLINGS = {
    "common_factor": ("Mult(C(age), C(year))", {"beta1": None, "kappa1": None}),
    "joint_kappa": ("Mult(C(population):C(age), C(year))", {"beta1": OWN, "kappa1": None}),
    "common_age_effect": ("Mult(C(age), C(year):population)", {"beta1": None, "kappa1": OWN}),
    "Li-Lee": (
        "Mult(C(age), C(year)) + C(population):Mult(C(age), C(year))",
        {"beta1": None, "kappa1": None, "beta2": OWN, "kappa2": OWN},
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_name_its_formula_and_its_saved_form_agree(name, assert_same):
    formula, shape = SPELLINGS[name]
    assert shape_of(name) == {"alpha": OWN, **shape}
    for structure in (name, f"deaths ~ C(population):C(age) + {formula}"):
        saved = json.dumps(
            terms_of(as_structure(structure)).to_dict(GRID, {"deaths": np.ones(GRID.shape)})
        )
        assert_same(Terms.from_dict(json.loads(saved)).components(GRID, {}), components(name))
    assert all(equations(name, text) for text in as_structure(name).constraints)


def test_a_cohort_index_is_shared_or_each_ones_own():
    assert shape_of(Age() + AgeCohort(1))["gamma"] is None
    assert shape_of(AgeCohort(by=["country", "sex"], shared="age")) == {
        "gamma": ("country", "sex"),
        "beta0": None,
    }


def test_each_population_sees_the_term_that_it_would_have_alone(assert_same):
    terms = [AgePeriod("center(age)"), Age(lambda x: x - x.mean()), AgeCohort(basis="1 + age")]
    own = AgePeriod("center(age)", by="sex") + terms[1] + AgeCohort(basis="1 + age", by="sex")
    saved = Terms.from_dict(terms_of(own).to_dict(GRID, {}))
    alone = components(sum(terms), GRID.single)
    for stack in (components(own), saved.components(GRID, {})):
        for joint, single in zip(stack, alone, strict=True):
            seen = joint.of_population(GRID, 3)
            assert_allclose(seen.multiplier, single.multiplier)
            if single.age_vector:
                assert_array_equal(seen.age_vector.basis, single.age_vector.basis)
    vector = components(own)[0].vector
    assert vector.index(GRID)[vector.part(GRID, 3)].tolist() == [("f", t) for t in GRID.years]


def test_traits_need_no_future_values():
    (term,) = components("deaths ~ 0 + C(sex):year", GRID, np.r_[2010])
    assert_array_equal(term.multiplier[:, ::5, 0], [[0, 2010, 0, 2010], [2010, 0, 2010, 0]])


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        ("deaths ~ Mult(C(age), wealth:C(year))", "category of whole populations"),
        ("deaths ~ Mult(1 + C(sex):age, C(year))", "whole side"),
        ("deaths ~ Mult(C(age), C(sex))", "one side must be"),
        ("deaths ~ C(age):C(contry)", "Did you mean 'country'"),
        ("deaths ~ C(age):C(sex, levels=['f'])", "no category for 'm'"),
        ("deaths ~ C(cohort) + C(sex):C(cohort)", "one cohort term"),
    ],
)
def test_mistakes_are_named(structure, message):
    with pytest.raises(SpecificationError, match=message):
        components(structure)


def test_a_joint_model_asks_for_several_populations():
    with pytest.raises(SpecificationError, match=r"mm\.Populations"):
        components(models.li_lee(), GRID.single)
    with pytest.raises(SpecificationError, match="goes with by="):
        AgePeriod(shared="age")


def equations(structure, text):
    vectors = [v for c in components(structure) for v in (c.vector, c.age_vector) if v]
    levels = {v.name: (v.axis, v.levels(GRID)) for v in vectors}
    groups = {v.name: v.group_names(GRID) for v in vectors if v.groups}
    return parse_constraints(text, levels, {}, groups)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("sum(kappa) = 0", [[1] * 8]),
        ("sum(kappa1[population]) = 0", np.kron(np.eye(2), np.ones(4))),
        ("sum(kappa1[year]) = 0", np.kron(np.ones(2), np.eye(4))),
        ("kappa[population, 2001] = 0", np.eye(8)[[1, 5]]),
        ("kappa1['f', 2000] = kappa1['m', 2003]", [[0, 0, 0, -1, 1, 0, 0, 0]]),
        ("sum(center(year) * kappa1['f']) = 0", [[0, 0, 0, 0, -1.5, -0.5, 0.5, 1.5]]),
        ("sum((population != 'f') * kappa1) = 0", [[1, 1, 1, 1, 0, 0, 0, 0]]),
    ],
)
def test_constraints_name_populations(text, rows):
    structure = AgePeriod(by="sex", shared="age")
    found = equations(structure, text)
    assert_allclose([each.weights["kappa1"] for each in found], rows)
    assert_allclose([equations(structure, e.text)[0].weights["kappa1"] for e in found], rows)


def test_constraints_on_shared_vectors_and_mistakes():
    structure = AgePeriod(by="sex", shared="age")
    assert [e.text for e in equations(structure, "sum(beta1[population]) = 1")] == [
        "sum(beta1) = 1"
    ]
    for text, message in [
        ("kappa1[2000] = 0", r"kappa1\[population, 2000\]"),
        ("sum(kappa1['x']) = 0", "It has m, f"),
        ("sum(kappa1[m]) = 0", "not understood"),
        ("sum((population == 'm') * beta1) = 0", "each population has"),
    ]:
        with pytest.raises(SpecificationError, match=message):
            equations(structure, text)


@pytest.mark.parametrize(
    ("structure", "expected"),
    [(name, False) for name in ("LC", "APCI", "Li_Lee", "deaths ~ C(year):I(age >= 65)")]
    + [(name, True) for name in ("CBD", "Plat", "deaths ~ cohort", Age(np.log))]
    + [("deaths ~ Mult(1 + age, C(year))", True)],
)
def test_a_structure_knows_whether_it_computes_with_age(structure, expected):
    assert terms_of(as_structure(structure)).age_is_numeric is expected


def test_new_ages_keep_what_was_learnt():
    formula = "deaths ~ 0 + center(age):center(year) + C(sex):scale(age) + f(age):x"
    terms = terms_of(as_structure(formula, {"f": lambda age: age**2}))
    x, ages = np.arange(8.0)[:, None], np.r_[58.5, 70]
    found = terms.components(GRID, {"x": np.ones(GRID.shape)}, np.r_[1990], {"x": x}, ages)
    rows = np.tile(ages, 4)[:, None]
    assert_allclose(found[0].multiplier[0], (rows - 62) * (1990 - 2001.5))
    assert_allclose(found[1].multiplier.sum(axis=0), (rows - 62) / np.sqrt(2))
    assert_allclose(found[2].multiplier[0], rows**2 * x)
    with pytest.raises(SpecificationError, match="changes at the fitted ages"):
        components(Age(lambda age: age - age.mean()), GRID, GRID.years, None, ages)
