"""What ``fit`` reports: the likelihood's answer, unless the data contradict it.

1. The estimates change to those of GEE if a check rejects the model in a way that can bias the
   mean, a mean coefficient then moves materially, and nothing shows that subjects drop out because
   of their responses. GEE always has a sandwich.
2. Otherwise the standard errors are the model's own, with the uncertainty of any smoothness. They
   come from the restricted likelihood if that widens an interval by more than a tenth.
3. They change to the sandwich that suits the design if it shows them to be too small beyond chance,
   or if a check casts doubt on the model.
"""

from contextlib import suppress

import numpy as np

from .._fitting.equations import is_gaussian_regression
from .._fitting.estimate import Estimate
from .._fitting.fit import Fit
from .._fitting.fit_warnings import Note, overdispersion
from .._fitting.run import Errors, as_fit
from .._fitting.specification import Specification
from .._support import messages
from ..exceptions import DomainError, DriftWarning, NotApplicableError
from .checks import BiasChecks, error_shortfall
from .covariance import CovarianceChoice
from .gee import gee_fit
from .influences import Influences
from .partitions import Partitions, suited_partitions
from .sandwich import variance_ratios
from .small_sample import expected_widening, small_sample_errors, widening

# The checks for bias and their levels. Together they reject about 2% of true models.
_CHECKS = (
    (BiasChecks.variance, 0.001),
    (BiasChecks.spread, 0.02),
    (BiasChecks.trend, 0.005),
    (BiasChecks.disagreement, 0.005),
)
_DOUBTFUL = 5  # a p-value below so many times its level changes the errors, which costs little
_DROPOUT_LEVEL = 0.02
# A material move, in robust standard errors. Connected rows have few clusters to measure those by.
_MOVED, _MOVED_IF_CONNECTED = 0.25, 1.0
_FEWEST_CLUSTERS = 5
_WIDER, _MAY_BE_WIDER = 1.1, 1.07
# A remedy that cannot be computed leaves the likelihood's answer.
_FAILURES = DomainError, NotApplicableError, np.linalg.LinAlgError


def require_estimator(estimator: str, covariance: CovarianceChoice, reml: bool) -> None:
    messages.require_choice("estimator", estimator, ("auto", "ml", "gee"))
    if estimator == "gee" and (reml or covariance.trusts_model):
        other = "reml=True" if reml else f"cov_type={covariance.asked!r}"
        raise ValueError(
            f'{other} takes the likelihood at its word, and estimator="gee" does not. Leave one '
            "of them out."
        )


def _verdict(checks: BiasChecks) -> tuple[str | None, bool]:
    """Any reason to doubt the model, and whether it calls for GEE."""
    found = [(each.pvalue / level, each) for check, level in _CHECKS if (each := check(checks))]
    # Of several that reject, the first names the fault best.
    multiple, finding = min(found, key=lambda pair: max(pair[0], 0.5), default=(np.inf, None))
    if finding is None or not multiple < _DOUBTFUL:
        return None, False
    pvalue = "p < 0.001" if finding.pvalue < 0.001 else f"p = {finding.pvalue:.3f}"
    reason = f"the data depart from the model: {finding.description} ({pvalue})"
    if multiple < 1 and checks.dropout() < _DROPOUT_LEVEL:
        dropout = (
            "Dropout may explain that, as the size of a group is related to its responses. It "
            "would bias GEE, so the estimates remain those of maximum likelihood"
        )
        return f"{reason}. {dropout}", False
    return reason, multiple < 1


def _changed_estimator(
    covariance: CovarianceChoice, source: Influences, checks: BiasChecks, reason: str
) -> tuple[Fit, Note] | None:
    fit, maximum = gee_fit(covariance, source), source.estimate
    if not (fit.estimate.converged and np.isfinite(fit.cov).all()):
        return None
    moves = fit.params - maximum.params
    # A sandwich of few clusters may be singular, so a little of the model's covariance is added.
    cov = fit.cov + 0.01 * fit.estimate.cov
    distance = variance_ratios(np.outer(moves, moves), cov, source.slopes.reads)[0][-1] ** 0.5
    if distance < (_MOVED if checks.are_groups else _MOVED_IF_CONNECTED):
        return None
    sizes = np.nan_to_num(abs(moves) / fit.errors) * (fit.is_location & ~fit.is_basis)
    most = int(sizes.argmax())
    message = (
        "The mean is estimated by generalised estimating equations, with robust standard errors, "
        f"because {reason}. Maximum likelihood gives {maximum.params[most]:.4g} for "
        f"{fit.names[most]!r}, which is {sizes[most]:.1f} standard errors from "
        f"{fit.params[most]:.4g}."
    )
    return fit, (message, DriftWarning)


