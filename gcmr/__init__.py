"""Gaussian copula marginal regression, as a statsmodels extension."""

import importlib.util

if importlib.util.find_spec(f"{__name__}._ghk") is None:
    raise ImportError(
        f"The gcmr in {__path__[0]} is not compiled. If it is a checkout that shadows an installed "
        "gcmr, run Python from another folder or with -P; or compile it with 'pip install -e .'."
    )

from . import correlations, datasets, exceptions, likelihoods, marginals
from ._analysis.contrasts import MeanContrasts
from ._analysis.marginal_means import MarginalMeans
from ._analysis.margins import MarginalEffects
from ._bayes.cloning import DataCloningResults
from ._bayes.rank_model import RankCopula
from ._bayes.rank_results import RankCopulaResults
from ._inference.bootstrap import Bootstrap, HausmanTest
from ._inference.prediction_intervals import PredictionResults
from ._inference.profile import Profile
from ._joint import joint
from ._prediction.conditional import ConditionalPrediction
from ._selection.comparison import OrderSelection, compare, select_arma_order
from ._support.namespace import publish
from ._support.version import __version__ as __version__
from .model import GCMR, gcmr
from .results import GCMRResults, GCMRResultsWrapper

__all__ = [
    "GCMR",
    "Bootstrap",
    "ConditionalPrediction",
    "DataCloningResults",
    "GCMRResults",
    "GCMRResultsWrapper",
    "HausmanTest",
    "MarginalEffects",
    "MarginalMeans",
    "MeanContrasts",
    "OrderSelection",
    "PredictionResults",
    "Profile",
    "RankCopula",
    "RankCopulaResults",
    "compare",
    "correlations",
    "datasets",
    "exceptions",
    "gcmr",
    "joint",
    "likelihoods",
    "marginals",
    "select_arma_order",
]

publish(__name__)
del importlib, publish
