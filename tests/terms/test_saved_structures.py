import json
import pickle
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mortalitymodels import models
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Grid
from mortalitymodels.terms import (
    Age,
    AgeCohort,
    AgePeriod,
    Structure,
    Terms,
    as_structure,
    terms_of,
)

CONTEXT = {
    "knots": np.array([64.0, 68.0]),
    "options": {"df": 4},
    "top": np.inf,
    "k": np.int64(2),
    "hinge": lambda age: np.maximum(age - 65, 0),
    "scale": lambda age: age / 100,
    "pd": pd,
}
STRUCTURES = [
    models.m8(xc=110),
    models.apci(),
    Age() + AgePeriod(lambda age: age - age.mean()) + AgeCohort(lambda age: 1 / age),
    "log(rate) ~ C(age) + Mult(1 + bs(age, knots=knots), C(year), rank=k) + C(age):center(gdp)",
    "I(x * k) ~ C(year):hinge(age) + cr(year, df=options['df']) + minimum(x, top) + scale(age)",
    "deaths ~ pd.cut(age, [0, 65, 70, 120]) + I(year - year.mean()) + C(region, Treatment('west'))",
]


def through_json(structure, grid, columns):
    return json.loads(json.dumps(terms_of(structure).to_dict(grid, columns), allow_nan=False))


@pytest.mark.parametrize("written", STRUCTURES, ids=str)
def test_a_loaded_or_unpickled_structure_is_the_same(written, grid, columns, assert_same):
    structure = as_structure(written, CONTEXT)
    saved = through_json(structure, grid, columns)
    future = {name: values[:, :2] for name, values in columns.items()}
    for copy in (
        Structure(Terms.from_dict(saved)),
        pickle.loads(pickle.dumps(Structure(terms_of(structure).frozen(grid, columns)))),
    ):
        assert (str(copy), repr(copy)) == (str(structure), repr(structure))
        assert (copy.response, copy.constraints) == (structure.response, structure.constraints)
        assert through_json(copy, grid, columns) == saved
        for later in [(), (np.r_[2011, 2012], future)]:
            expected = terms_of(structure).components(grid, columns, *later)
            assert_same(terms_of(copy).components(grid, columns, *later), expected)
        if structure.response:
            expected = terms_of(structure).response_values(grid, columns)
            np.testing.assert_array_equal(terms_of(copy).response_values(grid, columns), expected)


def test_terms_and_formulas_pickle_as_they_are():
    for structure in Age("age"), models.plat(), as_structure("deaths ~ np.log(age)", {"np": np}):
        assert pickle.loads(pickle.dumps(structure)) == structure


def test_the_callers_variables_are_read_once(grid, assert_same):
    knots = [64, 68]
    structure = as_structure("deaths ~ bs(age, knots=knots)", {"knots": knots})
    before = terms_of(structure).components(grid, {})
    knots.append(70)
    assert_same(terms_of(structure).components(grid, {}), before)


def test_code_that_uses_more_than_age_is_refused_at_saving(grid, columns):
    structure = as_structure("deaths ~ hinge(year)", CONTEXT)
    with pytest.raises(SpecificationError, match=r"hinge\(year\) cannot be saved.*column"):
        terms_of(structure).to_dict(grid, columns)
    assert Structure(terms_of(structure).frozen(grid, columns)) == structure


def test_a_frozen_callable_is_not_stretched_to_other_ages(grid):
    frozen = Structure(terms_of(AgePeriod(lambda age: age - age.mean())).frozen(grid, {}))
    with pytest.raises(SpecificationError, match="ages 60-73"):
        terms_of(frozen).components(Grid(grid.ages + 1, grid.years), {})


@pytest.mark.parametrize(
    "code",
    [
        "open(PATH, 'w')",
        "I(np.save(PATH, age))",
        "age.tofile(PATH)",
        "center([open(PATH, 'w') for _ in [1]])",
        "bs(age, df=(lambda: open(PATH, 'w'))())",
        "__import__('pathlib').Path(PATH).touch()",
        "np.log(age, x)",
    ],
)
def test_loading_runs_no_code(code, grid, columns, tmp_path):
    code = code.replace("PATH", repr(str(tmp_path / "written")))
    for place in ("terms", "response"):
        saved = through_json(as_structure("x ~ age"), grid, columns)
        (saved["terms"][1] if place == "terms" else saved["response"])["factors"] = [code]
        with pytest.raises(SpecificationError, match="never run"):
            Structure(Terms.from_dict(saved))
    saved = through_json(as_structure("x ~ age"), grid, columns) | {"formula": f"x ~ {code}"}
    assert len(Terms.from_dict(saved).components(grid, columns)) == 2
    assert not list(tmp_path.iterdir())


@given(st.data())
def test_a_damaged_structure_is_loaded_or_refused(grid, columns, data):
    saved = through_json(
        as_structure(data.draw(st.sampled_from(STRUCTURES)), CONTEXT), grid, columns
    )
    parent = saved
    while True:
        key = data.draw(
            st.sampled_from(list(parent if isinstance(parent, dict) else range(len(parent))))
        )
        if not parent[key] or not isinstance(parent[key], dict | list) or data.draw(st.booleans()):
            break
        parent = parent[key]
    parent[key] = data.draw(st.sampled_from([None, -1, "?", [], {}, [[1]], 10**30]))
    with suppress(SpecificationError):
        assert Terms.from_dict(saved).components(grid, columns)
