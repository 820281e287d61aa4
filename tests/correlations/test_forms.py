"""Every form that a correlation offers, forced on the planner, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from zoo import DEPENDENCES, MARGINS, draw, model_of

from gcmr._planning import planner

OFFERS = {
    "chain": "ar1 ma2 arma21 toeplitz exchangeable negative line "
    "seasonal lags level level_ar product by",
    "sparse": "ar1 lags car crossed level level_ar slopes space_time product tree pedigree by",
    "neighbours": "vecchia",
    "blocks": " ".join(name for name in DEPENDENCES if name != "independence"),
}
every_offer = pytest.mark.parametrize(
    ("name", "form"), [(name, form) for form, names in OFFERS.items() for name in names.split()]
)


@pytest.fixture
def forced(monkeypatch):
    def make(form, name, margin="gaussian", **keywords):
        monkeypatch.setattr(planner, "forced", form)
        data = draw(MARGINS[margin], DEPENDENCES[name], 3, 9).drop([2, 7])
        model = model_of(MARGINS[margin], DEPENDENCES[name], data, **keywords)
        return data, model, np.array(MARGINS[margin].params + DEPENDENCES[name].params, float)

    return make


def dense(name, data):
    return linalg.block_diag(*(DEPENDENCES[name].matrix(rows) for _, rows in data.groupby("id")))


@pytest.mark.parametrize("form", [*planner.FORMS, "blocks"])
def test_the_offers_are_those_listed(form, forced):
    plans = {name: forced(form, name)[1]._specification.objective().plan for name in DEPENDENCES}
    offered = {name for name, plan in plans.items() if plan.name == form and plan.pieces}
    assert offered == set(OFFERS[form].split())
    if form == "sparse":
        assert all(any(piece.is_sparse for piece in plans[name].pieces) for name in offered)


@every_offer
def test_points_have_the_dense_density_and_draws(name, form, forced):
    data, model, truth = forced(form, name)
    mean, matrix = truth[0] + truth[1] * data["x"], dense(name, data)
    expected = stats.multivariate_normal(mean, truth[2] ** 2 * matrix).logpdf(data["y"])
    assert model.loglike(truth) == pytest.approx(expected, abs=1e-9)
    assert model.loglikeobs(truth).sum() == pytest.approx(expected, abs=1e-9)
    assert_allclose(np.corrcoef(model.simulate(truth, 10_000, rng=0)), matrix, atol=0.05)


@every_offer
def test_intervals_have_the_dense_value_and_gradient(name, form, forced):
    _, model, truth = forced(form, name, "poisson", likelihood="ep")
    blocks = forced("blocks", name, "poisson", likelihood="ep")[1]
    assert model.loglike(truth) == pytest.approx(blocks.loglike(truth), abs=1e-8)
    assert_allclose(model.score(truth), blocks.score(truth), rtol=1e-6, atol=1e-6)
