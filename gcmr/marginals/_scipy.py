"""Any scipy.stats distribution as a marginal, without a subclass."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from .._support.types import Array
from ._base import Marginal


class FromScipy(Marginal):
    """A marginal made from a function that returns a frozen :mod:`scipy.stats` distribution.

    Parameters
    ----------
    make : callable
        ``make(mean)``, or ``make(mean, dispersion)`` if ``dispersion_name`` is given. Both
        arguments are arrays; see :meth:`Marginal.distribution`. For a fit to be saved, ``make``
        must be picklable, so not a lambda.
    link : str or statsmodels link, default "identity"
        Link of the first argument.
    dispersion_name : str, optional
        The name of the second, positive parameter.
    support : tuple of float, optional
        The ends of the responses' range. By default they are read from the distribution.

    Examples
    --------
    >>> from scipy import stats
    >>> from gcmr.marginals import FromScipy
    >>> lognormal = FromScipy(
    ...     lambda median, sigma: stats.lognorm(sigma, scale=median), "log", "sigma"
    ... )
    """

    def __init__(
        self,
        make: Callable[..., Any],
        link: Any = None,
        dispersion_name: str | None = None,
        support: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(link)
        self.make, self.dispersion_name = make, dispersion_name
        probes = [self.distribution(np.array([mean]), np.ones(1)) for mean in (0.4, 0.6, 2, 3)]
        if not isinstance(
            getattr(probes[0], "dist", None), stats.rv_continuous | stats.rv_discrete
        ):
            raise TypeError("make must return a frozen distribution, such as stats.t(5, mean).")
        self.discrete = isinstance(probes[0].dist, stats.rv_discrete)
        ends = np.array([np.ravel(probe.support()) for probe in probes], dtype=float)
        is_valid = ~np.isnan(ends).any(axis=1)
        ends = np.unique(ends[is_valid], axis=0)
        if support is None and len(ends) != 1:
            raise ValueError(
                "The support of this distribution moves with its mean or could not be read. "
                "Give support=(lower, upper)."
            )
        self.support = support or (float(ends[0, 0]), float(ends[0, 1]))
        self._family = probes[0].dist.name

    def __repr__(self) -> str:
        return super().__repr__().replace("(", f"({self._family}, ", 1)

    @property
    def _title(self) -> str:
        return self._family

    def distribution(self, mean: Array, dispersion: Array) -> Any:
        return self.make(mean, dispersion) if self.dispersion_name else self.make(mean)
