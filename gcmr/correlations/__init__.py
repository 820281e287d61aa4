"""Correlations of the latent normal variables within a group."""

from .._support.namespace import publish
from .._support.transforms import Parameter
from ._areal import CAR
from ._base import Correlation, CorrelationByLevel, CorrelationProduct, CorrelationSum, Independence
from ._clustered import Exchangeable, Unstructured
from ._linear import Crossed, Pattern
from ._related import Related
from ._serial import ARMA, Toeplitz
from ._shared import Shared
from ._spatial import Matern, PoweredExponential, Spherical

__all__ = [
    "ARMA",
    "CAR",
    "Correlation",
    "CorrelationByLevel",
    "CorrelationProduct",
    "CorrelationSum",
    "Crossed",
    "Exchangeable",
    "Independence",
    "Matern",
    "Parameter",
    "Pattern",
    "PoweredExponential",
    "Related",
    "Shared",
    "Spherical",
    "Toeplitz",
    "Unstructured",
]

publish(__name__)
del publish
