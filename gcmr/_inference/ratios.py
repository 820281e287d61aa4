"""Likelihood-ratio tests."""

import re
from dataclasses import replace

import numpy as np

from .._design.checks import spans_constant
from .._fitting.fit import Fit
from .._fitting.margin import Margin
from .._fitting.objective import Objective
from .._fitting.run import estimate_model
from .._support.messages import listing, warn
from .._support.types import Array
from ..exceptions import BoundaryWarning, ConvergenceWarning
from .design_effects import DesignEffect, beyond_span, design_effect
from .nesting import matching_rows, predictor_sets, same_mean, why_not_nested


def _masses(fit: Fit) -> tuple[bool, int]:
    """Whether the likelihood is one of probabilities, and if not, how many rows have one."""
    marginal, design = fit.specification.marginal, fit.specification.stored_design
    if design is None:
        return marginal.discrete, len(marginal._atoms)
    return marginal.discrete, int(
        marginal._is_atom(design.response.values[~design.response.censored]).sum()
    )


def _what_differs(first: Fit, second: Fit) -> str:
    """Between the data of two fits."""
    start = "The fits use different rows or responses"
    if first.nobs != second.nobs:
        return (
            f"{start} ({first.nobs} and {second.nobs} rows). Drop the rows that either model "
            "lacks, keep the same index, and refit both."
        )
    if first.total_weight != second.total_weight:
        return (
            f"The fits have different freq_weights, which sum to {first.sample_size:g} and "
            f"{second.sample_size:g}, so they are fits to different data. Give both the same."
        )
    names = [fit.specification.schema.response_name for fit in (first, second)]
    if names[0] != names[1]:
        return (
            f"{start}: {names[0]!r} and {names[1]!r}. Likelihoods are comparable only for one "
            'response. For a logarithm, fit the response itself with marginal="lognormal".'
        )
    weights = ", their freq_weights" * bool(first.total_weight)
    return (
        f"{start}. Both have {first.nobs} rows, but their labels{weights}, their values of "
        f"{names[0]!r} or its censoring differ. Refit both on one table."
    )


def require_comparable(first: Fit, second: Fit) -> None:
    first.require("comparison")
    second.require("comparison")
    if {first.method.kind, second.method.kind} != {"full"} and first.method is not second.method:
        raise ValueError(
            f"A fit by {first.method.title} cannot be compared with one by {second.method.title}: "
            "a surrogate or composite likelihood is on a scale of its own. Refit with one "
            "likelihood."
        )
    if (first.nobs, first.rows_key) != (second.nobs, second.rows_key):
        raise ValueError(_what_differs(first, second))
    if sorted(map(_masses, first.responses.values())) != sorted(
        map(_masses, second.responses.values())
    ):
        raise ValueError(
            "A density cannot be compared with a probability: one marginal is discrete, or has a "
            "mass at zero or one, and the other is not."
        )
    if first.estimate.is_restricted != second.estimate.is_restricted:
        raise ValueError(
            "A restricted likelihood cannot be compared with a full one. Give both fits the same "
            "reml=."
        )
    if first.estimate.is_restricted and not same_mean(first, second):
        raise ValueError(
            "Fits with reml=True and different mean terms cannot be compared, as each has "
            "integrated its own coefficients out. Use wald_test, or refit both without reml."
        )
    if first.method.kind == "composite" and not np.array_equal(
        first.objective.method.row_weights, second.objective.method.row_weights
    ):
        raise ValueError(
            "The fits use different pairs. Give both the same Pairwise(max_lag=...), or the like."
        )


