"""The base class of marginals, which derives all that a fit needs from one distribution.

Built-in marginals override the private methods with closed forms. *Slopes* are lists of arrays:
the derivatives in eta, in the log dispersion if there is one, and in each further parameter.
"""

import copy
from collections.abc import Callable, Sequence
from math import inf
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod.families import links

from .._gaussian.intervals import score_from_logs
from .._support import messages
from .._support.transforms import Block, Bounded, Parameter
from .._support.types import Array
from ._links import link_name, portable_link, resolve_link
from ._rows import Predictors, Response

_STEP = 5e-5  # of central differences in a log or logit: truncation and rounding both near 1e-10


def central(function: Callable[[float], Array], step: float = _STEP) -> Array:
    return (function(step) - function(-step)) / (2 * step)


class Marginal:
    """Base class of marginal distributions.

    A subclass defines `distribution` and sets the attributes that differ from the defaults.
    Derivatives are then taken numerically, row by row.

    Parameters
    ----------
    link : str or statsmodels link, optional
        ``"identity"``, ``"log"``, ``"inverse"``, ``"inverse_squared"``, ``"sqrt"``, ``"logit"``,
        ``"probit"``, ``"cloglog"``, ``"loglog"``, ``"cauchy"``, ``"logc"`` or any link from
        :mod:`statsmodels.genmod.families.links`. The default is ``default_link``.

    Attributes
    ----------
    default_link : str
        ``"identity"`` unless set.
    dispersion_name : str or None
        The name of a second, positive parameter. None, the default, means that there is none.
    discrete : bool
        Whether responses are whole numbers. False unless set.
    support : tuple of float
        The ends of the responses' range, which a continuous response may not equal. The whole
        line unless set.
    further_parameters : sequence of Parameter
        Others that all rows have in common, such as degrees of freedom. `distribution` is given
        them in order, after the dispersion. None unless set.
    """

    default_link = "identity"
    dispersion_name: str | None = None
    discrete = False
    support: tuple[float, float] = (-inf, inf)
    further_parameters: Sequence[Parameter] = ()

    _location_is_mean = False  # of one trial
    _takes_labels = False
    _takes_trials = False
    _absorbs_intercept = False
    _overdispersed_twin: str | None = None  # the name of a marginal that adds a dispersion to it
    _has_density = True  # if not, a row's probability is that of its latent interval
    _further_parts: tuple[str, ...] = ()  # linear predictors besides the mean and the dispersion
    _takes_scale = False  # whether it takes a dispersion formula, though it has no such parameter
    _scale_power = 0  # if it has a scale, on the response or its log: the dispersion to this power
    _least_dispersion = 0.0  # predictors hold the dispersion less this, so that it has a log
    _has_moving_end = False  # whether the top of the support depends on the parameters
    # The ends of a continuous support that have mass. At one, `_log_density` is the log mass, and
    # `_score` the limit from within the support.
    _atoms: tuple[float, ...] = ()

    def __init__(self, link: Any = None) -> None:
        self.link = resolve_link(self.default_link if link is None else link)

    def distribution(self, mean: Array, dispersion: Array) -> Any:
        """The distribution of each row.

        Parameters
        ----------
        mean : ndarray
            The inverse link of each row's linear predictor. It may stand for any location or
            scale: predictions take the mean from the distribution itself.
        dispersion : ndarray
            Each row's second parameter, or ones if there is none. An array for each of any
            ``further_parameters`` follows it.

        Returns
        -------
        frozen distribution
            A frozen :mod:`scipy.stats` distribution, or an object with its ``logpdf`` (``logpmf``
            if discrete), ``logcdf``, ``logsf``, ``ppf``, ``isf``, ``mean`` and ``var``.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define distribution(self, mean, dispersion)."
        )

    def __repr__(self) -> str:
        settings = {**self._settings, "link": link_name(self.link)}
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in settings.items())})"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "link": portable_link(self.link)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, link=resolve_link(state["link"]))

    @property
    def _second_name(self) -> str:
        """Of the parameter whose log a dispersion part models."""
        return self.dispersion_name or "scale"

    def _without_data(self) -> "Marginal":
        """For ``remove_data``. A marginal knows no rows, so it needs its arrays but no table."""
        bare = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Marginal):
                vars(bare)[name] = value._without_data()
            elif isinstance(value, pd.DataFrame | pd.Series):
                vars(bare)[name] = None
        return bare

    @property
    def _settings(self) -> dict[str, Any]:
        """The arguments of the constructor, other than the link, that tell its forms apart."""
        return {}

    @property
    def _title(self) -> str:
        shown = {name: value and f"{value:g}" for name, value in self._settings.items()}
        settings = ", ".join(f"{name}={value}" for name, value in shown.items())
        return f"{type(self).__name__}({settings})" if settings else type(self).__name__

    @np.errstate(all="ignore")
    def _room(self, eta: Array) -> Array:
        """How far inside its range each mean lies, which only some links ensure."""
        if not (self._location_is_mean or self._scale_power):
            return np.full(len(eta), inf)
        location, (low, high) = self.link.inverse(eta), self.support
        room = np.fmin(location - low, (1 if self._takes_trials else high) - location)
        return np.where(np.isnan(location) & ~np.isnan(eta), -inf, room)

    # The responses

    def _prepare(self, response: Response, labels: Any) -> Response:
        """Check the responses against the support, and recode them if the marginal needs to."""
        name = response.name
        y = response.values
        low, high = self.support
        if response.levels is not None and not self._takes_labels:
            raise ValueError(
                f"The response {name!r} holds labels ({messages.listing(response.levels)}), but "
                f"{self._title} needs numbers. Convert it, or use Binomial or Ordinal."
            )
        if response.trials is not None and not self._takes_trials:
            raise ValueError(
                f"The response {name!r} has two columns, successes and failures, which "
                f"{self._title} cannot take. Use Binomial or BetaBinomial, or I(a + b) for a sum."
            )
        if response.upper is not None and self.discrete:
            raise ValueError(
                f"The response {name!r} is censored, which needs a continuous marginal, not "
                f"{self._title}."
            )
        if self.discrete:
            outside = (y < low) | (y > high) | (y != np.round(y))
        else:
            upper = y if response.upper is None else response.upper
            too_low = upper < low if low in self._atoms else upper <= low
            outside = too_low | (y > high if high in self._atoms else y >= high)
        if outside.any():
            signs = ("<=" if end in self._atoms else "<" for end in self.support)
            needs = "whole numbers from {:g} to {:g}"
            needs = needs if self.discrete else "{{:g}} {} y {} {{:g}}".format(*signs)
            raise ValueError(
                f"The response {name!r} is outside the support of {self._title} in "
                f"{messages.rows(labels, outside)} ({messages.listing(y[outside])}): it needs "
                f"{needs.format(low, high)}. {self._remedy(y[outside])}"
            )
        return response

    def _remedy(self, outside: Array) -> str:
        """For responses with these values, which the support lacks."""
        if outside.min() < 0 <= self.support[0]:
            return 'Correct or drop those rows. "gaussian" and "t" take negative values.'
        if self.discrete and np.any(outside % 1):
            return 'Correct or drop those rows. "gamma" takes amounts, and "tweedie" zeros too.'
        if not self.discrete and not outside.any():
            return f'For exact zeros, use Hurdle({self._title}()) or "tweedie".'
        return "Correct or drop those rows, or choose another marginal."

    def _is_atom(self, y: Array) -> Array:
        return np.isin(y, self._atoms)

    def _highest(self, trials: Array, n_further: int) -> Array | float:
        """The upper end of each row's support."""
        return self.support[1]

    def _constant_blocks(self, response: Response) -> list[Block]:
        """The further parameters that are common to all rows."""
        return [Bounded(parameter, 12) for parameter in self.further_parameters]

    @property
    def _has_dispersion_slope(self) -> bool:
        return bool(self.dispersion_name) or self._takes_scale

    # Starting values

    def _start_eta(self, response: Response) -> Array:
        """A rough linear predictor for each row: the link of its response, pulled inwards."""
        y = response.recorded
        is_rough = self.discrete or self._atoms or response.upper is not None
        shrunk = 0.5 * (y + y.mean()) if is_rough else y
        eta = self.link(shrunk)
        return eta if np.isfinite(eta).all() else np.full(len(y), self.link(y.mean()))

    def _start_further(self, response: Response) -> Array:
        """One value for each further parameter, and for each further linear predictor."""
        return np.array([parameter.start for parameter in self.further_parameters], dtype=float)

    def _start_dispersion(self, y: Array, at: Predictors) -> float:
        """The best of a wide grid. ``at`` has unit dispersion."""
        some = np.argsort(y)[:: 1 + len(y) // 100]
        y, at, grid = y[some], at[some], np.arange(-30.0, 31.0)
        fits = np.array([self._log_density(y, at.moved(0, shift)).sum() for shift in grid])
        return float(np.exp(grid[np.where(np.isnan(fits), -inf, fits).argmax()]))

    # Each row's distribution

    def _location(self, at: Predictors) -> Array:
        return self.link.inverse(at.eta)

    def _frozen(self, at: Predictors) -> Any:
        return self.distribution(self._location(at), at.dispersion, *at.further)

    def _mean(self, at: Predictors) -> Array:
        return at.trials * self._location(at) if self._location_is_mean else self._frozen(at).mean()

    def _variance(self, at: Predictors) -> Array:
        return self._frozen(at).var()

    def _log_density(self, y: Array, at: Predictors) -> Array:
        return self._frozen(at).logpmf(y) if self.discrete else self._frozen(at).logpdf(y)

    def _score(self, y: Array, at: Predictors) -> Array:
        """Phi^-1(F(y)) where 0 < F(y) < 1."""
        frozen = self._frozen(at)
        if not hasattr(frozen, "cdf"):
            return score_from_logs(frozen.logcdf(y), frozen.logsf(y))
        # SciPy's generic logcdf finds the median first, which can take a root search for each row.
        logs = np.log([frozen.cdf(y), frozen.sf(y)])
        far = logs.min(axis=0) < -500
        if far.any():
            logs[:, far] = self._frozen(at[far]).logcdf(y[far]), self._frozen(at[far]).logsf(y[far])
        return score_from_logs(*logs)

    def _score_anywhere(self, y: Array, at: Predictors) -> Array:
        """`_score` for any real y."""
        y = np.floor(y) if self.discrete else y
        low = self.support[0]
        too_low = y < low if self.discrete or low in self._atoms else y <= low
        too_high = y >= self._highest(at.trials, len(at.further))
        score = np.select([too_low, too_high], [-inf, inf], np.nan)
        inside = ~(too_low | too_high | np.isnan(y))
        if inside.any():
            score[inside] = self._score(y[inside], at[inside])
        return score

    def _quantile(self, z: Array, at: Predictors) -> Array:
        """The response whose latent value is z."""
        frozen, tail = self._frozen(at), special.ndtr(-abs(z))
        return np.where(z < 0, frozen.ppf(tail), frozen.isf(tail))

    def _zero_probability(self, at: Predictors) -> Array:
        zeros = np.zeros(len(at.eta))
        has_mass = self.support[0] <= 0 if self.discrete else 0 in self._atoms
        return np.exp(self._log_density(zeros, at)) if has_mass else zeros

    def _nonzero_probability(self, at: Predictors) -> Array:
        """From the upper tail where there is no other, as that stays accurate when it is tiny."""
        if self.support[0] < 0:
            return 1 - self._zero_probability(at)
        return special.ndtr(-self._score_anywhere(np.zeros(len(at.eta)), at))

    # Their derivatives

    def _eta_scale(self, at: Predictors) -> Array:
        """A change of eta within which each row's distribution changes smoothly."""
        sd = np.sqrt(self._variance(at))
        if not np.isfinite(sd).all():  # tails too heavy for a variance
            low, high = (self._quantile(np.full(len(sd), z), at) for z in (-0.5, 0.5))
            sd = np.where(np.isfinite(sd), sd, np.maximum(high - low, self.discrete))
        scale = sd / abs(self.link.inverse_deriv(at.eta))
        if not isinstance(self.link, links.Power):
            return np.fmin(scale, 1.0)
        return np.fmin(scale, abs(at.eta)) if np.isfinite(self.support[0]) else scale

    def _numerical_slopes(
        self, function: Callable[[Array, Predictors], Array], y: Array, at: Predictors
    ) -> list[Array]:
        scale = self._eta_scale(at)
        slopes = [central(lambda step: function(y, at.moved(step * scale))) / scale]
        if self.dispersion_name:
            slopes.append(central(lambda step: function(y, at.moved(0, step))))
        return slopes + [
            self._further_slope(function, y, at, index)
            for index in range(len(self.further_parameters))
        ]

    def _further_scale(self, at: Predictors, index: int) -> Array | float:
        """`_eta_scale`, for a further parameter. Thresholds and linear predictors have 1."""
        if index >= len(self.further_parameters):
            return 1.0
        parameter, value = self.further_parameters[index], at.further[index]
        room = np.minimum(value - parameter.lower, parameter.upper - value)
        return np.where(np.isfinite(room), room, abs(parameter.start) or 1.0)

    def _further_slope(
        self, function: Callable[[Array, Predictors], Array], y: Array, at: Predictors, index: int
    ) -> Array:
        scale = self._further_scale(at, index)
        return central(lambda step: function(y, at.with_further_moved(index, step * scale))) / scale

    def _intervals(self, y: Array, at: Predictors) -> Array | None:
        """If it is quicker to find them at once: (1 + slopes, 3, n).

        These are the log mass and the two scores of each row, and then their slopes, which are zero
        at an open end. A log mass of NaN leaves that row to the other methods.
        """
        return None

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        return self._numerical_slopes(self._log_density, y, at)

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        """Slopes of ``z = _score(y, at)``."""
        return self._numerical_slopes(self._score, y, at)


def scores_with_slopes(
    marginal: Marginal, y: Array, at: Predictors, known: Array | None = None
) -> tuple[Array, Array]:
    """For a marginal built on this one: its scores at any y, and their slopes where finite.

    ``known`` has those scores that need not be computed, and NaN for the others.
    """
    z = np.full(len(y), np.nan) if known is None else known
    rows = np.flatnonzero(np.isnan(z))
    z[rows] = marginal._score_anywhere(y[rows], at[rows])
    rows = np.flatnonzero(np.isfinite(z))
    n_further = len(marginal.further_parameters) + len(marginal._further_parts)
    slopes = np.zeros((1 + marginal._has_dispersion_slope + n_further, len(y)))
    if len(rows):
        slopes[:, rows] = marginal._score_slopes(y[rows], z[rows], at[rows])
    return z, slopes
