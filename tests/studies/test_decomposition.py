import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from scipy.linalg import block_diag
from shared_data import usa

import mortalitymodels as mm

SEVEN = ["M2", "M3", "M6", "M7", "M8", "Plat", "simplified_Plat"]
AGES, YEARS = np.arange(60, 76), np.arange(1990, 2005)
X, T = np.meshgrid(AGES, YEARS[1:], indexing="ij")
COHORTS = np.unique(T - X)
CMI_17 = {name: {"weight": 1e5, "order": 2} for name in ("alpha", "slope", "kappa", "gamma")}


@pytest.fixture(scope="module")
def data():
    return mm.datasets.denmark("male").select(ages=(60, 84), years=(1985, 2012))


@pytest.fixture(scope="module")
def smoothed(data):
    return mm.smooth(data)


def assert_adds_up(parts):
    total = parts.age + parts.period + parts.cohort + parts.residual
    np.testing.assert_allclose(total, parts.improvements, atol=1e-10, rtol=0)
    fitted = parts.age + parts.period + parts.cohort
    np.testing.assert_allclose(sum(parts.terms.values()), fitted, atol=1e-10, rtol=0)
    assert parts.improvements.notna().to_numpy().mean() > 0.7


def detrended(values, levels, degree):
    centred = levels - levels.mean()
    return values - np.polyval(np.polyfit(centred, values, degree), centred)


def with_improvements(z, exposure=1e8):
    """Noise-free data whose 1 - q(t) / q(t-1) is z."""
    q = 0.01 * np.exp(0.1 * (AGES - 60))[:, None] * np.cumprod(np.c_[np.ones(len(z)), 1 - z], 1)
    exposure = np.full(q.shape, exposure)
    return mm.MortalityData.from_matrices(
        rates=q / (1 - q / 2), exposure=exposure, ages=AGES, years=YEARS
    )


def apc_design():
    blocks = [X.ravel()[:, None] == AGES, T.ravel()[:, None] == YEARS[1:]]
    return [block.astype(float) for block in (*blocks, (T - X).ravel()[:, None] == COHORTS)]


@pytest.mark.parametrize("structure", [*SEVEN, "CMI-09", "LC", "deaths ~ C(age) + year"])
@pytest.mark.filterwarnings("ignore:.*is a maximum, but")
def test_route_a_adds_up_to_the_smoothed_improvements(smoothed, structure):
    parts = mm.decompose(smoothed, "A", structure, starts=2)
    assert_adds_up(parts)
    pd.testing.assert_frame_equal(parts.improvements, mm.improvements(smoothed))
    assert parts.smoothed is smoothed and parts.converged
    standardised = parts.residual / parts.residual.to_numpy().std()
    np.testing.assert_allclose(parts.standardised_residuals, standardised, atol=1e-8)


@pytest.mark.parametrize("structure", ["LC", "APC", "CBD", "M7", "M9", "Plat", "APCI"])
def test_route_b_is_the_difference_of_the_fit(data, structure):
    parts = mm.decompose(data, "B", structure)
    assert_adds_up(parts)
    fitted = mm.improvements(mm.GAPC(structure, data).fit(), "log")
    np.testing.assert_allclose(parts.age + parts.period + parts.cohort, fitted, atol=1e-10)
    np.testing.assert_allclose(parts.improvements, mm.improvements(data, "log"), atol=1e-12)


def test_route_b_with_a_logit_link_differences_logit_q(data):
    parts = mm.decompose(data, "B", "M7", family="binomial")
    q = mm.GAPC("M7", data, "binomial").fit().probabilities
    np.testing.assert_allclose(parts.period + parts.cohort, -np.diff(np.log(q / (1 - q))))
    q = data.probabilities
    np.testing.assert_allclose(parts.improvements, -np.diff(np.log(q / (1 - q))))
    assert "logit q" in repr(parts)


@pytest.mark.parametrize("route", ["A", "B", "one_stage"])
@pytest.mark.parametrize("age_break", [None, 70])
def test_clipped_cohorts_are_missing_and_the_rest_adds_up(data, route, age_break):
    smooth = {"gamma": 10} if route == "one_stage" else None
    parts = mm.decompose(data, route, "M3", clip_cohorts=3, age_break=age_break, smooth=smooth)
    assert_adds_up(parts)
    # Three cohorts hold 1 + 2 + 3 cells in each corner, and none is clipped at the break.
    assert parts.improvements.isna().to_numpy().sum() == 12
    assert parts.age.notna().all(axis=None)


