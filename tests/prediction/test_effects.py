"""Predicted effects, against dense algebra and quadrature."""

import numpy as np
import pandas as pd
import pytest
from algebra import LEAVES, NOISE, panel, total, whole_matrix
from numpy.testing import assert_allclose
from scipy import special, stats
from truths import latent_bounds
from zoo import car_matrix, example, ladder, same

import gcmr
from gcmr._planning import planner
from gcmr.correlations import CAR


def held(model, params):
    return model.fit(fixed=dict(zip(model.param_names, params, strict=True)))


def conditional(across, prior, cov, residuals):
    weights = np.linalg.solve(cov, across.T).T
    return np.column_stack([weights @ residuals, np.sqrt(prior - np.sum(weights * across, axis=1))])


@pytest.mark.parametrize(
    ("other", "form"), [("ar1", "sparse"), ("ar1", "blocks"), ("ma1", None), ("pair", "chain")]
)
def test_a_level_in_every_form(other, form, monkeypatch):
    monkeypatch.setattr(planner, "forced", form)
    data, twin = panel(), total(LEAVES[other], LEAVES["site"], NOISE)
    model = gcmr.gcmr(
        "y ~ 0", data, marginal="gaussian", correlation=twin.correlation, groups="id", time="t"
    )
    effects = held(model, [1, *twin.params]).predicted_effects("site")
    members = pd.get_dummies(data["id"].astype(str) + ":" + data["site"].astype(str), dtype=float)
    share = twin.params[1]
    expected = conditional(share * members.to_numpy().T, share, whole_matrix(twin, data), data["y"])
    assert list(effects.index.get_level_values("level")) == list(members)
    assert_allclose(effects[["estimate", "std err"]], expected, atol=1e-8)


@pytest.mark.parametrize("name", ["day", "ma1", None])
def test_every_region_of_a_map(name):
    data = panel(1).query("site != 2")
    data = data if name else data.drop_duplicates("site")
    twin = total(LEAVES["car"], LEAVES[name], NOISE) if name else LEAVES["car"]
    model = gcmr.gcmr("y ~ 0", data, marginal="gaussian", correlation=twin.correlation, time="t")
    effects, share = (
        held(model, [1, *twin.params]).predicted_effects("car"),
        twin.params[0] if name else 1,
    )
    across = share * car_matrix(ladder(6), 0.7)[:, data["site"]]
    with np.errstate(invalid="ignore"):
        expected = conditional(across, share + 1e-12, whole_matrix(twin, data), data["y"])
    assert_allclose(effects[["estimate", "std err"]], expected, atol=1e-4)


@pytest.mark.parametrize("form", ["blocks", "sparse"])
def test_a_joint_model(form, monkeypatch):
    monkeypatch.setattr(planner, "forced", form)
    data = panel(1)
    model = gcmr.joint(["y ~ 0 + (1 | site)", "x ~ 0 + (1 | site)"], data, ["gaussian"] * 2)
    effects = held(model, [1, 1, 0.6, 0.3]).predicted_effects("site", response="x")
    cov = np.kron([[1, 0.6], [0.6, 1]], 0.3 * same(data, "site") + 0.7 * np.eye(len(data)))
    across = np.kron([[0.6, 1]], 0.3 * pd.get_dummies(data["site"], dtype=float).to_numpy().T)
    expected = conditional(across, 0.3, cov, np.r_[data["y"], data["x"]])
    assert_allclose(effects[["estimate", "std err"]], expected, atol=1e-8)


def test_counts_against_quadrature():
    data = example("poisson", "exchangeable", 5, 6)[0]
    results = held(gcmr.gcmr("y ~ x + (1 | id)", data, marginal="poisson"), [0.8, 0.4, 0.45])
    rows, b = data[data["id"] == 3], np.linspace(-4, 4, 801)[:, None]
    twin = stats.poisson(np.exp(0.8 + 0.4 * rows["x"].to_numpy()))
    lower, upper = (special.ndtr((end - b) / 0.55**0.5) for end in latent_bounds(twin, rows["y"]))
    weights = np.prod(upper - lower, axis=1) * stats.norm.pdf(b[:, 0], scale=0.45**0.5)
    cuts = special.ndtri(twin.cdf(np.arange(40)[:, None, None]))
    changes = (special.ndtr((b - cuts) / 0.55**0.5).sum(axis=0) - twin.mean()).mean(axis=1)
    for scale, values in ("latent", b[:, 0]), ("response", changes):
        mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        ends = np.interp([0.025, 0.975], np.cumsum(weights) / weights.sum(), values)
        found = results.predicted_effects("id", scale).loc[3].to_numpy()[0]
        assert_allclose(found, [mean, sd, *ends], atol=0.05 * sd)


def test_a_region_with_no_rows_on_the_responses_scale():
    data = example("poisson", "car", 1, 30)[0].drop(4)
    model = gcmr.gcmr("y ~ x", data, marginal="poisson", correlation=CAR(ladder(30), "t"))
    results = held(model, [0.8, 0.4, 0.8])
    median = data.sort_values("x").iloc[[14]].assign(t=4)
    expected = results.predict_conditional(median).mean() - results.predict(median)
    found = results.predicted_effects("car", "response").loc[4, "estimate"]
    assert_allclose(found, expected, atol=0.02)


def test_unknown_terms():
    results = gcmr.gcmr("y ~ x + (1 | site)", panel(), marginal="gaussian").fit()
    with pytest.raises(ValueError, match="Did you mean 'site'"):
        results.predicted_effects("sites")
    with pytest.raises(ValueError, match="Write it as a sum"):
        example("gaussian", "ar1")[1].fit().predicted_effects("arma")
