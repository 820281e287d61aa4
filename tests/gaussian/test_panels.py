"""The sparse sampler's products over panels, against its walk of one column at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from zoo import sires_model

from gcmr._gaussian import cholesky


@pytest.mark.parametrize(
    ("response", "marginal", "params"),
    [("y", "binomial", [-0.3, 0.4]), ("interval(low, high)", "gaussian", [0, 1.4, 0.4])],
)
def test_they_agree(response, marginal, params, monkeypatch):
    def run():
        model = sires_model(response, marginal, n_draws=128)
        slots = model._specification.objective().plan.pieces[0].graph.pattern.slots[1]
        return len(slots), np.append(model.loglike(params), model.score(params))

    n_slots, by_panels = run()
    monkeypatch.setattr(cholesky, "_SLOTTED", 10**9)
    none, by_columns = run()
    assert n_slots > none == 0
    assert_allclose(by_panels, by_columns, rtol=1e-7)
