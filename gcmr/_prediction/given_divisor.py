"""A response's distribution given the t copula's divisor, under which the copula is Gaussian."""

from dataclasses import replace

import numpy as np

from .._gaussian import student
from .._gaussian.intervals import log_phi
from .._support.types import Array
from ..marginals import Marginal
from ..marginals._rows import Predictors


def with_divisor(at: Predictors, s: Array | float, df: float) -> Predictors:
    ones = np.ones(len(at.eta))
    return replace(at, further=np.vstack([at.further, s * ones, df * ones]))


class GivenDivisor(Marginal):
    """Takes predictors from `with_divisor`. Its normal score is s times the t variable."""

    def __init__(self, base: Marginal) -> None:
        self.base, self.link = base, base.link
        self.discrete, self.support, self._atoms = base.discrete, base.support, base._atoms

    def _highest(self, trials: Array, n_further: int) -> Array | float:
        return self.base._highest(trials, n_further - 2)

    def _score(self, y: Array, at: Predictors) -> Array:
        s, df = at.further[-2:]
        return s * student.quantile(self.base._score(y, at.without_last(2)), df)

    def _quantile(self, z: Array, at: Predictors) -> Array:
        s, df = at.further[-2:]
        return self.base._quantile(student.score(z / s, df), at.without_last(2))

    def _log_density(self, y: Array, at: Predictors) -> Array:
        """Only where the response has a density."""
        s, df = at.further[-2:]
        x = self._score_anywhere(y, at) / s
        ratio = log_phi(s * x) + np.log(s) - student.log_density(x, df)
        return self.base._log_density(y, at.without_last(2)) + ratio