def _null_on_boundary(larger: Fit, smaller: Fit) -> list[str]:
    """The parameters that the smaller model puts at an end of their range."""
    found = []
    pairs = zip(larger.responses.values(), smaller.responses.values(), strict=True)
    for prefix, (big, small) in zip(larger.specification.by_prefix, pairs, strict=True):
        marginal, others = big.specification.marginal, small.specification.regression.parts
        for part, names in big.specification.regression.parts.items():
            has_inner_null = bool(marginal._least_dispersion or marginal._takes_scale)
            is_inside = has_inner_null if part == "disp" else part == "mean"
            is_set = bool(small.specification.marginal._settings or marginal._settings)
            is_inside |= part == "constants" and is_set
            found += [prefix + name for name in names if not (is_inside or others.get(part))]
    fixed_params = dict(zip(smaller.names, smaller.fixed_params, strict=True))
    for index in np.flatnonzero(larger.estimate.is_free):
        name = larger.names[index]
        bare = re.sub(r"\[[^[]*\]$", "", name)  # without the level of a correlation's .by
        vanishes = (
            not {name, bare} & fixed_params.keys()
            and name.startswith("corr.")
            and (bare == "corr.range" or larger.ranges[index] == (0, 1) or bare.endswith(".sd"))
        )
        vanishes |= name == "copula.df" and name not in fixed_params
        if vanishes or fixed_params.get(name) in larger.ranges[index]:
            found.append(name)
    added = (own[1] for own in larger.curve_names if own not in smaller.curve_names)
    return found + [f"the roughness of {name}" for name in added]


def likelihood_ratio(larger: Fit, smaller: Fit) -> tuple[float, float, int]:
    larger, smaller = larger.by_likelihood, smaller.by_likelihood
    require_comparable(larger, smaller)
    larger.require("compare_lr_test")
    df = larger.estimate.n_estimated - smaller.estimate.n_estimated
    if df <= 0:
        raise ValueError(
            "The restricted model must have fewer parameters. Call the test on the larger fit."
        )
    if reason := why_not_nested(larger, smaller):
        warn(
            f"The models are not nested, so there is no p-value: {reason}. Compare their AIC.",
            UserWarning,
        )
        return 2 * (larger.estimate.integrated_llf - smaller.estimate.integrated_llf), np.nan, df
    return nested_test(larger, smaller)


def _tested_in_part(larger: Fit, smaller: Fit, part: str) -> Array:
    """Contrasts of one response's parameters, which are zero under the smaller model."""
    places, others = (
        np.flatnonzero(fit.in_part(part) & fit.estimate.is_free) for fit in (larger, smaller)
    )
    every, kept = np.eye(len(larger.names))[places], {smaller.names[index] for index in others}
    is_added = np.array([larger.names[index] not in kept for index in places], bool)
    if is_added.sum() == len(places) - len(others) or len(places) == len(others):
        return every[is_added & (len(places) > len(others))]
    if any(fit.specification.stored_design is None for fit in (larger, smaller)):
        return every[is_added]
    rows = matching_rows(larger, smaller)
    big = predictor_sets(larger, np.arange(len(rows))).get(part)
    small = predictor_sets(smaller, rows).get(part)
    if big is None or small is None or larger.curves:
        return every[is_added]
    return beyond_span(big[1], small[1])[:, : len(places)] @ every


def _tested(larger: Fit, smaller: Fit) -> Array:
    """Contrasts of the larger's parameters, which are constant under the smaller model."""
    every, found = np.eye(len(larger.names)), []
    for (name, big), small in zip(
        larger.responses.items(), smaller.responses.values(), strict=True
    ):
        own = every[larger.specification.reads[name]] if larger.is_joint else every
        found += [
            _tested_in_part(big, small, part) @ own for part in big.specification.regression.parts
        ]
    kept = set(np.array(smaller.names)[smaller.estimate.is_free])
    is_added = np.array([name not in kept for name in larger.names]) & larger.estimate.is_free
    n_added = sum(
        sign * fit.estimate.is_free[fit.n_marginal :].sum()
        for sign, fit in ((1, larger), (-1, smaller))
    )
    return np.vstack(
        [*found, every[larger.n_marginal :][is_added[larger.n_marginal :] & (n_added > 0)]]
    )


