"""Marginal distributions: what one response looks like given its covariates."""

from .._support.namespace import publish
from ._base import Marginal
from ._categorical import BetaBinomial, Binomial, Ordinal
from ._continuous import Beta, Gamma, Gaussian, Weibull
from ._counts import NegativeBinomial, Poisson, ZeroInflatedPoisson
from ._scipy import FromScipy

__all__ = [
    "Beta",
    "BetaBinomial",
    "Binomial",
    "FromScipy",
    "Gamma",
    "Gaussian",
    "Marginal",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "Weibull",
    "ZeroInflatedPoisson",
]

publish(__name__)
del publish
