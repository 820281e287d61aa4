"""statsmodels' links by name, and their inverses without loss in the tails."""

from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod.families import links

from .._gaussian.intervals import log_phi
from .._support.messages import require_choice
from .._support.types import Array

_BY_NAME = {
    "identity": links.Identity,
    "log": links.Log,
    "inverse": links.InversePower,
    "inverse_power": links.InversePower,
    "inverse_squared": links.InverseSquared,
    "sqrt": links.Sqrt,
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.CLogLog,
    "loglog": links.LogLog,
    "cauchy": links.Cauchy,
    "cauchit": links.Cauchy,
    "logc": links.LogC,
}


def resolve_link(link: Any) -> links.Link:
    if isinstance(link, type) and issubclass(link, links.Link):
        return link()
    if isinstance(link, links.Link):
        return link
    name = link.lower() if isinstance(link, str) else link
    require_choice("link", name, _BY_NAME)
    return _BY_NAME[name]()


def link_name(link: links.Link) -> str:
    """The name that `resolve_link` takes, or else the name of the class."""
    known = (name for name, kind in _BY_NAME.items() if type(link) is kind)
    return next(known, type(link).__name__)


def portable_link(link: links.Link) -> Any:
    """The link's name if that is enough to rebuild it."""
    return link_name(link) if type(link) in _BY_NAME.values() else link


def takes_any_predictor(link: links.Link) -> bool:
    """Whether it is the log or one of statsmodels' links of a probability, all of them Logits."""
    return isinstance(link, links.Logit | links.Log)


def log_extreme_cdf(log_hazard: Array) -> Array:
    """log(1 - exp(-exp(log_hazard)))."""
    hazard = np.exp(log_hazard)
    moderate = np.where(hazard > 1, np.log1p(-np.exp(-hazard)), np.log(-np.expm1(-hazard)))
    return np.where(log_hazard < -40, log_hazard, moderate)


def log_sides(link: links.Link, eta: Array) -> tuple[Array, Array]:
    """log(mu) and log(1 - mu) for a probability mu."""
    if type(link) is links.Logit:
        larger = -np.log1p(np.exp(-abs(eta)))
        return larger + np.minimum(eta, 0), larger - np.maximum(eta, 0)
    if isinstance(link, links.Probit):
        smaller = special.log_ndtr(-abs(eta))
        larger = np.log1p(-np.exp(smaller))
        return np.where(eta < 0, smaller, larger), np.where(eta < 0, larger, smaller)
    if isinstance(link, links.CLogLog):
        return log_extreme_cdf(eta), -np.exp(eta)
    if isinstance(link, links.LogLog):
        return -np.exp(-eta), log_extreme_cdf(-eta)
    if isinstance(link, links.CDFLink):
        return link.dbn.logcdf(eta), link.dbn.logsf(eta)
    mean = link.inverse(eta)
    return np.log(mean), np.log1p(-mean)


def sides(link: links.Link, eta: Array) -> tuple[Array, Array]:
    """mu and 1 - mu, each to full relative accuracy."""
    if type(link) is links.Logit:
        return special.expit(eta), special.expit(-eta)
    log_mean, log_rest = log_sides(link, eta)
    return np.exp(log_mean), np.exp(log_rest)


def logit_slope(link: links.Link, eta: Array) -> Array | float:
    """The derivative of logit(mu) in eta."""
    if type(link) is links.Logit:
        return 1.0
    if isinstance(link, links.Probit):
        return np.exp(log_phi(eta) - sum(log_sides(link, eta)))
    if isinstance(link, links.CLogLog | links.LogLog):
        log_hazard = eta if isinstance(link, links.CLogLog) else -eta
        return np.exp(log_hazard - log_extreme_cdf(log_hazard))
    return link.inverse_deriv(eta) * np.exp(-sum(log_sides(link, eta)))


def log_slope(link: links.Link, eta: Array) -> Array | float:
    """The derivative of log(mu) in eta."""
    return 1.0 if isinstance(link, links.Log) else link.inverse_deriv(eta) / link.inverse(eta)
