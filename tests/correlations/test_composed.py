"""Sums and products: against dense NumPy, against MixedLM and SARIMAX, and in each form."""

import pickle
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from algebra import LEAVES, NOISE, panel, product, random_twin, total, whole_matrix
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.statespace.sarimax import SARIMAX
from truths import assert_gradient, central_gradient, normal_log_density
from zoo import example, ladder

import gcmr
from gcmr.correlations import ARMA, CAR, Crossed, Exchangeable, Independence, Matern, Shared
from gcmr.exceptions import AccuracyWarning, BoundaryWarning


def model_of(correlation, data, formula="y ~ x", marginal="gaussian", **keywords):
    keywords = {"groups": "id", "time": "t", **keywords}
    return gcmr.gcmr(formula, data, marginal=marginal, correlation=correlation, **keywords)


def form_of(model):
    return model._specification.objective().plan.name


def normal_density(twin, data):
    def density(p):
        cov = p[2] ** 2 * whole_matrix(twin, data, p[3:])
        return normal_log_density(data["y"] - p[0] - p[1] * data["x"], cov)

    return density


def assert_is_its_twin(twin, data):
    model, params = model_of(twin.correlation, data), np.array([0.3, 0.1, 1.2, *twin.params])
    density = normal_density(twin, data)
    assert model.loglike(params) == pytest.approx(density(params), abs=1e-8)
    assert_allclose(model.score(params), central_gradient(density, params, 1e-3), atol=1e-5)
    binary = model_of(
        twin.correlation, data.assign(y=data["y"] > 0.5), marginal="binomial", n_draws=64
    )
    assert_gradient(binary, np.delete(params, 2))
    return model


@pytest.mark.parametrize("seed", range(18))
def test_random_sums_and_products_are_numpys(seed):
    assert_is_its_twin(random_twin(seed), panel(n_times=8, seed=seed))


CHAINS = {
    "nested": total(LEAVES["pair"], LEAVES["site"], NOISE),
    "series within a level": total(LEAVES["pair"], product(LEAVES["site"], LEAVES["ar2"]), NOISE),
    "two series": total(LEAVES["ar1"], LEAVES["ma1"], NOISE),
    "a product of series": total(product(LEAVES["ar2"], LEAVES["ar1"]), NOISE),
}


@pytest.mark.parametrize("name", CHAINS)
def test_chains_stay_chains(name):
    model = assert_is_its_twin(CHAINS[name], panel(n_times=12, seed=1))
    assert form_of(model) == "chain"
    params = [0.3, 0.1, 1.2, *CHAINS[name].params]
    assert model.loglikeobs(params).sum() == pytest.approx(model.loglike(params))


@pytest.mark.parametrize("period", [7, 12, 52])
def test_seasonal_arma_is_sarimax(period):
    y = np.random.default_rng(period).standard_normal(400)
    y[[5, 90, 91]] = np.nan
    theirs = SARIMAX(y, order=(1, 0, 1), seasonal_order=(1, 0, 1, period))
    model = gcmr.gcmr(
        "y ~ 0", {"y": y}, marginal="gaussian", correlation=ARMA(1, 1, seasonal=(1, 1, period))
    )
    own = np.array([0.5, 0.2, 0.4, -0.6])
    theirs.update([*own, 1.0])
    sigma = np.sqrt(theirs.filter([*own, 1.0]).forecasts_error_cov[0, 0, 0])
    assert model.param_names[1:] == theirs.param_names[:4]
    assert model.loglike([sigma, *own]) == pytest.approx(theirs.loglike([*own, 1.0]), abs=1e-6)
    assert_gradient(model, [sigma, 0.0, *own[1:]])


@pytest.mark.parametrize(
    ("p", "q", "seasonal"), [([1, 12], 0, None), ([2, 4], [3], None), (1, [1, 4], ([2], 0, 3))]
)
def test_lists_of_lags_are_sarimaxs(p, q, seasonal):
    y = example("gaussian", "arma21", 1, 300)[0]["y"].to_numpy() - 1
    cycle = (seasonal[0], 0, *seasonal[1:]) if seasonal else None
    theirs = SARIMAX(y, order=(p, 0, q), seasonal_order=cycle, enforce_invertibility=False)
    model = gcmr.gcmr("y ~ 0", {"y": y}, marginal="gaussian", correlation=ARMA(p, q, seasonal))
    results = model.fit()
    assert model.param_names[1:] == theirs.param_names[:-1]
    own = results.params.to_numpy()[1:]
    shocks = results.params["sigma"] ** 2 / theirs.filter([*own, 1.0]).forecasts_error_cov[0, 0, 0]
    assert results.llf == pytest.approx(theirs.loglike([*own, shocks]), abs=1e-6)
    assert abs(theirs.score(np.append(own, shocks))).max() < 0.01


@pytest.fixture(scope="module")
def growth():
    random, n = np.random.default_rng(3), 40
    data = pd.DataFrame(np.indices((n, 6)).reshape(2, -1).T, columns=["id", "t"])
    level, slope = random.standard_normal((2, n))[:, data["id"]]
    noise = random.standard_normal(len(data))
    return data.assign(
        x=data["t"] / 2, school=data["id"] // 5, y=level + 0.3 * slope * data["t"] + noise
    )


