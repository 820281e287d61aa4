"""What smooths add to a log-likelihood, and what an estimate keeps of that."""

from dataclasses import dataclass, replace

import numpy as np

from .._support.types import Array


@dataclass(frozen=True)
class Penalty:
    """Less half the weighted squares of the parameters, plus a tilt.

    The tilt stands for the log determinant in Laplace's approximation. It has that term's slopes at
    the ``centre``, bends down by ``stiffness``, and levels off beyond its ``reach``.
    """

    weights: Array
    tilt: Array
    centre: Array
    reach: Array
    stiffness: Array

    @classmethod
    def of(cls, weights: Array) -> "Penalty":
        return cls(weights, 0 * weights, 0 * weights, np.ones(len(weights)), 0 * weights)

    def __getitem__(self, own: slice | Array) -> "Penalty":
        return Penalty(*(values[own] for values in vars(self).values()))

    def tilt_at(self, params: Array) -> float:
        moves = self.reach * np.tanh((params - self.centre) / self.reach)
        return float((self.tilt - 0.5 * self.stiffness * moves) @ moves)

    def added_to(self, params: Array, value: float, gradient: Array) -> tuple[float, Array]:
        """A log-likelihood and any gradient, with the penalty."""
        value += self.tilt_at(params) - 0.5 * float(self.weights @ params**2)
        if not len(gradient):
            return value, gradient
        shares = np.tanh((params - self.centre) / self.reach)
        slopes = (self.tilt - self.stiffness * self.reach * shares) * (1 - shares**2)
        return value, gradient + slopes - self.weights * params

    def curvature(self, axes: Array) -> Array:
        """Along the columns, at the centre."""
        return axes.T @ ((self.weights + self.stiffness)[:, None] * axes)


@dataclass(frozen=True)
class Smoothing:
    penalty: Penalty
    n_curves: int
    shares: Array  # of a degree of freedom that each parameter has: the diagonal of F = V H
    tested_shares: Array  # likewise of 2 F - F F, which allows for the bias of smoothing
    spread: Array  # what the uncertainty of the smoothness adds to the covariance
    maximum: float  # of the penalised objective
    integrated_llf: float  # by Laplace's method
    is_settled: bool  # whether its rounds ended for want of gain

    def __getitem__(self, own: slice | Array) -> "Smoothing":
        return replace(
            self,
            penalty=self.penalty[own],
            shares=self.shares[own],
            tested_shares=self.tested_shares[own],
            spread=self.spread[own][:, own],
        )