@given(st.integers(0, 1000))
def test_known_simplified_plat_components_are_recovered(seed):
    noise = np.random.default_rng(seed).normal
    alpha = detrended(noise(0, 0.003, len(AGES)), AGES, 0)
    kappa1, kappa2 = noise(0.02, 0.01, 14), detrended(noise(0, 0.001, 14), YEARS[1:], 0)
    gamma = detrended(noise(0, 0.01, len(COHORTS)), COHORTS, 2)
    age, cohort = alpha[X - 60], gamma[T - X - COHORTS[0]]
    period = kappa1 + kappa2 * (AGES.mean() - X)
    parts = mm.decompose(with_improvements(age + period + cohort), "one_stage", smooth={})
    for found, known in [(parts.age, age), (parts.period, period), (parts.cohort, cohort)]:
        np.testing.assert_allclose(found, known, atol=1e-10)
    np.testing.assert_allclose(parts.residual, 0, atol=1e-10)


def test_route_a_recovers_smooth_components_through_the_smoothing():
    age = 0.001 * (AGES.mean() - X)
    period = 0.02 + 0.01 * np.sin((T - 1990) / 4)
    cohort = detrended(0.01 * np.sin(COHORTS / 5), COHORTS, 1)[T - X - COHORTS[0]]
    parts = mm.decompose(with_improvements(age + period + cohort), "A", "M3")
    for found, known in [(parts.age, age), (parts.period, period), (parts.cohort, cohort)]:
        assert np.abs(found - known).to_numpy().mean() < 0.05 * known.std()


def test_route_b_recovers_the_components_of_an_apci_surface():
    x, t = np.meshgrid(AGES, YEARS, indexing="ij")
    cohorts = np.unique(t - x)
    slope = -0.02 + 0.0005 * (x - 60)
    kappa = detrended(0.02 * np.sin(YEARS), YEARS, 1)
    gamma = detrended(0.05 * np.cos(cohorts / 2), cohorts, 2)[t - x - cohorts[0]]
    rates = np.exp(-10 + 0.1 * x + slope * (t - YEARS.mean()) + kappa + gamma)
    data = mm.MortalityData.from_matrices(
        rates=rates, exposure=np.full(rates.shape, 1e5), ages=AGES, years=YEARS
    )
    parts = mm.decompose(data, "B", "APCI")
    np.testing.assert_allclose(parts.age, -slope[:, 1:], atol=1e-8)
    np.testing.assert_allclose(parts.period, np.tile(-np.diff(kappa), (16, 1)), atol=1e-8)
    np.testing.assert_allclose(parts.cohort, -np.diff(gamma), atol=1e-8)


def moments(parts, weighted, degree):
    fit = parts.fits[0]
    births = (fit.kappa.index.to_numpy() - fit.beta.index.to_numpy()[:, None]).ravel()
    weights = np.unique(births, return_counts=True)[1] if weighted else 1
    centred = fit.gamma.index - births.mean()
    return [np.mean(weights * centred**k * fit.gamma.to_numpy()) for k in range(degree + 1)]


@pytest.mark.parametrize(
    ("structure", "weighted", "degree"),
    list(zip(SEVEN, [1, 0, 0, 0, 1, 0, 0], [0, 1, 1, 2, 0, 2, 2], strict=True)),
)
@pytest.mark.filterwarnings("ignore:.*is a maximum, but")
def test_the_constraints_are_those_of_the_report(smoothed, structure, weighted, degree):
    baseline = mm.decompose(smoothed, "A", structure, starts=2)
    other = mm.decompose(smoothed, "A", structure, constraints="alternative", starts=2)
    np.testing.assert_allclose(moments(baseline, weighted, degree), 0, atol=1e-9)
    np.testing.assert_allclose(moments(other, not weighted, degree), 0, atol=1e-9)
    np.testing.assert_allclose(other.residual, baseline.residual, atol=1e-7)
    for parts in (baseline, other):
        assert abs(parts.age.to_numpy().mean()) < 1e-10
        assert set(parts.fits[0].constraints["role"]) == {"identifies"}


