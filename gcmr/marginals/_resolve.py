"""The marginal that a name, a class or a statsmodels family stands for."""

from collections.abc import Callable
from typing import Any

from statsmodels.genmod import families

from .._support.messages import require_choice, warn
from ._base import Marginal
from ._continuous import Gaussian, StudentT
from ._counts import NegativeBinomial, Poisson
from ._generalized_poisson import GeneralizedPoisson
from ._links import resolve_link
from ._ordinal import Ordinal
from ._positive import Gamma, InverseGaussian, LogLogistic, LogNormal, Weibull
from ._proportions import Beta, OrderedBeta
from ._successes import BetaBinomial, Binomial
from ._tweedie import Tweedie

# The module of the wrappers, which resolve their bases here, adds its own.
BY_NAME: dict[str, Callable[..., Marginal]] = {
    "gaussian": Gaussian,
    "t": StudentT,
    "gamma": Gamma,
    "invgauss": InverseGaussian,
    "lognormal": LogNormal,
    "loglogistic": LogLogistic,
    "weibull": Weibull,
    "tweedie": Tweedie,
    "beta": Beta,
    "ordbeta": OrderedBeta,
    "binomial": Binomial,
    "betabinomial": BetaBinomial,
    "poisson": Poisson,
    "negbin": NegativeBinomial,
    "genpoisson": GeneralizedPoisson,
    "ordinal": Ordinal,
}
_BY_TWEEDIE_POWER = {0: Gaussian, 2: Gamma, 3: InverseGaussian}


def _of_tweedie_family(family: families.Tweedie) -> Marginal:
    if family.var_power == 1:
        warn(
            "The family's var_power=1, which is its default, leaves no likelihood for amounts, so "
            'gcmr estimates the power. Give marginal="tweedie" to avoid this warning.',
            UserWarning,
        )
        return Tweedie(link=family.link)
    if family.var_power in _BY_TWEEDIE_POWER:
        return _BY_TWEEDIE_POWER[family.var_power](link=family.link)
    return Tweedie(family.var_power, family.link)


def resolve_marginal(marginal: Any) -> Marginal:
    if isinstance(marginal, str):
        require_choice("marginal", marginal.lower(), BY_NAME)
        return BY_NAME[marginal.lower()]()
    if isinstance(marginal, families.NegativeBinomial):
        warn(
            f"The family's alpha={marginal.alpha:g} is not used: gcmr estimates it, as dispersion. "
            f'To hold it, call fit(fixed={{"dispersion": {marginal.alpha:g}}}); and give '
            'marginal="negbin" to avoid this warning.',
            UserWarning,
        )
    if marginal is families.Tweedie:
        return Tweedie()
    if isinstance(marginal, type) and issubclass(marginal, Marginal | families.Family):
        marginal = marginal()
    if isinstance(marginal, Marginal):
        if not hasattr(marginal, "link"):  # a subclass whose __init__ does not call ours
            marginal.link = resolve_link(marginal.default_link)
        return marginal
    if isinstance(marginal, families.Tweedie):
        return _of_tweedie_family(marginal)
    for kind in BY_NAME.values():
        if isinstance(marginal, families.Family) and type(marginal).__name__ == kind.__name__:
            return kind(link=marginal.link)
    raise TypeError(
        f"marginal={marginal!r} is not a marginal. Give one from gcmr.marginals, its name "
        f"({', '.join(BY_NAME)}) or the statsmodels family of the same name. Wrap a scipy.stats "
        "distribution in gcmr.marginals.FromScipy."
    )
