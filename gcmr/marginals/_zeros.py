"""Marginals made from any suitable base by adding zeros or taking them away."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from .._gaussian.intervals import log_mass, log_phi, score_from_logs
from .._support.transforms import Parameter
from .._support.types import Array
from ..exceptions import NotApplicableError
from ._base import Marginal, scores_with_slopes
from ._counts import NegativeBinomial, Poisson
from ._resolve import BY_NAME, resolve_marginal
from ._rows import Predictors, Response

_FROM_BASE = (
    "link",
    "dispersion_name",
    "discrete",
    "support",
    "_takes_trials",
    "_least_dispersion",
    "_has_moving_end",
)


class Wrapper(Marginal):
    """Has the parameters of its ``base``, and holds nothing else."""

    def __init__(self, base: Any) -> None:
        self.__setstate__({"base": resolve_marginal(base)})
        has_zero_end = self.base.support[0] == 0 and not self.base._atoms
        if isinstance(self.base, Wrapper) or self.base._absorbs_intercept or not has_zero_end:
            self._refuse_base("a base whose support starts at 0, such as a count or an amount")

    def _refuse_base(self, needs: str) -> None:
        raise ValueError(f"{type(self).__name__} cannot wrap {self.base._title}. It needs {needs}.")

    def __getstate__(self) -> dict[str, Any]:
        return {"base": self.base}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.base: Marginal = state["base"]
        vars(self).update({name: getattr(self.base, name) for name in _FROM_BASE})

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.base!r})"

    @property
    def _title(self) -> str:
        return f"{type(self).__name__}({self.base._title})"

    def _room(self, eta: Array) -> Array:
        return self.base._room(eta)

    @property
    def further_parameters(self) -> Sequence[Parameter]:  # type: ignore[override]
        """Those of the base."""
        return self.base.further_parameters

    def distribution(self, mean: Array, dispersion: Array, *further: Array) -> Any:
        raise NotApplicableError(
            f"SciPy has no {self._title}. Use results.predict() or results.predict_conditional()."
        )

    def _of_base(self, at: Predictors) -> Predictors:
        return at.without_last() if self._further_parts else at

    def _prepare(self, response: Response, labels: Any) -> Response:
        if self._takes_trials and (response.trials is None or response.trials.max() == 1):
            raise ValueError(
                f"The response {response.name!r} is binary, so {self._title} cannot tell its zeros "
                "apart. Use Binomial, or give cbind(successes, failures)."
            )
        return super()._prepare(
            self.base._prepare(response, labels) if self.discrete else response, labels
        )

    def _remedy(self, outside: Array) -> str:
        return self.base._remedy(outside)

    def _highest(self, trials: Array, n_further: int) -> Array | float:
        return self.base._highest(trials, n_further)

    def _start_eta(self, response: Response) -> Array:
        y = response.recorded
        if not (y > 0).any():
            return self.base._start_eta(response)
        typical = np.minimum(
            y[y > 0].mean(), np.inf if response.trials is None else response.trials
        )
        filled = np.where(y > 0, y, typical)
        return self.base._start_eta(replace(response, values=filled, upper=None))

    def _start_dispersion(self, y: Array, at: Predictors) -> float:
        return self.base._start_dispersion(y[y > 0], self._of_base(at)[y > 0])

    def _eta_scale(self, at: Predictors) -> Array:
        return self.base._eta_scale(self._of_base(at))


class Truncated(Wrapper):
    """Counts that cannot be zero: a base distribution given that it is positive.

    The mean part models the base's mean, before its zeros are cut off.

    Parameters
    ----------
    base : Marginal or str
        Any count, binomial or beta-binomial marginal.
    """

    def __init__(self, base: Any) -> None:
        super().__init__(base)
        if not self.discrete:
            self._refuse_base("a count, binomial or beta-binomial base")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.support = (1.0, self.base.support[1])

    def _remedy(self, outside: Array) -> str:
        return f"For counts with zeros, use Hurdle({self.base._title}()), or the base alone."

    def _at_zero(self, at: Predictors) -> Array:
        return self.base._score(np.zeros(len(at.eta)), at)

    def _mean(self, at: Predictors) -> Array:
        return self.base._mean(at) / special.ndtr(-self._at_zero(at))

    def _variance(self, at: Predictors) -> Array:
        mean, zero = self.base._mean(at), self._at_zero(at)
        kept = special.ndtr(-zero)
        return np.maximum(self.base._variance(at) - mean**2 * special.ndtr(zero) / kept, 0) / kept

    def _score(self, y: Array, at: Predictors) -> Array:
        z, zero = self.base._score(y, at), self._at_zero(at)
        log_kept = special.log_ndtr(-zero)
        return score_from_logs(log_mass(zero, z) - log_kept, special.log_ndtr(-z) - log_kept)

    def _quantile(self, z: Array, at: Predictors) -> Array:
        zero = self._at_zero(at)
        log_kept = special.log_ndtr(-zero)
        below = np.logaddexp(special.log_ndtr(zero), log_kept + special.log_ndtr(z))
        of_base = score_from_logs(below, log_kept + special.log_ndtr(-z))
        return np.maximum(self.base._quantile(of_base, at), 1)

    def _log_density(self, y: Array, at: Predictors) -> Array:
        logs = self.base._log_density(y, at) - special.log_ndtr(-self._at_zero(at))
        return np.where(y == 0, -np.inf, logs)

    def _log_kept(self, at: Predictors) -> tuple[Array, Array]:
        """Log of the base's probability of a positive count, and its slopes."""
        zero, slopes = scores_with_slopes(self.base, np.zeros(len(at.eta)), at)
        log_kept = special.log_ndtr(-zero)
        return log_kept, -slopes * np.exp(log_phi(zero) - log_kept)

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        return list(self.base._log_density_slopes(y, at) - self._log_kept(at)[1])

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        inner, slopes = scores_with_slopes(self.base, y, at)
        log_kept, kept_slopes = self._log_kept(at)
        slopes *= np.exp(log_phi(inner) - log_kept - log_phi(z))
        slopes += kept_slopes * np.exp(special.log_ndtr(-z) - log_phi(z))
        return list(np.where(np.isinf(z), 0, slopes))


