"""Profile likelihoods."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .. import _storage
from .._display.plots import plot_profile
from .._fit import Fit
from .._fitting.estimate import refine, start_at
from .._fitting.space import Space
from .._fitting.starts import Start, first_valid
from .._fitting.surface import Surface
from .._messages import warn
from .._typing import Array
from ..exceptions import BoundaryWarning, ConvergenceWarning, DomainError, NotApplicableError
from .delta import normal_quantile, own_scale

_ROOT_TOLERANCE = 1e-3
_LOGIT_REACH, _LOG_REACH, _LINEAR_REACH = 11.0, 16.0, 300.0


@dataclass(frozen=True)
class _Node:
    at: float  # on the parameter's own scale
    start: Start
    llf: float
    slope: float


class Profile:
    """The likelihood of one parameter, maximised over the others.

    Made by :meth:`GCMRResults.profile`.

    Attributes
    ----------
    name : str
        The parameter.
    """

    def __init__(self, fit: Fit, name: Any) -> None:
        self._fit, self._index = fit, fit.index(name)
        self.name = fit.names[self._index]
        if fit.method.kind == "composite":
            raise NotApplicableError(
                "A pairwise likelihood ratio is not chi-squared. Use Wald intervals or bootstrap()."
            )
        if not fit.estimate.is_free[self._index]:
            raise ValueError(f"{self.name!r} was fixed, so it has no profile.")
        self._scale, self._ends = (
            own_scale(fit, self._index),
            dict[tuple[float, int], tuple[float, bool]](),
        )
        with np.errstate(divide="ignore"):
            centre = float(
                np.clip(
                    self._scale.free(fit.params[[self._index]])[0],
                    -self._scale.limit,
                    self._scale.limit,
                )
            )
        self._nodes = [
            _Node(
                centre,
                start_at(fit.objective, self._held(centre), fit.params),
                fit.estimate.llf,
                0.0,
            )
        ]
        whole = Space(fit.objective.blocks, np.full(len(fit.params), np.nan))
        unit = (
            np.linalg.norm(whole.jacobian(whole.free(fit.params))[self._index])
            if self._scale.open
            else 1.0
        )
        error = np.sqrt(abs(fit.estimate.cov[self._index, self._index])) / abs(
            self._slope_of_value(centre)
        )
        self._error = min(error, unit) if fit.has_error[self._index] and error > 0 else unit
        if self._scale.two_sided:
            self._limits = min(centre, -_LOGIT_REACH), max(centre, _LOGIT_REACH)
        else:
            reach = (
                _LINEAR_REACH * unit
                if self._scale.open
                else _LOG_REACH * (2 - fit.has_error[self._index])
            )
            self._limits = centre - reach, centre + reach

    def __getstate__(self) -> dict[str, Any]:
        return _storage.store(fit=self._fit, name=self.name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Profile.__init__(self, **_storage.restore(state))

    def _value(self, at: float) -> float:
        return float(self._scale.natural(np.array([at]))[0])

    def _slope_of_value(self, at: float) -> float:
        return float(self._scale.jacobian(np.array([at]))[0, 0])

    def _held(self, at: float) -> Array:
        held = self._fit.held
        held[self._index] = self._value(at)
        return held

    def _root(self, node: _Node) -> float:
        return float(np.sqrt(2 * max(self._fit.estimate.llf - node.llf, 0)))

    def _guess(self, at: float) -> Start:
        """The nearest solved point, moved along the ridge of the likelihood if that is better."""
        objective, held, cov = self._fit.objective, self._held(at), self._fit.estimate.cov
        near = min(self._nodes, key=lambda node: abs(node.at - at)).start
        surface = Surface(
            objective.with_method(objective.method.pilot() or objective.method),
            Space(objective.blocks, held),
        )
        tries = [first_valid(surface, objective.blocks, near.params)]
        if self._fit.has_error[self._index] and np.isfinite(cov).all():
            shift = (held - near.params)[self._index] / cov[self._index, self._index]
            with suppress(DomainError):  # the straight line may leave the parameter space
                ahead = near.params + shift * cov[self._index] * self._fit.has_error
                tries.append(first_valid(surface, objective.blocks, ahead, attempts=0))
        return replace(near, params=surface.space.natural(max(tries, key=lambda pair: pair[0])[1]))

    @np.errstate(all="ignore")
    def _solve(self, at: float) -> _Node:
        start, llf, slopes, converged = refine(self._fit.objective, self._held(at), self._guess(at))
        node = _Node(at, start, llf, slopes[self._index] * self._slope_of_value(at))
        if llf > self._fit.estimate.llf + 0.05:
            warn(
                f"The profile of {self.name!r} found a higher log-likelihood, {llf:.3f}, so the "
                f"fit is not the maximum. Refit with start_params={start.params.tolist()}.",
                ConvergenceWarning,
            )
        self._nodes.append(node)
        self._is_settled = converged
        return node

    def _end(self, cutoff: float, side: int) -> tuple[float, bool]:
        """Where the signed root reaches the cutoff, by Newton's method in a bracket.

        Also says whether a limit or a wall came first.
        """
        if (cutoff, side) in self._ends:
            return self._ends[cutoff, side]
        centre, limit = self._nodes[0].at, self._limits[side > 0]
        inner, outer, walled = 0.0, np.inf, False
        step, longest = (
            min(cutoff * self._error, 2 * (1 + self._scale.open * self._error)),
            side * (limit - centre),
        )
        found = np.nan, False
        for _ in range(60):
            if inner >= longest or outer - inner < 1e-5 * self._error:
                found = (
                    (centre + side * inner if inner < longest else side * np.inf),
                    walled or inner >= longest,
                )
                break
            step = min(step, longest)
            try:
                node = self._solve(centre + side * step)
            except DomainError:
                outer, walled, step = step, True, 0.5 * (inner + step)
                continue
            root = self._root(node)
            if abs(root - cutoff) < _ROOT_TOLERANCE:
                found = (node.at if self._is_settled else np.nan), False
                break
            inner, outer, walled = (step, outer, walled) if root < cutoff else (inner, step, False)
            falls = -side * node.slope
            newton = step + (cutoff - root) * root / falls if falls > 0 and root > 0 else np.inf
            farthest = 2 * step if self._scale.open else step + 2
            step = (
                min(newton, farthest)
                if inner < min(newton, farthest) < outer
                else 0.5 * (inner + min(outer, farthest))
            )
        if np.isnan(found[0]):
            warn(
                f"The profile of {self.name!r} did not converge at one end, which is NaN.",
                ConvergenceWarning,
            )
        self._ends[cutoff, side] = found
        return found

    def at_boundary(self, alpha: float = 0.05) -> tuple[bool, bool]:
        """Whether each end of the interval is the boundary of the parameter space.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        tuple of bool
            For the lower and the upper end.
        """
        low, high = (bool(self._end(normal_quantile(alpha), side)[1]) for side in (-1, 1))
        return low, high

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The values that a likelihood-ratio test does not reject.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        tuple of float
            The lower and upper end. An end that reaches the boundary, which may be infinite, is
            given as that boundary with a `~gcmr.exceptions.BoundaryWarning`.
        """
        low, high = (self._value(self._end(normal_quantile(alpha), side)[0]) for side in (-1, 1))
        for end, word, is_boundary in zip(
            (low, high), ("lower", "upper"), self.at_boundary(alpha), strict=True
        ):
            if is_boundary:
                warn(
                    f"The {word} end of the profile interval of {self.name!r} is the boundary, "
                    f"{end:g}.",
                    BoundaryWarning,
                )
        return low, high

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The parameter, ``llf`` and ``lr_statistic`` at points that span the 99% interval."""
        centre = self._nodes[0].at
        for side in -1, 1:
            end = self._end(normal_quantile(0.01), side)[0]
            end = (
                end if np.isfinite(end) else np.clip(centre + side * 4 * self._error, *self._limits)
            )
            for at in np.linspace(centre, end, 9)[1:] if end != centre else ():
                with suppress(DomainError):  # past a wall there is no profile to show
                    self._solve(at)
        nodes = sorted(self._nodes, key=lambda node: node.at)
        rows = [(self._value(node.at), node.llf, self._root(node) ** 2) for node in nodes]
        return pd.DataFrame(rows, columns=[self.name, "llf", "lr_statistic"])

    def plot(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw the likelihood-ratio statistic, its cutoff and the interval.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Figure
        """
        cutoff = normal_quantile(alpha)
        ends = [self._end(cutoff, side) for side in (-1, 1)]
        crossings = [self._value(at) for at, is_boundary in ends if not is_boundary]
        return plot_profile(self.frame, cutoff**2, crossings, alpha, ax)
