"""Other packages show a fit without misreading it."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col
from zoo import example

import gcmr
from gcmr._support.jobs import progress_bar
from gcmr.correlations import ARMA


def test_stargazer_gives_a_fixed_parameter_no_stars():
    results = example("poisson", "ar1")[1].fit(fixed={"x": 0.4})
    stargazer = pytest.importorskip("stargazer.stargazer")
    lines = stargazer.Stargazer([results]).render_latex().splitlines()
    stars = {line.split("&")[0].strip(): line.count("*") for line in lines if "&" in line}
    assert (stars["x"], stars["Intercept"]) == (0, 3)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_marginaleffects_gets_the_covariance_that_it_asks_for():
    effects = pytest.importorskip("marginaleffects")
    model = example("poisson", "independence")[1]
    adapter = model.fit().to_marginaleffects()
    expected = effects.avg_slopes(model.fit(cov_type="HC0").to_marginaleffects())
    assert_allclose(effects.avg_slopes(adapter, vcov="HC0")["std_error"], expected["std_error"])
    assert "std_error" not in effects.avg_slopes(adapter, vcov=False).columns
    with pytest.raises(ValueError, match="'HC3'"):
        effects.avg_slopes(adapter, vcov="HC3")


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_is_shown_only_on_a_terminal(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr("gcmr._support.jobs._QUIET_SECONDS", 0)
    with progress_bar(3, "Orders", True) as bar:
        bar.update(3)
    assert ("Orders" in stream.getvalue()) == is_terminal


@pytest.fixture
def pair(fitted):
    return [fitted("epilepsy_independent"), fitted("epilepsy_ar1")]


def test_summary_col(pair):
    text = str(summary_col(pair, stars=True, info_dict={"AIC": lambda fit: f"{fit.aic:.1f}"}))
    assert all(
        part in text
        for part in (
            f"{pair[1].params['ar.L1']:.4f}***",
            f"({pair[0].bse['trt']:.4f})",
            f"{pair[1].aic:.1f}",
        )
    )


def test_stargazer(pair):
    table = pytest.importorskip("stargazer.stargazer").Stargazer(pair)
    assert f"{pair[1].params['ar.L1']:.3f}" in table.render_latex()
    assert f"({pair[1].bse['visit:trt']:.3f})" in table.render_html()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_maketables(pair):
    latex = (
        pytest.importorskip("maketables")
        .ETable(pair, model_stats=["N", "ll", "aic"])
        .make(type="tex")
    )
    assert all(part in latex for part in ("ar.L1", f"{pair[1].params['visit:trt']:.3f}", "290"))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.filterwarnings("ignore::gcmr.exceptions.DriftWarning")  # the exposure is made up
def test_marginaleffects():
    effects = pytest.importorskip("marginaleffects")
    data = example("negbin", "ar1")[0].assign(
        g=lambda d: d["b"].map(dict(enumerate("uvw"))), size=lambda d: 1 + d["when"]
    )
    results = gcmr.gcmr(
        "y ~ x + g | scale(east)",
        data,
        marginal="negbin",
        correlation=ARMA(1, 0),
        groups="id",
        exposure="size",
    ).fit()
    model = results.to_marginaleffects()
    predicted, ours = effects.predictions(model), results.get_prediction()
    assert_allclose(
        [predicted["estimate"], predicted["std_error"]], [ours.predicted, ours.se], rtol=1e-4
    )
    # Its default step, 1e-8, is inside the slope's own difference: rounding leaves three digits.
    slope = effects.avg_slopes(model, variables="x", eps_vcov=1e-6)
    ours = results.get_margeff().summary_frame().loc["x"]
    assert_allclose([slope["estimate"][0], slope["std_error"][0]], ours.iloc[:2], rtol=1e-4)
    change = results.predict(data.assign(g="v")).mean() - results.predict(data.assign(g="u")).mean()
    assert effects.avg_comparisons(model, variables="g")["estimate"][0] == pytest.approx(change)


def test_stargazer_shows_no_residual_error_and_needs_no_data():
    stargazer = pytest.importorskip("stargazer.stargazer")
    results = example("binary", "exchangeable")[1].fit()
    whole = stargazer.Stargazer([results]).render_latex()
    results.remove_data()
    assert stargazer.Stargazer([results]).render_latex() == whole
    assert "Residual Std. Error" not in whole


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(
    ("terms", "keywords", "names"),
    [
        ("x * C(k)", {}, ["C(k)[T.2]", "C(k)[T.3]", "x"]),
        ("x + lag(x) + I(lag(y, 2) / 9)", {"groups": "id"}, ["lag(x)", None, "x"]),
        ("x + I(x**2)", {"freq_weights": "k"}, ["x"]),
        ("x", {"exposure": np.linspace(1, 2, 180)}, ["x"]),
    ],
)
def test_marginaleffects_follows_factors_lags_and_weights(terms, keywords, names):
    effects = pytest.importorskip("marginaleffects")
    data = example("poisson", "independence")[0].assign(k=lambda rows: rows["b"] + 1)
    results = gcmr.gcmr(f"y ~ {terms}", data, marginal="poisson", **keywords).fit()
    model, ours = results.to_marginaleffects(), results.get_margeff(dummy=True).summary_frame()
    average = results.get_prediction(average=True).predicted
    assert effects.avg_predictions(model)["estimate"][0] == pytest.approx(average.item())
    for name, row in zip(
        names, effects.avg_slopes(model, eps_vcov=1e-6).iter_rows(named=True), strict=True
    ):
        if name:
            assert_allclose([row["estimate"], row["std_error"]], ours.loc[name][:2], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_marginaleffects_must_be_told_of_sampling_weights(monkeypatch):
    effects = pytest.importorskip("marginaleffects")
    data = example("poisson", "independence")[0]
    results = gcmr.gcmr("y ~ x", data, marginal="poisson", sampling_weights="when").fit()
    with pytest.raises(ValueError, match='wts="w"'):
        results.to_marginaleffects()
    slope = effects.avg_slopes(results.to_marginaleffects("w"), wts="w")["estimate"][0]
    assert slope == pytest.approx(results.get_margeff().margeff.item(), rel=1e-5)
    monkeypatch.setattr("polars.__version__", "2.0.0")
    monkeypatch.setattr("gcmr._adapters.marginaleffects.version", lambda name: "0.6.0")
    with pytest.raises(ImportError, match="needs polars 1"):
        results.to_marginaleffects("w")
