"""A smooth with no k raises its own."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gcmr
from gcmr.correlations import ARMA

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"t": np.arange(400), "x": RANDOM.random(400), "g": np.arange(400) % 2})
DATA["truth"] = np.sin(DATA["t"] * 12 * np.pi / 400) + DATA["x"]
DATA["y"] = DATA["truth"] + 0.3 * RANDOM.standard_normal(400)
DATA["count"] = RANDOM.poisson(np.exp(1 + DATA["truth"]))


def knots(results):
    return (results.smooth_terms()["max_df"] + 1).astype(int).tolist()


def test_only_the_curve_that_needs_them_gets_more_and_is_then_that_of_the_same_k():
    model = gcmr.gcmr("y ~ s(t) + g + s(x)", DATA, marginal="gaussian")
    results = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(model)).fit()))
    k, other = knots(results)
    assert other == 10 < k
    low, high = np.transpose(results.get_prediction().conf_int())
    assert np.mean((low < DATA["truth"]) & (DATA["truth"] < high)) > 0.9
    given = gcmr.gcmr(f"y ~ s(t, k={k}) + g + s(x)", DATA, marginal="gaussian").fit()
    assert_allclose(results.params, given.params, atol=1e-6)
    assert_allclose(results.predict(DATA[:9]), given.fittedvalues[:9])
    assert results.anova().index.tolist() == ["s(t)", "g", "s(x)"]


def test_counts_with_a_correlation_and_levels():
    model = gcmr.gcmr("count ~ x + s(t, by=C(g))", DATA, marginal="poisson", correlation=ARMA(0, 1))
    results = model.fit(estimator="ml")
    assert min(knots(results)) > 10
    assert np.std(np.log(results.fittedvalues) - DATA["truth"]) < 0.2


def test_a_response_of_a_joint_model():
    results = gcmr.joint(
        ["y ~ s(t) + x", "truth ~ s(x)"],
        DATA.assign(truth=DATA["x"] + RANDOM.random(400)),
        ["gaussian"] * 2,
    ).fit()
    first, second = knots(results)
    assert second == 10 < first


@pytest.mark.filterwarnings("ignore::gcmr.exceptions.AccuracyWarning")
def test_a_given_k_and_the_plain_fit_stay():
    assert knots(gcmr.gcmr("y ~ s(t, k=10)", DATA, marginal="gaussian").fit()) == [10]
    assert knots(gcmr.gcmr("y ~ s(t)", DATA, marginal="gaussian").fit(cov_type="nonrobust")) == [10]
