"""The marginal that a name, a class or a statsmodels family stands for."""

from typing import Any

from statsmodels.genmod import families

from .._support.messages import require_choice, warn
from ._base import Marginal
from ._categorical import BetaBinomial, Binomial, Ordinal
from ._continuous import Beta, Gamma, Gaussian, Weibull
from ._counts import NegativeBinomial, Poisson, ZeroInflatedPoisson
from ._links import resolve_link

_BY_NAME: dict[str, type[Marginal]] = {
    "gaussian": Gaussian,
    "gamma": Gamma,
    "weibull": Weibull,
    "beta": Beta,
    "binomial": Binomial,
    "poisson": Poisson,
    "negbin": NegativeBinomial,
    "zip": ZeroInflatedPoisson,
    "betabinomial": BetaBinomial,
    "ordinal": Ordinal,
}


def resolve_marginal(marginal: Any) -> Marginal:
    if isinstance(marginal, str):
        require_choice("marginal", marginal.lower(), _BY_NAME)
        marginal = _BY_NAME[marginal.lower()]
    if isinstance(marginal, families.NegativeBinomial):
        warn(
            f"The family's alpha={marginal.alpha:g} is not used: gcmr estimates it, as dispersion. "
            f'To hold it, call fit(fixed={{"dispersion": {marginal.alpha:g}}}); and give '
            'marginal="negbin" to avoid this warning.',
            UserWarning,
        )
    if isinstance(marginal, type) and issubclass(marginal, Marginal | families.Family):
        marginal = marginal()
    if isinstance(marginal, Marginal):
        if not hasattr(marginal, "link"):  # a subclass whose __init__ does not call ours
            marginal.link = resolve_link(marginal.default_link)
        return marginal
    for kind in _BY_NAME.values():
        if isinstance(marginal, families.Family) and type(marginal).__name__ == kind.__name__:
            return kind(link=marginal.link)
    raise TypeError(
        f"marginal={marginal!r} is not a marginal. Give one from gcmr.marginals, its name "
        f"({', '.join(_BY_NAME)}) or the statsmodels family of the same name. Wrap a scipy.stats "
        "distribution in gcmr.marginals.FromScipy."
    )