def fit(formula, data, **keywords):
    return gcmr.gcmr(formula, data, **{"marginal": "gaussian", **keywords}).fit(
        cov_type="nonrobust"
    )


def test_a_shared_level_is_mixedlms_random_intercept(growth):
    ours, theirs = fit("y ~ x + (1 | id)", growth), smf.mixedlm("y ~ x", growth, groups="id")
    theirs = theirs.fit(reml=False)
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-6)
    share = theirs.cov_re.iloc[0, 0] / (theirs.cov_re.iloc[0, 0] + theirs.scale)
    shares = ours.variance_shares()
    assert_allclose(shares["share"], [share, 1 - share], atol=1e-4)
    assert shares.index.tolist() == ["id", "independence"]
    assert_allclose(shares.iloc[0, 2:], ours.conf_int(method="transformed").loc["corr.id"])
    assert "Shared('id') + Independence()" in str(ours.summary())


@pytest.mark.parametrize("moved", ["x + 2000", "1e-4 * x - 3", "500 * x"])
@pytest.mark.parametrize(("variance", "n_same"), [("marginal", 3), ("implied", 2)])
def test_the_origin_and_units_of_a_slope_change_nothing(moved, variance, n_same, growth):
    first = fit("y ~ x + (x | id)", growth, variance=variance)
    second = fit("y ~ x + (w | id)", growth.assign(w=growth.eval(moved)), variance=variance)
    assert second.converged
    assert second.llf == pytest.approx(first.llf, abs=1e-5)
    assert_allclose(second.bse[:n_same], first.bse[:n_same], rtol=5e-3)
    assert_allclose(second.correlation_matrix(), first.correlation_matrix(), atol=1e-4)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("(1 | school / id)", Shared("school") + Shared("school", "id")),
        ("(1 | school:t) + (1|factor(id))", Shared("school", "t") + Shared("id")),
        ("(1 + x | id)", Shared("id", slopes="1 + x")),
        ("(x || id)", Shared("id") + Shared("id", slopes="0 + x")),
        ("(0 + x | `id`)", Shared("id", slopes="0 + x")),
    ],
)
def test_lme4s_terms(terms, expected, growth):
    model = gcmr.gcmr(f"y ~ {terms} + x | 1 + t", growth, marginal="gaussian")
    assert repr(model.correlation) == repr(expected + Independence())
    assert model.param_names[:4] == ["Intercept", "x", "disp.Intercept", "disp.t"]


def test_terms_come_before_the_correlation_and_clashing_names_are_told_apart(growth):
    model = model_of(ARMA(1, 0), growth, "y ~ (1 | id) - 1")
    assert model.param_names == ["sigma", "corr.id", "ar.L1"]
    both = ARMA(1, 0) + CAR(ladder(6), "site") * ARMA(1, 0)
    names = ["corr.arma", "corr.arma.ar.L1", "corr.rho", "corr.car.arma.ar.L1"]
    assert model_of(both, panel(n_times=8)).param_names[3:] == names


def test_a_row_without_its_level_or_slope_is_incomplete(growth):
    spoilt = growth.assign(
        id=growth["id"].mask(growth.index == 3), w=growth["x"].mask(growth.index == 9)
    )
    expected = fit("y ~ x + (x | id)", growth.drop([3, 9])).llf
    assert fit("y ~ x + (w | id)", spoilt).llf == pytest.approx(expected, abs=1e-7)
    model = gcmr.GCMR(
        growth["y"],
        growth[["x"]].assign(const=1),
        marginal="gaussian",
        correlation=Shared("id", slopes="w"),
        data=spoilt,
        missing="drop",
    )
    assert model.fit().llf == pytest.approx(expected, abs=1e-7)


def test_known_and_new_subjects_are_predicted_with_their_slopes(growth):
    results = pickle.loads(
        pickle.dumps(fit("y ~ x + (center(t) | id)", growth, variance="marginal"))
    )
    new = pd.DataFrame({"id": [3, 3, 99], "t": [6, 9, 2], "x": [3, 4.5, 1]})
    both = pd.concat([growth[growth["id"] == 3], new[:2]])
    intercept, slope, sigma, share, sd, rho = results.params
    design = np.column_stack([np.ones(8), both["t"] - 2.5])
    g = [[share, rho * sd * share**0.5], [rho * sd * share**0.5, sd**2]]
    cov = design @ g @ design.T + (1 - share) * np.eye(8)
    cov /= np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
    mean = intercept + slope * both["x"].to_numpy()
    expected = mean[6:] + cov[6:, :6] @ np.linalg.solve(cov[:6, :6], both["y"][:6] - mean[:6])
    prediction = results.predict_conditional(new, parameter_uncertainty=False)
    assert_allclose(prediction.mean(), [*expected, intercept + slope])
    assert prediction.var()[2] == pytest.approx(sigma**2)


