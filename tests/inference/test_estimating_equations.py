"""estimator="gee", against statsmodels and against dense matrices."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from zoo import DEPENDENCES, MARGINS, example

import gcmr
from gcmr._fitting.working import WorkingCorrelation
from gcmr.correlations import ARMA, Exchangeable
from gcmr.exceptions import NotApplicableError
from gcmr.marginals import Gamma, InverseGaussian, NegativeBinomial, Tweedie

LOG = sm.families.links.Log()
# The table, our marginal, statsmodels' family, and what fixes our variance function as theirs.
FAMILIES = {
    "gaussian": ("gaussian", "gaussian", sm.families.Gaussian(), {}),
    "binomial": ("binary", "binomial", sm.families.Binomial(), {}),
    "poisson": ("negbin", "poisson", sm.families.Poisson(), {}),
    "negbin": (
        "negbin",
        NegativeBinomial(),
        sm.families.NegativeBinomial(alpha=0.4),
        {"dispersion": 0.4},
    ),
    "gamma": ("gamma", Gamma("log"), sm.families.Gamma(LOG), {}),
    "invgauss": ("gamma", InverseGaussian("log"), sm.families.InverseGaussian(LOG), {}),
    "tweedie": ("tweedie", Tweedie(1.4), sm.families.Tweedie(LOG, 1.4), {}),
}
WORKING = {
    "independence": (None, sm.cov_struct.Independence, None),
    "exchangeable": (Exchangeable(), sm.cov_struct.Exchangeable, "corr.rho"),
    "ar1": (ARMA(1, 0), lambda: sm.cov_struct.Autoregressive(grid=True), "ar.L1"),
}


@pytest.mark.parametrize("working", WORKING)
@pytest.mark.parametrize("family", FAMILIES)
def test_estimates_and_errors_are_those_of_statsmodels(family, working):
    (table, marginal, their_family, fixed), (ours, theirs, name) = (
        FAMILIES[family],
        WORKING[working],
    )
    data = example(table, "ar1" if working == "ar1" else "exchangeable", 80, 5)[0]
    data = data.assign(y=data["y"].astype(float))
    structure = theirs()
    expected = smf.gee("y ~ x + east", "id", data, family=their_family, cov_struct=structure).fit()
    model = gcmr.gcmr("y ~ x + east", data, marginal=marginal, correlation=ours, groups="id")
    same = fixed | ({name: float(structure.dep_params)} if name else {})
    results = model.fit(estimator="gee", cov_type="robust", fixed=same)
    assert_allclose((results.params[:3] - expected.params) / expected.bse, 0, atol=1e-3)
    assert_allclose(results.bse[:3], expected.bse, rtol=1e-3)
    # statsmodels estimates the working correlation by moments, and we by a likelihood.
    results = model.fit(estimator="gee", cov_type="robust", fixed=fixed)
    assert_allclose((results.params[:3] - expected.params) / expected.bse, 0, atol=0.1)
    assert_allclose(results.bse[:3], expected.bse, rtol=0.03)


def dense_correlation(structure, params):
    matrix = np.zeros((len(structure.layout),) * 2)
    for unit in np.unique(structure.units):
        rows = np.flatnonzero(structure.units == unit)
        matrix[np.ix_(rows, rows)] = structure.matrix(params, rows)
    return matrix


EXACT = [name for name in DEPENDENCES if name not in ("independence", "vecchia")]


@pytest.mark.parametrize("dependence", EXACT)
@np.errstate(all="ignore")
def test_every_form_solves_and_whitens_as_its_matrix(dependence):
    _, model, truth = example("gaussian", dependence, 6, 16)
    objective = model._specification.objective()
    params = objective.correlation_params(truth)
    working = WorkingCorrelation(objective.plan, params, objective.method.stream)
    columns = np.random.default_rng(0).standard_normal((model.nobs, 3))
    solved = np.linalg.solve(dense_correlation(objective.structure, params), columns)
    assert_allclose(working.solve(columns), solved, atol=1e-5)
    white = working.whiten(columns)
    assert_allclose(white.T @ white, columns.T @ solved, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::gcmr.exceptions.BoundaryWarning")
@pytest.mark.parametrize(
    "dependence", ["ar1", "unstructured", "exponential", "car", "slopes", "pedigree"]
)
def test_the_equations_hold_at_the_correlation_of_the_pearson_residuals(dependence):
    data, model, _ = example("poisson", dependence, 30, 4 if dependence == "unstructured" else 9)
    results = model.fit(estimator="gee")
    keywords = {"groups": "id", "time": "t", "correlation": model.correlation}
    residuals = data.assign(e=results.resid_pearson)
    gaussian = gcmr.gcmr("e ~ 1", residuals, marginal="gaussian", variance="marginal", **keywords)
    params = gaussian.fit(cov_type="nonrobust").params.to_numpy()[2:]
    matrix = dense_correlation(gaussian._specification.objective().structure, params)
    slopes = np.sqrt(results.fittedvalues.to_numpy())[:, None] * model.exog
    solved = np.linalg.solve(matrix, slopes)
    step = np.linalg.solve(solved.T @ slopes, solved.T @ results.resid_pearson)
    assert_allclose(step / results.bse[:2], 0, atol=3e-3)


@pytest.mark.parametrize("margin", ["ordinal", "zinb", "weibull", "hurdle"])
def test_other_mean_parts_solve_the_independent_scores(margin):
    data, model, _ = example(margin, "exchangeable", 80, 5)
    alone = gcmr.gcmr(model.formula, data, marginal=MARGINS[margin].marginal, groups="id")
    results, expected = (
        each.fit(estimator=by, cov_type="robust") for each, by in ((model, "gee"), (alone, "ml"))
    )
    solved = [name for name in expected.params.index if name not in ("dispersion", "shape")]
    assert_allclose(results.params[solved], expected.params[solved], atol=1e-3)
    assert_allclose(results.bse[solved], expected.bse[solved], rtol=2e-3)


@pytest.fixture(scope="module")
def fits():
    model = example("negbin", "exchangeable", 60, 5)[1]
    return model.fit(estimator="gee"), model.fit(estimator="ml", cov_type="cluster")


def test_the_other_parameters_maximise_the_likelihood_with_the_mean_held(fits):
    results = fits[0]
    held = results.model.fit(cov_type="nonrobust", fixed=results.params[:2].to_dict())
    assert_allclose(results.params, held.params, atol=1e-4)
    low, high = results.profile("corr.rho").conf_int()
    assert low < results.params["corr.rho"] < high
    with pytest.raises(NotApplicableError, match='estimator="ml"'):
        results.profile("x")
    assert_allclose(results.conf_int(method="profile")[:2], results.conf_int()[:2])


def test_the_likelihood_and_its_ratios_belong_to_the_maximum(fits):
    (gee, ml), data = fits, example("negbin", "exchangeable", 60, 5)[0]
    assert abs(gee.params["x"] - ml.params["x"]) > 1e-4
    assert [gee.llf, gee.aic, gee.bic, gee.llr, gee.llr_pvalue] == pytest.approx(
        [ml.llf, ml.aic, ml.bic, ml.llr, ml.llr_pvalue]
    )
    assert f"{ml.llf:.3f}" in str(gee.summary())
    assert_allclose(gee.anova(test="lr"), ml.anova(test="lr"))
    null = gcmr.gcmr(
        "y ~ 1", data, marginal="negbin", correlation=Exchangeable(), groups="id", time="t"
    )
    bare = pickle.loads(pickle.dumps(gee))
    bare.remove_data()
    assert_allclose(bare.compare_lr_test(null.fit(estimator="gee")), ml.compare_lr_test(null.fit()))


def test_a_gaussian_regression_has_one_estimator():
    model = example("gaussian", "ar1", 40)[1]
    gee, ml = model.fit(estimator="gee"), model.fit(estimator="ml", cov_type="cluster")
    assert (gee.estimator, ml.estimator) == ("gee", "ml")
    assert_allclose(gee.params, ml.params)
    assert_allclose(gee.bse[:2], ml.bse[:2], rtol=0.03)


def test_a_series_has_the_sandwich_of_its_innovations():
    data, model, _ = example("poisson", "ar1", 1, 200)
    results = model.fit(estimator="gee", cov_type="HC0", fixed={"ar.L1": 0.5})
    root = np.linalg.cholesky(0.5 ** abs(np.subtract.outer(*[data["t"].to_numpy()] * 2)))
    slopes = np.linalg.solve(root, np.sqrt(results.fittedvalues.to_numpy())[:, None] * model.exog)
    influences = np.linalg.pinv(slopes) * np.linalg.solve(root, results.resid_pearson)
    assert_allclose(results.bse[:2], np.linalg.norm(influences, axis=1), rtol=1e-4)


def test_frequency_weights_are_copies_of_the_groups():
    data = example("negbin", "exchangeable", 25, 4)[0].assign(w=lambda rows: 1 + rows["id"] % 3)
    copies = data.loc[data.index.repeat(data["w"])]
    copies = copies.assign(id=copies["id"] + 100 * copies.groupby(level=0).cumcount())
    weighted, written = (
        gcmr.gcmr("y ~ x + (1 | id)", rows, marginal="poisson", **keywords).fit(estimator="gee")
        for rows, keywords in ((data, {"freq_weights": "w"}), (copies.reset_index(), {}))
    )
    assert_allclose(weighted.conf_int(), written.conf_int(), atol=2e-4)


def test_joint_responses_share_the_working_correlation():
    data = example("poisson", "exchangeable", 40, 4)[0].assign(
        v=lambda rows: rows["y"] + rows["east"]
    )
    model = gcmr.joint(["y ~ x + (1 | id)", "v ~ x + (1 | id)"], data, ["poisson", "gaussian"])
    fixed = {"corr.y.v": 0, "corr.id": 0.3}
    results = model.fit(estimator="gee", cov_type="robust", fixed=fixed)
    for response, marginal in ("y", "poisson"), ("v", "gaussian"):
        alone = gcmr.gcmr(f"{response} ~ x + (1 | id)", data, marginal=marginal)
        alone = alone.fit(estimator="gee", cov_type="robust", fixed={"corr.id": 0.3})
        ours = results.params[f"{response}.x"], results.bse[f"{response}.x"]
        assert_allclose(ours, [alone.params["x"], alone.bse["x"]], rtol=1e-3)


def test_the_bootstrap_refits_by_the_same_estimator(fits):
    gee, ml = (
        each.bootstrap(4, rng=0, progress=False).params["x"] - each.params["x"] for each in fits
    )
    assert 1e-5 < abs(gee - ml).max() < fits[0].bse["x"]


@pytest.mark.parametrize("options", [{"reml": True}, {"cov_type": "naive"}, {"cov_type": "opg"}])
def test_what_trusts_the_likelihood_is_refused(fits, options):
    with pytest.raises(ValueError, match="Leave one of them out"):
        fits[0].model.fit(estimator="gee", **options)
