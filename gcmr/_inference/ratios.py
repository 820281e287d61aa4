"""Likelihood-ratio tests."""

from dataclasses import replace

import numpy as np
from scipy import stats

from .._design.checks import spans_constant
from .._fitting.estimate import estimate
from .._fitting.fit import Fit
from .._fitting.objective import Objective
from .._support.messages import listing, warn
from ..exceptions import BoundaryWarning, ConvergenceWarning, NotApplicableError
from .nesting import why_not_nested


def require_comparable(first: Fit, second: Fit) -> None:
    one, other = first.specification, second.specification
    if {first.method.kind, second.method.kind} != {"full"} and first.method is not second.method:
        raise ValueError(
            f"A fit by {first.method.title} cannot be compared with one by {second.method.title}: "
            "a surrogate or composite likelihood is on a scale of its own. Refit with one "
            "likelihood."
        )
    if (first.nobs, first.fingerprint) != (second.nobs, second.fingerprint):
        raise ValueError(
            f"The fits use different rows or responses ({first.nobs} and {second.nobs} rows). Drop "
            "the rows that either model lacks, keep the same index, and refit both."
        )
    if one.marginal.discrete != other.marginal.discrete:
        raise ValueError(
            "A density cannot be compared with a probability: one marginal is discrete and the "
            "other is not."
        )
    if first.method.kind == "composite" and not np.array_equal(
        first.objective.method.row_weights, second.objective.method.row_weights
    ):
        raise ValueError(
            "The fits use different pairs. Give both the same Pairwise(max_lag=...), or the like."
        )


def _null_on_boundary(larger: Fit, smaller: Fit) -> list[str]:
    """The parameters that the smaller model puts at an end of their range."""
    regression, found = larger.specification.regression, []
    if not smaller.specification.regression.dispersion_names:
        found += regression.dispersion_names
    fixed_params = dict(zip(smaller.names, smaller.fixed_params, strict=True))
    for index in np.flatnonzero(larger.estimate.is_free):
        name = larger.names[index]
        vanishes = (
            name not in fixed_params
            and name.startswith("corr.")
            and (name == "corr.range" or larger.ranges[index] == (0, 1) or name.endswith(".sd"))
        )
        if vanishes or fixed_params.get(name) in larger.ranges[index]:
            found.append(name)
    return found


def likelihood_ratio(larger: Fit, smaller: Fit) -> tuple[float, float, int]:
    require_comparable(larger, smaller)
    if larger.method.kind == "composite":
        raise NotApplicableError(
            "A pairwise likelihood ratio is not chi-squared. Use wald_test, or compare the fits' "
            "clic."
        )
    df = int(larger.estimate.is_free.sum() - smaller.estimate.is_free.sum())
    if df <= 0:
        raise ValueError(
            "The restricted model must have fewer parameters. Call the test on the larger fit."
        )
    if reason := why_not_nested(larger, smaller):
        warn(
            f"The models are not nested, so there is no p-value: {reason}. Compare their AIC.",
            UserWarning,
        )
        return 2 * (larger.estimate.llf - smaller.estimate.llf), np.nan, df
    return nested_test(larger, smaller)


def nested_test(larger: Fit, smaller: Fit) -> tuple[float, float, int]:
    df = int(larger.estimate.is_free.sum() - smaller.estimate.is_free.sum())
    statistic = 2 * (larger.estimate.llf - smaller.estimate.llf)
    if statistic < -1e-3 - 8 * np.hypot(larger.estimate.llf_mcse, smaller.estimate.llf_mcse):
        warn(
            "The restricted fit is the better, so the larger is not at its maximum. Give it "
            "start_params.",
            ConvergenceWarning,
        )
    if names := _null_on_boundary(larger, smaller):
        warn(
            f"The null hypothesis puts {listing(names)} on the boundary, so the chi-squared "
            "p-value is only approximate. For one variance-like parameter it is twice too large.",
            BoundaryWarning,
        )
    return statistic, float(stats.chi2.sf(statistic, df)), df


def null_model(fit: Fit) -> tuple[float, int]:
    """The log-likelihood with the estimated slopes of the mean removed, and how many they were."""
    if fit.method.kind == "composite":
        raise NotApplicableError("A pairwise likelihood ratio is not chi-squared. Use wald_test.")
    objective = fit.objective
    k = len(fit.specification.schema.mean_names)
    covariates = objective.design.covariates
    is_free = fit.estimate.is_free[:k]
    constant = int(spans_constant(covariates.exog[:, is_free]))
    if is_free.sum() == constant:
        return fit.estimate.llf, 0
    offset = covariates.offset + covariates.exog[:, ~is_free] @ fit.params[:k][~is_free]
    design = replace(
        objective.design,
        covariates=replace(covariates, exog=np.ones((fit.nobs, constant)), offset=offset),
    )
    null = Objective(
        design, replace(objective.regression, mean_names=["Intercept"] * constant), objective.method
    )
    found = estimate(null, np.concatenate([np.full(constant, np.nan), fit.fixed_params[k:]]))
    if not found.converged:
        warn("The null model did not converge, so llnull may be too low.", ConvergenceWarning)
    return found.llf, int(is_free.sum()) - constant
