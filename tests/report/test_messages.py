"""A message names the cause that is at work."""

import numpy as np
import pandas as pd
import pytest
from cases import gaussian, subjects
from scipy import special

import gcmr
from gcmr.correlations import Exchangeable
from gcmr.exceptions import ConvergenceWarning
from gcmr.marginals import Binomial, Hurdle

DATA = subjects()


def test_fits_to_different_data_say_how_they_differ():
    plain = gaussian("y ~ x", DATA).fit()
    for other, words in (
        (
            gaussian("y ~ x", DATA.assign(w=1 + DATA["t"]), freq_weights="w"),
            "different freq_weights",
        ),
        (gaussian("I(2 * y) ~ x", DATA), r"'y' and 'I\(2 \* y\)'"),
        (gaussian("y ~ x", DATA.set_axis(DATA.index + 1)), "Both have 240 rows, but their labels"),
    ):
        with pytest.raises(ValueError, match=words):
            gcmr.compare(plain, other.fit())


@pytest.mark.parametrize("marginal", ["gamma", Hurdle("gamma")])
def test_a_mean_outside_the_range_is_refused(marginal):
    random = np.random.default_rng(0)
    data = DATA.assign(y=random.gamma(5, np.exp(0.6 * DATA["x"]) / 5))
    data["y"] *= marginal == "gamma" or DATA["t"] > 0
    results, new = gcmr.gcmr("y ~ x", data, marginal=marginal).fit(), {"x": [0, 8]}
    for call in results.predict, results.get_prediction, results.predict_conditional:
        with pytest.raises(ValueError, match=r'inverse link.* in row 1,.*link="log"'):
            call(new)
    with pytest.raises(ValueError, match='link="log"'):
        results.marginal_means("x", at=new)
    assert results.predict(new, "linear")[1] < 0


def test_a_joint_model_names_the_response_that_lacks_a_level():
    data = DATA.assign(arm=np.tile(list("abc"), 80))
    data["second"] = data["x"].mask(data["arm"] == "b")
    results = gcmr.joint(["y ~ arm", "second ~ arm"], data, ["gaussian"] * 2).fit()
    with pytest.raises(ValueError, match=r"For the response 'second'.*'b'"):
        results.predict(data)


@pytest.mark.parametrize("correlation", [None, Exchangeable()])
def test_a_risk_that_has_reached_one_is_not_blamed_on_the_correlation(correlation):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(400) // 4, "x": random.random(400)})
    latent = 0.6 * random.normal(size=100)[data["id"]] + 0.8 * random.normal(size=400)
    data["y"] = special.ndtr(latent) < 0.2 + 1.1 * data["x"]
    keywords = {"marginal": Binomial("log"), "correlation": correlation, "groups": "id"}
    with pytest.warns(ConvergenceWarning, match=r'log link, the fitted probability.*link="logit"'):
        results = gcmr.gcmr("y ~ x", data, **keywords).fit()
    assert "positive definite" not in str(results.summary())
