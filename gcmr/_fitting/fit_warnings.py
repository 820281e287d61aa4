"""What the user must be told about a fit."""

from typing import Protocol, runtime_checkable

import numpy as np
from scipy import special

from .._forms.plan import dense_remedy
from .._planning import sizes
from .._structures.kinship import Kinship
from .._structures.levels import Levels
from .._structures.stacks import in_batches
from .._support.types import Array
from ..exceptions import AccuracyWarning, BoundaryWarning, ConvergenceWarning
from ..likelihoods._pairs import nearest_pairs
from ..marginals import Tweedie
from ..marginals._links import link_name
from .estimate import Estimate, has_one_level, mcse_aim
from .fit import Fit
from .objective import Objective

_NEARLY_ALL = 0.9  # of a curve's degrees of freedom

Note = tuple[str, type[Warning] | None]  # for the summary, and a warning if it has a category

_FEW_GROUPS = 30
_MINUTES = 1e10  # operations in a sweep of EP, of which a fit makes some hundreds
_MOST_DRAWN = 5e8  # rows times draws


@runtime_checkable
class ExplainsBoundary(Protocol):
    def explain_boundary(self, params: Array, flagged: Array) -> list[str]:
        """In plain words, what it means that some of a structure's own parameters are on it."""


@runtime_checkable
class HasRemarks(Protocol):
    def remarks(self) -> list[str]:
        """What the summary says, lest a structure be taken for another."""


def _in_plain_words(fit: Fit) -> str:
    objective = fit.objective
    params, flagged = fit.correlation_params, objective.correlation_params(fit.estimate.on_boundary)
    notes = []
    for part, first in objective.structure.walk():
        if isinstance(part, ExplainsBoundary):
            stretch = slice(first, first + len(part.names))
            notes += part.explain_boundary(params[stretch], flagged[stretch])
    if fit.names[-1] == "copula.df" and fit.estimate.on_boundary[-1] and fit.params[-1] > 30:
        notes.append("The data show no tail dependence, so the Gaussian copula fits as well.")
    for own in fit.responses.values():
        is_zero = own.in_part("zero")
        if own.estimate.on_boundary[is_zero].any():
            chances = special.expit(own.predictors().further[-1])
            where = "any row" if chances.max() < 1e-3 else "some rows"
            name = own.specification.schema.response_name
            if chances.min() < 1e-3:
                notes.append(f"The zero part of {name!r} has no zeros to explain in {where}.")
    return " ".join(notes)


def _may_separate(fit: Fit, index: int) -> bool:
    """Whether the parameter's response has probabilities, which a coefficient can take to 1."""
    name = next(name for name, own in fit.stretches.items() if index < own.stop)
    own = fit.specification.responses[name]
    return bool(own.marginal.discrete or own.marginal._atoms or own.design.response.censored.any())


def _whole_amounts(fit: Fit) -> str | None:
    """Near a power of 1, Tweedie's density is a row of spikes, which can sit on every response."""
    marginal, response = fit.specification.marginal, fit.specification.design.response
    if not isinstance(marginal, Tweedie) or np.any(response.recorded % 1):
        return None
    if marginal._power(fit.predictors()[:1])[0] > 1.05:
        return None
    return (
        f"The response {response.name!r} holds whole numbers, on which Tweedie's likelihood grows "
        'without end as its power nears 1. For counts use "negbin" or "genpoisson". For rounded '
        "amounts, give Tweedie a power."
    )


def _boundary_message(fit: Fit) -> str:
    flagged = np.flatnonzero(fit.estimate.on_boundary)
    values = ", ".join(f"{fit.names[index]} = {fit.params[index]:.4g}" for index in flagged[:8])
    if fit.estimate.is_singular:
        cause = "where the correlation matrix stops being positive definite"
    elif fit.in_part("mean")[flagged[0]] and _may_separate(fit, flagged[0]):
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


