"""Data cloning against maximum likelihood."""

import pickle

import pandas as pd
import pytest
from cases import CASES, MAXIMA
from numpy.testing import assert_allclose
from zoo import example

from gcmr.correlations import ARMA
from gcmr.exceptions import ConvergenceWarning, NotApplicableError


def test_data_cloning_finds_the_maximum():
    results = CASES["lansing_poisson"].model().fit_data_cloning(n_iter=1800, progress=False)
    known = MAXIMA["lansing_poisson"]
    assert_allclose((results.params - known["params"]) / known["bse"], 0, atol=0.3)
    assert_allclose(results.bse, known["bse"], rtol=0.25)
    assert results.ess.min() > 50
    assert "corr.nugget" in str(results.summary())


def test_cloning_shrinks_the_posterior_and_survives_saving():
    model, fixed = example("gaussian", "matern15", 12, 16)[1], {"x": 0.5, "corr.range": 0.9}
    exact = model.fit(fixed=fixed, cov_type="nonrobust")
    results = model.fit_data_cloning(70, 1600, fixed=fixed, progress=False)
    assert_allclose(((results.params - exact.params) / exact.bse).dropna(), 0, atol=0.15)
    assert_allclose(results.bse, exact.bse, rtol=0.25)
    scaled = results.eigenvalue_ratios * results.eigenvalue_ratios.index
    assert scaled.between(0.25, 2).all()
    loaded = pickle.loads(pickle.dumps(results))
    pd.testing.assert_frame_equal(loaded.cov_params(), results.cov_params())
    assert len(loaded.plot().axes[0].lines) == 2


def test_cloning_refuses_and_warns():
    with pytest.raises(NotApplicableError, match="nugget"):
        CASES["polio"].model(correlation=ARMA(1, 0)).fit_data_cloning()
    with pytest.warns(ConvergenceWarning, match="effective sample size"):
        example("poisson", "matern15", 1, 60)[1].fit_data_cloning(n_iter=40, progress=False)
