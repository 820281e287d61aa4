"""The variance that slopes imply, against mixed models and dense algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from truths import assert_gradient, central_gradient

import gcmr
from gcmr.correlations import ARMA
from gcmr.marginals import Gaussian


def growth(n_groups=30, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(np.indices((n_groups, 6)).reshape(2, -1).T, columns=["id", "t"])
    level, trend = random.standard_normal((2, n_groups))[:, data["id"]]
    noise = random.standard_normal((2, len(data)))
    y = 0.3 * (level + (1 + 0.6 * trend) * data["t"] + noise[0])
    return data.assign(y=y, amount=np.exp(y), x=noise[1]).sample(frac=0.9, random_state=seed)


DATA = growth()


def fit(formula="y ~ t + (t | id)", data=DATA, marginal="gaussian", reml=False, **keywords):
    return gcmr.gcmr(formula, data, marginal=marginal, **keywords).fit(reml=reml)


@pytest.mark.parametrize("reml", [False, True])
def test_it_is_the_linear_mixed_model(reml):
    ours = fit(reml=reml)
    theirs = smf.mixedlm("y ~ t", DATA, groups="id", re_formula="t").fit(
        reml=reml, method="bfgs", gtol=1e-7
    )
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-5)
    assert_allclose(ours.params[:2], theirs.fe_params, atol=1e-5)
    effects = ours.predicted_effects("id", "response")
    assert_allclose(effects.loc[7, "estimate"], theirs.random_effects[7], atol=1e-4)
    assert_allclose(
        effects.loc[7, "std err"] ** 2, np.diag(theirs.random_effects_cov[7]), rtol=1e-3
    )
    expected = theirs.scale + np.array([1, 9]) @ theirs.cov_re @ [1, 9]
    ours.remove_data()
    new = {"t": [9, None]}
    assert_allclose(
        pickle.loads(pickle.dumps(ours)).predict(new, "var"), [expected, np.nan], rtol=1e-3
    )


def test_the_default_and_the_way_back():
    marginal = fit(variance="marginal")
    assert np.ptp(marginal.predict(which="var")) == 0
    assert 'variance="implied"' in " ".join(str(marginal.summary()).split())
    assert fit("y ~ t + (t | id) | 1").llf == pytest.approx(fit().llf)
    assert fit("y ~ t + (t | id) | 1", variance="marginal").llf == pytest.approx(marginal.llf)
    with pytest.raises(ValueError, match="scale, which Gamma lacks"):
        fit("amount ~ t + (t | id)", marginal="gamma", variance="implied")
    with pytest.raises(ValueError, match="'implied'"):
        fit(variance="implicit")


@pytest.mark.parametrize(
    ("marginal", "shape", "twin"),
    [
        ("lognormal", 1, lambda s, m: stats.lognorm(s, scale=m)),
        ("weibull", -1, lambda c, m: stats.weibull_min(c, scale=m)),
        ("loglogistic", -1, lambda c, m: stats.fisk(c, scale=m)),
    ],
)
def test_scales_on_the_log(marginal, shape, twin):
    results = fit("amount ~ t + (t | id)", marginal=marginal)
    assert_gradient(results.model, results.params.to_numpy() * 0.99)

    def mean(params):
        intercept, slope, second, share, sd, rho = params
        v = 1 + 2 * rho * sd * share**0.5 * 2 + sd**2 * 4
        return twin(second * v ** (shape / 2), np.exp(intercept + 2 * slope)).mean()

    prediction = results.get_prediction({"t": [2]})
    slopes = central_gradient(mean, results.params.to_numpy(), 1e-4)
    assert prediction.predicted[0] == pytest.approx(mean(results.params))
    assert prediction.se[0] == pytest.approx(
        np.sqrt(slopes @ results.cov_params() @ slopes), rel=1e-3
    )


def test_scores_by_row_with_censoring_and_a_series():
    data = DATA.assign(seen=DATA["y"] < 2.2, y=np.minimum(DATA["y"], 2.2))
    model = gcmr.gcmr(
        "y ~ t + (t | id)", data, marginal="t", correlation=ARMA(1, 0), time="t", status="seen"
    )
    params = np.array([0, 0.3, 0.4, 6, 0.4, 0.3, 0.4, 0.1, 0.2])
    assert_gradient(model, params)
    row = np.flatnonzero(~data["seen"])[0]
    expected = central_gradient(lambda at: model.loglikeobs(at)[row], params, 1e-4)
    assert_allclose(model.score_obs(params)[row], expected, atol=1e-4)


@pytest.mark.parametrize("marginal", ["gaussian", "t"])
def test_the_origin_of_the_slopes_changes_nothing(marginal):
    marginal = gcmr.marginals.StudentT(5) if marginal == "t" else marginal
    near, far = (fit(data=DATA.assign(t=DATA["t"] + by), marginal=marginal) for by in (0, 200))
    assert far.llf == pytest.approx(near.llf, abs=1e-5)
    assert far.bse["t"] == pytest.approx(near.bse["t"], rel=1e-3)


def test_each_response_of_a_joint_model_has_its_default():
    data = DATA.assign(count=np.round(DATA["x"] ** 2))
    model = gcmr.joint(
        ["y ~ t + (t | id)", "count ~ (t | id)"], data, ["gaussian", "poisson"], likelihood="ep"
    )
    params = dict(zip(model.param_names, [0, 0.3, 0.4, 0, 0.1, 0.4, 0.5, 0], strict=True))
    assert_gradient(model, np.array(list(params.values())) + 0.01)
    results = model.fit(fixed=params)
    assert_allclose(results.predict({"t": [2]}, "var"), [[0.4**2 * 2, 1]])
    assert results.get_prediction({"t": [2]}, "var", response="y").predicted == pytest.approx(0.32)


def test_a_power_of_the_mean_is_nested_and_needs_positive_means():
    free, plain, held = (
        fit("amount ~ t", marginal=Gaussian("log", power)) for power in (None, 0, 1)
    )
    assert list(free.params.index[2:]) == ["sigma", "power"]
    assert free.compare_lr_test(plain)[1] < 1e-6
    assert free.compare_lr_test(held)[2] == 1
    assert_allclose(held.predict(which="var") ** 0.5, held.params["sigma"] * held.predict())
    with pytest.raises(ValueError, match=r"positive means.*averages -"):
        fit("I(-amount) ~ t", marginal=Gaussian(power=1))
