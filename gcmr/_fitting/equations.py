"""Generalised estimating equations for the mean (Liang and Zeger 1986).

They are D' V^-1 (y - mu) = 0, where V has the marginal's variances and the model's own correlation
structure. The working correlation maximises the Gaussian likelihood of the Pearson residuals. Where
the mean part is not the response's mean, the equations are the independent likelihood's scores.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._design.design import Covariates
from .._planning.planner import has_cross_products, plan_for
from .._structures.variances import RowVariance
from .._support.designs import inverse_within, triangle
from .._support.types import Array
from ..exceptions import DomainError, NotApplicableError
from ..likelihoods._guided import Guided
from ..marginals import Gaussian
from ..marginals._continuous import is_linear_gaussian
from ..marginals._rows import Response
from .estimate import Estimate, refine, start_at
from .margin import Margin
from .objective import Objective
from .regression import Regression
from .run import estimate_as_penalised, estimate_model
from .working import MeanSlopes, WorkingCorrelation, mean_slopes, pearson_residuals

_MOST_STEPS, _MOST_ROUNDS = 50, 20
# Squared standard errors: a step that ends the scoring, and a move that needs no new correlation.
_SOLVED, _SETTLED = 1e-9, 1e-4


@dataclass(frozen=True)
class Solution:
    """The root of the equations, with what a sandwich needs."""

    params: Array  # all of them; those that are not `is_solved` are the likelihood's
    is_solved: Array
    converged: bool
    correlation: WorkingCorrelation
    slopes: MeanSlopes
    bread: Array  # (parameters, parameters): the covariance, if the working model were right
    residuals: Array | None = None  # Pearson's, or None for the independent likelihood's scores
    independent_fit: Estimate | None = None  # where those scores are zero

    def independent_influences(self, objective: Objective) -> Array:
        """(rows, parameters): each row's independent score, as a change in the coefficients."""
        assert self.independent_fit is not None
        found, n_others = self.independent_fit, len(self.params) - objective.n_marginal
        scores = objective.independent(self.params).independent_scores(found.params)
        return scores @ np.pad(found.cov, [(0, 0), (0, n_others)]) * self.is_solved


def models_the_mean(objective: Objective) -> bool:
    """Whether the mean part of every response gives that response's mean."""
    return all(
        margin.marginal._location_is_mean
        and margin.design.response.upper is None
        and not margin.marginal._further_parts
        for margin in objective.margins
    )


def is_gaussian_regression(objective: Objective) -> bool:
    """Whether the equations are the likelihood's own, so that the two estimators are one."""
    margins, has_divisor = objective.margins, len(objective.method.copula_start)
    return not has_divisor and all(
        is_linear_gaussian(margin.marginal) and margin.is_continuous for margin in margins
    )


def solved_parameters(objective: Objective, maximum: Estimate) -> Array:
    """The mean coefficients, with any thresholds and the coefficients of any zero part."""
    flags = objective.is_location
    for margin, own in zip(objective.margins, objective.stretches, strict=True):
        for part in margin.marginal._further_parts:
            flags[own][margin.regression.stretches[part]] = True
    return flags & maximum.is_free & ~maximum.on_boundary


class _ResidualModel:
    """Pearson residuals as Gaussian responses, each with a mean and a scale."""

    def __init__(self, objective: Objective, fixed_params: Array) -> None:
        self.objective = objective
        is_full = objective.method.kind == "full" and not objective.method.unfit_forms
        self.plan = objective.plan if is_full else plan_for(objective.structure)
        method = Guided(self.plan, objective.method.stream)
        is_plain = objective.method.weights is None and len(objective.margins) == 1
        is_even = RowVariance.of(objective.structure) is None
        method.is_bypassed = is_plain and is_even and has_cross_products(self.plan)
        self.method = method.with_weights(objective.method.weights)
        self.n_marginal = 2 * len(objective.margins)
        self.fixed_params = np.append(
            np.full(self.n_marginal, np.nan), objective.correlation_params(fixed_params)
        )
        self.last: Estimate | None = None

    def _margin(self, margin: Margin, residuals: Array) -> Margin:
        design = replace(
            margin.design,
            response=Response("Pearson residuals", residuals),
            covariates=Covariates(np.ones((len(residuals), 1)), np.zeros(len(residuals))),
        )
        parts = {"mean": ["Intercept"], "disp": ["sigma"], "constants": []}
        return Margin(design, Regression(Gaussian(), parts), margin.prefix)

    def _maximum(self, gaussian: Objective) -> Array:
        if self.last is None or self.method.is_bypassed or self.last.on_boundary.any():
            self.last = estimate_model(gaussian, self.fixed_params)
            return self.last.params
        start = start_at(gaussian, self.fixed_params, self.last.params)
        self.last = replace(self.last, params=refine(gaussian, self.fixed_params, start)[0].params)
        return self.last.params

    def fit(self, residuals: Array) -> tuple[Array, WorkingCorrelation]:
        """The scale of each row's residual, and their correlation."""
        pairs = zip(self.objective.margins, self.objective.rows, strict=True)
        margins = [self._margin(margin, residuals[rows]) for margin, rows in pairs]
        params = self._maximum(Objective(margins, self.method))
        scales = np.repeat(params[1 : self.n_marginal : 2], [len(each.design) for each in margins])
        return scales, WorkingCorrelation(self.plan, params[self.n_marginal :], self.method.stream)


