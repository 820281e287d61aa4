"""A Gaussian model with shared effects, y ~ N(X b, s^2 (I + Z G Z')), from its cross-products.

Given G, the coefficients and the scale have closed forms, so a search is over G alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._forms.plan import Plan
from .._gaussian.cross_products import CrossProducts, Solved
from .._gaussian.factor import symmetric_root
from .._planning.planner import has_sparse_corner
from .._support.jobs import count_pass
from .._support.resources import serial_blas
from .._support.types import Array
from .margin import Margin

_MOST_VARIANCE, _LEAST_VARIANCE = 1e4, 1e-9
_STEP = 1e-5  # of a free coordinate


@dataclass(frozen=True)
class SecondOrder:
    """Matrices are along the axes that were given, and are None if only a gradient was found."""

    value: float
    gradient: Array
    # Minus the Hessian, were the rows' predictors and the effects' covariance linear in the
    # parameters. It owes nothing to the origin of a covariate, and so makes a good Newton matrix.
    curvature: Array | None = None
    bend: Callable[[], Array] | None = None  # what the Hessian has besides


@dataclass(frozen=True)
class _At:
    """The correlation's parameters, and along some directions the slopes of what they set."""

    params: Array
    solved: Solved
    noise: float  # its share
    changes: list[Array]  # of each G
    log_noise_changes: Array


def _along(changes: list[Array], slopes: list[Array]) -> Array:
    """From slopes in each set's G to those along the directions."""
    return np.sum([np.einsum("kde,de->k", *pair) for pair in zip(changes, slopes, strict=True)], 0)


def _keeps_digits(covariances: Sequence[Array], least: Sequence[float]) -> bool:
    """Cross-products lose as many as a G is large.

    The corner holds the later sets' inverses. Its slopes lose as many digits as such a G's
    ``least`` eigenvalue is small, and as many again as that is below the others.
    """
    totals = np.array([np.trace(each) for each in covariances])
    is_small = np.square(least) <= _LEAST_VARIANCE * totals
    return bool(totals.sum() < _MOST_VARIANCE and not is_small[1:].any())


