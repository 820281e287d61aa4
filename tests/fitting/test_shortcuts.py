"""What a fit does to spare passes, against the same fit without it."""

import numpy as np
import pandas as pd
import pytest
from cases import CASES
from numpy.testing import assert_allclose
from scipy.special import logit
from zoo import sires_model

import gcmr
from gcmr._fitting import starts, transformed
from gcmr.likelihoods._method import WarmStart, _Prepared


@pytest.mark.parametrize("name", ["polio", "epilepsy_ar1"])
def test_rough_sites_on_the_way_change_no_estimate(name, fitted, monkeypatch):
    rough = fitted(name)
    monkeypatch.setattr(transformed, "_ROUGH_SITES", 0)
    settled = CASES[name].model().fit(cov_type="nonrobust")
    assert (abs(rough.params - settled.params) < 0.003 * settled.bse).all()
    assert_allclose(rough.bse, settled.bse, rtol=2e-3)


@pytest.mark.parametrize("moved", [0, 0.05])
def test_a_pass_after_the_error_is_a_pass_alone(moved):
    objective, params = sires_model(n_draws=64)._specification.objective(), np.array([-0.3, 0.4])
    warm = WarmStart(pass_follows=True)
    objective.error(params, warm)
    assert _Prepared in warm.memory
    value, gradient = objective.evaluate(params + moved, warm)
    alone = objective.evaluate(params + moved, WarmStart())
    assert value == pytest.approx(alone[0], abs=1e-7)
    assert_allclose(gradient, alone[1], atol=1e-5)
    assert _Prepared not in warm.memory


def test_moments_start_a_binary_level_a_short_step_from_its_estimate():
    random, groups = np.random.default_rng(0), np.arange(20_000) // 10
    latent = 0.7 * random.standard_normal(2000)[groups] + random.standard_normal(20_000)
    data = pd.DataFrame({"y": latent > 0.3, "id": groups})
    model = gcmr.gcmr("y ~ (1 | id)", data, marginal="binomial")
    results = model.fit()
    start = starts._by_moments(model._specification.objective(), results.params.to_numpy()[:1])
    assert abs(logit(start[0]) - logit(results.params.iloc[1])) < transformed._SHORT


def test_moments_start_crossed_levels_near_their_estimates():
    random = np.random.default_rng(0)
    a, b = random.integers(0, [[400], [200]], (2, 8000))
    y = 0.4 * random.standard_normal(400)[a] + 0.8 * random.standard_normal(200)[b]
    data = {"y": y + random.standard_normal(8000), "a": a, "b": b}
    model = gcmr.gcmr("y ~ (1 | a) + (1 | b)", data, marginal="gaussian")
    results, objective = model.fit(), model._specification.objective()
    start = starts._by_moments(objective, objective.rough_params)
    assert (abs(start - results.params[2:]) < 2 * results.bse[2:]).all()