@np.errstate(all="ignore")
def _stopped_by_link(fit: Fit) -> str | None:
    for margin, at in zip(fit.objective.margins, fit.objective.predictors(fit.params), strict=True):
        if (is_at_end := margin.at_end_of_range(at)).any():
            marginal = margin.marginal
            is_share = marginal._takes_trials or marginal.support[1] == 1
            remedy = f'Use link="{"logit" if is_share else "log"}"'
            if marginal._takes_trials:
                remedy += ", and take risk ratios or differences from marginal_means().contrast()"
            return (
                f"The fit did not converge: under the {link_name(marginal.link)} link, the fitted "
                f"{'probability' if marginal._takes_trials else 'mean'} has reached the end of its "
                f"range in {is_at_end.sum()} of the rows, which leaves no standard errors. "
                f"{remedy}."
            )
    return None


def _convergence_message(found: Estimate) -> str:
    start = f"The fit did not converge: after {found.iterations} iterations"
    if found.smoothing and not found.smoothing.is_settled:
        return f"{start} the smoothness has not settled. Lower k, or simplify the correlation."
    if np.isfinite(found.cov).all():
        return (
            f"{start} it is {found.scaled_gradient:.2g} standard errors from the maximum. Raise "
            "maxiter, give other start_params, or simplify the model."
        )
    if found.on_boundary.any():
        # The intercept can put the residuals in the span of a singular matrix. REML allows for it.
        may_restrict = found.is_singular and not found.is_restricted
        return (
            f"{start} it is at no maximum, and the likelihood may have none, so all standard "
            f"errors are NaN. Simplify the model{', try reml=True' * may_restrict}, or hold a "
            "parameter with fixed=."
        )
    return (
        f"{start} the Hessian is not that of a maximum, so all standard errors are NaN. Raise "
        "maxiter, give other start_params, or simplify the model."
    )


@np.errstate(all="ignore")
def overdispersion(fit: Fit) -> float | None:
    """Pearson's statistic, where it is far above 1 both in size and against its sampling error."""
    design, marginal = fit.specification.design, fit.specification.marginal
    response, weights = design.response, 1.0 if design.weights is None else design.weights
    is_binary = marginal._takes_trials and (response.trials is None or response.trials.max() == 1)
    if is_binary or not marginal._overdispersed_twin:
        return None
    at = fit.predictors()
    variance = marginal._variance(at)
    df = design.sample_size - fit.n_marginal
    ratio = np.sum(weights * (response.values - marginal._mean(at)) ** 2 / variance) / df
    # A squared Pearson residual has variance 2 + 1 / mean if Poisson, and less if binomial.
    chance = 1 + 4 * np.sqrt(np.sum(weights * (2 + 1 / variance))) / df
    return float(ratio) if ratio > max(1.5, chance) else None


def _overdispersion_message(fit: Fit, ratio: float) -> str:
    marginal = fit.specification.marginal
    remedy = f'marginal="{marginal._overdispersed_twin}" would describe them better.'
    if fit.trusts_model:
        remedy = f'The standard errors are then too small. Use cov_type="auto"; and {remedy}'
    return (
        f"The counts are overdispersed: their variance is {ratio:.1f} times what "
        f"{marginal._title} allows. {remedy}"
    )


def _tail_dependence(fit: Fit) -> str | None:
    """The limit of P(both extreme | one extreme); Demarta and McNeil (2005), proposition 1."""
    if fit.specification.options.copula != "t":
        return None
    structure, df = fit.objective.structure, fit.params[-1]

    def at(rho: float) -> str:
        depth = np.sqrt((df + 1) * max(1 - rho, 0) / (1 + rho))
        return f"{2 * special.stdtr(df + 1, -depth):.3f}"

    note = f"The t copula's tail dependence is {at(0)} between uncorrelated rows of a group"
    pairs = nearest_pairs(fit.objective.plan, 2 * len(fit.responses))
    if not len(pairs):
        return f"{note}."
    batches = (structure.matrices(fit.correlation_params, own)[0] for own in in_batches(pairs))
    rho = max(matrices[:, 0, 1].max() for matrices in batches)
    return f"{note}, and {at(rho)} between the closest rows, whose correlation is {rho:.2f}."


def _few_clusters(fit: Fit) -> str | None:
    is_uncorrected = fit.cov_type in ("robust", "cluster (plain)")
    if is_uncorrected and fit.cov_kwds["n_groups"] < _FEW_GROUPS:
        return (
            f"With {fit.cov_kwds['n_groups']} clusters these standard errors tend to be too small. "
            'cov_type="cluster", with no other options, corrects them.'
        )
    return None


