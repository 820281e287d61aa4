"""What the user must be told about a fit."""

import numpy as np

from ..exceptions import AccuracyWarning, BoundaryWarning, ConvergenceWarning
from .estimate import Estimate, has_one_level, mcse_aim
from .fit import Fit


def _in_plain_words(fit: Fit) -> str:
    objective = fit.objective
    params, flagged = fit.correlation_params, objective.correlation_params(fit.estimate.on_boundary)
    notes = []
    for part, first in objective.structure.source.walk():
        own = slice(first, first + len(part.names))
        notes += part.explain_boundary(params[own], flagged[own])
    return " ".join(notes)


def _boundary_message(fit: Fit) -> str:
    flagged = np.flatnonzero(fit.estimate.on_boundary)
    values = ", ".join(f"{fit.names[index]} = {fit.params[index]:.4g}" for index in flagged[:8])
    if fit.estimate.is_singular:
        cause = "where the correlation matrix stops being positive definite"
    elif flagged[0] < len(fit.specification.schema.mean_names):
        cause = "at infinity, as under perfect separation or when a category has no events"
    else:
        cause = (
            "of the parameter space, or where the likelihood is flat; a simpler model may fit as "
            "well"
        )
    if not fit.estimate.converged:
        return f"The search ended on the boundary {cause}: {values}."
    if plain := _in_plain_words(fit):
        return (
            f"{plain} This is a maximum on the boundary: {values}. Their standard errors are NaN. "
            "The others' hold with them fixed."
        )
    return (
        f"The maximum is on the boundary {cause}: {values}. Their standard errors are NaN. The "
        "others' hold with them fixed."
    )


def _convergence_message(found: Estimate) -> str:
    start = f"The fit did not converge: after {found.iterations} iterations"
    if np.isfinite(found.cov).all():
        return (
            f"{start} it is {found.scaled_gradient:.2g} standard errors from the maximum. Raise "
            "maxiter, give other start_params, or simplify the model."
        )
    if found.on_boundary.any():
        return (
            f"{start} it is at no maximum, and the likelihood may have none, so all standard "
            "errors are NaN. Simplify the model, or hold a parameter with fixed=."
        )
    return (
        f"{start} the Hessian is not that of a maximum, so all standard errors are NaN. Raise "
        "maxiter, give other start_params, or simplify the model."
    )


@np.errstate(all="ignore")
def _overdispersion(fit: Fit) -> str | None:
    """Pearson's statistic, where it is far above 1 both in size and against its sampling error."""
    objective, response = fit.objective, fit.objective.design.response
    marginal = objective.marginal
    is_binary = marginal._takes_trials and (response.trials is None or response.trials.max() == 1)
    if is_binary or not marginal._overdispersed_twin:
        return None
    at = objective.predictors(fit.params)
    variance = marginal._variance(at)
    df = fit.nobs - len(objective.regression.names)
    ratio = np.sum((response.values - marginal._mean(at)) ** 2 / variance) / df
    # A squared Pearson residual has variance 2 + 1 / mean if Poisson, and less if binomial.
    if not ratio > max(1.5, 1 + 4 * np.sqrt(np.sum(2 + 1 / variance)) / df):
        return None
    sandwich = "cluster" if fit.specification.schema.n_groups > 1 else "HAC"
    remedy = f'Use marginal="{marginal._overdispersed_twin}"'
    if fit.cov_type in ("nonrobust", "opg"):
        remedy = f'The errors are then too small. {remedy}, or fit(cov_type="{sandwich}")'
    return (
        f"The counts are overdispersed: their variance is {ratio:.1f} times what "
        f"{marginal._title} allows. {remedy}."
    )


def fit_warnings(fit: Fit) -> list[tuple[str, type[Warning] | None]]:
    """What the user must be told: in the summary, and by a warning if there is a category."""
    found, objective = fit.estimate, fit.objective
    notes: list[tuple[str, type[Warning] | None]] = []
    if not found.converged:
        notes.append((_convergence_message(found), ConvergenceWarning))
    if found.on_boundary.any():
        notes.append((_boundary_message(fit), BoundaryWarning))
    if has_one_level(objective, found.is_free):
        message = (
            "All rows are in one group, whose shared level cannot be told from the intercept. So "
            "corr.rho is not estimable, and all standard errors are NaN. Name the clusters with "
            "groups=."
        )
        notes.append((message, BoundaryWarning))
    if found.llf_mcse > 3 * mcse_aim(objective):
        remedy = fit.method.noise_remedy
        message = (
            f"The Monte Carlo error of the log-likelihood is {found.llf_mcse:.2g} with "
            f"{found.n_draws} draws, against an aim of {mcse_aim(objective):.2g}. {remedy}; "
            "results.params_mcse shows how far it moves the estimates."
        )
        notes.append((message, AccuracyWarning))
    if fit.method.kind == "surrogate":
        latent = fit.latent()
        with np.errstate(all="ignore"):
            accuracy_warning = objective.method.accuracy_warning(
                latent.bounds, fit.correlation_params, latent.log_density
            )
        notes += [(accuracy_warning, AccuracyWarning)] if accuracy_warning else []
    notes += [(note, None) for note in objective.structure.source.remarks()]
    if overdispersion := _overdispersion(fit):
        notes.append((overdispersion, None))
    return notes
