"""Profile likelihoods."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._fitting.fit import Fit
from .._report.plots import plot_profile
from .._storage import records
from .._support.messages import warn
from ..exceptions import BoundaryWarning, ConvergenceWarning, DomainError
from .design_effects import design_effect
from .profile_search import End, ProfileSearch, is_solved


class Profile:
    """The likelihood of one parameter, maximised over the others.

    Made by :meth:`GCMRResults.profile`.

    Attributes
    ----------
    name : str
        The parameter.
    """

    def __init__(self, fit: Fit, name: Any) -> None:
        self._fit, self.name = fit, fit.names[fit.index(name)]
        index = fit.index(name)
        solved = self.name if is_solved(fit)[index] else None
        fit.require(
            "profile", integrated=self.name if fit.is_location[index] else None, solved=solved
        )
        if not fit.estimate.is_free[index]:
            raise ValueError(f"{self.name!r} was fixed, so it has no profile.")
        self._search = ProfileSearch(fit, index)
        self._effect = design_effect(fit, np.eye(len(fit.names))[[index]])
        self._known: dict[float, list[End]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return records.store(fit=self._fit, name=self.name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Profile.__init__(self, **records.restore(state))

    def _ends(self, alpha: float) -> list[End]:
        if alpha not in self._known:
            self._known[alpha] = [
                self._search.end(self._effect.cutoff(alpha) ** 0.5, side) for side in (-1, 1)
            ]
            if any(np.isnan(end.at) for end in self._known[alpha]):
                warn(
                    f"The profile of {self.name!r} did not converge at an end, which is NaN.",
                    ConvergenceWarning,
                )
        return self._known[alpha]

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
        low, high = (end.is_boundary for end in self._ends(alpha))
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
        low, high = (self._search.value(end.at) for end in self._ends(alpha))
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
        search = self._search
        for side, end in zip((-1, 1), self._ends(0.01), strict=True):
            farthest = min(4 * search.error, search.reach(side))
            span = abs(end.at - search.centre) if np.isfinite(end.at) else farthest
            for step in np.linspace(0, span, 9)[1:] if span else ():
                with suppress(DomainError):  # beyond the feasible set there is no profile to show
                    search.solve(search.centre + side * step)
        nodes = sorted(search.nodes, key=lambda node: node.at)
        shift = search.fit.estimate.llf - search.fit.estimate.maximum  # a smooth's penalty
        rows = [(search.value(node.at), node.llf + shift, search.statistic(node)) for node in nodes]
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
        crossings = [self._search.value(end.at) for end in self._ends(alpha) if not end.is_boundary]
        return plot_profile(self.frame, self._effect.cutoff(alpha), crossings, alpha, ax)
