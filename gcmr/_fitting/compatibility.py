"""Which uses do not go with which models. Each use asks here before it does any work."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from .._planning.sizes import DENSE_BELOW, MOST_REPEATED
from ..exceptions import NotApplicableError
from ..likelihoods._resolve import METHODS
from ..marginals._continuous import is_linear_gaussian
from .specification import Specification


@dataclass(frozen=True)
class Case:
    model: Specification
    is_restricted: bool = False
    fixed: Mapping[str, float] = field(default_factory=dict)
    integrated: str | None = None  # the parameter in question, if it is a mean coefficient
    solved: str | None = None  # likewise, if it solves estimating equations

    @property
    def unscaled(self) -> str | None:
        """The first marginal that has no scale."""
        marginals = (own.marginal for own in self.model.responses.values())
        return next((marginal._title for marginal in marginals if not marginal._scale_power), None)


def _is_pairwise(case: Case) -> bool:
    return case.model.method.kind == "composite"


def _is_joint(case: Case) -> bool:
    return len(case.model.responses) > 1


def _has_smooths(case: Case) -> bool:
    return any(own.schema.curves for own in case.model.responses.values())


def _is_t(case: Case) -> bool:
    return case.model.options.copula == "t"


def _is_linear(case: Case) -> bool:
    margins = case.model.objective().margins
    are_linear = all(is_linear_gaussian(each.marginal) and each.is_continuous for each in margins)
    return are_linear and not _is_t(case)


def _has_one_free_divisor(case: Case) -> bool:
    is_free = _is_t(case) and "copula.df" not in case.fixed
    return is_free and not case.model.objective().method.units.any()


def _has_odd_weights(case: Case) -> bool:
    weights = case.model.design.weights
    return weights is not None and bool((weights % 1).any() or weights.sum() > MOST_REPEATED)


def _has_no_nugget(case: Case) -> bool:
    return "corr.nugget" not in case.model.objective().names or case.fixed.get("corr.nugget") == 0


_NOT_INTEGRABLE = (
    "{use} integrates a likelihood, which a pairwise one is not. Use "
    'likelihood="ghk" or "ep", or bootstrap().'
)
_NO_RATIO = "A pairwise likelihood ratio is not chi-squared."
_ANY_COPULA = ", ".join(f'"{method.name}"' for method in METHODS if method.takes_any_copula)

# The uses, the models that they refuse, and what they then say.
_REFUSALS: list[tuple[tuple[str, ...], Callable[[Case], object], str]] = [
    (
        ("model",),
        lambda case: _is_t(case) and not case.model.method.takes_any_copula,
        'likelihood="{case.model.method.name}" cannot serve copula="t", which needs the '
        f"probability of each whole group. Use one of {_ANY_COPULA}.",
    ),
    (
        ("model",),
        lambda case: _has_smooths(case) and (_is_pairwise(case) or case.model.is_survey),
        "A smooth is integrated out of a likelihood, which pairs and sampling_weights do not give. "
        "Use a spline of fixed size, such as cr(x, df=4).",
    ),
    (
        ("cov_type='kenward-roger'", "fit_data_cloning"),
        _has_smooths,
        "{use} takes no smooths. Leave it out, or use a spline of fixed size, such as cr(x, df=4).",
    ),
    (
        ("smooths",),
        lambda case: not _has_smooths(case),
        "The model has no smooths. Write s(x) among the terms of its mean.",
    ),
    (
        ("fit", "select_arma_order"),
        _has_one_free_divisor,
        "All rows are in one group, which has a single divisor, so copula.df cannot be estimated. "
        'Hold it, as in fit(fixed={{"copula.df": 5}}), or name the independent groups with '
        "groups=.",
    ),
    (
        ("model",),
        lambda case: case.model.options.variance == "implied" and case.unscaled,
        'variance="implied" multiplies a scale, which {case.unscaled} lacks. It serves Gaussian, '
        'StudentT, LogNormal, LogLogistic and Weibull. Use variance="marginal".',
    ),
    (
        (
            "comparison",
            "llnull",
            "profile",
            "select_arma_order",
            "reml=True",
            "cov_type='small-sample'",
            "parameter_uncertainty=True",
        ),
        lambda case: case.model.is_survey,
        "sampling_weights make a pseudo-likelihood, which has no AIC, likelihood ratio, profile or "
        "integral over its parameters. Use the Wald tests and intervals.",
    ),
    (
        ("refits", "cov_type='opg'"),
        lambda case: case.model.is_survey,
        "With sampling_weights the errors come from the survey's design, so there is no bootstrap "
        'or outer product. Use cov_kwds={{"groups": ..., "strata": ...}}.',
    ),
    (
        ("strata",),
        lambda case: "freq_weights" in case.model.schema.keywords,
        "strata need each sampled unit once, so they do not go with freq_weights. Write the rows "
        "out, or give sampling_weights.",
    ),
    (
        ("cov_type='kenward-roger'",),
        lambda case: not (case.is_restricted and _is_linear(case)),
        "{use} is for reml=True, with a Gaussian response that has the identity link, no censoring "
        'and the Gaussian copula. For other models use reml=True alone, or "bias_reduced".',
    ),
    (
        ("marginal_means",),
        lambda case: not case.model.schema.terms,
        "Marginal means need a model made from a formula. Use get_prediction or t_test.",
    ),
    (
        ("predicted_effects",),
        _is_t,
        "Predicted effects need the Gaussian copula. Use predict_conditional.",
    ),
    (
        ("reml=True", "cov_type='small-sample'", "parameter_uncertainty=True"),
        _is_pairwise,
        _NOT_INTEGRABLE,
    ),
    (
        ("cov_type='opg'", "cov_type='HC0'"),
        _is_pairwise,
        "{use} needs uncorrelated scores, which pairs do not have. The default gives Godambe's "
        "sandwich.",
    ),
    (
        ("row terms",),
        lambda case: not _is_pairwise(case) and case.model.objective().plan.has_no_filter,
        "A row's probability given the earlier ones needs a dense matrix, which is not formed for "
        f"more than {DENSE_BELOW} connected rows. loglikeobs, score_obs and every sandwich that "
        "separates connected rows rest on it. Use the default errors or bootstrap(); or for "
        "cluster errors, leave out the terms that link the clusters.",
    ),
    (
        ("refits",),
        _has_odd_weights,
        "Simulating and refitting writes each group out as often as it occurs, so freq_weights "
        f"must be whole numbers that sum to at most {MOST_REPEATED:,}. Use profile intervals, or "
        'cov_type="cluster".',
    ),
    (("profile",), _is_pairwise, f"{_NO_RATIO} Use Wald intervals or bootstrap()."),
    (
        ("profile",),
        lambda case: case.is_restricted and case.integrated,
        "reml=True has integrated {case.integrated!r} out, so it has no profile. Use the t "
        "interval of conf_int(), or fit without reml.",
    ),
    (
        ("profile",),
        lambda case: case.solved,
        "Estimating equations gave {case.solved!r}, so it has no profile. Use the t interval of "
        'conf_int(), or fit with estimator="ml".',
    ),
    (
        ("compare_lr_test", "llnull"),
        _is_pairwise,
        f"{_NO_RATIO} Use wald_test, or compare the fits' clic.",
    ),
    (
        ("llnull",),
        lambda case: case.is_restricted,
        "Restricted likelihoods with different mean terms cannot be compared. Use wald_test, or "
        "fit without reml.",
    ),
    (
        ("select_arma_order",),
        _is_pairwise,
        "Pairwise likelihoods have no AIC. Fit the orders with the same pairs, and use compare.",
    ),
    (
        ("hausman_test",),
        lambda case: not case.model.objective().method.links_rows,
        "The test compares a fit with the independence fit, and this is that fit.",
    ),
    (
        ("plot_rootogram",),
        lambda case: not case.model.has_counts,
        "A rootogram shows counts, which this {case.model.marginal._title} lacks.",
    ),
    (
        ("to_marginaleffects",),
        _is_joint,
        "marginaleffects takes one response. Use get_margeff(response=...) or "
        "get_prediction(response=...).",
    ),
    (
        ("to_marginaleffects",),
        lambda case: case.model.design.frame is None,
        "marginaleffects needs a model made from a formula.",
    ),
    (
        ("equal weights",),
        lambda case: case.model.is_survey or _has_odd_weights(case),
        "marginaleffects averages the rows equally unless it is told otherwise, and this fit has "
        'weights. For its slopes and comparisons, call to_marginaleffects(weights="w") and give '
        'them wts="w". For average predictions, use marginal_means(over="rows").',
    ),
    (
        ("fit_data_cloning",),
        lambda case: _is_joint(case) or _is_t(case) or case.model.design.weights is not None,
        "Data cloning takes one response, the Gaussian copula and no weights. Use fit().",
    ),
    (
        ("fit_data_cloning",),
        _has_no_nugget,
        "Data cloning needs a correlation with a positive nugget, such as Matern(..., "
        "nugget=True). Use fit() for this model.",
    ),
]

_USES = {use for uses, _, _ in _REFUSALS for use in uses}


def require(use: str, model: Specification, **details: Any) -> None:
    """``details`` are the other fields of a `Case`."""
    assert use in _USES
    case = Case(model, **details)
    for uses, is_refused, message in _REFUSALS:
        if use in uses and is_refused(case):
            raise NotApplicableError(message.format(use=use, case=case))
