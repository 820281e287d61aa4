"""The thinned guide against the whole sparse form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from truths import assert_gradient
from zoo import sires_model

from gcmr._gaussian import thinned
from gcmr.exceptions import DomainError

PARAMS = np.array([-0.3, 0.4])


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setattr("gcmr._planning.sizes.THINNED_FROM", 1)
    return sires_model(n_draws=64)


def form_and_sites(model):
    form = model._specification.objective().plan.pieces[0].at(PARAMS[1:])[0]
    return form, np.random.default_rng(0).uniform(0.2, 0.9, (2, form.edges[-1]))


def test_its_means_are_exact_and_its_variances_close(model):
    form, sites = form_and_sites(model)
    whole, guide = form.absorb(sites), form.guide.absorb(sites)
    assert guide.graph.pattern.starts[-1] < whole.graph.pattern.starts[-1]
    assert_allclose(guide.mean, whole.mean, atol=1e-9)
    assert_allclose(guide.times(sites), whole.times(sites), atol=1e-9)
    assert_allclose(guide.moments[0], whole.moments[0], atol=0.01)


def test_the_sampler_has_its_gradient(model):
    assert_gradient(model, PARAMS, tolerance=1e-5)


def test_ep_by_name_keeps_the_whole_factor(monkeypatch):
    whole = sires_model(likelihood="ep").loglike(PARAMS)
    monkeypatch.setattr("gcmr._planning.sizes.THINNED_FROM", 1)
    assert sires_model(likelihood="ep").loglike(PARAMS) == whole


def test_the_whole_factor_stands_in_for_one_that_fails(model, monkeypatch):
    def fail(*arguments):
        raise DomainError("not positive")

    form, sites = form_and_sites(model)
    assert form.guide is not form
    monkeypatch.setattr(thinned, "IncompleteFactor", fail)
    assert np.array_equal(form.guide.absorb(sites).moments, form.absorb(sites).moments)


def test_points_among_the_intervals(monkeypatch):
    """Exact values where the trait is low, and censored ones where it is high."""

    def model():
        return sires_model("interval(low, high)", "gaussian", n_draws=64)

    params = np.array([0, 1.4, 0.4])
    whole = model().loglike(params)
    monkeypatch.setattr("gcmr._planning.sizes.THINNED_FROM", 1)
    assert 0 < abs(model().loglike(params) - whole) < 0.01
    assert_gradient(model(), params, tolerance=1e-5)
