"""The restricted likelihood: the mean coefficients integrated out by Laplace's method.

At the coefficients' maximum given the rest, it is the log-likelihood less half the log determinant
of their information over 2 pi.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._support import messages
from .._support.types import Array
from ..exceptions import DomainError, NotApplicableError
from ..likelihoods._method import WarmStart
from ..marginals._continuous import is_plain_gaussian
from .between_clusters import with_bound
from .bfgs import maximize
from .estimate import Estimate, estimate, search
from .information import difference
from .laplace import differences
from .objective import Objective
from .optimizer import Optimizer
from .penalty import Penalty
from .space import ParameterSpace
from .starts import Start

_SHORT_STEP, _LONG_STEP = 1e-3, 0.05  # standard errors
_SITE_TOLERANCE = 1e-10
_WELL_INSIDE = 3.0  # in free coordinates


@dataclass(frozen=True)
class Conditional:
    """The normal approximation to the coefficients, given the other parameters."""

    params: Array  # all of them, with the coefficients at their maximum
    axes: Array  # (parameters, coefficients): columns whose outer products sum to the covariance
    drift: Array  # (coefficients, parameters): how the maximum moves along the axes with the rest
    value: float = np.nan
    gradient: Array | None = None  # of the likelihood itself


def _root(information: Array) -> Array:
    """The symmetric inverse square root, which turns nearly white axes the least."""
    values, vectors = np.linalg.eigh(0.5 * (information + information.T))
    if not np.all(values > 0):
        raise DomainError("The mean coefficients have no maximum at these parameters.")
    return (vectors / np.sqrt(values)) @ vectors.T


class RestrictedObjective(Objective):
    """A function of the other parameters: the values given for the coefficients are not used."""

    has_hessian = has_effects_form = False

    def __init__(self, objective: Objective, found: Estimate) -> None:
        vars(self).update(vars(objective))
        self.penalty = self.penalty and Penalty.of(self.penalty.weights)  # this replaces its tilt
        is_integrated = objective.is_location & found.is_free & ~found.on_boundary
        self.is_integrated = is_integrated
        cov = found.cov[np.ix_(is_integrated, is_integrated)]
        if not np.isfinite(cov).all():
            raise NotApplicableError(
                "The mean coefficients cannot be integrated out, as the likelihood has no maximum "
                "with standard errors. Fit the plain model to see why."
            )
        axes = np.eye(len(found.params))[:, is_integrated] @ np.linalg.cholesky(cov)
        self.first = Conditional(found.params, axes, np.zeros(axes.T.shape))
        self.fixed_params = np.where(found.is_free & ~objective.is_location, np.nan, found.params)

    def _slopes(self, params: Array, warm: WarmStart) -> Array:
        """By the approximation, whose curvature is that of the likelihood."""
        return Objective.evaluate(self.approximation(), params, warm)[1]

    def _log_volume(self, axes: Array) -> float:
        return np.linalg.slogdet(np.sqrt(2 * np.pi) * axes[self.is_integrated])[1]

    def conditional(self, params: Array, warm: WarmStart, tolerance: float = 1e-9) -> Conditional:
        warm.tolerance = min(warm.tolerance, _SITE_TOLERANCE)
        last: Conditional = warm.memory.get("conditional", self.first)
        start, size = np.where(self.is_integrated, last.params, params), last.axes.shape[1]
        gradients = {}

        def along_axes(u: Array) -> tuple[float, Array]:
            value, gradients[u.tobytes()] = Objective.evaluate(self, start + last.axes @ u, warm)
            return value, gradients[u.tobytes()] @ last.axes

        ahead = last.drift @ (start - last.params)
        ahead *= abs(ahead).max(initial=0) < 1
        top = maximize(along_axes, ahead, np.eye(size), np.full(size, np.inf), tolerance, 50)
        params, gradient = start + last.axes @ top.x, gradients[top.x.tobytes()]
        is_own = not (warm.has_sites or len(self.method.copula_start))
        centre = gradient if is_own else self._slopes(params, warm)
        moved = [self._slopes(params + _SHORT_STEP * axis, warm) - centre for axis in last.axes.T]
        changes = np.reshape(moved, last.drift.shape) / _SHORT_STEP
        root = _root(-changes @ last.axes)
        axes = last.axes @ root
        drift = root @ changes * ~self.is_integrated
        found = Conditional(params, axes, drift, top.value + self._log_volume(axes), gradient)
        warm.memory["conditional"], warm.memory["centre"] = found, centre
        return found

    @np.errstate(all="ignore")
    def evaluate(
        self, params: Array, warm: WarmStart, gradient: bool = True
    ) -> tuple[float, Array]:
        found = self.conditional(params, warm)
        assert found.gradient is not None
        changes, bends = differences(
            lambda at: self._slopes(at, warm),
            found.params,
            found.axes,
            warm.memory["centre"],
            _LONG_STEP,
        )
        root = _root(-changes @ found.axes)
        slopes = found.gradient + 0.5 * bends.sum(axis=0)
        # What the inner search left undone, to second order.
        left = found.gradient @ found.axes
        value = found.value + np.linalg.slogdet(root)[1] + (slopes @ found.axes - 0.5 * left) @ left
        slopes = slopes + slopes @ found.axes @ root @ root @ changes
        return float(value), slopes * ~self.is_integrated

    def start(self, found: Estimate) -> Start:
        """At the maximum of the likelihood, but off any boundary, which this may leave."""
        space = ParameterSpace(self.blocks, self.fixed_params)
        x, is_known = space.free(found.params), ~found.on_boundary[space.is_free]
        inverse = np.linalg.pinv(space.jacobian(x)[space.is_free][np.ix_(is_known, is_known)], 0)
        cov = found.cov[np.ix_(space.is_free, space.is_free)][np.ix_(is_known, is_known)]
        curvature = np.eye(len(x))
        curvature[np.ix_(is_known, is_known)] = np.linalg.pinv(
            inverse @ cov @ inverse.T, 1e-12, True
        )
        curvature += 0.01 * np.eye(len(x))
        is_limited = np.isfinite(space.limits) & ~is_known
        inside = np.where(is_limited, np.clip(x, -_WELL_INSIDE, _WELL_INSIDE), x)
        return Start(space.natural(inside), curvature)


def _cov_slopes(
    restricted: RestrictedObjective, centre: Conditional, cov: Array, warm: WarmStart
) -> Array:
    """By central differences, or the arbitrary sign of each axis would show in the fourth digit."""
    errors = np.sqrt(cov.diagonal())
    divisor = np.where(errors > 0, errors, np.inf)
    values, vectors = np.linalg.eigh(cov / np.outer(divisor, divisor))
    slopes = np.zeros((int(np.sum(values > 1e-12)), *cov.shape))
    axes = (errors[:, None] * vectors * np.sqrt(abs(values))).T[::-1]

    def cov_given(params: Array) -> Array:
        return _outer(restricted.conditional(params, warm).axes)

    def along_boundary(step: Array) -> Array:
        """Where that is curved, as for a singular matrix, a straight step leaves it both ways."""
        space = ParameterSpace(restricted.blocks, restricted.fixed_params)
        x = space.free(centre.params)
        free_step = np.linalg.lstsq(space.jacobian(x), step, 1e-7)[0]
        return difference(lambda at: cov_given(space.natural(at)), x, free_step)

    for slope, step in zip(slopes, _SHORT_STEP * axes, strict=False):
        try:
            slope[:] = difference(cov_given, centre.params, step)
        except DomainError:
            slope[:] = along_boundary(step)
    return slopes / _SHORT_STEP


def _outer(axes: Array) -> Array:
    return axes @ axes.T


def _inside(objective: Objective, found: Estimate, max_iterations: int) -> Estimate:
    """A start for REML where the likelihood has no inner maximum, which its own may still have."""
    fixed_params = found.fixed_params
    held, k = fixed_params.copy(), objective.n_marginal
    own = np.concatenate([objective.structure.starts[0], objective.method.copula_start])
    held[k:] = np.where(found.is_free[k:], own, held[k:])
    inner = estimate(objective, held, max_iterations=max_iterations)
    is_held = found.is_free & ~inner.is_free
    return replace(inner, is_free=found.is_free, on_boundary=inner.on_boundary | is_held)


@np.errstate(all="ignore")
def restricted_estimate(objective: Objective, found: Estimate, max_iterations: int) -> Estimate:
    """REML, from the maximum of the likelihood."""
    if np.any(separated := found.on_boundary & objective.is_location):
        raise NotApplicableError(
            f"reml=True cannot integrate {messages.listing(np.array(objective.names)[separated])} "
            "out, as the likelihood is flat in it, as under perfect separation. Drop or merge "
            "that term."
        )
    if found.is_singular or not np.isfinite(found.cov).all():
        found = _inside(objective, found, max_iterations)
    restricted = RestrictedObjective(objective, found)
    optimizer = Optimizer(restricted, restricted.fixed_params, max_iterations)
    with objective.method.blas():
        try:
            rest = search(optimizer, [restricted.start(found)], "bfgs", False, False)
        except DomainError as error:
            raise DomainError(
                f"reml=True has no estimate here. {error} Fit the plain model to see why, as when "
                "one response determines another."
            ) from error
        warm = optimizer.function.warm
        centre = restricted.conditional(rest.params, warm, 1e-14)
        has_errors = np.isfinite(rest.cov).all()
        cov_slopes = _cov_slopes(
            restricted, centre, rest.cov if has_errors else 0 * found.cov, warm
        )
    if found.is_free[objective.of_rows].any():
        cov_slopes = with_bound(objective, centre.axes, restricted.is_integrated, cov_slopes)
    # As is usual, a Gaussian model's errors ignore the drift, whose expectation is zero there.
    is_gaussian = all(is_plain_gaussian(margin.marginal) for margin in objective.margins)
    carried = np.eye(len(rest.params)) + (not is_gaussian) * centre.axes @ centre.drift
    return replace(
        rest,
        params=centre.params,
        is_free=found.is_free,
        iterations=found.iterations + rest.iterations,
        cov=_outer(centre.axes) + carried @ rest.cov @ carried.T,
        cov_slopes=cov_slopes,
    )
