"""Intervals found all at once, against the marginal's own methods one by one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gcmr.marginals import Binomial, NegativeBinomial, Poisson, ZeroInflated
from gcmr.marginals._latent import LatentMap
from gcmr.marginals._rows import Predictors, Response

COUNTS = [Poisson(), Poisson("sqrt"), NegativeBinomial(), NegativeBinomial(p=1)]
BINARY = [Binomial(link) for link in ("logit", "probit", "cloglog", "cauchy")]


@pytest.mark.parametrize("marginal", [*COUNTS, *map(ZeroInflated, COUNTS), *BINARY], ids=repr)
def test_both_ways_agree(marginal):
    values = [0.0, 1] if marginal in BINARY else [0.0, 1, 3, 20, 128, 129, 700]
    grid = np.meshgrid(values, [0.05, 1, 3] if "sqrt" in repr(marginal) else [-9, -1, 0.5, 3, 6.5])
    y, eta = (np.tile(each.ravel(), 3) for each in grid)
    dispersion, zero = (np.repeat(each, len(y) // 3) for each in ([0.01, 1, 20.0], [-30, 0, 4.0]))
    at = Predictors(eta, dispersion, np.ones(len(y)), zero[None][: len(marginal._further_parts)])
    latent_map = LatentMap(marginal, Response("y", y))
    with np.errstate(all="ignore"):
        fast, slow = latent_map(at), latent_map._step_by_step(at)
        assert np.isfinite(marginal._intervals(y, at)[0, 0]).mean() > 0.3
        assert_allclose(fast.log_density, slow.log_density, rtol=1e-11, atol=1e-11)
        assert_allclose(fast.scores, slow.scores, rtol=1e-10, atol=1e-10)
        assert_allclose(fast.slopes, latent_map.all_slopes(slow), rtol=1e-6, atol=1e-7)
