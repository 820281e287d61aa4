"""Correlations of the latent normal variables within a group."""

from .._support.namespace import publish
from .._support.transforms import Parameter
from ._areal import CAR
from ._base import Correlation, CorrelationProduct, CorrelationSum
from ._clustered import Exchangeable, Independence, Unstructured
from ._linear import Crossed, Pattern
from ._serial import ARMA, Toeplitz
from ._shared import Shared
from ._spatial import Matern, PoweredExponential, Spherical

__all__ = [
    "ARMA",
    "CAR",
    "Correlation",
    "CorrelationProduct",
    "CorrelationSum",
    "Crossed",
    "Exchangeable",
    "Independence",
    "Matern",
    "Parameter",
    "Pattern",
    "PoweredExponential",
    "Shared",
    "Spherical",
    "Toeplitz",
    "Unstructured",
]

publish(__name__)
del publish
