"""A whole fit: its starts, its draws, and the verdict on where it ended."""

from dataclasses import dataclass, replace

import numpy as np

from .._gaussian.lattice import whole_draws
from .._support.transforms import split
from .._support.types import Array
from ..likelihoods._method import Error
from .bfgs import Iterate
from .information import Information
from .objective import Objective
from .optimizer import CONVERGED, LEFT, LOOSE, Optimizer
from .penalty import Penalty, Smoothing
from .space import ParameterSpace
from .starts import Start, default_starts, marginal_curvature
from .transformed import ONE_STEP

_MOST_DRAWS, _MOST_WORK = 2**14, 2**25  # the second is rows times draws
# At the limit of a log or logit, the slope of a bounded likelihood is all that it has left to gain.
_MOST_LEFT = 0.1


@dataclass(frozen=True)
class Estimate:
    params: Array
    llf: float
    is_free: Array
    converged: bool
    scaled_gradient: float  # the distance to the maximum, in standard errors
    iterations: int
    on_boundary: Array  # the parameters that have no valid standard error for that reason
    cov: Array  # finite, with the fixed and flat directions at zero; NaN away from a maximum
    is_singular: bool  # whether the boundary is that of positive definiteness
    n_draws: int
    llf_mcse: float
    is_exact: bool
    # Only for REML, (axes, parameters, parameters): the change in the covariance of the mean
    # coefficients over one standard error along each axis of the other parameters.
    cov_slopes: Array | None = None
    smoothing: Smoothing | None = None

    @property
    def maximum(self) -> float:
        """Of the objective that was searched."""
        return self.smoothing.maximum if self.smoothing else self.llf

    @property
    def integrated_llf(self) -> float:
        """With any penalised coefficients integrated out: what a likelihood ratio compares."""
        return self.smoothing.integrated_llf if self.smoothing else self.llf

    @property
    def n_estimated(self) -> int:
        """The parameters of `integrated_llf`, where a curve has its smoothness."""
        if not self.smoothing:
            return int(self.is_free.sum())
        return int(np.sum(self.is_free & ~self.is_penalised)) + self.smoothing.n_curves

    @property
    def fixed_params(self) -> Array:
        """NaN for those that are free."""
        return np.where(self.is_free, np.nan, self.params)

    @property
    def penalty(self) -> Penalty | None:
        return self.smoothing.penalty if self.smoothing else None

    @property
    def weights(self) -> Array:
        """Those of the parameters in the penalty."""
        return self.smoothing.penalty.weights if self.smoothing else np.zeros(len(self.params))

    @property
    def is_penalised(self) -> Array:
        return self.weights > 0

    @property
    def shares(self) -> Array:
        """The degrees of freedom that each parameter takes."""
        return self.is_free * (self.smoothing.shares if self.smoothing else 1)

    @property
    def is_restricted(self) -> bool:
        return self.cov_slopes is not None

    def unconditional(self, cov: Array) -> Array:
        """With the uncertainty of any smoothness added."""
        return cov + self.smoothing.spread if self.smoothing else cov

    def part(self, own: slice | Array) -> "Estimate":
        """Of some of the parameters."""
        return replace(
            self,
            params=self.params[own],
            is_free=self.is_free[own],
            on_boundary=self.on_boundary[own],
            cov=self.cov[own][:, own],
            cov_slopes=None if self.cov_slopes is None else self.cov_slopes[:, own][:, :, own],
            smoothing=self.smoothing and self.smoothing[own],
        )


def mcse_aim(objective: Objective) -> float:
    """The Monte Carlo error of the log-likelihood to aim at.

    The error of a difference between nearby parameters is far smaller, and does not grow with the
    rows as this must. Small problems are held closer because it costs little.
    """
    n = objective.sample_size
    longest = objective.structure.largest_unit
    of_series = 0.05 * np.sqrt(n / 1000)
    return of_series if longest > 500 else min(0.012 * max(1, n / 2500 - 1), max(of_series, 0.012))


def has_one_level(objective: Objective, is_free: Array) -> bool:
    """Whether the level that all rows share is estimated, though the intercept takes it up."""
    is_one_group = objective.plan.is_exchangeable and objective.structure.units.max() == 0
    return bool(is_one_group and objective.correlation_params(is_free)[-1])


def _with_enough_draws(objective: Objective, error: float) -> Objective:
    method = objective.method
    shortfall = error / mcse_aim(objective)
    most = min(_MOST_DRAWS, whole_draws(_MOST_WORK / len(objective.layout) / 2))
    if not (method.adds_draws and shortfall > 1 and method.stream.n_draws < most):
        return objective
    return objective.with_draws(min(whole_draws(method.stream.n_draws * shortfall**2), most))


def _on_boundary(
    optimizer: Optimizer, point: Iterate, information: Information, near_limits: Array
) -> tuple[Array, bool]:
    """The parameters on a flat direction or a limit, and whether the matrix is singular."""
    space = optimizer.space
    flagged = np.zeros(len(optimizer.space.fixed_params), bool)
    jacobian = space.jacobian(point.x)[space.is_free]
    along_flat = np.linalg.norm(jacobian @ information.vectors[:, information.flat], axis=1)
    moves = along_flat > 0.03 * np.linalg.norm(jacobian, axis=1)
    own_axis = (information.flat_share > 0.1) & ~space.is_coefficient
    flagged[space.is_free] = moves | own_axis | near_limits | space.on_edge(point.x)
    correlations = optimizer.objective.correlation_params(flagged)
    is_nearly_singular = any(block.is_singular(x) for block, x in split(space.blocks, point.x))
    is_inside = information.is_maximum and not correlations.any()
    is_singular = bool(optimizer.function.barrier) or (is_nearly_singular and not is_inside)
    is_singular = is_singular or (
        not information.is_maximum and optimizer.is_almost_singular(point)
    )
    if is_singular:  # unless it is a mean that has stopped the search
        objective = optimizer.objective
        pairs = zip(objective.margins, objective.predictors(space.natural(point.x)), strict=True)
        is_singular = not any(margin.at_end_of_range(at).any() for margin, at in pairs)
    correlations |= is_singular
    return flagged & space.is_free, is_singular


