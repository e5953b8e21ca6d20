"""Formulas mean what they mean to patsy."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Grid
from mortalitymodels.terms import as_structure, terms_of

CONTEXT = {
    "knots": [64, 68],
    "pivot": 66.5,
    "hinge": lambda column, at: (column - at).clip(lower=0),
    "np": np,
    "pd": pd,
}


def long_table(ages, years, columns):
    age, year = np.meshgrid(ages, years, indexing="ij")
    values = {"age": age, "year": year, "cohort": year - age, **columns}
    return pd.DataFrame({name: column.ravel() for name, column in values.items()})


def dense(components, grid):
    table = long_table(grid.ages, grid.years, {})
    blocks = []
    for each in components:
        axis = each.vector.axis
        if axis == "coefficient":
            cells = np.broadcast_to(each.multiplier, (len(each.vector.labels), *grid.shape))
            blocks.append(cells.reshape(len(cells), len(table)).T)
        else:
            dummies = table[axis].to_numpy()[:, None] == grid.levels(axis)
            blocks.append(dummies * np.broadcast_to(each.multiplier, grid.shape).reshape(-1, 1))
    return np.hstack(blocks)


def from_patsy(formula, grid, columns):
    table = long_table(grid.ages, grid.years, columns)
    return patsy.dmatrix(formula, table, eval_env=patsy.EvalEnvironment([CONTEXT]))


def projection(matrix):
    matrix = np.asarray(matrix) / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    u, s, _ = np.linalg.svd(matrix, full_matrices=False)
    u = u[:, s > 1e-10 * s[0]]
    return u @ u.T


def assert_same_span(formula, grid, columns):
    ours = dense(
        terms_of(as_structure(f"deaths ~ {formula}", CONTEXT)).components(grid, columns), grid
    )
    theirs = from_patsy(formula, grid, columns)
    np.testing.assert_allclose(projection(ours), projection(theirs), atol=1e-7)


@pytest.mark.parametrize(
    "formula",
    [
        "1",
        "C(age) + C(year) + C(cohort)",
        "C(age, Treatment(65)) + C(year, Sum) - 1",
        "C(age) * C(year)",
        "C(age) * center(year)",
        "C(age):center(year)",
        "C(year) * bs(age, df=5)",
        "C(year):bs(age, df=5)",
        "C(year):bs(age, df=5) - 1",
        "C(year):bs(age, df=5, include_intercept=True)",
        "C(year):cr(age, df=4) + C(cohort):I(pivot - age)",
        "bs(age, df=4) * bs(year, df=4) + bs(cohort, df=7)",
        "bs(age, knots=np.percentile(age, [30, 60]), degree=2) + bs(cohort, 5)",
        "te(cr(age, df=3), cr(year, df=3), constraints='center')",
        "region * flag",
        "region:flag - 1",
        "C(age) * region + C(year):flag:x",
        "region / x + (age + year + gdp) ** 2",
        "C(age // 5) * C(year // 4)",
        "C(year) + I(age > 65):C(year)",
        "C(year):hinge(age, pivot) + pd.cut(age, [0, 64, 70, 120])",
        "I(year - year.mean()):C(age) + np.where(region == 'west', x, 0)",
    ],
)
def test_the_span_is_patsys(formula, grid, columns):
    assert_same_span(formula, grid, columns)


FACTORS = ["C(age)", "C(year)", "region", "flag", "x", "center(age)", "bs(year, df=4)"]


@given(
    st.lists(st.lists(st.sampled_from(FACTORS), min_size=1, max_size=2), min_size=1, max_size=4),
    st.sampled_from(["", " - 1"]),
)
def test_any_sum_of_interactions_has_patsys_span(grid, columns, terms, ending):
    assert_same_span(" + ".join(":".join(term) for term in terms) + ending, grid, columns)


COVARIATE_FORMULAS = [
    "age + I(age ** 2) + np.log(gdp) + Q('smoking rate')",
    "center(cohort) + scale(x) + standardize(year, ddof=1)",
    "bs(age, knots=knots) + bs(x, df=5, lower_bound=-9, upper_bound=9) - 1",
    "cr(year, df=4, constraints='center') + cc(age, df=4, constraints='center')",
    "te(cr(age, df=3), cr(year, df=4)) - 1",
    "region * flag + region:x",
    "region + flag - 1",
    "C(region, Treatment('south')) + I(age > 65) + C(age // 5)",
    "C(region, Treatment(reference=-1)) + C(flag, levels=['yes', 'no'])",
    "C(region, Sum) + C(age // 4, Helmert)",
    "C(region, Diff) + C(age // 3, Poly)",
]


def coefficient_table(components, grid):
    labels = [label for each in components for label in each.vector.labels]
    return pd.DataFrame(dense(components, grid), columns=labels)


@pytest.mark.parametrize("formula", COVARIATE_FORMULAS)
def test_coefficients_have_patsys_columns_and_labels_now_and_later(formula, grid, columns):
    structure = as_structure(f"deaths ~ {formula}", CONTEXT)
    theirs = from_patsy(formula, grid, columns)
    labels = theirs.design_info.column_names
    ours = coefficient_table(terms_of(structure).components(grid, columns), grid)
    assert sorted(ours) == sorted(labels)
    np.testing.assert_allclose(ours[labels], theirs, atol=1e-10)

    later = grid.future(3)
    future = {name: values[:, 4:7] for name, values in columns.items()}
    table = long_table(later.ages, later.years, future)
    (theirs,) = patsy.build_design_matrices([theirs.design_info], table)
    ours = coefficient_table(
        terms_of(structure).components(grid, columns, later.years, future), later
    )
    np.testing.assert_allclose(ours[labels], theirs, atol=1e-10)


def vector_names(formula, grid, columns):
    return [each.vector.name for each in terms_of(as_structure(formula)).components(grid, columns)]


def test_vectors_are_named_and_ordered(grid, columns):
    formula = (
        "deaths ~ x + C(cohort) + C(age):gdp + C(year):age + Mult(C(year), C(age), rank=2)"
        " + C(age):year + C(age) + C(year)"
    )
    components = terms_of(as_structure(formula)).components(grid, columns)
    names = ["alpha", "kappa1", "kappa2", "kappa3", "kappa4", "gamma", "slope", "slope2", "x"]
    assert [each.vector.name for each in components] == names
    assert [each.age_vector.name for each in components if each.age_vector] == ["beta2", "beta3"]
    assert components[1].multiplier.shape == (14, 1)
    assert components[6].multiplier.shape == (1, 11)


@pytest.mark.parametrize(
    ("terms", "kept"),
    [
        ("x", True),
        ("Mult(C(age), C(year))", True),
        ("C(year):bs(age, df=4)", True),
        ("C(year):bs(age, df=4, include_intercept=True)", False),
        ("C(cohort) + x", False),
        ("C(age):region", False),
        ("x - 1", False),
    ],
)
def test_the_intercept_stays_only_where_nothing_absorbs_it(terms, kept, grid, columns):
    assert ("Intercept" in vector_names(f"deaths ~ {terms}", grid, columns)) == kept


def test_a_column_may_share_a_name_with_a_parameter(grid, columns):
    names = vector_names("deaths ~ C(age) + alpha", grid, {"alpha": columns["x"]})
    assert names == ["alpha", "Q('alpha')"]


def test_each_side_of_mult_may_have_a_basis(grid, columns):
    (term,) = terms_of(as_structure("deaths ~ 0 + Mult(bs(cohort, df=6), 1 + age)")).components(
        grid, {}
    )
    np.testing.assert_array_equal(term.age_vector.basis, np.c_[np.ones(14), grid.ages])
    cohort = long_table(grid.ages, grid.years, {}).cohort
    expected = from_patsy("bs(cohort, df=6) - 1", grid, columns)
    np.testing.assert_allclose(term.vector.basis[cohort - cohort.min()], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("left", "response"),
    [
        ("deaths", "deaths"),
        ("np.log( rate )", "log(rate)"),
        ("log(deaths/exposure)", "log(rate)"),
        ("`smoking rate`", "Q('smoking rate')"),
        ("", None),
    ],
)
def test_the_response_has_one_spelling(left, response):
    assert as_structure(f"{left} ~ C(age)").response == response


def test_response_values_and_variables(grid, columns):
    structure = as_structure("log(x) ~ C(age):gdp + I(`smoking rate` * np.pi) + C(region, Sum)")
    assert terms_of(structure).variables == {"gdp", "smoking rate", "region"}
    values = terms_of(structure).response_values(grid, columns)
    positive = columns["x"] > 0
    np.testing.assert_array_equal(values[positive], np.log(columns["x"][positive]))
    assert np.isnan(values[~positive]).all()
    with pytest.raises(SpecificationError, match="one number for each cell"):
        terms_of(as_structure("region ~ age")).response_values(grid, columns)


@pytest.mark.parametrize(
    "term", ["x", "center(x)", "bs(x, df=4)", "cr(x, df=4)", "I(x > 0)", "flag"]
)
def test_a_missing_covariate_is_nan_in_its_cell_alone(term, grid, columns):
    damaged = {name: columns[name].copy() for name in ("x", "flag")}
    damaged["x"][2, 3], damaged["flag"][2, 3] = np.nan, None
    *_, last = terms_of(as_structure(f"deaths ~ C(age) + {term}")).components(grid, damaged)
    assert np.argwhere(np.isnan(last.multiplier).any(axis=0)).tolist() == [[2, 3]]


def test_the_callers_names_give_way_to_columns_but_not_to_the_packages_functions(grid, columns):
    context = {"x": 5.0, "age": 1, "scale": 2.0, "center": lambda column: column - 60}
    formula = "deaths ~ 0 + x + center(age) + I(scale * age)"
    x, centred, scaled = terms_of(as_structure(formula, context)).components(grid, columns)
    np.testing.assert_array_equal(x.multiplier[0], columns["x"])
    np.testing.assert_array_equal(centred.multiplier.ravel(), grid.ages - 60)
    np.testing.assert_array_equal(scaled.multiplier.ravel(), 2 * grid.ages)


@pytest.mark.parametrize(
    "term",
    ["center(year)", "I(year - mean(year))", "I(year - year.mean())", "np.positive(center(year))"],
)
def test_a_trend_carries_on_from_the_fitted_mean(term, grid):
    (trend,) = terms_of(as_structure(f"deaths ~ 0 + C(age):{term}")).components(
        grid, {}, np.r_[2011, 2012]
    )
    np.testing.assert_allclose(trend.multiplier, [[6, 7]])


@pytest.mark.parametrize(
    ("term", "future", "message"),
    [
        ("gdp", {}, "'gdp'.*2011-2012.*exog"),
        ("gdp", {"gdp": np.array([[1, np.nan]])}, "year 2012.*exog"),
        ("gdp", {"gdp": np.ones((3, 3))}, "14 ages by 2 years"),
        ("region", {"region": np.array([["north", "east"]], dtype=object)}, "'east'"),
        ("bs(year, df=4)", {}, "2000 and 2010.*2012.*cr\\("),
        ("demean(year)", {}, "cannot be forecast"),
    ],
)
def test_what_cannot_be_forecast_is_refused(term, future, message, grid, columns):
    structure = as_structure(f"deaths ~ C(age) + {term}", {"demean": lambda v: v - v.mean()})
    terms_of(structure).components(grid, columns)
    with pytest.raises(SpecificationError, match=message):
        terms_of(structure).components(grid, columns, np.r_[2011, 2012], future)


def test_a_spline_carries_on_when_told_how(grid):
    structure = as_structure("deaths ~ 0 + bs(year, df=4, extrapolation='clip')")
    (past,), (later,) = (
        terms_of(structure).components(grid, {}, years) for years in (None, np.r_[2011])
    )
    np.testing.assert_allclose(later.multiplier, past.multiplier[..., -1:])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("deaths ~ Mult(C(age), C(year)) + Mult(C(age),C(year))", "rank=2"),
        ("deaths ~ Mult(C(age), C(year)) + Mult(C(year), C(age))", "rank=2"),
        ("deaths ~ Mult(C(year), C(cohort))", "age alone"),
        ("deaths ~ Mult(C(age), gdp)", "age alone"),
        ("deaths ~ Mult(age + x, C(year))", "one value for each age"),
        ("deaths ~ Mult(age**2, C(year))", "inside I"),
        ("deaths ~ Mult(C(age))", "two sides"),
        ("deaths ~ Mult(C(age), C(year)):x", "term of its own"),
        ("deaths ~ Mult(C(age), C(year), rank=0)", "whole number"),
        ("deaths ~ Mult(C(age), C(year), rank=12)", "at most 11"),
        ("deaths ~ Mult(C(age), C(cohort), rank=2)", "one cohort term"),
        ("deaths ~ C(cohort) + C(cohort):age", "one cohort term"),
        ("deaths ~ C(cohort):bs(age, df=4)", "one cohort term"),
        ("deaths ~ C(Age)", "Did you mean 'age'"),
        ("deaths ~ centre(age)", "Did you mean 'center'"),
        ("deaths ~ factor(age)", "Write C"),
        ("deaths ~ age + offset(log(exposure))", "offset="),
        ("deaths ~ I(age^2)", r"Write \*\*"),
        ("deaths ~ log(age - 60)", "not a finite number at age 60"),
        ("deaths ~ I(age * by_year)", "as a column"),
        ("deaths ~ by_year", "as a column"),
        ("deaths / exposure ~ age", "inside I"),
        ("deaths ~ C(age", "Cannot read"),
        ("deaths ~ age | year", "Cannot read"),
        ("deaths ~ 0", "no terms"),
        ("deaths ~ .", "name each term"),
        ("deaths ~ I(age * 9**9**9)", "not a finite"),
        ("deaths ~ bs(age, df=10**9)", "parameters limit"),
        ("deaths ~ bs(age, df=9000)", "lower df"),
        ("deaths ~ C(x):C(rate):C(age)", "parameters limit"),
        ("deaths ~ " + "*".join(f"x{k}" for k in range(40)), "parameters limit"),
        ("deaths ~ (age + year + x)**99", "parameters limit"),
        ("deaths ~ age" + " " * 10_000 + "+ x", "formula_length limit"),
    ],
    ids=lambda text: text[:50],
)
def test_bad_formulas_are_refused_with_the_cause(formula, message, grid, columns):
    with pytest.raises(SpecificationError, match=message):
        terms_of(as_structure(formula, {"by_year": np.ones(11)})).components(grid, columns)


def test_a_cohort_term_needs_equal_widths():
    abridged = Grid(np.r_[0, 1, 5, 10], np.arange(2000, 2005), 5.0)
    assert len(terms_of(as_structure("LC")).components(abridged, {})) == 2
    with pytest.raises(SpecificationError, match="equal widths"):
        terms_of(as_structure("APC")).components(abridged, {})


@given(st.integers(0, 90), st.integers(0, 4), st.text("()+-*:~,`'[]=1 Cx.", max_size=3))
def test_a_damaged_formula_is_read_or_refused(grid, columns, start, length, patch):
    text = "log(rate) ~ C(age) + Mult(1 + age, C(year), rank=2) + C(region, Sum):bs(x, df=4) - 1"
    try:
        structure = as_structure(text[:start] + patch + text[start + length :])
        assert terms_of(structure).components(grid, columns)
    except SpecificationError as error:
        assert str(error).endswith((".", "?"))


def test_a_term_too_large_for_memory_is_refused():
    grid = Grid(np.arange(100), np.arange(1400, 2000))
    x = np.arange(60_000.0).reshape(grid.shape)
    for term in "bs(x, df=15000)", "C(x // 4)":
        with pytest.raises(SpecificationError, match="term_values limit"):
            terms_of(as_structure(f"deaths ~ {term}")).components(grid, {"x": x})


def test_poly_is_orthonormal_over_the_cells_and_spans_the_powers(grid):
    ours = dense(terms_of(as_structure("deaths ~ poly(age, 3)")).components(grid, {}), grid)
    powers = from_patsy("center(age) + I(center(age)**2) + I(center(age)**3)", grid, {})
    np.testing.assert_allclose(ours[:, 1:].T @ ours[:, 1:], np.eye(3), atol=1e-12)
    np.testing.assert_allclose(projection(ours), projection(powers), atol=1e-9)