class _WithZeros(Wrapper):
    """A zero with the probability whose logit is the last predictor, and otherwise `_rest`."""

    _further_parts = ("zero",)

    @property
    def _rest(self) -> Marginal:
        return self.base

    def _start_further(self, response: Response) -> Array:
        share = np.clip(np.mean(response.recorded == 0), 0.01, 0.99)
        extra = 0.5 * share if self._rest.discrete and self._rest is self.base else share
        return np.append(self.base._start_further(response), special.logit(extra))

    @staticmethod
    def _log_shares(at: Predictors) -> tuple[Array, Array]:
        return special.log_expit(at.further[-1]), special.log_expit(-at.further[-1])

    def _mean(self, at: Predictors) -> Array:
        return special.expit(-at.further[-1]) * self._rest._mean(at.without_last())

    def _variance(self, at: Predictors) -> Array:
        zeros, rest = np.exp(self._log_shares(at))
        inner = at.without_last()
        return rest * (self._rest._variance(inner) + zeros * self._rest._mean(inner) ** 2)

    def _score(self, y: Array, at: Predictors) -> Array:
        zeros, rest = self._log_shares(at)
        z = self._rest._score_anywhere(y, at.without_last())
        below = np.logaddexp(zeros, rest + special.log_ndtr(z))
        return score_from_logs(below, rest + special.log_ndtr(-z))

    def _quantile(self, z: Array, at: Predictors) -> Array:
        zeros, rest = self._log_shares(at)
        below, above = special.log_ndtr(z), special.log_ndtr(-z) - rest
        rows, y = np.flatnonzero((below > zeros) & (above < 0)), np.zeros(len(z))
        if len(rows):
            below = (below + np.log(-np.expm1(zeros - below)) - rest)[rows]
            inner = at.without_last()[rows]
            y[rows] = self._rest._quantile(score_from_logs(below, above[rows]), inner)
        return y

    def _rows_of_rest(self, y: Array) -> Array:
        """Those whose response it can give."""
        return np.flatnonzero((y > 0) | (self.discrete and self._rest is self.base))

    def _log_density(self, y: Array, at: Predictors) -> Array:
        zeros, rest = self._log_shares(at)
        logs, rows = np.full(len(y), -np.inf), self._rows_of_rest(y)
        if len(rows):
            logs[rows] = rest[rows] + self._rest._log_density(y[rows], at.without_last()[rows])
        return np.where(y == 0, np.logaddexp(zeros, logs), logs)

    def _log_density_slopes(self, y: Array, at: Predictors) -> list[Array]:
        zeros, rows = self._log_shares(at)[0], self._rows_of_rest(y)
        is_extra, at_zero = np.zeros(len(y)), np.flatnonzero(y == 0)  # the chance, given y
        is_extra[at_zero] = np.exp(zeros[at_zero] - self._log_density(y[at_zero], at[at_zero]))
        slopes = np.zeros((self._has_dispersion_slope + len(at.further), len(y)))
        if len(rows):
            slopes[:, rows] = self._rest._log_density_slopes(y[rows], at.without_last()[rows])
        return [*(slopes * (1 - is_extra)), is_extra - np.exp(zeros)]

    def _score_slopes(self, y: Array, z: Array, at: Predictors) -> list[Array]:
        zeros, rest = self._log_shares(at)
        above = special.log_ndtr(-z) - rest  # the rest's upper tail, unless that is all but 1
        known = np.where(above < -0.01, -special.ndtri_exp(above), np.nan)
        inner, slopes = scores_with_slopes(self._rest, y, at.without_last(), known)
        slopes *= np.exp(rest + log_phi(inner) - log_phi(z))
        by_logit = np.exp(zeros + special.log_ndtr(-z) - log_phi(z))
        return list(np.where(np.isinf(z), 0, [*slopes, by_logit]))


