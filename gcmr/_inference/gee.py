"""A fit by estimating equations, which keeps the fit by maximum likelihood beside it."""

from dataclasses import replace

import numpy as np

from .._fitting.equations import solve_equations, with_mean_held
from .._fitting.fit import Fit
from .._fitting.run import Errors, as_fit
from ..exceptions import NotApplicableError
from .covariance import CovarianceChoice
from .influences import EquationInfluences, Influences


def _errors_of_maximum(covariance: CovarianceChoice, likelihood: Influences) -> Errors:
    """The same kind of sandwich, by which likelihood ratios are scaled."""
    try:
        return covariance.compute(likelihood)
    except (NotApplicableError, np.linalg.LinAlgError):  # it has none, so the ratios are NaN
        return Errors(np.nan * likelihood.estimate.cov, covariance.asked)


def gee_fit(covariance: CovarianceChoice, likelihood: Influences) -> Fit:
    specification, maximum = covariance.specification, likelihood.estimate
    objective = specification.objective(maximum.n_draws).with_penalty(maximum.penalty)
    solution = solve_equations(objective, maximum)
    held = with_mean_held(objective, maximum, solution)
    estimate = replace(
        maximum,
        params=held.params,
        llf=held.llf,
        converged=solution.converged and held.converged,
        on_boundary=np.where(held.is_free, held.on_boundary, maximum.on_boundary),
        is_singular=held.is_singular,
        smoothing=maximum.smoothing and replace(maximum.smoothing, maximum=held.llf),
    )
    source = EquationInfluences(objective, estimate, solution, held.cov)
    errors = covariance.named(source)
    fit = as_fit(specification, replace(estimate, cov=source.model_cov), errors)
    by_likelihood = as_fit(specification, maximum, _errors_of_maximum(covariance, likelihood))
    count = by_likelihood.effective_parameters
    return replace(fit, effective_parameters=count, maximum=by_likelihood.detached())


def cov_of_type(fit: Fit, cov_type: str) -> np.ndarray:
    """What the same estimates would have with another ``cov_type``."""
    choice = CovarianceChoice(fit.specification, cov_type, reml=fit.estimate.is_restricted)
    maximum = fit.by_likelihood
    source = Influences(maximum.objective, maximum.estimate, choice.is_rough)
    if fit.estimator == "gee" and not choice.trusts_model:
        return gee_fit(choice, source).cov
    return choice.compute(source).cov
