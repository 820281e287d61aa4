"""Where statsmodels or SciPy fit the same model, we agree with them."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel
from zoo import example

import gcmr
from gcmr.correlations import ARMA
from gcmr.marginals import Ordinal

links = sm.families.links


def quietly(fit, *arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fit(*arguments, **keywords)


def table(name):
    data = example(name, "independence", 50)[0]
    return data, sm.add_constant(data[["x"]])


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("poisson", sm.families.Poisson()),
        ("poisson", sm.families.Poisson(links.Sqrt())),
        *(
            ("binary", sm.families.Binomial(link()))
            for link in (links.Logit, links.Probit, links.CLogLog, links.LogLog, links.Cauchy)
        ),
        ("binomial", sm.families.Binomial()),
    ],
)
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster", "HAC"])
def test_glm(name, family, cov_type):
    data, exog = table(name)
    endog = np.column_stack([data["y"], 9 - data["y"]]) if name == "binomial" else data["y"]
    cov_kwds = {
        "cluster": {"groups": data["id"].to_numpy(), "use_correction": True},
        "HAC": {"maxlags": 3},
    }.get(cov_type, {})
    ours = gcmr.GCMR(endog, exog, marginal=family, offset=data["when"] / 20).fit(
        cov_type=cov_type, cov_kwds=cov_kwds
    )
    glm = quietly(sm.GLM, endog, exog, family, offset=data["when"] / 20)
    theirs = quietly(
        glm.fit, method="newton", tol=1e-12, cov_type=cov_type, cov_kwds=dict(cov_kwds)
    )
    assert_allclose(ours.params, theirs.params, atol=2e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=2e-5)
    assert_allclose(
        [ours.llf, ours.aic, ours.bic, ours.llnull],
        [theirs.llf, theirs.aic, theirs.bic_llf, theirs.llnull],
    )
    assert_allclose(ours.resid_pearson, theirs.resid_pearson, atol=1e-5)
    assert_allclose(
        ours.get_prediction().conf_int(),
        theirs.get_prediction(exog, offset=data["when"] / 20).conf_int(),
        rtol=2e-5,
    )


@pytest.mark.parametrize(
    ("name", "family"), [("gamma", sm.families.Gamma()), ("gaussian", sm.families.Gaussian())]
)
def test_glm_with_a_scale(name, family):
    data, exog = table(name)
    ours = gcmr.GCMR(data["y"], exog, marginal=type(family)).fit()
    theirs = quietly(sm.GLM, data["y"], exog, family).fit(tol=1e-12)
    scale = 1 / ours.params["shape"] if name == "gamma" else ours.params["sigma"] ** 2
    assert_allclose(ours.params[:2], theirs.params, rtol=2e-6)
    assert ours.llf == pytest.approx(theirs.model.loglike(theirs.params, scale))


def test_beta_model():
    data, exog = table("beta")
    ours = gcmr.gcmr("y ~ x | x", data, marginal="beta").fit()
    theirs = quietly(BetaModel(data["y"], exog, exog).fit, method="newton", disp=False)
    assert_allclose([*ours.params, ours.llf], [*theirs.params, theirs.llf], rtol=1e-5)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-5)
    assert_allclose(ours.predict(which="dispersion"), theirs.predict(which="precision"), rtol=1e-5)


@pytest.mark.parametrize("p", [1, 2])
def test_negative_binomial(p):
    data, exog = table("negbin")
    ours = gcmr.gcmr(
        "y ~ x", data, marginal=gcmr.marginals.NegativeBinomial(p), exposure=1 + data["when"]
    ).fit(cov_type="nonrobust")
    theirs = quietly(
        sm.NegativeBinomialP(data["y"], exog, p=p, exposure=1 + data["when"]).fit,
        gtol=1e-9,
        maxiter=200,
        disp=False,
    )
    assert_allclose(
        [*ours.params, *ours.bse, ours.llf], [*theirs.params, *theirs.bse, theirs.llf], rtol=2e-5
    )


def test_zero_inflated_poisson():
    data, exog = table("zip")
    ours = gcmr.gcmr("y ~ x", data, marginal=gcmr.marginals.ZeroInflatedPoisson()).fit()
    theirs = quietly(
        sm.ZeroInflatedPoisson(data["y"], exog).fit, gtol=1e-9, maxiter=200, disp=False
    )
    intercept, slope, k = ours.params
    assert_allclose(
        [np.log(k), intercept + np.log1p(k), slope, ours.llf],
        [*theirs.params, theirs.llf],
        rtol=1e-5,
    )


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_ordered_model(link):
    data, _ = table("ordinal")
    data["y"] = pd.Categorical.from_codes(data["y"], ["none", "mild", "bad", "awful"], ordered=True)
    ours = gcmr.gcmr("y ~ x", data, marginal=Ordinal(link)).fit()
    theirs = quietly(
        OrderedModel(data["y"], data[["x"]], distr=link).fit, method="newton", disp=False
    )
    cuts = theirs.model.transform_threshold_params(theirs.params.to_numpy())[1:-1]
    assert list(ours.params.index) == ["x", "cut.1", "cut.2", "cut.3"]
    assert_allclose([*ours.params, ours.llf], [theirs.params["x"], *cuts, theirs.llf], atol=1e-5)
    assert list(ours.predict(data).columns) == ["none", "mild", "bad", "awful"]
    assert_allclose(ours.predict(data), theirs.predict(data[["x"]]), atol=1e-5)
    assert list(ours.simulate()[0].cat.categories) == ["none", "mild", "bad", "awful"]
    assert_allclose(ours.predict_conditional(data[:5]).pmf("bad"), ours.predict(data[:5])["bad"])
    assert ours.get_margeff().summary_frame()["dy/dx"].sum() == pytest.approx(0, abs=1e-9)


def test_censored_weibull():
    rats = gcmr.datasets.load("rats")
    ours = gcmr.gcmr("time ~ 1", rats, marginal="weibull", status="status").fit()
    shape, _, scale = stats.weibull_min.fit(
        stats.CensoredData.right_censored(rats["time"], rats["status"] == 0), 3, floc=0, scale=100
    )
    assert_allclose(ours.params, [np.log(scale), shape], rtol=1e-4)
    rats["upper"] = rats["time"].where(rats["status"] == 1)
    assert_allclose(
        gcmr.gcmr("interval(time, upper) ~ 1", rats, marginal="weibull").fit().params, ours.params
    )
    assert ours.resid.isna().sum() == (rats["status"] == 0).sum()


@pytest.mark.parametrize(("name", "order"), [("ar1", (1, 0)), ("ma2", (0, 2)), ("arma21", (2, 1))])
def test_arima_with_gaps(name, order):
    data = example("gaussian", name, 1, 520)[0]
    data.loc[[3, 4, 5, 260, 499], "y"] = np.nan
    past, future = data[:500], data[500:]
    ours = gcmr.gcmr("y ~ x", past, marginal="gaussian", correlation=ARMA(*order)).fit()
    arima = sm.tsa.ARIMA(past["y"], past[["x"]], order=(order[0], 0, order[1]))
    theirs = quietly(arima.fit)
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-4)
    shared = theirs.params.index[1:-1]
    assert_allclose(ours.params[shared], theirs.params[shared], atol=1e-3)
    process = sm.tsa.ArmaProcess.from_coeffs(
        ours.params.filter(like="ar."), ours.params.filter(like="ma.")
    )
    same = arima.smooth(
        [
            ours.params["Intercept"],
            *ours.params[shared],
            ours.params["sigma"] ** 2 / process.acovf(1)[0],
        ]
    )
    assert_allclose(ours.model.loglikeobs(ours.params), same.llf_obs[past["y"].notna()], atol=1e-7)
    forecast = ours.predict_conditional(future.drop(columns="y"))
    expected = same.get_forecast(20, exog=future[["x"]])
    assert_allclose(forecast.summary_frame()[["lower", "upper"]], expected.conf_int(), atol=1e-7)
    gaps = past["y"].isna()
    assert_allclose(
        ours.predict_conditional(past[gaps]).mean(),
        same.smoother_results.smoothed_forecasts[0][gaps],
        atol=1e-7,
    )


@pytest.mark.parametrize(
    ("at", "options"),
    [
        *(
            (at, {"method": method})
            for at in ("overall", "mean", "median", "zero")
            for method in ("dydx", "eydx", "dyex", "eyex")
        ),
        *(
            (at, options)
            for at in ("overall", "mean")
            for options in ({"dummy": True}, {"count": True}, {"atexog": {1: 0.5}})
        ),
    ],
)
def test_marginal_effects(at, options):
    data, exog = table("binary")
    exog["late"] = 1.0 * (data["t"] > 2)
    ours = gcmr.GCMR(data["y"], exog, marginal="binomial").fit().get_margeff(at, **options)
    theirs = quietly(sm.Logit(data["y"], exog.copy()).fit(disp=False).get_margeff, at, **options)
    assert_allclose(
        [ours.margeff, ours.margeff_se], [theirs.margeff, theirs.margeff_se], rtol=1e-4, atol=1e-7
    )
    assert "late" in str(ours.summary())
