from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mortalitymodels import models
from mortalitymodels.errors import SpecificationError
from mortalitymodels.terms import parse_constraint, terms_of

AGES, YEARS, COHORTS = np.arange(60, 64), np.arange(2000, 2003), np.arange(1938, 1942)
LEVELS = {
    "alpha": ("age", np.arange(60, 65)),
    "beta1": ("age", AGES),
    "kappa1": ("year", YEARS),
    "beta0": ("age", AGES),
    "gamma": ("cohort", COHORTS),
    "gdp": ("coefficient", ("gdp",)),
    "bs(x, df=2)": ("coefficient", ("bs(x, df=2)[0]", "bs(x, df=2)[1]")),
}
N = np.array([2, 3, 3, 2])


def read(text):
    return parse_constraint(text, LEVELS, {"gamma": N})


@pytest.mark.parametrize(
    ("text", "weights", "value"),
    [
        ("sum(beta) == 1", {"beta1": [1, 1, 1, 1]}, 1),
        ("0 = -mean(gamma) + 2", {"gamma": [0.25] * 4}, 2),
        ("sum(cohort**3 * gamma) = 0", {"gamma": [int(c) ** 3 for c in COHORTS]}, 0),
        ("sum((cohort - mean(cohort)) * gamma) = 0", {"gamma": [-1.5, -0.5, 0.5, 1.5]}, 0),
        ("sum(gamma * center(cohort)**2) = 0", {"gamma": [2.25, 0.25, 0.25, 2.25]}, 0),
        ("sum(n * gamma) = sum(n)", {"gamma": N}, 10),
        ("sum((cohort >= 1940) * gamma) = 0", {"gamma": [0, 0, 1, 1]}, 0),
        ("kappa[2000] = 2 * kappa1[2002] - 1", {"kappa1": [1, 0, -2]}, -1),
        ("sum(beta1 - beta0 / 2 + 1) = 0", {"beta1": [1] * 4, "beta0": [-0.5] * 4}, -4),
        ("alpha[64] = sum(year * kappa1)", {"alpha": [0, 0, 0, 0, 1], "kappa1": -YEARS}, 0),
        ("gdp = 0.5", {"gdp": [1]}, 0.5),
        ("coefficient['bs(x, df=2)[1]'] = 3", {"bs(x, df=2)": [0, 1]}, 3),
    ],
)
def test_weights_are_as_written(text, weights, value):
    equation = read(text)
    assert (equation.text, equation.value) == (text, value)
    assert {name: w.tolist() for name, w in equation.weights.items()} == {
        name: list(w) for name, w in weights.items()
    }


def test_m8s_default_fixes_the_slope_of_beta0_over_its_own_ages():
    equation = read(models.m8().constraints[-1])
    assert equation.weights["beta0"] @ (97.0 - AGES) == pytest.approx(equation.value)
    assert equation.weights["beta0"].sum() == pytest.approx(0)
    assert equation.value == -1


JOINT = {"common_age_effect", "common_factor", "joint_kappa", "li_lee"}


@pytest.mark.parametrize("name", sorted(set(models.__all__) - JOINT))
def test_default_constraints_suit_their_models(name, grid):
    structure = getattr(models, name)()
    vectors = [
        v for c in terms_of(structure).components(grid, {}) for v in (c.vector, c.age_vector) if v
    ]
    levels = {vector.name: (vector.axis, grid.levels(vector.axis)) for vector in vectors}
    count = {"lc": 2, "rh": 4, "h1": 3, "apc": 3, "cbd": 0, "m6": 2, "m7": 3, "m8": 2, "m9": 7}
    count |= {"simplified_plat": 5, "plat": 6, "apci": 5}
    equations = [parse_constraint(text, levels, {}) for text in structure.constraints]
    assert len({equation.text for equation in equations}) == count[name]


@given(st.lists(st.integers(-9, 9), min_size=4, max_size=4), st.integers(0, 2**32 - 1))
def test_an_equation_holds_where_python_says_it_does(numbers, seed):
    a, b, c, d = numbers
    left = f"sum(({a} * cohort - n)**2 * (gamma + {b})) / 4 - {c} * mean(kappa1 * year)"
    right = f"{d} + sum(age * beta1) - sum(beta0 / age)"
    rng = np.random.default_rng(seed)
    values = {name: rng.normal(size=len(labels)) for name, (_, labels) in LEVELS.items()}
    known = {"age": AGES, "year": YEARS, "cohort": COHORTS, "n": N, "mean": np.mean}
    equation = read(f"{left} = {right}")
    ours = sum(weight @ values[name] for name, weight in equation.weights.items()) - equation.value
    assert ours == pytest.approx(eval(f"{left} - ({right})", known | values), rel=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sum(gamma)", "one equation"),
        ("sum(gamma) <= 0", "one equation"),
        ("sum(gamma) = sum(kappa1) = 0", "one equation"),
        ("sum(gamma = 0", "brackets"),
        ("gamma = 0", r"Write sum\(gamma\)"),
        ("sum(gama) = 0", "Did you mean 'gamma'"),
        ("sum(year * gamma) = 0", "for each cohort, not for each year"),
        ("sum(beta1**2) = 1", "not linear"),
        ("sum(beta1 * beta0) = 1", "not linear"),
        ("sum(alpha + beta1) = 1", "different levels"),
        ("sum(gamma - mean(gamma)) = 0", "nests"),
        ("sum(center(gamma)) = 0", "nests"),
        ("kappa1[0] = 0", "2000, 2001, 2002"),
        ("sum(cohort^2 * gamma) = 0", "not understood"),
        ("sum(gamma) - sum(gamma) = 0", "no weight"),
        ("sum(gamma) = 9**9**9", "not finite"),
        ("sum(gamma) / 0 = 1", "not finite"),
        ("sum(gamma) = " + "9" * 400, "too large"),
        ("sum(gamma) = " + "-" * 5000 + "1", "deeply"),
        ("sum(gamma) = " + "1+" * 2000 + "1", "deeply"),
        ("open('file') = 0", "not understood"),
    ],
    ids=lambda text: text[:40],
)
def test_bad_constraints_are_quoted_with_the_cause(text, message):
    with pytest.raises(SpecificationError, match=message) as caught:
        read(text)
    assert repr(text) in str(caught.value)


def test_kappa_must_be_numbered_where_there_are_several():
    with pytest.raises(SpecificationError, match="kappa1, kappa2"):
        parse_constraint("sum(kappa) = 0", {**LEVELS, "kappa2": LEVELS["kappa1"]}, {})


def test_a_constraint_has_a_longest_length():
    with pytest.raises(SpecificationError, match="formula_length"):
        read("sum(gamma) = 0" + " " * 10_000)


WORDS = [*LEVELS, *"()[]+-*/=<,'.:19n", "**", "sum(", "mean(", "center(", "age", "cohort", "1e999"]
PATCHES = st.one_of(st.text(max_size=3), st.lists(st.sampled_from(WORDS), max_size=4).map("".join))


@settings(max_examples=400)
@given(st.integers(0, 90), st.integers(0, 8), PATCHES)
def test_damaged_text_gives_an_equation_or_the_packages_error(start, length, patch):
    text = "sum(n * center(cohort)**2 * gamma) / mean(age) = kappa1[2001] - coefficient['gdp'] + 1"
    with suppress(SpecificationError):
        equation = read(text[:start] + patch + text[start + length :])
        assert np.isfinite(equation.value)
        for name, weights in equation.weights.items():
            assert weights.shape == (len(LEVELS[name][1]),)
            assert np.isfinite(weights).all()