@pytest.mark.parametrize(
    ("terms", "words", "flagged"),
    [
        ("(1 | t) + (1 | id)", r"share of Shared\('t'\) is zero", ["corr.t"]),
        ("(x | id)", "perfectly correlated", ["corr.id.Intercept.x"]),
    ],
)
@pytest.mark.parametrize("marginal", ["gaussian", "binomial"])
def test_a_boundary_is_an_ordinary_outcome(terms, words, flagged, marginal, growth):
    random = np.random.default_rng(5)
    noise = pd.Series(random.standard_normal(len(growth)))
    noise -= noise.groupby(growth["t"]).transform("mean")
    y = random.standard_normal(40)[growth["id"]] * (0.2 + growth["x"]) + noise
    y -= y.groupby(growth["t"]).transform("median")
    data = growth.assign(y=y > 0 if marginal == "binomial" else y)
    with pytest.warns(BoundaryWarning, match=words):
        results = fit(f"y ~ x + {terms}", data, marginal=marginal)
    assert results.converged
    assert results.on_boundary == flagged
    assert results.bse.drop(flagged).notna().all()
    shares = results.variance_shares()
    assert (shares["lower"] <= shares["share"]).all()
    assert (shares["share"] < shares["upper"]).all()


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ (1 | id) + (1 | school:id)", {}, "cannot tell.*'corr.id', 'corr.school.id'"),
        ("y ~ (1 | id:t)", {}, "cannot tell.*'corr.id.t'"),
        ("y ~ (1 | id)", {"correlation": Exchangeable(), "groups": "id"}, "cannot tell"),
        ("y ~ 1", {"correlation": ARMA(1, 1) + Independence(), "groups": "id"}, "cannot tell"),
        ("y ~ (school | id)", {}, "'school' of Shared.*never varies"),
        ("y ~ (1 | di)", {}, "no column 'di'"),
        ("y ~ (dose | id)", {}, "'dose', which is neither"),
        ("y ~ x * (1 | id)", {}, "must stand alone"),
        ("y ~ x | (1 | id)", {}, "dispersion part"),
        ("y ~ (1 | id + t)", {}, "must be columns"),
        ("y ~ 1", {"correlation": Shared() + ARMA(1, 0)}, "cannot be told from the intercept"),
        ("y ~ 1", {"correlation": Shared("id") * ARMA(1, 0)}, "needs time="),
    ],
)
def test_refusals(formula, keywords, message, growth):
    with pytest.raises(ValueError, match=message):
        gcmr.gcmr(formula, growth, marginal="gaussian", **keywords)


def test_nested_crossed_terms_reach_every_valid_matrix(growth):
    data = growth.assign(pair=growth["id"] // 2)[growth["t"] < 2]
    nested = gcmr.gcmr("y ~ 1", data, marginal="gaussian", correlation=Crossed("pair", "id"))
    same = [np.equal.outer(*[data[name].to_numpy()] * 2) for name in ("pair", "id")]
    matrix = -0.5 * same[0] + 1.2 * same[1] + 0.3 * np.eye(len(data))
    expected = stats.multivariate_normal(cov=matrix).logpdf(data["y"])
    assert nested.loglike([0, 1, -0.5, 1.2]) == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["product", "sum"])
def test_neighbors_approach_the_dense_likelihood(kind):
    random = np.random.default_rng(0)
    data = pd.DataFrame(np.indices((1, 70, 6)).reshape(3, -1).T, columns=["id", "site", "t"])
    data[["east", "north"]] = random.uniform(0, 8, (70, 2))[data["site"]]
    data["x"], data["y"] = random.standard_normal((2, len(data)))

    def model(neighbors):
        field = Matern(["east", "north"], neighbors=neighbors)
        return model_of(field * ARMA(1, 0) if kind == "product" else field + Shared("t"), data)

    truth = [0, 0.5, 1, 1.5, 0.6] if kind == "product" else [0, 0.5, 1, 0.4, 0.3, 1.5]
    data["y"] = model(None).simulate(truth, rng=0)[0]
    dense = model(None).fit(cov_type="nonrobust")
    with pytest.warns(AccuracyWarning, match="Three times") if kind == "sum" else nullcontext():
        near = model(20).fit(cov_type="nonrobust")
    assert form_of(near.model) == "neighbours"
    assert (abs(near.params - dense.params) / dense.bse).max() < 0.25
    new = data[:5].assign(t=6 if kind == "product" else 5, east=data["east"][:5] + 0.1)
    means = [results.predict_conditional(new).mean() for results in (dense, near)]
    assert_allclose(*means, atol=0.1)


@pytest.mark.parametrize("likelihood", ["ghk-plain", "genz-bretz", "ep", "dt", "ce", "pairwise"])
@pytest.mark.parametrize("name", ["level_ar", "slopes"])
def test_every_method_fits_them(name, likelihood):
    _, model, truth = example("poisson", name, 60, 6, likelihood=likelihood)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        results = model.fit(cov_type="cluster")
    assert results.converged
    assert (abs(results.params - truth) < 4 * results.bse).all()
