"""Zero parts, masses at the ends, ordinal scales and frequency weights."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.discrete import count_model, discrete_model, truncated_model
from truths import assert_gradient
from zoo import DEPENDENCES, MARGINS, MIXED, example, model_of

import gcmr
from gcmr import correlations as cr
from gcmr import marginals as mg
from gcmr.exceptions import BoundaryWarning, NotApplicableError

QUIET = {"disp": 0, "maxiter": 500, "gtol": 1e-7, "method": "bfgs"}


def table(name, n_groups=80):
    data = example(name, "independence", n_groups)[0]
    data["z"] = np.random.default_rng(1).standard_normal(len(data))
    return data, sm.add_constant(data[["x"]]), sm.add_constant(data[["z"]])


def test_zero_inflation_is_statsmodels():
    data, exog, exog_zero = table("zinb")
    ours = gcmr.gcmr("y ~ x", data, marginal="zinb", zero="z").fit()
    theirs = count_model.ZeroInflatedNegativeBinomialP(data["y"], exog, exog_zero).fit(**QUIET)
    assert list(ours.params.index) == ["Intercept", "x", "dispersion", "zero.Intercept", "zero.z"]
    assert_allclose(ours.params, np.roll(theirs.params, -2), atol=1e-4)
    assert_allclose(ours.bse, np.roll(theirs.bse, -2), rtol=1e-3)
    assert_allclose(ours.predict(data), theirs.predict(), rtol=1e-4)
    assert_allclose(ours.predict(data, "zero"), theirs.predict(which="prob")[:, 0], rtol=1e-4)
    from_arrays = gcmr.GCMR(data["y"], exog, marginal="zinb", exog_zero=exog_zero).fit()
    assert_allclose(from_arrays.predict(exog, exog_zero=exog_zero), ours.fittedvalues)
    effects = ours.get_margeff().summary_frame()["dy/dx"]
    for name in "xz":
        ends = [ours.predict(data.assign(**{name: data[name] + step})) for step in (-1e-4, 1e-4)]
        assert effects[name] == pytest.approx(np.mean(ends[1] - ends[0]) / 2e-4)
    assert ours.wald_test_terms().table.loc["zero.z", "pvalue"] == pytest.approx(
        ours.pvalues["zero.z"]
    )


def test_a_hurdle_is_a_logit_and_a_truncated_count():
    data, exog, exog_zero = table("hurdle")
    ours, some = (
        gcmr.gcmr("y ~ x", data, marginal=mg.Hurdle("poisson"), zero="~ z").fit(),
        data["y"] > 0,
    )
    counts = truncated_model.TruncatedLFPoisson(data["y"][some], exog[some]).fit(**QUIET)
    zeros = sm.Logit(~some, exog_zero).fit(disp=0)
    assert_allclose(ours.params, [*counts.params, *zeros.params], atol=1e-5)
    assert ours.llf == pytest.approx(counts.llf + zeros.llf)


@pytest.mark.parametrize("name", ["genpoisson", "underdispersed"])
def test_generalised_poisson_is_statsmodels(name):
    data, exog, _ = table(name)
    ours = gcmr.gcmr("y ~ x", data, marginal="genpoisson").fit()
    theirs = discrete_model.GeneralizedPoisson(data["y"], exog, p=1).fit(
        ours.params * 0.99, **QUIET
    )
    assert_allclose(ours.params, theirs.params, atol=1e-5)
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-6)


def test_a_cut_support_sums_to_one_and_may_be_reached():
    data = pd.DataFrame({"y": [0, 1, 2, 3, 1, 2] * 3})
    model = gcmr.gcmr("y ~ 1", data, marginal="genpoisson")
    assert np.exp(model.loglikeobs([np.log(1.5), -0.4])[:4]).sum() == pytest.approx(1)
    series = gcmr.gcmr("y ~ 1", data, marginal="genpoisson", correlation=cr.ARMA(1, 0))
    assert_gradient(series, [np.log(1.5), -0.4, 0.3])


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("tweedie", sm.families.Tweedie(var_power=1.4)),
        ("invgauss", sm.families.InverseGaussian(sm.families.links.Log())),
    ],
)
def test_statsmodels_families_give_the_glm(name, family):
    data, exog, _ = table(name)
    ours = gcmr.gcmr("y ~ x", data, marginal=family).fit()
    assert list(ours.params.index) == ["Intercept", "x", "dispersion"]
    assert_allclose(ours.params[:2], sm.GLM(data["y"], exog, family).fit().params, atol=1e-5)


def tweedie_tails(y, mean, dispersion, power):
    mean, power = mp.mpf(mean), mp.mpf(power)
    rate, shape = mean ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    x = y * rate * shape / mean
    below, above = mp.exp(-rate), 0
    for j in range(1, int(3 * max(rate, rate * (y / mean) ** (2 - power))) + 60):
        weight = mp.exp(-rate) * rate**j / mp.factorial(j)
        below += weight * mp.gammainc(j * shape, 0, x, regularized=True)
        above += weight * mp.gammainc(j * shape, x, mp.inf, regularized=True)
    return below, above


def genpoisson_tails(y, mean, alpha):
    def mass(k):
        rate = (mean + mp.mpf(alpha) * k) / (1 + alpha)
        return mean / mp.mpf(1 + alpha) * rate ** (k - 1) * mp.exp(-rate) / mp.factorial(k)

    return mp.fsum(map(mass, range(y + 1))), mp.fsum(map(mass, range(y + 1, y + 1500)))


def invgauss_tails(y, mean, dispersion):
    root = mp.sqrt(1 / (dispersion * mp.mpf(y)))
    extra = mp.exp(2 / (dispersion * mp.mpf(mean))) * mp.ncdf(-root * (y / mp.mpf(mean) + 1))
    return mp.ncdf(root * (y / mp.mpf(mean) - 1)) + extra, mp.ncdf(
        -root * (y / mp.mpf(mean) - 1)
    ) - extra


def t_tails(y, sigma, df):
    tail = mp.betainc(df / 2, 0.5, 0, df / (df + (mp.mpf(y) / sigma) ** 2), regularized=True) / 2
    return (tail, 1 - tail) if y < 0 else (1 - tail, tail)


def poisson_tails(y, mean):
    return mp.gammainc(y + 1, mean, mp.inf, regularized=True), mp.gammainc(
        y + 1, 0, mean, regularized=True
    )


FAR = [
    ("tweedie", [np.log(2), 1.5, 1.4], 2000, lambda y: tweedie_tails(y, 2, 1.5, 1.4)),
    ("tweedie", [np.log(400), 0.2, 1.5], 1e-3, lambda y: tweedie_tails(y, 400, 0.2, 1.5)),
    ("tweedie", [np.log(400), 0.2, 1.5], 380, lambda y: tweedie_tails(y, 400, 0.2, 1.5)),
    ("tweedie", [np.log(2), 0.3, 1.95], 1e-9, lambda y: tweedie_tails(y, 2, 0.3, 1.95)),
    ("genpoisson", [np.log(3), 0.5], 2500, lambda y: genpoisson_tails(y, 3, 0.5)),
    ("genpoisson", [np.log(1500), 0.5], 2, lambda y: genpoisson_tails(y, 1500, 0.5)),
    ("invgauss", [np.log(2), 0.5], 5000, lambda y: invgauss_tails(y, 2, 0.5)),
    ("invgauss", [np.log(2), 0.5], 1e-3, lambda y: invgauss_tails(y, 2, 0.5)),
    ("t", [0, 2, 30], 1e14, lambda y: t_tails(y, 2, 30)),
    ("t", [0, 2, 3], -1e40, lambda y: t_tails(y, 2, 3)),
    ("loglogistic", [0, 40], 1e12, lambda y: (1, 1 / (1 + mp.mpf(y) ** 40))),
    ("lognormal", [0, 0.5], 1e-12, lambda y: (mp.ncdf(2 * mp.log(y)), 1)),
    (mg.ZeroInflated("poisson"), [np.log(3), 0], 600, lambda y: (1, poisson_tails(y, 3)[1] / 2)),
    (
        mg.Hurdle("poisson"),
        [np.log(900), -800],
        3,
        lambda y: (poisson_tails(y, 900)[0] + mp.exp(-800), 1),
    ),
    (
        mg.Truncated("poisson"),
        [-30],
        2,
        lambda y: (1, poisson_tails(y, mp.exp(-30))[1] / -mp.expm1(-mp.exp(-30))),
    ),
    ("ordbeta", [0, 4, -900, 900], 1e-180, lambda y: (3 * mp.mpf(y) ** 2, 1)),
]


@pytest.mark.parametrize(("marginal", "params", "y", "tails"), FAR)
def test_far_tails_against_mpmath(marginal, params, y, tails):
    others = 0.5 if marginal == "ordbeta" else 1
    model = gcmr.gcmr("y ~ 1", {"y": [y] + [others] * 6}, marginal=marginal)
    with np.errstate(all="ignore"):
        ours = (
            model._specification.objective()
            .with_bounds()
            .latent(np.array(params, float))
            .bounds[1, 0]
        )
    with mp.workdps(60):
        below, above = tails(y)
        expected = special.ndtri_exp(float(mp.log(min(below, above)))) * (
            1 if below < above else -1
        )
    assert ours == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", MIXED)
def test_masses_are_predicted_and_may_be_censored(name):
    data, model, truth = example(name, "ar1")
    results, margin = model.fit(), MARGINS[name]
    twin = margin.distribution(data["x"].to_numpy(), results.params.to_numpy()[:-1])
    assert_allclose(results.predict(which="zero"), twin.zeros)
    ahead = results.predict_conditional(
        data[data["t"] == 5].assign(t=6), parameter_uncertainty=False
    )
    draws = ahead.sample(4000, rng=0)
    assert_allclose((draws == 0).mean(axis=1), ahead.pmf(0), atol=0.03)
    y = data["y"].to_numpy()[data["t"] == 5, None]
    assert_allclose(
        ahead.crps(y[:, 0]).mean(),
        np.mean(abs(draws - y) - abs(draws - np.roll(draws, 1, axis=1)) / 2),
        rtol=0.03,
    )
    data = data.assign(low=data["y"].where(data["y"] > 0.3), high=data["y"].clip(0.3))
    censored = model_of(margin, DEPENDENCES["independence"], data, "interval(low, high) ~ x")
    twin = margin.distribution(data["x"].to_numpy())
    expected = np.where(data["y"] > 0.3, twin.logpdf(data["y"].to_numpy()), np.log(twin.cdf(0.3)))
    assert_allclose(censored.loglikeobs(truth[:-1]), expected, atol=1e-10)


@pytest.mark.parametrize("marginal", [mg.ZeroInflated("poisson"), mg.Hurdle("poisson")])
def test_a_zero_part_with_no_zeros_says_so(marginal):
    data = table("poisson")[0].query("y > 0")
    with pytest.warns(BoundaryWarning, match="no zeros to explain in any row"):
        results = gcmr.gcmr("y ~ x", data, marginal=marginal).fit()
    assert results.converged
    assert results.on_boundary == ["zero.Intercept"]
    assert results.bse[:2].notna().all()


@pytest.mark.parametrize(
    ("marginal", "y", "remedy"),
    [
        ("gamma", 0, "Hurdle.Gamma.*tweedie"),
        ("beta", 1, "ordbeta"),
        ("poisson", 0.5, "gamma"),
        ("tweedie", -1, "gaussian"),
        (mg.Truncated("poisson"), 0, "Hurdle.Poisson"),
    ],
)
def test_a_value_outside_the_support_is_sent_to_its_family(marginal, y, remedy):
    usual = 0.5 if marginal == "beta" else 2
    with pytest.raises(ValueError, match=f"row 3.*{remedy}"):
        gcmr.gcmr("y ~ 1", {"y": [usual] * 3 + [y] + [usual] * 3}, marginal=marginal)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mg.ZeroInflated("gamma"), "use Hurdle"),
        (lambda: mg.Hurdle("gaussian"), "starts at 0"),
        (lambda: mg.Hurdle("tweedie"), "cannot wrap Tweedie"),
        (lambda: mg.Truncated("zinb"), "cannot wrap ZeroInflated"),
        (lambda: mg.Tweedie(2.5), "between 1 and 2"),
        (lambda: gcmr.gcmr("y ~ x", table("zinb")[0], marginal="negbin", zero="x"), "no zero part"),
        (
            lambda: gcmr.gcmr("y ~ x", table("zinb")[0], marginal="zinb", zero="x + I(2 * x)"),
            "zero design is collinear",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_ordinal_scale_effects():
    data = table("ordinal")[0]
    model, params = gcmr.gcmr("y ~ x | z", data, marginal="ordinal"), [0.7, 0.3, -1, 0.2, 1.3]
    assert model.param_names == ["x", "disp.z", "cut.1", "cut.2", "cut.3"]
    cuts, y = np.array([-np.inf, *params[2:], np.inf]), data["y"].to_numpy(int)
    low, high = (
        special.expit((cuts[y + up] - 0.7 * data["x"]) / np.exp(0.3 * data["z"])) for up in (0, 1)
    )
    assert_allclose(model.loglikeobs(params), np.log(high - low))
    assert_allclose(model.predict(params, data)[np.arange(len(y)), y], high - low)
    assert_gradient(
        model_of(MARGINS["ordinal"], DEPENDENCES["ar1"], data[:60], "y ~ x | z"), [*params, 0.4]
    )
    assert model.fit().compare_lr_test(gcmr.gcmr("y ~ x", data, marginal="ordinal").fit())[1] > 0.01


@pytest.mark.parametrize(
    ("margin", "dependence", "keywords", "fit"),
    [
        ("zinb", "independence", {}, {"cov_type": "HC0"}),
        ("gamma", "arma21", {}, {"cov_type": "cluster"}),
        ("gaussian", "unstructured", {}, {"cov_type": "bias_reduced"}),
        ("gaussian", "exchangeable", {}, {"reml": True}),
        ("poisson", "exchangeable", {"copula": "t"}, {"fixed": {"copula.df": 5}}),
        ("poisson", "ar1", {"n_draws": 2048}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}),
        ("binary", "exponential", {"likelihood": "ep"}, {}),
        ("poisson", "ar1", {"likelihood": "ce", "n_draws": 1024}, {}),
        ("poisson", "ar1", {"likelihood": "pairwise"}, {"cov_type": "cluster"}),
    ],
)
@pytest.mark.filterwarnings("ignore::gcmr.exceptions.AccuracyWarning")
def test_frequency_weights_equal_repeated_groups(margin, dependence, keywords, fit):
    data = example(margin, dependence, 24, 5)[0].assign(w=lambda rows: rows["id"] % 4)
    repeated = pd.concat(
        [
            data[data["w"] > copy].assign(id=lambda rows, c=copy: rows["id"] + 100 * c)
            for copy in range(3)
        ]
    )
    parts = MARGINS[margin], DEPENDENCES[dependence]
    ours = model_of(*parts, data, freq_weights="w", **keywords).fit(**fit)
    whole = model_of(*parts, repeated, **keywords).fit(**fit)
    is_random = "n_draws" in keywords
    assert_allclose(ours.params, whole.params, atol=0.01 if is_random else 1e-4)
    assert_allclose(ours.bse, whole.bse, rtol=0.03 if is_random else 1e-3)
    assert ours.clic == pytest.approx(whole.clic, abs=0.5 if is_random else 1e-3)
    assert ours.df_resid == whole.df_resid
    assert_allclose(ours.get_margeff().margeff, whole.get_margeff().margeff, rtol=0.02)


def test_the_bootstrap_repeats_weighted_groups_and_weights_must_be_constant():
    data, parts = (
        example("gaussian", "ar1", 15, 4)[0].assign(w=4),
        (MARGINS["gaussian"], DEPENDENCES["ar1"]),
    )
    results = model_of(*parts, data, freq_weights="w").fit()
    assert_allclose(results.bootstrap(60, rng=0).bse, results.bse, rtol=0.3)
    with pytest.raises(ValueError, match="varies among dependent rows: rows 0, 1"):
        model_of(*parts, data, freq_weights=data["t"] + 1)
    with pytest.raises(ValueError, match="negative in row 2"):
        model_of(*parts, data, freq_weights=np.where(data.index == 2, -1, 1))


def test_rootogram_hangs_the_counts_from_their_expected_frequencies():
    data, model, _ = example("poisson", "ar1")
    results = model.fit()
    ax = results.plot_rootogram(6).axes[0]
    expected = stats.poisson.pmf(np.arange(7)[:, None], results.fittedvalues).sum(axis=1)
    assert_allclose(
        [bar.get_height() ** 2 for bar in ax.patches], np.bincount(data["y"].astype(int))[:7]
    )
    assert_allclose([(bar.get_y() + bar.get_height()) ** 2 for bar in ax.patches], expected)
    assert results.plot_diagnostics().axes[-1].get_title() == "Hanging rootogram"
    with pytest.raises(NotApplicableError, match="counts"):
        example("gamma", "ar1")[1].fit().plot_rootogram()


@pytest.mark.parametrize("kind", ["rounded", "classes", "detection"])
def test_the_bootstrap_repeats_common_intervals(kind):
    data = example("lognormal", "exchangeable", 40, 4)[0]
    y, cuts = data["y"], np.array([np.nan, 1.5, 2, 4, 7, np.nan])
    place = np.searchsorted(cuts[1:-1], y)
    low, high = {
        "rounded": (np.floor(y), np.floor(y) + 1),
        "classes": (cuts[place], cuts[place + 1]),
        "detection": (y.where(y > 2, cuts[place]), y.where(y > 2, cuts[place + 1])),
    }[kind]
    parts = MARGINS["lognormal"], DEPENDENCES["exchangeable"], data.assign(low=low, high=high)
    results = model_of(*parts, "interval(low, high) ~ x").fit()
    found = results.bootstrap(40, rng=0)
    assert_allclose(found.bse, results.bse, rtol=0.35)
    assert (abs(found.mean - results.params) < 0.7 * results.bse).all()


@pytest.mark.parametrize("name", ["hurdle", "zinb", "tweedie", "poisson"])
def test_the_mean_of_the_responses_that_are_not_zero(name):
    data, model, truth = example(name, "independence", 10, 6)
    twin = MARGINS[name].distribution(data["x"].to_numpy())
    expected = twin.mean() / (1 - twin.cdf(np.zeros(len(data))))
    assert_allclose(model.predict(truth, data, "mean-nonzero"), expected, rtol=1e-6)
