"""Whether the correlation of a Gaussian model has pulled a mean coefficient far.

The independent fit is consistent under weaker conditions than the full one, so they are compared.
This is Hausman's test, with the variance of the difference from each group's influence on both.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._fitting.equations import is_gaussian_regression
from .._fitting.fit import Fit
from .._fitting.fit_warnings import Note
from .._fitting.information import Information
from .._fitting.objective import Objective
from .._fitting.optimizer import RANKED
from .._fitting.space import ParameterSpace
from .._fitting.starts import Start, known_independence_fit
from .._fitting.transformed import TransformedObjective
from .._support.designs import totals
from .._support.types import Array
from ..exceptions import DomainError, DriftWarning
from .scores import set_scores

_LEAST_GROUPS = 10
# With fewer in effect, as where one family is nearly a whole pedigree, t would have to pass 1e9.
_FEWEST_CARRYING = 1.25
_MOVED = 2.0  # standard errors
_LEAST_Z, _FALSE_ALARMS = 3.0, 0.01
_ROUGHNESS = 0.3  # how far the start of a search may be from the independent fit, in its errors


@dataclass(frozen=True)
class _Independent:
    params: Array
    influences: Array  # (rows, parameters)
    leverages: Array  # likewise: each row's part in the variance, whatever its residual


def _independent(objective: Objective, space: ParameterSpace, start: Start) -> _Independent:
    function = TransformedObjective(objective, space)
    point = function.maximize(space.free(start.params), start.curvature, RANKED, 100)
    information = Information.measure(function, point, 1e-4)
    inverse = information.inverse(point.active(space.limits))
    jacobian, at = space.jacobian(point.x), space.natural(point.x)
    bread = jacobian @ inverse @ jacobian.T
    slopes = objective.run(at, function.warm).slopes
    typical = [np.eye(len(own), 1) * np.sqrt(np.mean(own[0] ** 2)) + 0 * own for own in slopes]
    influences, parts = (objective.chain_rule(at, own, True) @ bread for own in (slopes, typical))
    return _Independent(at + jacobian @ inverse @ point.gradient, influences, parts**2)


def _candidates(fit: Fit, other: Array, slack: Array | float) -> Array:
    """The mean coefficients that may be far from their ``other`` values."""
    k = len(other)
    is_far = abs(fit.params[:k] - other) + slack > _MOVED * np.sqrt(fit.cov.diagonal()[:k])
    return np.flatnonzero(is_far & (fit.in_part("mean") & fit.has_error & ~fit.is_basis)[:k])


def _z_values(fit: Fit, other: _Independent, groups: Array, chosen: Array) -> Array:
    """As normal deviates, from t with the degrees of freedom of the groups that carry each."""
    objective, (copies, sizes) = fit.objective.approximation(), np.ones((2, groups.max() + 1, 1))
    (sizes if fit.specification.is_survey else copies)[groups] = objective.weight_column
    parts = totals(other.leverages[:, chosen], groups) * sizes**2
    count = np.sum(copies * parts, axis=0) ** 2 / np.sum(copies * parts**2, axis=0)
    if np.all(count < _FEWEST_CARRYING):
        return np.zeros(len(chosen))
    gaps = set_scores(objective, fit.params, groups, 1.0) @ fit.estimate.cov[:, chosen]
    gaps -= totals(other.influences[:, chosen], groups)
    gaps *= sizes
    gaps -= np.sum(copies * gaps, axis=0) / copies.sum()
    variance = np.sum(copies * gaps**2, axis=0) * count / (count - 1)
    t = abs(fit.params[chosen] - other.params[chosen]) / np.sqrt(variance)
    return np.nan_to_num(-special.ndtri(special.stdtr(count - 1, -t)), posinf=40)


@np.errstate(all="ignore")
def drift_note(fit: Fit) -> Note | None:
    objective = fit.objective
    if fit.method.kind == "surrogate":  # its own bias moves the mean, and has its own warning
        return None
    if not is_gaussian_regression(objective):  # GEE is then the check, and the remedy
        return None
    groups = objective.method.units
    count = groups.max() + 1 if fit.specification.is_survey else objective.n_sets(groups)
    if not (objective.method.links_rows and fit.estimate.converged) or count < _LEAST_GROUPS - 0.5:
        return None
    blocks = [block for margin in objective.margins for block in margin.blocks]
    space = ParameterSpace(blocks, fit.fixed_params[: fit.n_marginal])
    with objective.method.blas():
        try:
            start = known_independence_fit(objective, fit.fixed_params)
            axes = space.jacobian(space.free(start.params))
            errors = np.sqrt(np.sum(axes * np.linalg.solve(start.curvature, axes.T).T, axis=1))
            if not len(_candidates(fit, start.params, _ROUGHNESS * errors)):
                return None
            independent = objective.independent(fit.params)
            other = _independent(
                independent, ParameterSpace(independent.blocks, space.fixed_params), start
            )
        except DomainError:  # there is no independent fit to compare with
            return None
        chosen = _candidates(fit, other.params, 0.0)
        z = _z_values(fit, other, groups, chosen) if len(chosen) else np.empty(0)
    # Each of many coefficients has its chance to be far, so the bar rises with their number.
    n_tests = max(int(np.sum(fit.in_part("mean") & ~fit.is_basis)), 1)
    least = max(_LEAST_Z, -special.ndtri(_FALSE_ALARMS / 2 / n_tests))
    moved = [
        f"{fit.names[at]!r} is {fit.params[at]:.4g} here and {other.params[at]:.4g} under "
        f"independence (z = {own:.1f})"
        for at, own in zip(chosen, z, strict=True)
        if own > least
    ]
    if not moved:
        return None
    message = (
        f"The correlation has pulled the mean away from the data's own trend: {'; '.join(moved)}. "
        "Unless rows drop out because of their earlier responses, which biases the independent "
        "fit, the model does not fit. The variance may change in a way that the marginal lacks, "
        "the mean may lack a term, or a covariate may act differently within and between groups. "
        "Try a dispersion part, another marginal or correlation, or independence with cluster "
        "errors."
    )
    return message, DriftWarning