class LinearModel:
    """Its columns are an orthogonal design and the residuals of least squares, for the rounding."""

    @serial_blas
    def __init__(self, margin: Margin, plan: Plan) -> None:
        self.sets, self.basis = plan.crossed_effects, margin.coefficients["mean"]
        exog, self.origin = margin.design.covariates.exog, margin.rough_params[:-1]
        self.n, self.p = exog.shape
        columns = np.empty((self.n, self.p + 1))
        np.matmul(exog, np.column_stack([self.basis.inverse, -self.origin]), out=columns)
        columns[:, -1] += margin.design.response.values - margin.design.covariates.offset
        self.residuals = columns[:, -1].copy()
        rows = [each.effect_rows for each in self.sets]
        self.products = CrossProducts(rows, columns, has_sparse_corner(plan))

    def _at(self, params: Array, directions: Array, memory: dict[Any, Any]) -> _At | None:
        """None where the rows must serve instead."""
        if not all(each.given.is_valid(params) for each in self.sets):
            return None
        covariances, changes = zip(
            *(each.covariance(params, directions) for each in self.sets), strict=True
        )
        last = memory.get("solved")
        if last is None or not np.allclose(last[0], params, rtol=4e-15, atol=0):
            roots, least = zip(*map(symmetric_root, covariances), strict=True)
            if not _keeps_digits(covariances, least):
                return None
            count_pass()
            last = memory["solved"] = params.copy(), Solved(self.products, list(roots))
        shares = self.sets[0].given.noise_share(params + 1j * np.vstack([0 * params, directions]))
        noise = shares[0].real
        found = _At(params, last[1], noise, list(changes), shares[1:].imag / noise)
        return found if np.isfinite(last[1].log_det) else None

    def _derivatives(
        self, at: _At, coefficients: Array, variance: float, n_bent: int
    ) -> tuple[float, Array, Array]:
        """The value, and slopes in the coefficients, the log variance and the directions.

        Then, with only the last ``n_bent`` directions, the average information of Gilmour, Thompson
        and Cullis (1995).
        """
        solved, p, weights = at.solved, self.p, np.append(-coefficients, 1)
        left, pulls = solved.gram @ weights / variance, [weights @ each for each in solved.pulls]
        squares = weights @ left
        value = -0.5 * (self.n * np.log(2 * np.pi * variance) + solved.log_det + squares)
        quadratic = _along(at.changes, [own @ own.T / variance for own in pulls])
        by_directions = 0.5 * (quadratic - _along(at.changes, solved.traces))
        slopes = np.concatenate([left[:p], [0.5 * (squares - self.n)], by_directions])
        if not n_bent:
            return value, slopes, np.empty(0)
        moved = [
            (each[-n_bent:] @ own).transpose(1, 0, 2)
            for each, own in zip(at.changes, pulls, strict=True)
        ]
        across = sum(
            (own[:, :p] @ each.transpose(0, 2, 1)).sum(axis=0)
            for own, each in zip(solved.pulls, moved, strict=True)
        )
        matrix = np.zeros((p + 1 + n_bent,) * 2)
        matrix[:p, :p], matrix[p, p] = solved.gram[:p, :p] / variance, 0.5 * squares
        matrix[:p, p], matrix[:p, p + 1 :] = left[:p], across / variance
        matrix[p, p + 1 :] = 0.5 * quadratic[-n_bent:]
        matrix[p + 1 :, p + 1 :] = 0.5 * solved.between(moved) / variance
        return value, slopes, np.triu(matrix) + np.triu(matrix, 1).T

    def _bend_of_log_det(self, at: _At, changes: list[Array]) -> Array:
        """Minus its second derivatives, along linear changes of G."""
        solved = at.solved
        if len(self.sets) == 1:
            flat = solved.couplings.reshape(self.products.rank**2, -1)
            products = (flat @ flat.T).reshape((self.products.rank,) * 4)
            return np.einsum("jab,bcda,kcd->jk", changes[0], products, changes[0])
        covariances = [each.covariance(at.params, 0 * at.params[None])[0] for each in self.sets]
        rows = []
        for own in zip(*changes, strict=True):
            moved = (g + _STEP * change for g, change in zip(covariances, own, strict=True))
            ahead = Solved(self.products, [symmetric_root(each)[0] for each in moved])
            rows.append(_along(changes, solved.traces) - _along(changes, ahead.traces))
        return np.array(rows) / _STEP

    @serial_blas
    def profile(
        self, params: Array, directions: Array, memory: dict[Any, Any]
    ) -> tuple[SecondOrder, Array] | None:
        """The maximum given the correlation's parameters, and all the parameters there."""
        if not (at := self._at(params, directions, memory)):
            return None
        gram, p = at.solved.gram, self.p
        coefficients = np.linalg.solve(gram[:p, :p], gram[:p, p])
        variance = (gram[p, p] - gram[p, :p] @ coefficients) / self.n
        if not variance > 0:
            return None
        value, slopes, matrix = self._derivatives(at, coefficients, variance, len(directions))
        self._make_observed(at, matrix, is_cheap=True)
        own, rest = slice(p + 1), slice(p + 1, None)
        curvature = matrix[rest, rest] - matrix[rest, own] @ np.linalg.solve(
            matrix[own, own], matrix[own, rest]
        )
        marginal = np.append(
            self.origin + self.basis.inverse @ coefficients, np.sqrt(variance / at.noise)
        )
        return SecondOrder(value, slopes[rest], curvature), np.append(marginal, params)

    def _make_observed(self, at: _At, matrix: Array, is_cheap: bool) -> None:
        """From the average information, now if that ``is_cheap``, or else if it is not."""
        block = matrix[self.p + 1 :, self.p + 1 :]
        if is_cheap == (len(self.sets) == 1) and len(block):
            changes = [each[-len(block) :] for each in at.changes]
            block += block - 0.5 * self._bend_of_log_det(at, changes)

    @serial_blas
    @np.errstate(all="ignore")
    def evaluate(
        self, params: Array, axes: Array | None, memory: dict[Any, Any]
    ) -> SecondOrder | None:
        """With second derivatives along the columns of any ``axes``."""
        p, k = self.p, len(params) - self.p - 1
        turning = np.empty(0, int) if axes is None else np.flatnonzero(axes[p + 1 :].any(axis=0))
        directions = np.eye(k) if axes is None else np.vstack([np.eye(k), axes[p + 1 :, turning].T])
        if not (at := self._at(params[p + 1 :], directions, memory)):
            return None
        sigma, coefficients = params[p], self.basis.triangle @ (params[:p] - self.origin)
        n_bent = 0 if axes is None else max(len(turning), 1)
        value, slopes, matrix = self._derivatives(at, coefficients, sigma**2 * at.noise, n_bent)
        by_own = slopes[p + 1 : p + 1 + k] + slopes[p] * at.log_noise_changes[:k]
        gradient = np.concatenate(
            [slopes[:p] @ self.basis.triangle, [2 * slopes[p] / sigma], by_own]
        )
        if not np.isfinite(value + gradient.sum()):
            return None
        if axes is None:
            return SecondOrder(value, gradient)
        jacobian = np.zeros((len(matrix), axes.shape[1]))
        jacobian[:p], jacobian[p] = self.basis.triangle @ axes[:p], 2 * axes[p] / sigma
        jacobian[p, turning] += at.log_noise_changes[k:]
        jacobian[p + 1 + np.arange(len(turning)), turning] = 1
        self._make_observed(at, matrix, is_cheap=True)

        def bend() -> Array:
            observed, variance = matrix.copy(), sigma**2 * at.noise
            self._make_observed(at, observed, is_cheap=False)
            found = jacobian.T @ (matrix - observed) @ jacobian
            found -= 2 * slopes[p] * np.outer(axes[p], axes[p]) / sigma**2
            among = -slopes[p] * np.outer(*[at.log_noise_changes[k:]] * 2)
            for effects, pulls, trace in zip(
                self.sets, at.solved.pulls, at.solved.traces, strict=True
            ):
                own = np.append(-coefficients, 1) @ pulls
                if len(turning):
                    among += effects.bend(
                        at.params, directions[k:], 0.5 * (own @ own.T / variance - trace)
                    )
            found[np.ix_(turning, turning)] += among
            return 0.5 * (found + found.T)

        return SecondOrder(value, gradient, jacobian.T @ matrix @ jacobian, bend)
