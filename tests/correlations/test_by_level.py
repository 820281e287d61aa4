"""Parameters by level, against fits of each level alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truths import assert_gradient
from zoo import DEPENDENCES, MARGINS, draw

import gcmr
from gcmr.correlations import ARMA, Exchangeable, Independence, Shared


def two_arms(name, margin="gaussian", size=6):
    tables = [draw(MARGINS[margin], DEPENDENCES[name], 40, size, seed) for seed in (0, 1)]
    second = tables[1].assign(id=tables[1]["id"] + 40, arm="new")
    return pd.concat([tables[0].assign(arm="old"), second], ignore_index=True)


def model_of(data, correlation, formula="y ~ x", marginal="gaussian"):
    return gcmr.gcmr(
        formula, data, marginal=marginal, correlation=correlation, groups="id", time="t"
    )


@pytest.mark.parametrize(
    "name",
    [
        "ar1",
        "exchangeable",
        "unstructured",
        "matern15",
        "car",
        "level_ar",
        "slopes",
        "own",
        "vecchia",
    ],
)
def test_each_level_has_its_own_likelihood_and_predictions(name):
    data = two_arms(name)
    correlation, own = DEPENDENCES[name].make(data), np.array(DEPENDENCES[name].params)
    model, by_arm = model_of(data, correlation.by("arm")), {"new": own, "old": 0.7 * own}
    alone = {arm: model_of(rows, correlation) for arm, rows in data.groupby("arm")}
    names = [f"{name}[{arm}]" for arm in by_arm for name in alone[arm].param_names[3:]]
    assert model.param_names[3:] == names
    params = np.r_[1, 0.5, 1.3, *by_arm.values()]

    def of_arm(arm):
        """With random slopes, the levels' common sigma is that of the residuals."""
        residual_share = 1 - by_arm[arm][0] if name == "slopes" else 1
        return np.r_[params[:2], params[2] / np.sqrt(residual_share), by_arm[arm]]

    expected = sum(alone[arm].loglike(of_arm(arm)) for arm in by_arm)
    assert model.loglike(params) == pytest.approx(expected)
    assert_gradient(model, params)

    def predicted(rows, correlation, values):
        model = model_of(rows.assign(y=rows["y"].mask(rows.index == 1)), correlation)
        results = model.fit(fixed=dict(zip(model.param_names, values, strict=True)))
        return pickle.loads(pickle.dumps(results)).predict_conditional(rows[1:2].assign(y=np.nan))

    ours = predicted(data, correlation.by("arm"), params)
    theirs = predicted(data[data["arm"] == "old"], correlation, of_arm("old"))
    assert_allclose(ours.summary_frame(), theirs.summary_frame())


def test_twins_are_exact_and_nested_and_each_level_has_its_own_range():
    data = two_arms("exchangeable", "binary", 4).query("arm == 'old' or t < 2")
    fits = [
        model_of(data, each, marginal="binomial").fit()
        for each in (Exchangeable().by("arm"), Exchangeable())
    ]
    assert fits[0].llf_mcse == 0
    assert fits[0].compare_lr_test(fits[1])[1] > 0.01
    assert np.isfinite(fits[0].model.loglike([0, 0, -0.8, 0.2]))
    low, high = fits[0].profile("corr.rho[old]").conf_int()
    assert low < 0.45 < high


def test_in_a_sum_and_of_a_sum():
    data = two_arms("level_ar", size=12)
    model = model_of(data, Shared() + ARMA(1, 0).by("arm"))
    assert model._specification.objective().plan.name == "chain"
    expected = sum(
        model_of(rows, Shared() + ARMA(1, 0)).loglike([1, 0.5, 1.3, 0.3, phi])
        for (_, rows), phi in zip(data.groupby("arm"), (0.6, -0.2), strict=True)
    )
    assert model.loglike([1, 0.5, 1.3, 0.3, 0.6, -0.2]) == pytest.approx(expected)
    results = model_of(data, Shared("id").by("arm"), "y ~ arm * x | arm").fit()
    alone = model_of(data[data["arm"] == "old"], Shared("id")).fit()
    assert_allclose(
        results.variance_shares().loc["id[old]"], alone.variance_shares().loc["id"], rtol=1e-3
    )
    assert_allclose(results.predicted_effects("id")[:40], alone.predicted_effects("id"), atol=1e-4)


def test_refusals():
    data = two_arms("ar1")
    with pytest.raises(ValueError, match=r"'b' varies among rows that ARMA.* rows 0, 1"):
        model_of(data, ARMA(1, 0).by("b"))
    with pytest.raises(ValueError, match="no parameters to differ by 'arm'"):
        model_of(data, Independence().by("arm"))
    results = model_of(data, ARMA(1, 0).by("arm")).fit()
    with pytest.raises(ValueError, match="'arm' has a level that the fit did not see in row 0"):
        results.predict_conditional({"x": [0], "id": 99, "t": 0, "arm": "third"})