def test_centring_the_period_moves_a_constant_to_age(smoothed):
    baseline = mm.decompose(smoothed, "A", "M3")
    centred = mm.decompose(smoothed, "A", "M3", constraints="centred_period")
    level = baseline.period.to_numpy().mean()
    assert level > 0.005
    np.testing.assert_allclose(centred.age, baseline.age + level, atol=1e-10)
    np.testing.assert_allclose(centred.cohort, baseline.cohort, atol=1e-10)


def test_the_reports_constraints_complete_those_given(smoothed):
    for structure in ("M3", "simplified_Plat"):
        baseline = mm.decompose(smoothed, "A", structure)
        for given_alone in ("sum(alpha) = 0", "sum(kappa1) = 0", "kappa1[2000] = 0"):
            parts = mm.decompose(smoothed, "A", structure, constraints=given_alone)
            np.testing.assert_allclose(parts.cohort, baseline.cohort, atol=1e-10)


def test_alternative_constraints_reach_a_formula(smoothed):
    formula = "deaths ~ C(age) + C(year) + C(cohort)"
    parts = mm.decompose(smoothed, "A", formula, constraints="alternative")
    np.testing.assert_allclose(moments(parts, True, 1), 0, atol=1e-9)


@pytest.fixture(scope="module")
def small():
    return mm.datasets.denmark("female").select(ages=(60, 75), years=(1990, 2004))


def test_cmi_09_is_least_squares_on_cubic_splines(small):
    parts = mm.decompose(small, "A", "CMI-09")
    bases = [
        BSpline.design_matrix(
            values.ravel().astype(float), np.arange(values.min() - 12, values.max() + 17, 4.0), 3
        ).toarray()
        for values in (X, T, T - X)
    ]
    design, z = np.hstack(bases), parts.improvements.to_numpy().ravel()
    residual = z - design @ np.linalg.lstsq(design, z, rcond=1e-10)[0]
    np.testing.assert_allclose(parts.residual.to_numpy().ravel(), residual, atol=1e-9)


def test_one_stage_minimises_the_appendixs_prediction_error(small):
    parts = mm.decompose(small, "one_stage", "M3")
    assert_adds_up(parts)
    blocks, z = apc_design(), mm.improvements(small).to_numpy().ravel()
    design = np.hstack(blocks)

    def residual_and_error(weights):
        roots = [np.diff(np.eye(block.shape[1]), 2, axis=0) for block in blocks]
        roots = block_diag(*(np.sqrt(w) * root for w, root in zip(weights, roots, strict=True)))
        hat = design @ np.linalg.pinv(np.vstack([design, roots]), 1e-11)[:, : len(z)]
        residual = z - hat @ z
        return residual, np.sum((residual / (1 - np.diag(hat))) ** 2)

    weights = np.array(list(parts.fits[0].penalty.values()))
    residual, least = residual_and_error(weights)
    np.testing.assert_allclose(parts.residual.to_numpy().ravel(), residual, atol=1e-8)
    for step in np.vstack([np.eye(3), -np.eye(3)]):
        assert residual_and_error(weights * 3**step)[1] > least * (1 - 1e-4)


def test_cmi_17_is_the_penalised_apci_fit(data):
    parts = mm.decompose(data, "B", "CMI-17", smooth=CMI_17)
    fitted = mm.improvements(mm.GAPC("APCI", data, smooth=CMI_17).fit(), "log")
    np.testing.assert_allclose(parts.age + parts.period + parts.cohort, fitted, atol=1e-10)
    assert_adds_up(parts)


def test_a_break_fits_each_side_apart(small):
    parts = mm.decompose(small, "A", "M3", age_break=66)
    z, design = parts.improvements.to_numpy().ravel(), np.hstack(apc_design())
    for side in (X.ravel() <= 66, X.ravel() > 66):
        residual = z[side] - design[side] @ np.linalg.lstsq(design[side], z[side], rcond=1e-10)[0]
        np.testing.assert_allclose(parts.residual.to_numpy().ravel()[side], residual, atol=1e-10)


def test_a_planted_break_is_chosen():
    random = np.random.default_rng(0)
    z = 0.02 + np.where((X <= 65) & (T == 1997), 0.1, 0) + random.normal(0, 0.001, X.shape)
    parts = mm.decompose(with_improvements(z), "one_stage", "M3", smooth={}, age_break=[63, 65, 69])
    assert parts.age_break == 65 == parts.age_breaks["anderson_darling"].idxmin()