def nested_test(larger: Fit, smaller: Fit) -> tuple[float, float, int]:
    larger, smaller = larger.by_likelihood, smaller.by_likelihood
    df = larger.estimate.n_estimated - smaller.estimate.n_estimated
    statistic = 2 * (larger.estimate.integrated_llf - smaller.estimate.integrated_llf)
    if statistic < -1e-3 - 8 * np.hypot(larger.estimate.llf_mcse, smaller.estimate.llf_mcse):
        warn(
            "The restricted fit is the better, so the larger is not at its maximum. Give it "
            "start_params.",
            ConvergenceWarning,
        )
    names, effect = _null_on_boundary(larger, smaller), DesignEffect()
    if larger.cov_type == "small-sample" or not larger.trusts_model:
        effect = design_effect(larger, _tested(larger, smaller))
    if len(names) == 1:  # Self and Liang (1987), cases 5 and 6
        warn(
            f"The null hypothesis puts {listing(names)} on the boundary, so the p-value is that of "
            f"an even mixture of chi-squared with {df - 1} and {df} degrees of freedom.",
            BoundaryWarning,
        )
        return statistic, (effect.pvalue(statistic, df - 1) + effect.pvalue(statistic, df)) / 2, df
    if names:
        warn(
            f"The null hypothesis puts {listing(names)} on the boundary, so the chi-squared "
            "p-value is too large.",
            BoundaryWarning,
        )
    return statistic, effect.pvalue(statistic, df), df


def slopes_pvalue(fit: Fit, statistic: float, count: int) -> float:
    """That of the likelihood ratio against `null_model`."""
    fit, every, found = fit.by_likelihood, np.eye(len(fit.names)), []
    if not count:
        return np.nan
    for name, own in fit.specification.responses.items():
        places = np.arange(len(own.schema.mean_names))
        places = places[fit.estimate.is_free[fit.stretches[name]][places]]
        rows = every[fit.stretches[name]][places]
        if own.stored_design is None:
            found.append(rows[np.array(own.schema.mean_names)[places] != "Intercept"])
            continue
        exog = own.design.covariates.exog[:, places]
        constant = np.ones((len(exog), int(spans_constant(exog))))
        found.append(beyond_span(exog, constant) @ rows)
    return design_effect(fit, np.vstack(found)).pvalue(statistic, count)


def _without_slopes(margin: Margin, fit: Fit) -> tuple[Margin, Array, int]:
    """The margin, its fixed parameters, and how many slopes have gone."""
    covariates, regression = margin.design.covariates, margin.regression
    k = len(regression.parts["mean"])
    is_free = fit.estimate.is_free[:k]
    constant = int(spans_constant(covariates.exog[:, is_free & ~fit.estimate.is_penalised[:k]]))
    offset = covariates.offset + covariates.exog[:, ~is_free] @ fit.params[:k][~is_free]
    covariates = replace(covariates, exog=np.ones((len(offset), constant)), offset=offset)
    null = Margin(
        replace(margin.design, covariates=covariates),
        replace(regression, parts={**regression.parts, "mean": ["Intercept"] * constant}),
        margin.prefix,
    )
    fixed_params = np.concatenate([np.full(constant, np.nan), fit.fixed_params[k : fit.n_marginal]])
    count = np.sum(is_free & ~fit.estimate.is_penalised[:k]) + len(regression.curves)
    return null, fixed_params, int(count) - constant


def null_model(fit: Fit) -> tuple[float, int]:
    """The log-likelihood with the estimated slopes of the mean removed, and how many they were."""
    fit = fit.by_likelihood
    fit.require("llnull")
    objective = fit.objective
    margins, fixed, counts = zip(
        *map(_without_slopes, objective.margins, fit.responses.values()), strict=True
    )
    if not sum(counts):
        return fit.estimate.llf, 0
    fixed_params = np.concatenate([*fixed, objective.dependence_params(fit.fixed_params)])
    found = estimate_model(Objective(margins, objective.method), fixed_params)
    if not found.converged:
        warn("The null model did not converge, so llnull may be too low.", ConvergenceWarning)
    return found.llf, sum(counts)