def _dropped_variance(fit: Fit) -> str | None:
    specification = fit.specification
    responses = [own for own in specification.responses.values() if own.marginal._scale_power]
    if specification.row_variance is None or all(own.regression.implied for own in responses):
        return None
    return (
        "Slopes and uneven diagonals shape only the correlation here. Unlike in a mixed model, "
        'they do not change the variance, unless you give variance="implied".'
    )


def _no_residual(fit: Fit) -> str | None:
    leaves = fit.specification._structure.leaves
    if not all(isinstance(leaf, Kinship | Levels) and not leaf.is_noise for leaf in leaves):
        return None
    return "The correlation has no residual term. To estimate one, add Independence() to it."


def _large_unit(fit: Fit) -> str | None:
    objective = fit.objective
    is_large = (
        objective.plan.name == "sparse" and objective.structure.largest_unit > sizes.DENSE_BELOW
    )
    if not (objective.plan.has_no_filter if objective.method.needs_pieces else is_large):
        return None
    return (
        f"With more than {sizes.DENSE_BELOW} connected rows, conditional residuals are given one "
        "draw of the effects, and conditional predictions are those of EP."
    )


def cheaper_option(objective: Objective) -> str | None:
    """What to say before a fit that will take minutes, if it need not."""
    method = objective.method
    pieces = method.pieces if method.needs_pieces else []
    is_continuous = all(margin.is_continuous for margin in objective.margins)
    dense = [piece for piece in pieces if piece.width > 500]
    if sum(piece.work for piece in dense) > _MINUTES * (10 if is_continuous else 1):
        return (
            f"This fit will take minutes, for it works on dense matrices of up to "
            f"{max(piece.width for piece in dense)} rows. {dense_remedy(objective.structure)}."
        )
    is_simulated = method.approximation() is not None and not is_continuous
    n_drawn = sum(len(piece.rows) for piece in pieces) * method.stream.n_draws
    if is_simulated and n_drawn > _MOST_DRAWN:
        return (
            f"This fit will take minutes, with {method.stream.n_draws} draws for each row. Fewer "
            'n_draws, or likelihood="ep", would be quicker.'
        )
    return None


def fit_warnings(fit: Fit) -> list[Note]:
    """What the user must be told: in the summary, and by a warning if there is a category."""
    found, objective = fit.estimate, fit.objective
    notes: list[Note] = []
    if fit.maximum and not found.converged:
        message = (
            "The estimating equations, or the likelihood given their solution, did not converge. "
            'Simplify the correlation, or fit with estimator="ml" to see why.'
        )
        notes.append((_stopped_by_link(fit) or message, ConvergenceWarning))
    elif not found.converged:
        notes.append((_stopped_by_link(fit) or _convergence_message(found), ConvergenceWarning))
    if found.on_boundary.any():
        notes.append((_boundary_message(fit), BoundaryWarning))
    for _, curve, places in fit.curves:
        if (edf := found.shares[places].sum()) > _NEARLY_ALL * len(places) and len(places) > 2:
            message = (
                f"{curve.name} uses {edf:.1f} of its {len(places)} degrees of freedom, so its "
                "knots may be too few to follow the data. Give a larger k, and compare the curves."
            )
            notes.append((message, AccuracyWarning))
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
    parts = (part for part, _ in objective.structure.walk() if isinstance(part, HasRemarks))
    remarks = (remark for part in parts for remark in part.remarks())
    notes += [(remark, None) for remark in dict.fromkeys(remarks)]
    for prefix, own in zip(fit.specification.by_prefix, fit.responses.values(), strict=True):
        if whole_amounts := _whole_amounts(own):
            notes.append((whole_amounts, BoundaryWarning))
        if ratio := overdispersion(own):
            message = _overdispersion_message(own, ratio)
            notes.append((f"{prefix[:-1]}: " * bool(prefix) + message, None))
    others = (
        _tail_dependence(fit),
        _few_clusters(fit),
        _large_unit(fit),
        _dropped_variance(fit),
        _no_residual(fit),
    )
    return notes + [(remark, None) for remark in others if remark]