class ZeroInflated(_WithZeros):
    """Counts with extra zeros, whose logit has the formula ``zero=``.

    The mean part models the base's mean, as in statsmodels. ``predict`` gives the response's own.

    Parameters
    ----------
    base : Marginal or str
        Any count, binomial or beta-binomial marginal.
    """

    def __init__(self, base: Any) -> None:
        super().__init__(base)
        if not self.discrete:
            self._refuse_base("a discrete base. For an amount with zeros, use Hurdle")

    def _intervals(self, y: Array, at: Predictors) -> Array | None:
        inner = self.base._intervals(y, at.without_last())
        if inner is None:
            return None
        (log_zeros, log_rest), scores = self._log_shares(at), inner[0, 1:]
        zeros, rest, near = np.exp(log_zeros), np.exp(log_rest), special.ndtr(-abs(scores))
        below = zeros + rest * np.where(scores < 0, near, 1 - near)
        above = rest * np.where(scores < 0, 1 - near, near)
        z = np.copysign(special.ndtri(np.minimum(below, above)), below - above)
        scale = np.where(np.isinf(scores), 0, np.exp(-log_phi(z)))
        found, log_mass = np.empty((len(inner) + 1, *inner.shape[1:])), log_rest + inner[0, 0]
        log_mass = np.where(y == 0, np.logaddexp(log_zeros, log_mass), log_mass)
        is_extra = np.where(y == 0, np.exp(log_zeros - log_mass), 0)
        found[0, 0] = np.where(rest > 1e-200, log_mass, np.nan)
        found[0, 1:] = np.where(np.isinf(scores), scores, z)
        found[1:-1, 0] = inner[1:, 0] * (1 - is_extra)
        found[1:-1, 1:] = inner[1:, 1:] * (rest * np.exp(log_phi(scores)) * scale)
        found[-1, 0], found[-1, 1:] = is_extra - zeros, zeros * above * scale
        return found


class Hurdle(_WithZeros):
    """Zeros, whose logit has the formula ``zero=``, and otherwise a positive value of the base.

    The mean part models the base's mean before its zeros are cut off. ``predict`` gives the
    response's own.

    Parameters
    ----------
    base : Marginal or str
        Any count, binomial, beta-binomial or positive continuous marginal, or `Beta`.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._atoms = () if self.discrete else (0.0,)

    @property
    def _rest(self) -> Marginal:
        return Truncated(self.base) if self.discrete else self.base


BY_NAME["zip"] = lambda: ZeroInflated(Poisson())
BY_NAME["zinb"] = lambda: ZeroInflated(NegativeBinomial())