@np.errstate(all="ignore")
def search(
    optimizer: Optimizer, starts: list[Start], method: str, may_add_draws: bool, may_restart: bool
) -> Estimate:
    space = optimizer.space
    first = optimizer.objective
    approximate_maximum = optimizer.maximize_from_starts(starts, method, may_restart)
    warm = optimizer.function.warm
    if (
        first.has_effects_form and not warm.has_sites
    ):  # the pass that comes next then gives the error
        optimizer.use(first)
        optimizer.function(approximate_maximum.x)
    error = first.error(space.natural(approximate_maximum.x), replace(warm, pass_follows=True))
    objective = _with_enough_draws(first, error.noise) if may_add_draws else first
    optimizer.objective = objective
    optimizer.use(objective)
    point, information = optimizer.maximize_objective(
        approximate_maximum, is_random=error.noise > 0
    )
    # For large data a last step is costly, and what a loose search leaves is 0.003 errors at most.
    is_costly = error.noise > 0 and objective.method.is_large
    negligible = LOOSE if is_costly else max(1e-7, 0.01 * min(error.noise, 0.1)) ** 2
    if optimizer.spares_passes:
        negligible = max(negligible, 2 * ONE_STEP * LEFT**2)
    point = optimizer.final_newton_step(point, information, negligible)
    params = space.natural(space.canonical(point.x))
    active = point.active(space.limits)
    is_exact = objective.is_exact(params)
    has_moved = objective is not first or abs(point.x - approximate_maximum.x).max(initial=0) > 0.1
    if has_moved or (warm.has_sites if error.is_quadrature else is_exact == (error.noise > 0)):
        error = Error() if is_exact else objective.error(params, warm)
    is_exact = is_exact or error.is_quadrature
    distance = information.distance(point, space.limits)
    if not information.is_maximum and optimizer.is_singular_maximum(point):
        count = int(space.is_free[: objective.n_marginal].sum())
        information = Information.of_leading(optimizer.function, point, count)
        distance = point.distance(space.limits)
    is_maximum = information.is_maximum and bool(np.all(abs(point.gradient[active]) < _MOST_LEFT))
    jacobian = space.jacobian(point.x)
    near_limits = information.near_limits(point, space.limits)
    cov = jacobian @ information.inverse(near_limits) @ jacobian.T
    has_errors = is_maximum and not has_one_level(objective, space.is_free)
    on_boundary, is_singular = _on_boundary(optimizer, point, information, near_limits)
    return Estimate(
        params=params,
        llf=optimizer.function.value(point.x) if optimizer.function.barrier else point.value,
        is_free=space.is_free,
        converged=is_maximum and distance <= CONVERGED,
        scaled_gradient=float(np.sqrt(distance)),
        iterations=optimizer.iterations,
        on_boundary=on_boundary,
        cov=0.5 * (cov + cov.T) if has_errors else np.full_like(cov, np.nan),
        is_singular=is_singular,
        n_draws=objective.method.stream.n_draws,
        llf_mcse=error.total,
        is_exact=is_exact,
    )


@np.errstate(all="ignore")
def start_at(objective: Objective, fixed_params: Array, params: Array) -> Start:
    params = np.where(np.isnan(fixed_params), params, fixed_params)
    space = ParameterSpace(objective.blocks, fixed_params)
    objective.latent(params)
    return Start(params, marginal_curvature(objective, space, params))


def refine(
    objective: Objective, fixed_params: Array, start: Start
) -> tuple[Start, float, Array, bool]:
    """The maximum near a good start, without its information: point, value, slopes and success."""
    optimizer = Optimizer(objective, fixed_params, 200)
    with objective.method.blas():
        point = optimizer.maximize_approximation(start)
        optimizer.use(objective)
        point = optimizer.maximize(point.x, point.curvature, LOOSE)
        slopes = optimizer.function.in_parameters(point.x)[1]
        value = optimizer.function.value(point.x) if optimizer.function.barrier else point.value
    maximum = Start(optimizer.space.natural(point.x), point.curvature)
    return maximum, value, slopes, point.distance(optimizer.space.limits) < 10 * CONVERGED


def estimate(
    objective: Objective,
    fixed_params: Array,
    start: Array | None = None,
    method: str = "bfgs",
    max_iterations: int = 500,
    may_add_draws: bool = False,
) -> Estimate:
    """Maximise over the parameters that are NaN in ``fixed_params``.

    A given start that ends badly is only one candidate: the default starts get their turn.
    """

    def run(starts: list[Start], may_restart: bool = True) -> Estimate:
        optimizer = Optimizer(objective, fixed_params, max_iterations)
        return search(optimizer, starts, method, may_add_draws, may_restart)

    with objective.method.blas():
        if start is None:
            return run(default_starts(objective, fixed_params, max_iterations))
        given = run([start_at(objective, fixed_params, start)], may_restart=False)
        if (given.converged and not given.on_boundary.any()) or max_iterations < 20:
            return given
        default = run(default_starts(objective, fixed_params, max_iterations))
        return max(given, default, key=lambda found: found.llf + 1e-3 * found.converged)
