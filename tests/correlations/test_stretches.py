"""A long series in overlapping stretches, against the same series whole."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import gcmr
from gcmr._forms import chain
from gcmr._forms.plan import Piece
from gcmr._support import resources
from gcmr.correlations import ARMA, Shared
from gcmr.likelihoods._method import WarmStart


def series(marginal, correlation, **keywords):
    """Some short groups, and then a long one with gaps."""
    random, n = np.random.default_rng(0), 3500
    z, x = signal.lfilter([0.7], [1, -0.7], random.standard_normal(n)), random.standard_normal(n)
    y = {"gaussian": z, "poisson": np.floor(np.exp(z / 2 + 0.5)), "binomial": z > 0}[marginal]
    data = pd.DataFrame({"y": y, "x": x, "t": np.arange(n), "id": np.minimum(np.arange(n) // 7, 5)})
    data = data[random.uniform(size=n) > 0.03].assign(w=lambda rows: 1 + rows["id"] % 2)
    arguments = {"correlation": correlation, "groups": "id", "time": "t", "freq_weights": "w"}
    return gcmr.gcmr("y ~ x", data, marginal=marginal, **arguments, **keywords)


@pytest.fixture(autouse=True)
def short_stretches(monkeypatch):
    monkeypatch.setattr(chain, "_HALOS_IN_A_STRETCH", 2)
    monkeypatch.setattr(resources, "_ROWS_AT_ONCE", 1000)


def n_cuts(model, params):
    method = model._specification.objective().method
    return len(method.parts(np.array(params, float))) - len(method.pieces)


@pytest.mark.parametrize(
    ("marginal", "order", "own", "keywords"),
    [
        ("gaussian", (1, 1), [0.7, 0.7], {}),
        ("poisson", (2, 1), [0.7, -0.3, 0.4], {"n_draws": 1024}),
        ("poisson", (0, 1), [-0.88], {}),
        ("binomial", (1, 0), [0.9], {}),
        ("binomial", (1, 0), [-0.74], {"likelihood": "ep"}),
    ],
)
def test_stretches_change_nothing(marginal, order, own, keywords, monkeypatch):
    model = series(marginal, ARMA(*order), **keywords)
    params = np.array([0.3, 0.1] + [1.0] * (marginal == "gaussian") + own)
    objective = model._specification.objective()

    def found():
        return model.loglike(params), model.score(params), objective.error(params, WarmStart())

    assert n_cuts(model, own) > 1
    value, score, error = found()
    monkeypatch.setattr(chain.ChainPiece, "parts", Piece.parts)
    whole = found()
    assert value == pytest.approx(whole[0], abs=1e-7)
    assert_allclose(score, whole[1], rtol=1e-7, atol=1e-5)
    assert error.noise == pytest.approx(whole[2].noise, rel=1e-5)


@pytest.mark.parametrize(
    ("correlation", "own"),
    [(ARMA(1, 0), [0.99]), (ARMA(0, 1), [0.99]), (Shared() + ARMA(1, 0), [0.3, 0.2])],
)
def test_a_long_memory_stays_whole(correlation, own):
    assert n_cuts(series("poisson", correlation), own) == 0
