"""Marginal distributions: what one response looks like given its covariates."""

from .._support.namespace import publish
from ._base import Marginal
from ._continuous import Gaussian, StudentT
from ._counts import NegativeBinomial, Poisson, ZeroInflatedPoisson
from ._generalized_poisson import GeneralizedPoisson
from ._ordinal import Ordinal
from ._positive import Gamma, InverseGaussian, LogLogistic, LogNormal, Weibull
from ._proportions import Beta, OrderedBeta
from ._scipy import FromScipy
from ._successes import BetaBinomial, Binomial
from ._tweedie import Tweedie
from ._zeros import Hurdle, Truncated, ZeroInflated

__all__ = [
    "Beta",
    "BetaBinomial",
    "Binomial",
    "FromScipy",
    "Gamma",
    "Gaussian",
    "GeneralizedPoisson",
    "Hurdle",
    "InverseGaussian",
    "LogLogistic",
    "LogNormal",
    "Marginal",
    "NegativeBinomial",
    "OrderedBeta",
    "Ordinal",
    "Poisson",
    "StudentT",
    "Truncated",
    "Tweedie",
    "Weibull",
    "ZeroInflated",
    "ZeroInflatedPoisson",
]

publish(__name__)
del publish
