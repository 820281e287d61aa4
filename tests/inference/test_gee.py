"""What users of GEE and GLM bring with them."""

import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from zoo import example

import gcmr
from gcmr.correlations import ARMA, Exchangeable
from gcmr.marginals import Gamma


@pytest.mark.parametrize("cov_type", ["naive", "robust", "bias_reduced"])
def test_gees_names_give_gees_errors(cov_type):
    data = example("poisson", "exchangeable", 12, 5)[0]
    ours = gcmr.gcmr("y ~ x + east", data, marginal="poisson", groups="id").fit(cov_type=cov_type)
    theirs = smf.gee("y ~ x + east", "id", data, family=sm.families.Poisson()).fit(
        cov_type=cov_type
    )
    assert_allclose(ours.bse, theirs.bse, rtol=1e-4)


def test_leverage_allows_for_the_correlation():
    data = example("gaussian", "exchangeable", 8, 5)[0]
    structure = sm.cov_struct.Exchangeable()
    theirs = smf.gee("y ~ x", "id", data, cov_struct=structure).fit(cov_type="bias_reduced")
    model = gcmr.gcmr("y ~ x", data, marginal="gaussian", correlation=Exchangeable(), groups="id")
    fixed = {"corr.rho": structure.dep_params, "sigma": theirs.scale**0.5}
    ours = model.fit(cov_type="cluster", cov_kwds={"bias_reduced": True}, fixed=fixed)
    assert_allclose(ours.bse[:2], theirs.bse, rtol=1e-3)


def test_exposure_needs_a_log_link():
    data = example("gamma", "ar1")[0]
    with pytest.raises(ValueError, match=r'log link.*inverse.*link="log"'):
        gcmr.gcmr("y ~ x", data, marginal="gamma", exposure="trials")
    with pytest.raises(ValueError, match="log link"):
        gcmr.gcmr("y ~ x", data, marginal="gamma").fit().predict(data, exposure=2)
    results = gcmr.gcmr("y ~ 1", data, marginal=Gamma("log"), exposure="trials").fit()
    assert_allclose(
        results.predict({"trials": [9, 18]}), [data["y"].mean(), 2 * data["y"].mean()], rtol=1e-5
    )


def test_a_familys_alpha_is_mentioned():
    family = sm.families.NegativeBinomial(alpha=2.0)
    with pytest.warns(UserWarning, match='alpha=2 is not used.*"dispersion": 2'):
        gcmr.gcmr("y ~ x", example("negbin", "ar1")[0], marginal=family)


def test_the_summary_names_overdispersion_only_where_there_is_some():
    def notes(formula, data, marginal, **keywords):
        results = gcmr.gcmr(formula, data, marginal=marginal, **keywords).fit(cov_type="nonrobust")
        return " ".join(str(results.summary()).split())

    trial = gcmr.datasets.load("epilepsy")
    text = notes(
        "counts ~ offset(log(time)) + visit * trt",
        trial,
        "poisson",
        correlation=ARMA(1, 0),
        groups="id",
    )
    assert "overdispersed" in text
    assert 'Use cov_type="auto"; and marginal="negbin"' in text
    counted = "cbind(y, trials - y) ~ x"
    assert '"betabinomial"' in notes(counted, example("betabinomial", "ar1")[0], "binomial")
    assert "overdispersed" not in notes(counted, example("binomial", "ar1")[0], "binomial")
    assert "overdispersed" not in notes("y ~ x", example("poisson", "ar1")[0], "poisson")
