"""A table's label says what it holds, and a ratio is one of the means that are shown."""

import numpy as np
import pandas as pd
import pytest
from cases import gaussian, subjects
from numpy.testing import assert_allclose

import gcmr
from gcmr.correlations import Crossed
from gcmr.marginals import Gamma, Hurdle, Truncated, ZeroInflated

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"arm": np.tile(["a", "b"], 200)})
IS_B = DATA["arm"] == "b"
DATA["titre"] = np.exp(np.log(10) * IS_B + (0.3 + IS_B) * RANDOM.normal(size=400))
DATA["count"] = RANDOM.poisson(2 + IS_B) * (RANDOM.random(400) > 0.1 + 0.5 * IS_B)
GEOMETRIC_RATIO = np.exp(np.log(DATA["titre"]).groupby(DATA["arm"]).mean().diff().iloc[1])


@pytest.mark.parametrize(
    "response", ["log(titre)", "log10(titre)", "np.log2(titre)", "I(log(titre / 100))"]
)
def test_a_logged_response_gives_ratios_of_geometric_means(response):
    results = gaussian(f"{response} ~ arm", DATA).fit()
    ratio = results.marginal_means("arm").contrast(of="ratio").summary_frame()
    table = results.coef_table(exponentiate=True)
    assert ratio["estimate"].item() == pytest.approx(GEOMETRIC_RATIO)
    assert_allclose(table.loc["arm[T.b]"], ratio.loc["b / a"], rtol=1e-6)
    assert "geometric means" in str(ratio)
    assert "geometric means" in str(table)


@pytest.mark.parametrize(
    "response", ["log1p(titre)", "log(titre + 1)", "sqrt(titre)", "I(2 * log(titre + 1))"]
)
def test_other_transformed_responses_give_no_ratio(response):
    results = gaussian(f"{response} ~ arm", DATA).fit()
    with pytest.raises(ValueError, match="no ratio"):
        results.coef_table(exponentiate=True)
    with pytest.raises(ValueError, match="not those of the response itself"):
        results.marginal_means("arm").contrast(of="ratio")


@pytest.mark.parametrize(
    ("formula", "marginal", "keywords"),
    [
        ("count ~ arm", ZeroInflated("poisson"), {"zero": "arm"}),
        ("count ~ arm", Hurdle("poisson"), {"zero": "arm"}),
        ("count ~ arm", Truncated("poisson"), {"subset": DATA["count"] > 0}),
        ("titre ~ arm | arm", "lognormal", {}),
    ],
)
def test_the_default_contrast_is_the_ratio_of_the_means(formula, marginal, keywords):
    results = gcmr.gcmr(formula, DATA, marginal=marginal, **keywords).fit()
    means = results.marginal_means("arm")
    a, b = results.predict({"arm": ["a", "b"]})
    assert means.contrast().summary_frame().loc["b / a", "estimate"] == pytest.approx(b / a)
    linear = means.contrast(of="linear").summary_frame()
    assert linear["estimate"].item() == pytest.approx(np.exp(results.params["arm[T.b]"]))
    assert "linear predictor" in linear.columns.name


def test_the_corner_says_which_ratios_a_table_holds():
    odds = gcmr.gcmr("I(count > 0) ~ arm", DATA, marginal="binomial").fit()
    assert odds.marginal_means("arm").contrast().summary_frame().columns.name == "odds ratio"
    zeros = gcmr.gcmr("count ~ arm", DATA, marginal="zip", zero="arm").fit()
    assert zeros.coef_table(exponentiate=True).columns.name == (
        "rate ratios of the Poisson part; zero.* odds ratios of a zero"
    )


def test_a_shape_is_not_called_a_dispersion():
    results = gcmr.gcmr("titre ~ arm | arm", DATA, marginal=Gamma("log")).fit()
    assert results.params["disp.arm[T.b]"] < 0
    for summary in results.summary(), results.summary2():
        assert "log shape, so a positive one means less spread" in " ".join(str(summary).split())
    assert "Dispersion" not in str(results.summary())
    assert results.predict(which="dispersion").name == "shape"


def test_variances_say_when_they_are_latent():
    data = subjects().assign(arm=lambda rows: rows["id"] % 2)
    plain, by_arm = (gaussian(f"y ~ x + (1 | id){end}", data).fit() for end in ("", " | arm"))
    assert "latent" not in plain.variance_components().to_string()
    assert "latent" in by_arm.variance_components().to_string()
    assert "latent" in plain.predicted_effects("id").to_string()


def test_crossed_factors_have_the_components_of_their_terms():
    data = subjects()
    data["y"] += RANDOM.normal(size=6)[data["t"]]
    terms = gaussian("y ~ x + (1 | id) + (1 | t)", data).fit().variance_components()
    crossed = gaussian("y ~ x", data, correlation=Crossed("id", "t")).fit().variance_components()
    assert crossed.index.equals(terms.index)
    assert_allclose(crossed[["estimate", "std err"]], terms[["estimate", "std err"]], rtol=1e-2)
