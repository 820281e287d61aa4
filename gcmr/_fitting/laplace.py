"""What Laplace's method needs of a log-likelihood, from differences of its gradient.

Along axes that whiten the information of the integrated parameters, first differences give its
determinant, and second differences the slopes of the log of that.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._support.types import Array
from .bfgs import maximize
from .information import difference

# In standard errors.
_LONG_STEP, _SHORT_STEP = 0.2, 0.01
# A curve's log weight, from the log of its information. At the top it keeps under 2e-5 degrees of
# freedom, and at the bottom all. A skewed x lowers that, to so far below its least informed column.
_TOP, _BOTTOM, _BELOW_LEAST = 11.0, -29.0, -10.0
_SCAN_STEP, _AVERAGING_STEP, _NOT_AVERAGED = 2.0, 0.5, 15.0  # the last lies above the bottom
_RIDGE = 1e-7  # for flat directions, as under separation


def differences(
    gradient: Callable[[Array], Array], params: Array, axes: Array, centre: Array, step: float
) -> tuple[Array, Array]:
    """The first and second, each (axes, parameters), of a gradient that is ``centre`` here."""
    ends = [[gradient(params + side * axis) for axis in axes.T] for side in (step, -step)]
    ahead, behind = np.reshape(ends, (2, *axes.T.shape))
    return (ahead - behind) / (2 * step), (ahead + behind - 2 * centre) / step**2


def _ordered(root: Array, is_outer: Array, weights: Array) -> Array:
    """The same outer product, from axes of which the first leave the outer parameters alone.

    Those first also make the penalty diagonal, so that they stay nearly orthogonal as it changes.
    """
    n_outer = int(is_outer.sum())
    turned = root @ np.linalg.qr(root[is_outer].T, mode="complete")[0] if n_outer else root
    inner = turned[:, n_outer:] * ~is_outer[:, None]
    inner = inner @ np.linalg.eigh(inner.T @ (weights[:, None] * inner))[1]
    return np.hstack([inner, turned[:, :n_outer]])


@dataclass(frozen=True)
class Expansion:
    """A log-likelihood near some ``params``, along axes that move the mean coefficients alone.

    Its methods take the log weights of the ``curves``, and hold the other parameters still.
    """

    params: Array
    curves: list[Array]  # the places of each one's penalised coefficients
    is_integrated: Array
    axes: Array  # (parameters, coefficients), with those of the integrated ones first
    changes: Array  # (coefficients, parameters) of the gradient along each
    bends: Array  # its second differences along the first
    information: Array  # along the axes
    penalties: Array  # (curves, coefficients, coefficients), likewise and with unit weights

    @classmethod
    def measure(
        cls,
        gradient: Callable[[Array], Array],
        params: Array,
        curves: list[Array],
        is_integrated: Array,
        root: Array,
        weights: Array,
    ) -> "Expansion":
        """The outer product of the ``root`` is about the covariance under the ``weights``."""
        axes = _ordered(root, root.any(axis=1) & ~is_integrated, weights)
        count, centre = int(is_integrated.sum()), gradient(params)
        changes, bends = differences(gradient, params, axes[:, :count], centre, _LONG_STEP)
        steps = _SHORT_STEP * axes.T[count:]
        outer = [difference(gradient, params, step, centre) / _SHORT_STEP for step in steps]
        changes = np.vstack([changes, *outer])
        information = -changes @ axes
        information[count:, :count] = information[:count, count:].T
        # Where the log-likelihood is not concave, as with outliers, it has no information.
        values, vectors = np.linalg.eigh(0.5 * (information + information.T))
        information = (vectors * np.maximum(values, 0)) @ vectors.T
        penalties = np.array([axes[own].T @ axes[own] for own in curves])
        return cls(params, curves, is_integrated, axes, changes, bends, information, penalties)

    def _precision(self, logs: Array) -> Array:
        penalty = np.tensordot(np.exp(logs), self.penalties, 1)
        return self.information + penalty + _RIDGE * np.eye(len(penalty))

    def _inner(self, precision: Array) -> Array:
        return precision[: len(self.bends), : len(self.bends)]

    def root(self, logs: Array) -> Array:
        """Columns whose outer products sum to the coefficients' covariance."""
        return np.linalg.solve(np.linalg.cholesky(self._precision(logs)), self.axes.T).T

    def log_volume(self, logs: Array, params: Array) -> float:
        """What integrating adds to the penalised maximum at some nearby ``params``."""
        count, precision = len(self.bends), self._inner(self._precision(logs))
        sizes = np.array([len(own) for own in self.curves])
        return float(
            0.5 * (sizes @ logs + (count - sizes.sum()) * np.log(2 * np.pi))
            + np.linalg.slogdet(self.axes[self.is_integrated, :count])[1]
            - 0.5 * np.linalg.slogdet(precision)[1]
            + self._volume_slopes(logs) @ (params - self.params)
        )

    def _volume_slopes(self, logs: Array) -> Array:
        return 0.5 * np.linalg.inv(self._inner(self._precision(logs))).diagonal() @ self.bends

    def tilt(self, logs: Array) -> Array:
        """The slopes of `log_volume` in the other parameters, as the coefficients follow them."""
        slopes = self._volume_slopes(logs)
        carried = np.linalg.solve(self._precision(logs), slopes @ self.axes) @ self.changes
        return (slopes + carried) * ~self.axes.any(axis=1)

    def shares(self, logs: Array) -> tuple[Array, Array]:
        """For each parameter, the diagonals of F and of 2 F - F F, where F is V H."""
        weights = weights_of(logs, self.curves, len(self.params))
        scaled = np.sqrt(weights)[:, None] * self.root(logs)
        lost = scaled @ scaled.T
        return 1 - lost.diagonal(), 1 - np.sum(lost**2, axis=1)

    def edf(self, logs: Array) -> Array:
        """Of each curve's penalised coefficients."""
        shares = self.shares(logs)[0]
        return np.array([shares[own].sum() for own in self.curves])

    def limits(self) -> tuple[Array, Array]:
        """The middle of each log weight's range, and its half width."""
        rows = np.linalg.pinv(self.axes, 0)
        diagonal = np.sum(rows * (self._precision(np.full(len(self.curves), -np.inf)) @ rows), 0)
        sizes = np.log([diagonal[own].sum() for own in self.curves])
        least = np.log([diagonal[own].min() for own in self.curves])
        top, bottom = sizes + _TOP, np.minimum(sizes + _BOTTOM, least + _BELOW_LEAST)
        return (top + bottom) / 2, (top - bottom) / 2

    def _pulls(self, params: Array) -> Array:
        """(curves, axes) slopes of half the squares of each one's coefficients."""
        return np.array([params[own] @ self.axes[own] for own in self.curves])

    def spread(self, logs: Array, params: Array) -> Array:
        """How much the mean square about the estimate exceeds its covariance given the ``logs``.

        Each curve's weight in turn follows its posterior, under a flat prior on its standard
        deviation. So a curve that was estimated as straight may still bend.
        """
        criterion, (middle, half) = self._criterion(logs, params), self.limits()
        pulls, given = self._pulls(params), np.linalg.inv(self._precision(logs))
        total = np.zeros_like(given)
        for at in range(len(logs)):
            reach = max(2 * half[at] - _NOT_AVERAGED, middle[at] + half[at] - logs[at] + 5)
            drops = np.arange(0, reach - 1e-9, _AVERAGING_STEP)
            tries = np.tile(logs, (len(drops), 1))
            tries[:, at] = middle[at] + half[at] - drops
            shares = special.softmax([criterion(trial)[0] - trial[at] / 2 for trial in tries])
            for trial, share in zip(tries, shares, strict=True):
                cov = np.linalg.inv(self._precision(trial))
                shift = cov @ ((np.exp(logs) - np.exp(trial)) @ pulls)
                total += share * (cov - given + np.outer(shift, shift))
        values, vectors = np.linalg.eigh(total)  # where it falls short, the covariance stays
        root = self.axes @ (vectors * np.sqrt(np.maximum(values, 0)))
        return root @ root.T

    def _criterion(self, logs: Array, params: Array) -> Callable[[Array], tuple[float, Array]]:
        """The integrated log-likelihood and its slopes, from the maximum under some ``logs``."""
        pulls = self._pulls(params)
        squares = np.array([params[own] @ params[own] for own in self.curves])
        sizes, count = np.array([len(own) for own in self.curves]), len(self.bends)
        tilt = self._volume_slopes(logs) @ self.axes

        def criterion(trial: Array) -> tuple[float, Array]:
            weights, precision = np.exp(trial), self._precision(trial)
            force = (np.exp(logs) - weights) @ pulls
            step, answer = np.linalg.solve(precision, np.column_stack([force, tilt])).T
            moved = params + self.axes @ step
            moved_squares = np.array([moved[own] @ moved[own] for own in self.curves])
            inner = self._inner(precision)
            value = (
                (np.exp(logs) @ pulls + tilt) @ step
                - 0.5 * step @ self.information @ step
                - 0.5 * (weights @ moved_squares - np.exp(logs) @ squares)
                + 0.5 * (sizes @ trial - np.linalg.slogdet(inner)[1])
            )
            traces = np.tensordot(self.penalties[:, :count, :count], np.linalg.inv(inner))
            drifts = (pulls + self.penalties @ step) @ answer
            return value, 0.5 * sizes - weights * (0.5 * (moved_squares + traces) + drifts)

        return criterion

    def best(self, logs: Array, params: Array, is_local: bool) -> tuple[Array, float]:
        """The best log weights, and what they gain. ``params`` is the maximum under ``logs``."""
        criterion, (middle, half) = self._criterion(logs, params), self.limits()
        start = np.clip(logs, middle - half, middle + half)
        for at in range(len(logs) * (not is_local)):
            drops = np.arange(0, 2 * half[at] - 1e-9, _SCAN_STEP)
            tries = np.tile(start, (len(drops) + 1, 1))
            tries[1:, at] = middle[at] + half[at] - drops
            start = max(tries, key=lambda trial: criterion(trial)[0])
        curvature = np.diag(np.maximum(self.edf(start), 1e-4) / 4)
        top = maximize(lambda x: criterion(x + middle), start - middle, curvature, half, 1e-8, 100)
        return top.x + middle, top.value - criterion(logs)[0]


def weights_of(logs: Array, curves: list[Array], n_params: int) -> Array:
    """Each parameter's weight in the penalty."""
    weights = np.zeros(n_params)
    for log, own in zip(logs, curves, strict=True):
        weights[own] = np.exp(log)
    return weights