def _own_errors(estimate: Estimate) -> Errors:
    name = "unconditional" if estimate.smoothing else "nonrobust"
    return Errors(estimate.unconditional(estimate.cov), name)


def _model_errors(covariance: CovarianceChoice, source: Influences) -> tuple[Errors, Note | None]:
    estimate, specification = source.estimate, covariance.specification
    errors = _own_errors(estimate)
    with suppress(*_FAILURES):
        if estimate.is_restricted or estimate.is_singular:
            return errors, None
        if expected_widening(specification, source) < _MAY_BE_WIDER:
            return errors, None
        wider = small_sample_errors(specification.objective(estimate.n_draws), estimate)
        if (factor := widening(wider, errors.cov, source.slopes.reads)) > _WIDER:
            message = (
                "The standard errors and degrees of freedom of the mean come from the restricted "
                "likelihood, because the sample is small. That widens its intervals by up to "
                f"{factor - 1:.0%}."
            )
            return wider, (message, None)
    return errors, None


def _checked_errors(
    covariance: CovarianceChoice,
    source: Influences,
    partitions: Partitions | None,
    reason: str | None,
) -> tuple[Errors, Note | None]:
    errors, note = _model_errors(covariance, source)
    specification = covariance.specification
    with suppress(*_FAILURES):
        if partitions is None:
            fit = as_fit(specification, source.estimate, errors)
            if ratio := max(overdispersion(own) or 0 for own in fit.responses.values()):
                message = (
                    "The standard errors are those of quasi-likelihood, because the variance is "
                    f"{ratio:.1f} times what the marginal allows."
                )
                return covariance.scaled(source), (message, None)
        elif factor := error_shortfall(specification, source, partitions, errors):
            shortfall = f"the model's own are too small, by a factor of up to {factor:.2f}"
            reason = f"{shortfall}, and {reason}" if reason else shortfall
        if reason and np.isfinite((robust := covariance.suited(source, True)).cov).all():
            return robust, (f"The standard errors are robust ones, because {reason}.", None)
    return errors, note


def _usable_partitions(specification: Specification) -> Partitions | None:
    """None if there is no sandwich, or if its clusters are too few to show anything."""
    partitions = suited_partitions(specification)
    counts = [clusters.count for clusters in partitions.clusters if clusters.weight > 0]
    return partitions if max(counts, default=0) >= _FEWEST_CLUSTERS else None


def _checked_fit(
    covariance: CovarianceChoice, source: Influences, may_change: bool
) -> tuple[Fit, Note | None]:
    specification, maximum, objective = covariance.specification, source.estimate, source.objective
    partitions, reason, note = _usable_partitions(specification), None, None
    is_full = objective.method.kind == "full" and objective.method.links_rows
    if partitions and is_full and not is_gaussian_regression(objective):
        rough = source if source.is_rough else Influences(objective, maximum, is_rough=True)
        checks = BiasChecks(specification, rough, partitions.clusters[0])
        with suppress(*_FAILURES):
            reason, is_biased = _verdict(checks)
            if reason and is_biased and may_change:
                changed = _changed_estimator(covariance, source, checks, reason)
                if changed:
                    return changed
    if covariance.kind == "auto":
        errors, note = _checked_errors(covariance, source, partitions, reason)
    else:
        errors = covariance.named(source)
    return as_fit(specification, maximum, errors), note


@np.errstate(all="ignore")
def chosen_fit(
    maximum: Estimate, estimator: str, covariance: CovarianceChoice
) -> tuple[Fit, Note | None]:
    """The fit to report, and a sentence on anything that was changed."""
    specification = covariance.specification
    objective = specification.objective(maximum.n_draws).with_penalty(maximum.penalty)
    source = Influences(objective, maximum, covariance.is_rough)
    may_change = estimator == "auto" and not (covariance.trusts_model or maximum.is_restricted)
    # Pairs and surveys have sandwiches of their own, and no likelihood to check.
    has_likelihood = not (covariance.is_composite or specification.is_survey)
    has_errors = maximum.converged and np.isfinite(maximum.cov).all()
    can_be_checked = has_likelihood and has_errors and source.has_error[objective.is_location].any()
    with objective.method.blas():
        if estimator == "gee":
            return gee_fit(covariance, source), None
        if can_be_checked and (may_change or covariance.kind == "auto"):
            return _checked_fit(covariance, source, may_change)
        is_plain = has_likelihood and covariance.kind == "auto"
        errors = _own_errors(maximum) if is_plain else covariance.named(source)
    return as_fit(specification, maximum, errors), None