def test_us_males_have_the_bands_that_the_report_describes():
    smoothed = mm.smooth(usa("male").select(ages=(20, 95), years=(1968, 2014)))

    def bands(structure, **options):
        residual = mm.decompose(smoothed, "A", structure, **options).residual
        return np.sqrt(np.mean(residual.loc[:, 1985:2005].to_numpy() ** 2))

    assert max(bands("M3", age_break=55), bands("simplified_Plat")) < 0.6 * bands("M3")
    tried = mm.decompose(smoothed, "A", "M3", age_break="auto").age_breaks
    assert tried.index.tolist() == [45, 50, 55, 60, 65, 70]


def test_terms_without_an_index_count_where_they_are_constant(smoothed):
    parts = mm.decompose(smoothed, "A", "C(age) + I(center(year)**2) + I(center(cohort)**3)")
    age, *others = (parts.terms[label] for label in parts.terms)
    np.testing.assert_allclose(parts.age, age)
    np.testing.assert_allclose(parts.period, others[0])
    np.testing.assert_allclose(parts.cohort, others[1])


@pytest.mark.parametrize("route", ["A", "B", "one_stage"])
def test_excluded_years_do_not_bear_on_the_components(small, route):
    deaths = small.deaths
    deaths[1997] *= 2
    shocked = mm.MortalityData.from_matrices(deaths, small.exposure)
    options = {"exclude_years": 1997, "smooth": {"kappa": 1.0}}
    plain, parts = (mm.decompose(each, route, "M3", **options) for each in (small, shocked))
    np.testing.assert_allclose(parts.period, plain.period, atol=1e-9)
    assert_adds_up(parts)


def test_weights_given_for_the_whole_table_are_cut_to_the_improvements(small):
    weights = np.ones(small.rates.shape)
    weights[3, 5] = 0
    parts = mm.decompose(small, "A", "M3", weights=weights)
    assert parts.standardised_residuals.isna().stack().idxmax() == (63, 1995)


def test_zero_rates_leave_the_components_of_route_b_defined(small):
    deaths = small.deaths
    deaths.loc[65, 1995] = 0
    with pytest.warns(mm.DataWarning, match="2 crude improvements"):
        parts = mm.decompose(mm.MortalityData.from_matrices(deaths, small.exposure), "B", "APCI")
    assert_adds_up(parts)
    assert parts.cohort.notna().all(axis=None)
    assert parts.residual.loc[65, [1995, 1996]].isna().all()


@pytest.mark.parametrize("route", ["A", "B", "one_stage"])
@pytest.mark.parametrize("age_break", [None, 90])
def test_a_cohort_model_drops_the_open_age_group(route, age_break):
    data = mm.datasets.denmark("female").select(ages=(85, 99), years=(2000, 2012))
    with pytest.warns(mm.DataWarning, match="open age group") as caught:
        parts = mm.decompose(data, route, "M3", age_break=age_break)
    assert len(caught) == 1 and parts.improvements.index[-1] == 98
    assert_adds_up(parts)


def test_periods_of_five_years_give_yearly_improvements():
    ages, years = np.arange(50, 90, 5), np.arange(1970, 2010, 5)
    rates = np.exp(-10 + 0.1 * ages[:, None] - 0.02 * (years - 1970))
    data = mm.MortalityData.from_matrices(
        rates=rates, exposure=np.full(rates.shape, 1e5), ages=ages, years=years
    )
    parts = mm.decompose(data, "B", "APCI")
    np.testing.assert_allclose(parts.age, 0.02, atol=1e-9)
    np.testing.assert_allclose(parts.improvements, 0.02, atol=1e-9)


