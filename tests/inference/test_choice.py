"""What the default fit chooses, on tables whose faults are known."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats
from zoo import example

import gcmr
from gcmr._inference.checks import BiasChecks
from gcmr._inference.influences import Influences
from gcmr.correlations import ARMA, Independence, Matern, Related
from gcmr.exceptions import BoundaryWarning, DriftWarning
from gcmr.marginals import Gamma

LEVEL = "y ~ arm + x + (1 | id)"


def panel(count, size, seed=0):
    random, ids = np.random.default_rng(seed), np.repeat(np.arange(count), size)
    data = pd.DataFrame({"id": ids, "arm": ids % 2, "t": np.tile(np.arange(size), count)})
    level, slope = random.standard_normal((2, count))[:, ids]
    x, noise = random.standard_normal((2, len(ids)))
    return data.assign(x=x, level=level, slope=slope, noise=noise), random


def mixed_counts(count=300, seed=0):
    data, random = panel(count, 5, seed)
    return data.assign(y=random.poisson(np.exp(1.5 + 0.4 * data["arm"] + 0.8 * data["level"])))


def risks():
    data = panel(40, 25)[0]
    latent = special.ndtr(0.3 * data["level"] + 0.91**0.5 * data["noise"])
    return data.assign(y=1 * (latent < 0.3 * 2 ** data["arm"]))


def correlated_by_arm():
    data = panel(300, 5)[0]
    share = np.where(data["arm"], 0.7, 0.2)
    latent = special.ndtr(share**0.5 * data["level"] + (1 - share) ** 0.5 * data["noise"])
    return data.assign(y=stats.gamma.ppf(latent, 2) * np.exp(data["arm"]))


def omitted_slope(count=50):
    return panel(count, 8)[0].eval("y = level + slope * x + noise")


def counts_around(level, **columns):
    random = np.random.default_rng(1)
    x = random.standard_normal(len(level))
    return pd.DataFrame({"x": x, "y": random.poisson(np.exp(1 + 0.7 * level)), **columns})


def series():
    noise = np.random.default_rng(0).standard_normal(400)
    return counts_around(signal.lfilter([0.8], [1, -0.6], noise), t=range(400))


def field():
    random = np.random.default_rng(0)
    east, north = random.random((2, 120))
    matrix = np.exp(-15 * np.hypot(east - east[:, None], north - north[:, None]))
    level = np.linalg.cholesky(matrix) @ random.standard_normal(120)
    return counts_around(level, east=east, north=north)


KINSHIP = pd.DataFrame(np.kron(np.eye(3), 0.25 + np.kron(np.eye(8), 0.25 + 0.5 * np.eye(5))))


def relatives():
    level = np.linalg.cholesky(KINSHIP) @ np.random.default_rng(0).standard_normal(120)
    return counts_around(level, animal=range(120))


def crossed():
    data = panel(30, 20)[0]
    return data.assign(y=data.eval("level + noise + slope * x") + np.sin(data["t"]))


# The table, the formula, the marginal and other keywords; then what is chosen, and why.
CASES = {
    "mixed": (mixed_counts, LEVEL, "negbin", {}, "gee", "cluster", "spread within a group"),
    "by arm": (correlated_by_arm, LEVEL, Gamma("log"), {}, "gee", "cluster", "with the mean"),
    "risks": (risks, LEVEL, "poisson", {}, "gee", "cluster", "times what the marginal allows"),
    "slope": (omitted_slope, LEVEL, "gaussian", {}, "ml", "cluster", "too small"),
    "crossed": (crossed, LEVEL + " + (1 | t)", "gaussian", {}, "ml", "cluster", "too small"),
    "rows": (series, "y ~ x", "poisson", {}, "ml", "HC2", "too small"),
    "series": (
        series, "y ~ x", "poisson", {"correlation": ARMA(1, 0), "time": "t"},
        "ml", "HAC (corrected)", "robust ones",
    ),
    "field": (
        field, "y ~ x", "poisson", {"correlation": Matern(["east", "north"], nugget=True)},
        "ml", "spatial HAC", "robust ones",
    ),
    "relatives": (
        relatives, "y ~ x", "poisson",
        {"correlation": Related(KINSHIP, "animal") + Independence()}, "ml", "HC2", "robust ones",
    ),
    "few": (
        lambda: panel(6, 15)[0].eval("y = level + noise"), LEVEL, "gaussian", {},
        "ml", "small-sample", "restricted likelihood",
    ),
    "three sites": (
        lambda: series().assign(id=np.arange(400) // 134), "y ~ x + (1 | id)", "poisson", {},
        "ml", "quasi-likelihood", "times what the marginal allows",
    ),
}  # fmt: skip


def fitted(name, rows=slice(None), model_keywords=(), **options):
    table, formula, marginal, keywords = CASES[name][:4]
    model = gcmr.gcmr(
        formula, table().iloc[rows], marginal=marginal, **keywords, **dict(model_keywords)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model.fit(**options)
    return results, [each.category for each in caught].count(DriftWarning)


@pytest.mark.parametrize("name", CASES)
def test_the_remedy_suits_the_fault_and_is_explained(name):
    (results, n_warnings), (estimator, cov_type, words) = fitted(name), CASES[name][4:]
    assert (results.estimator, results.cov_type.removesuffix(" (bounded)")) == (estimator, cov_type)
    assert n_warnings == (estimator == "gee")
    text = " ".join(str(results.summary()).split())
    assert words in text
    assert f"Estimator: {estimator.upper()}" in text
    again, n_warnings = fitted(name, estimator=results.estimator, cov_type=results.cov_type)
    assert not n_warnings
    for other in again, pickle.loads(pickle.dumps(results)):
        assert other.cov_type == results.cov_type
        assert_allclose(other.conf_int(), results.conf_int())


@pytest.mark.parametrize("name", CASES)
def test_the_choice_owes_nothing_to_the_order_of_the_rows_or_the_seed(name):
    results = fitted(name)[0]
    order = np.random.default_rng(0).permutation(results.nobs)
    other = fitted(name, order, {"rng": 5, "n_threads": 2})[0]
    assert (other.estimator, other.cov_type) == (results.estimator, results.cov_type)
    assert_allclose(
        other.conf_int().loc["x"], results.conf_int().loc["x"], atol=0.01 * results.bse["x"]
    )


def test_a_risk_ratio_is_that_of_the_arms_also_with_a_named_sandwich():
    data = risks()
    with pytest.warns(DriftWarning, match="Maximum likelihood gives"):
        results = gcmr.gcmr("y ~ arm + (1 | id)", data, marginal="poisson").fit(cov_type="robust")
    by_arm = data.groupby("arm")["y"].mean()
    assert np.exp(results.params["arm"]) == pytest.approx(by_arm[1] / by_arm[0], rel=1e-4)
    assert results.cov_type == "robust"


@pytest.mark.parametrize(
    "options", [{"cov_type": "nonrobust"}, {"estimator": "ml"}, {"reml": True}]
)
def test_the_likelihood_can_be_insisted_on(options):
    results, n_warnings = fitted("risks", **options)
    assert (results.estimator, n_warnings) == ("ml", 0)
    assert results.cov_type.startswith(options.get("cov_type", "cluster"))


def test_dropout_keeps_the_likelihood(monkeypatch):
    data, random = panel(2000, 6)
    uniform = special.ndtr(0.8 * data["level"] + 0.6 * data["noise"])
    data["y"] = stats.nbinom.ppf(uniform, 2, 2 / (2 + np.exp(1.2)))
    leaves = (data["y"] > 5) & (random.random(len(data)) < 0.6)
    data = data[leaves.groupby(data["id"]).cumsum() == leaves].sample(frac=1, random_state=0)
    model = gcmr.gcmr("y ~ t + (1 | id)", data, marginal="negbin")
    results = model.fit()
    assert results.estimator == "ml"
    assert abs(results.tvalues["t"]) < 2
    assert "Dropout may explain" in " ".join(str(results.summary()).split())
    monkeypatch.setattr(BiasChecks, "dropout", lambda self: 1.0)
    with pytest.warns(DriftWarning, match="estimating equations"):
        model.fit()


@pytest.mark.parametrize("margin", ["negbin", "binary", "ordinal"])
def test_true_models_mostly_stand(margin):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DriftWarning)
        fits = [example(margin, "exchangeable", 60, 4, seed)[1].fit() for seed in range(40)]
    assert sum(each.estimator == "gee" for each in fits) <= 3
    assert sum(each.cov_type == "nonrobust" for each in fits) >= 30


def test_small_sample_errors_keep_the_estimates_and_take_those_of_reml():
    model = example("poisson", "exchangeable", 8, 6)[1]
    results, plain, restricted = (
        model.fit(**options)
        for options in (
            {"cov_type": "small-sample"},
            {"cov_type": "nonrobust"},
            {"cov_type": "nonrobust", "reml": True},
        )
    )
    assert_allclose([*results.params, results.llf], [*plain.params, plain.llf])
    assert_allclose(results.bse[:2], restricted.bse[:2], rtol=1e-3)
    assert_allclose(results.df_satterthwaite, restricted.df_satterthwaite, rtol=0.01)


def test_a_change_of_covariance_does_not_narrow_an_interval():
    """The variance falls with one covariate and rises with the other."""
    random = np.random.default_rng(0)
    x, z, noise = random.standard_normal((3, 4000))
    data = {"x": x, "z": z, "y": noise * (0.1 + abs(x)) / (0.1 + z**2)}
    model = gcmr.gcmr("y ~ x + z", data, marginal="gaussian")
    plain = model.fit(cov_type="nonrobust")
    assert model.fit(cov_type="HC2").bse["z"] < 0.5 * plain.bse["z"]
    results = model.fit()
    assert results.cov_type == "HC2 (bounded)"
    assert results.bse["z"] > 0.9 * plain.bse["z"]
    assert results.bse["x"] > 1.3 * plain.bse["x"]


def test_an_unknown_estimator_is_refused():
    with pytest.raises(ValueError, match=r"estimator.*gee"):
        example("poisson", "ar1")[1].fit(estimator="GEE2")


def test_a_separated_coefficient_leaves_the_others_their_small_sample_errors():
    data = example("poisson", "exchangeable", 8, 10)[0]
    data = data.assign(rare=data["t"] == 0, y=data["y"] * (data["t"] > 0))
    with pytest.warns(BoundaryWarning, match="infinity"):
        results = gcmr.gcmr("y ~ x + rare + (1 | id)", data, marginal="poisson").fit(
            cov_type="small-sample"
        )
    rest = gcmr.gcmr("y ~ x + (1 | id)", data[~data["rare"]], marginal="poisson")
    assert_allclose(
        results.conf_int().loc["x"],
        rest.fit(cov_type="small-sample").conf_int().loc["x"],
        rtol=1e-3,
    )


@pytest.mark.parametrize("origin", [2000, -3000, 10_000])
def test_an_ordinal_models_screen_owes_nothing_to_the_origin(origin):
    data = example("ordinal", "exchangeable", 60, 5)[0]

    def given_the_others(rows):
        fit = gcmr.gcmr("y ~ x + t + (1 | id)", rows, marginal="ordinal").fit()._fit
        return Influences(fit.objective, fit.estimate).mean_bread[:2, :2]

    assert_allclose(
        given_the_others(data.assign(x=data["x"] + origin)), given_the_others(data), rtol=1e-3
    )