class _Scoring:
    """The equations at some parameters, and the step of Fisher's scoring from there."""

    def __init__(
        self,
        objective: Objective,
        params: Array,
        is_solved: Array,
        scales: Array,
        correlation: WorkingCorrelation,
    ) -> None:
        self.params, self.residuals = params, pearson_residuals(objective, params) / scales
        if not np.isfinite(self.residuals).all():
            raise DomainError("A fitted mean has left the range of the response.")
        slopes = mean_slopes(objective, params, is_solved)
        self.slopes = replace(
            slopes, strengths=slopes.strengths / scales, design=slopes.design / scales[:, None]
        )
        weights = objective.penalty.weights if objective.penalty else np.zeros(len(params))
        prior = np.diag(np.sqrt(slopes.reads @ weights))
        # Orthogonal columns keep the digits of a covariate that lies far from zero.
        axes = np.linalg.inv(triangle(np.vstack([self.slopes.design, prior])))
        basis, prior = self.slopes.design @ axes, prior @ axes
        weighted = correlation.solve(basis) * objective.weight_column
        inverse = np.linalg.inv(weighted.T @ basis + prior.T @ prior)
        moves = slopes.moves.T @ axes
        score = self.residuals @ weighted - (weights * params) @ moves
        self.step, self.distance = moves @ inverse @ score, float(score @ inverse @ score)
        self.bread = moves @ inverse @ moves.T

    def solution(self, is_solved: Array, converged: bool, working: WorkingCorrelation) -> Solution:
        own = working, self.slopes, self.bread, self.residuals
        return Solution(self.params, is_solved, converged, *own)


def _root(
    objective: Objective,
    params: Array,
    is_solved: Array,
    scales: Array,
    working: WorkingCorrelation,
) -> tuple[_Scoring, float]:
    """Given the working correlation. Also how far off the start was, in squared standard errors."""
    point = _Scoring(objective, params, is_solved, scales, working)
    first_distance, share = point.distance, 1.0
    for _ in range(_MOST_STEPS):
        if point.distance < _SOLVED:
            break
        try:
            trial = _Scoring(
                objective, point.params + share * point.step, is_solved, scales, working
            )
        except (DomainError, np.linalg.LinAlgError):
            trial = None
        if trial and trial.distance < point.distance:
            point, share = trial, min(2 * share, 1.0)
        else:
            share /= 2
    return point, first_distance


def _by_residuals(objective: Objective, maximum: Estimate, is_solved: Array) -> Solution:
    params, residuals = maximum.params, pearson_residuals(objective, maximum.params)
    if not (np.isfinite(residuals).all() and residuals.any()):
        raise NotApplicableError(
            'estimator="gee" needs every response to have a finite and positive variance, which '
            'the fitted marginal does not give. Use estimator="ml".'
        )
    if is_gaussian_regression(objective) and objective.method.kind == "full":
        own = objective.correlation_params(params)
        working = WorkingCorrelation(objective.plan, own, objective.method.stream)
        point = _Scoring(objective, params, is_solved, np.ones(len(residuals)), working)
        return point.solution(is_solved, maximum.converged, working)
    model = _ResidualModel(objective, maximum.fixed_params)
    for _ in range(_MOST_ROUNDS):
        scales, working = model.fit(residuals)
        point, moved = _root(objective, params, is_solved, scales, working)
        params, residuals = point.params, point.residuals * scales
        if is_settled := moved < _SETTLED or not objective.structure.names:
            break
    return point.solution(is_solved, is_settled and point.distance < _SETTLED, working)


def _by_independence(objective: Objective, maximum: Estimate, is_solved: Array) -> Solution:
    independent, k = objective.independent(maximum.params), objective.n_marginal
    is_held = ~maximum.is_free | (maximum.on_boundary & objective.is_location)
    found = estimate_as_penalised(
        independent, np.where(is_held, maximum.params, np.nan)[:k], maximum.params[:k]
    )
    params = np.where(is_solved, np.append(found.params, maximum.params[k:]), maximum.params)
    bread = np.pad(found.cov, (0, len(params) - k)) * np.outer(is_solved, is_solved)
    working = WorkingCorrelation(independent.plan, np.empty(0), objective.method.stream)
    slopes = mean_slopes(objective, params, is_solved)
    return Solution(params, is_solved, found.converged, working, slopes, bread, None, found)


@np.errstate(all="ignore")
def solve_equations(objective: Objective, maximum: Estimate) -> Solution:
    """From the likelihood's ``maximum``, which also gives the variances' other parameters."""
    is_solved = solved_parameters(objective, maximum)
    with objective.method.blas():
        if models_the_mean(objective):
            return _by_residuals(objective, maximum, is_solved)
        return _by_independence(objective, maximum, is_solved)


def with_mean_held(objective: Objective, maximum: Estimate, solution: Solution) -> Estimate:
    """The maximum over the other parameters. Its covariance is that given the mean."""
    if is_gaussian_regression(objective) and objective.method.kind == "full":
        has_error = maximum.is_free & ~maximum.on_boundary
        information = inverse_within(maximum.cov, has_error)
        cov = inverse_within(information, has_error & ~solution.is_solved)
        return replace(maximum, llf=maximum.maximum, cov=cov)
    is_held = solution.is_solved | ~maximum.is_free | (maximum.on_boundary & objective.is_location)
    fixed_params = np.where(is_held, solution.params, np.nan)
    start = None if (maximum.on_boundary & ~is_held).any() else solution.params
    return estimate_as_penalised(objective, fixed_params, start)