@pytest.mark.parametrize("age_break", [None, 70])
def test_an_unconverged_fit_says_so(smoothed, age_break):
    with pytest.warns(mm.ConvergenceWarning):
        parts = mm.decompose(smoothed, "A", "M2", maxiter=1, starts=1, age_break=age_break)
    assert parts.status == "max_iterations" and not parts.converged
    assert "did not converge" in repr(parts)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"route": "C"}, "route must be"),
        ({"route": "B", "kind": "q"}, "fall in log"),
        ({"structure": "CMI-17"}, 'route="B"'),
        ({"route": "B", "structure": "CMI-17"}, "weight and a difference order"),
        ({"route": "B", "structure": "CMI-17", "smooth": CMI_17 | {"gamma": 10}}, "gamma lacks"),
        ({"family": "binomial"}, "least squares"),
        ({"structure": "exposure ~ age"}, "left side"),
        ({"age_break": 74}, "at least two"),
        ({"age_break": "best"}, "age_break must be"),
        ({"age_break": []}, "age_break must be"),
    ],
)
def test_bad_options_are_refused(small, options, message):
    with pytest.raises(mm.SpecificationError, match=message):
        mm.decompose(small, **options)


def test_unsuitable_data_is_refused(small, smoothed):
    with pytest.raises(mm.SpecificationError, match="crude"):
        mm.decompose(smoothed, "B")
    with pytest.raises(mm.SpecificationError, match="smoothed already"):
        mm.decompose(smoothed, exclude_years=1990)
    with pytest.raises(mm.DataError, match="one_stage"):
        mm.decompose(mm.MortalityData.from_matrices(rates=small.rates))
    with pytest.raises(mm.DataError, match="three years"):
        mm.decompose(small.select(years=(1990, 1991)), "B")


@pytest.mark.parametrize(("route", "age_break"), [("A", "auto"), ("B", None)])
def test_the_result_describes_and_draws_itself(data, route, age_break):
    parts = pickle.loads(pickle.dumps(mm.decompose(data, route, age_break=age_break)))
    assert "counts towards" in str(parts.summary()) and "Denmark" in parts._repr_html_()
    assert ("smoothed data" in parts.diagnostics().verdict) == (route == "A")
    drawn = parts.plot("cohort").collections[0].get_array()
    np.testing.assert_allclose(drawn.reshape(parts.cohort.shape), parts.cohort)
    period = parts.plot("curves").axes[1].lines[0].get_ydata()
    np.testing.assert_allclose(period, 100 * parts.period.loc[: parts.age_break].mean())
    assert len(parts.plot("parameters").axes) == {"A": 4, "B": 3}[route]
    assert len(parts.plot().axes) == 12


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_scale_from_route_b_is_that_of_the_fitted_rates(family):
    data = mm.datasets.denmark("male").select(ages=(70, 85), years=(1995, 2012))
    parts = mm.decompose(data, "B", "APC", family=family)
    q = -np.expm1(-parts.fits[0].rates.to_numpy())
    np.testing.assert_allclose(
        parts.improvement_scale().rates, 1 - q[:, 1:] / q[:, :-1], atol=1e-12
    )


def test_a_scale_knows_its_cohort_part_and_has_no_gaps():
    data = mm.datasets.denmark("male").select(ages=(70, 85), years=(1995, 2012))
    smoothed = mm.smooth(data, penalty=100)
    parts, logs = (mm.decompose(smoothed, "A", "M3", clip_cohorts=2, kind=k) for k in ("q", "log"))
    scale = parts.improvement_scale()
    np.testing.assert_allclose(scale.cohort, parts.cohort.fillna(0), atol=1e-15)
    np.testing.assert_allclose(scale.rates - scale.cohort, parts.age + parts.period, atol=1e-15)
    np.testing.assert_allclose(logs.improvement_scale().rates, scale.rates, atol=5e-4)


@pytest.mark.parametrize("route", ["A", "B"])
def test_red_is_worse_mortality_and_panels_have_their_own_titles(route):
    data = mm.datasets.denmark("male").select(ages=(70, 85), years=(1995, 2012))
    parts = mm.decompose(mm.smooth(data, penalty=100) if route == "A" else data, route, "M3")
    maps = [ax for ax in parts.plot().axes if ax.get_title()]
    assert len({ax.get_title() for ax in maps}) == 6
    colours = [ax.collections[0].to_rgba(ax.collections[0].get_clim()[1]) for ax in maps]
    # Only Route B's standardised residuals are positive for excess deaths.
    assert [red > blue for red, _, blue, _ in colours] == [False] * 5 + [route == "B"]
    assert len({ax.get_title() for ax in parts.plot("curves").axes} - {""}) == 3
    plt.close("all")
