"""What a marginal is told about each row: its response and its predictors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._support.types import Array


@dataclass(frozen=True)
class Response:
    """The responses as numbers. A censored one lies in (values, upper), with open ends infinite."""

    name: str
    values: Array
    upper: Array | None = None
    trials: Array | None = None
    levels: list[Any] | None = None  # the labels that the values 0, 1, ... stand for

    def __getitem__(self, rows: Any) -> "Response":
        upper, trials = (None if own is None else own[rows] for own in (self.upper, self.trials))
        return Response(self.name, self.values[rows], upper, trials, self.levels)

    @property
    def censored(self) -> Array:
        return np.zeros(len(self.values), bool) if self.upper is None else self.values != self.upper

    @property
    def recorded(self) -> Array:
        """One finite number a row: the value, an interval's middle, or its one finite end."""
        if self.upper is None:
            return self.values
        ends = np.stack([self.values, self.upper])
        finite = np.isfinite(ends)
        return np.where(finite, ends, 0).sum(axis=0) / finite.sum(axis=0)

    @property
    def endog(self) -> Array:
        """On the scale of the fitted values, so a share of the trials where there are trials."""
        return self.recorded if self.trials is None else self.values / self.trials


@dataclass(frozen=True)
class Predictors:
    """The parameters of each row's distribution."""

    eta: Array  # the mean's linear predictor
    dispersion: Array  # 1 for a marginal that has none
    trials: Array
    further: Array  # (parameters, rows): those common to all rows, and then any linear predictors

    def __getitem__(self, rows: Any) -> "Predictors":
        own = self.eta[rows], self.dispersion[rows], self.trials[rows]
        return Predictors(*own, self.further[:, rows])

    @classmethod
    def joined(cls, parts: Sequence["Predictors"]) -> "Predictors":
        arrays = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(each, axis=-1) for each in arrays))

    def across(self, function: Callable[[Array, "Predictors"], Array], values: Array) -> Array:
        """A method of the marginal at a (rows, any) array of values."""
        rows = np.repeat(np.arange(len(values)), values.shape[1])
        return function(values.ravel(), self[rows]).reshape(values.shape)

    def moved(self, eta: Array | float = 0.0, log_dispersion: Array | float = 0.0) -> "Predictors":
        dispersion = self.dispersion * np.exp(log_dispersion)
        return Predictors(self.eta + eta, dispersion, self.trials, self.further)

    def with_further_moved(self, index: int, by: Array | float) -> "Predictors":
        further = self.further.copy()
        further[index] += by
        return replace(self, further=further)

    def without_last(self, count: int = 1) -> "Predictors":
        """What a wrapper that adds ``count`` parameters hands to its base."""
        return replace(self, further=self.further[:-count])
