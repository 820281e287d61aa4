"""The factor form and cross-products, against dense blocks and differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truths import assert_gradient, central_gradient
from zoo import DEPENDENCES, MARGINS, example

import gcmr
from gcmr._fitting import linear_model
from gcmr._fitting.second_order import second_order
from gcmr._fitting.space import ParameterSpace
from gcmr._planning import planner, sizes
from gcmr.correlations import ARMA, Exchangeable
from gcmr.likelihoods._method import WarmStart


def ragged(n_groups=40):
    random = np.random.default_rng(0)
    ids = np.repeat(np.arange(n_groups), random.integers(1, 12, n_groups))
    t, x, noise = random.standard_normal((3, len(ids)))
    level, trend = random.standard_normal((2, n_groups))[:, ids]
    data = pd.DataFrame({"id": ids, "t": t, "x": x, "w": 1 + ids % 3, "arm": ids % 2})
    data = data.assign(a=random.integers(0, 7, len(ids)), school=ids // 5, sw=1 + ids // 5 % 2)
    y = 0.3 * x + 0.8 * level + 0.6 * trend * t + random.standard_normal(7)[data["a"]] / 2 + noise
    counts = np.floor(np.exp(0.5 + y / 2))
    return data.assign(y=y, count=counts, seen=y < 1, low=np.minimum(y, 1)).sample(
        frac=1, random_state=0
    )


DATA = ragged()
MODELS = {
    "binary": ("I(y > 0) ~ x + (t | id)", "binomial", {}),
    "weights": ("count ~ x + (t | id)", "negbin", {"freq_weights": "w"}),
    "two slopes": ("count ~ x + (t + x | id)", "negbin", {}),
    "censored": ("low ~ x + (t | id)", "gaussian", {"status": "seen"}),
    "dispersion": ("y ~ x + (t + x || id) | x", "gaussian", {}),
    "two levels": ("I(y > 0) ~ x + (1 | school) + (1 | id)", "binomial", {}),
    "inner slope": ("count ~ x + (1 | school) + (0 + t | id)", "negbin", {"freq_weights": "sw"}),
    "censored levels": ("low ~ x + (1 | school / id)", "gaussian", {"status": "seen"}),
    "levels of points": ("y ~ x + (1 | school) + (1 | id) | x", "gaussian", {}),
    "by": ("count ~ x", "negbin", {"correlation": Exchangeable().by("arm"), "groups": "id"}),
    "linear": ("y ~ x + offset(t) + (t | id)", "gaussian", {}),
    "apart": ("y ~ x + (t + x || id)", "gaussian", {}),
    "no intercept": ("y ~ 0 + (0 + t | id)", "gaussian", {}),
    "crossed": ("y ~ x + (1 | a) + (1 | id)", "gaussian", {}),
    "nested": ("y ~ x + (t | school) + (t | id) + (1 | a)", "gaussian", {}),
}


def model_of(name, data=DATA, **keywords):
    formula, marginal, own = MODELS[name]
    return gcmr.gcmr(formula, data, marginal=marginal, **own, **keywords)


def ordinary_point(model):
    objective = model._specification.objective()
    return np.r_[objective.rough_params, 0.9 * objective.structure.starts[0] + 0.02]


def assert_hessian(model, params):
    objective = model._specification.objective()
    space = ParameterSpace.whole(objective.blocks)
    axes = space.jacobian(space.free(params))
    found = second_order(objective, params, axes, WarmStart())
    slopes = central_gradient(lambda u: model.score(params + axes @ u) @ axes, 0 * params, 1e-2)
    assert found.value == pytest.approx(model.loglike(params), abs=1e-9)
    assert_allclose(found.gradient, model.score(params), rtol=1e-9, atol=1e-9)
    assert_allclose(found.bend() - found.curvature, slopes, atol=1e-4 * abs(slopes).max())


@pytest.mark.parametrize("name", MODELS)
def test_values_are_those_of_dense_blocks(name, monkeypatch):
    model = model_of(name)
    params = ordinary_point(model)
    value, score = model.loglike(params), model.score(params)
    monkeypatch.setattr(planner, "forced", "blocks")
    dense = model_of(name, n_draws=4096)
    tolerance = 1e-9 if MODELS[name][0].startswith("y") else 2e-3
    assert not dense._specification.objective().has_effects_form
    assert value == pytest.approx(dense.loglike(params), abs=tolerance)
    assert_allclose(score, dense.score(params), atol=30 * tolerance)


@pytest.mark.parametrize("name", MODELS)
def test_derivatives(name):
    model = model_of(name)
    assert_gradient(model, ordinary_point(model), step=1e-3, tolerance=1e-4)
    assert_hessian(model, ordinary_point(model))


@pytest.mark.parametrize("margin", MARGINS)
def test_the_hessian_of_every_marginal(margin):
    model = example(margin, "exchangeable", 12, 4)[1]
    assert_hessian(
        model, np.array(MARGINS[margin].params + DEPENDENCES["exchangeable"].params, float)
    )


@pytest.mark.parametrize(
    "name", ["binary", "weights", "censored", "two levels", "by", "linear", "crossed"]
)
@pytest.mark.filterwarnings("ignore::gcmr.exceptions.DriftWarning")
def test_a_last_step_with_no_pass_ends_at_the_maximum(name, monkeypatch):
    model = model_of(name, ragged(250))
    confirmed = model.fit(cov_type="nonrobust")
    monkeypatch.setattr(sizes, "LOOSE_FROM", 1)
    results = model.fit(cov_type="nonrobust")
    left = results.cov_params() @ model.score(results.params) / results.bse
    assert abs(left).max() < 1e-3
    assert results.llf == pytest.approx(model.loglike(results.params), abs=1e-5)
    assert_allclose(results.bse, confirmed.bse, rtol=5e-3)


@pytest.mark.parametrize("name", ["binary", "two levels"])
def test_the_error_of_a_lattice_is_reported(name):
    results = model_of(name, ragged(250)).fit()
    assert 0 < results.llf_mcse < 0.012
    assert "Quadrature Error" in str(results.summary())
    assert not results.params_mcse.any()


def six_rows_a_group(random):
    ids = np.arange(9000) // 6
    return pd.DataFrame({"t": random.uniform(-1, 1, 9000), "id": ids, "school": ids // 5})


def binary_groups(level, slope, school=0.0):
    random = np.random.default_rng(1)
    data, effects = six_rows_a_group(random), random.standard_normal((3, 1500))
    z = level * effects[0, data["id"]] + slope * data["t"] * effects[1, data["id"]]
    return data.assign(y=z + school * effects[2, data["school"]] > random.standard_normal(9000))


@pytest.mark.parametrize(
    ("terms", "scales"), [("(t | id)", (3, 0.5)), ("(1 | school / id)", (3.3, 0, 0.7))]
)
def test_a_rough_lattice_gives_the_errors_of_a_weak_effect_beside_a_strong_one(terms, scales):
    model = gcmr.gcmr(f"y ~ t + {terms}", binary_groups(*scales), marginal="binomial")
    objective, params = model._specification.objective(), ordinary_point(model)
    params[2:] = (0.9, 0.1, 0.2) if terms == "(t | id)" else (0.02, 0.9)
    space = ParameterSpace.whole(objective.blocks)
    rough, fine = (
        second_order(each, params, space.jacobian(space.free(params)), WarmStart()).curvature
        for each in (objective.approximation(is_rough=True), objective)
    )
    assert_allclose(np.linalg.inv(rough).diagonal(), np.linalg.inv(fine).diagonal(), rtol=6e-3)


@pytest.mark.parametrize("terms", ["(t | id)", "(1 | school / id)"])
def test_an_effect_that_vanishes_is_soon_at_its_limit_and_raises_no_alarm(terms):
    data = six_rows_a_group(np.random.default_rng(1))
    data["y"] = data.index % 2 == (data["id"] % 3 > 0)  # each group has as many of both
    with pytest.warns(gcmr.exceptions.BoundaryWarning):
        results = gcmr.gcmr(f"y ~ t + {terms}", data, marginal="binomial").fit()
    simpler = gcmr.gcmr("y ~ t", data, marginal="binomial").fit()
    assert results.converged
    assert results.llf_mcse < 0.012
    assert results.llf > simpler.llf - 1e-3
    assert results.mle_retvals["iterations"] < 12


@pytest.mark.filterwarnings("ignore::gcmr.exceptions.AccuracyWarning")
def test_the_sampler_takes_over_where_the_noise_is_small():
    model = model_of("binary", n_draws=1024)
    objective, params = model._specification.objective(), ordinary_point(model)
    params[2:4] = 1 - 1e-6, 0.8
    assert objective.error(params, WarmStart()).noise > 0


@pytest.mark.parametrize("seed", [21, 38, 48])
@pytest.mark.filterwarnings("ignore::gcmr.exceptions.AccuracyWarning")
def test_a_search_passes_from_the_lattice_to_a_maximum_with_no_noise(seed):
    random = np.random.default_rng(seed)
    n_groups, size = random.choice([10, 20, 40]), random.choice([2, 3, 5])
    ids = np.arange(n_groups).repeat(size)
    (t, x), effects = random.normal(size=(2, len(ids))), random.normal(size=(3, n_groups))[:, ids]
    other = t * effects[1] if seed % 3 else 2 * effects[2, ids // 3 * size]
    y = 2.5 * effects[0] + other + random.normal(size=len(ids)) + x > 0
    data = pd.DataFrame({"y": y, "x": x, "t": t, "id": ids, "school": ids // 3})
    terms = "(t | id)" if seed % 3 else "(1 | school / id)"
    with pytest.warns(gcmr.exceptions.BoundaryWarning):
        assert (
            gcmr.gcmr(f"y ~ x + {terms}", data, marginal="binomial")
            .fit(cov_type="nonrobust")
            .converged
        )


@pytest.mark.parametrize("name", ["binary", "two levels"])
def test_threads_change_nothing(name):
    data = ragged(1200)
    one, two = (model_of(name, data, n_threads=count).fit() for count in (1, 2))
    assert one.llf == two.llf
    assert one.cov_params().equals(two.cov_params())


def test_the_rows_take_over_from_cross_products_where_the_noise_is_small(monkeypatch):
    effects = np.random.default_rng(0).standard_normal(40)[DATA["id"]]
    data = DATA.assign(y=effects + 1e-3 * DATA["t"])
    found = gcmr.gcmr("y ~ x + (1 | id)", data, marginal="gaussian").fit()
    monkeypatch.setattr(planner, "forced", "chain")
    expected = gcmr.gcmr("y ~ x + (1 | id)", data, marginal="gaussian").fit()
    assert found.llf == pytest.approx(expected.llf, abs=1e-5)
    assert_allclose(found.bse, expected.bse, rtol=5e-3)


@pytest.mark.filterwarnings("ignore::gcmr.exceptions.BoundaryWarning")
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_crossed_slopes_that_end_singular_keep_their_errors(seed, monkeypatch):
    random = np.random.default_rng(seed)
    subject, item = random.integers(0, [[50], [15]], (2, 300))
    x, noise = random.standard_normal((2, 300))
    level, trend = random.standard_normal((2, 50))[:, subject]
    y = level + trend * x + 0.3 * random.standard_normal(15)[item] * (1 + x) + noise
    data = {"y": y, "x": x, "subject": subject, "item": item}
    formula = "y ~ x + (x | subject) + (x | item)"
    found = gcmr.gcmr(formula, data, marginal="gaussian").fit(cov_type="nonrobust")
    monkeypatch.setattr(linear_model, "_keeps_digits", lambda *_: False)
    expected = gcmr.gcmr(formula, data, marginal="gaussian").fit(cov_type="nonrobust")
    assert found.converged
    assert abs(found.params.iloc[-1]) > 0.999
    assert found.llf == pytest.approx(expected.llf, abs=1e-5)
    assert_allclose(found.bse, expected.bse, rtol=5e-3)


@pytest.mark.parametrize("size", [2, 5])  # in pairs the coefficients' information is probed
@pytest.mark.parametrize("reml", [False, True])
def test_thresholds_take_up_the_origin_of_a_covariate(size, reml):
    data = example("ordinal", "ar1", 300 // size, size)[0].assign(v=lambda d: d["x"] ** 2)
    near, far = (
        gcmr.gcmr(
            f"y ~ I(x + {by}) + v + t",
            data,
            marginal="ordinal",
            correlation=ARMA(1, 0),
            likelihood="ep",
            groups="id",
        ).fit(reml=reml)
        for by in (0, 2000)
    )
    assert far.llf == pytest.approx(near.llf, abs=1e-4)
    assert_allclose(far.bse[:3], near.bse[:3], rtol=5e-3)
    if not reml:
        hessian = central_gradient(near.model.score, near.params.to_numpy(), 0.01 * near.bse)
        assert_allclose(near.bse, np.sqrt(np.linalg.inv(-hessian).diagonal()), rtol=5e-3)


@pytest.mark.filterwarnings("ignore::gcmr.exceptions.BoundaryWarning")
def test_reml_on_the_curved_boundary_of_three_effects():
    for seed in range(4):
        noise = np.random.default_rng(seed).standard_normal(len(DATA))
        data = DATA.assign(y=noise + 0.3 * (DATA["id"] % 3))
        results = gcmr.gcmr("y ~ x + (t + x | id)", data, marginal="gaussian").fit(reml=True)
        assert 10 < results.df_satterthwaite["x"] < len(DATA)


@pytest.mark.parametrize("dependence", ["ar1", "arma21", "matern15", "car", "level_ar"])
@pytest.mark.parametrize("margin", ["gaussian", "gamma"])
def test_the_hessian_of_points_in_every_form(margin, dependence):
    model = example(margin, dependence, 3, 12)[1]
    params = MARGINS[margin].params + DEPENDENCES[dependence].params
    assert_hessian(model, np.array(params, float))


def test_a_further_parameter_is_differenced_in_its_own_scale():
    model = gcmr.gcmr("y ~ x + (1 | id)", DATA, marginal="t")
    params, objective = ordinary_point(model), model._specification.objective()
    params[3] = 150.0  # the degrees of freedom
    found = second_order(objective, params, np.eye(5), WarmStart())
    slopes = central_gradient(model.score, params, np.array([1e-3, 1e-3, 1e-3, 1, 1e-3]))
    assert (found.bend() - found.curvature)[3, 3] == pytest.approx(slopes[3, 3], rel=1e-3)
