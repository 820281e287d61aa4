"""Tests of terms: by Wald's statistic, or by refitting without them."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy import linalg, special

from .._design.design import Covariates
from .._fitting.estimate import Estimate
from .._fitting.fit import Fit
from .._fitting.margin import Margin
from .._fitting.objective import Objective
from .._fitting.run import estimate_model
from .._fitting.smooth_tests import tested_contrasts
from .._fitting.uncertainty import MOST_DF
from .._inference.design_effects import design_effect
from .._support import messages
from .._support.types import Array
from ..exceptions import AccuracyWarning, ConvergenceWarning, DomainError
from .hypotheses import Hypothesis, hypotheses

_SINGULAR = 1e-10


def free_contrasts(fit: Fit, terms: list[Hypothesis]) -> Array:
    """Independent contrasts of the free parameters. A fixed coefficient is part of the offset."""
    contrasts = np.vstack([term.contrasts for term in terms])
    weights = np.zeros((len(contrasts), len(fit.params)))
    weights[:, terms[0].places(fit)] = np.where(abs(contrasts) > 1e-13, contrasts, 0)
    weights *= fit.estimate.is_free
    scaled = weights / np.maximum(abs(weights).max(axis=0), 1e-300)
    scaled /= np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1e-300)
    pivots, order = linalg.qr(scaled.T, mode="r", pivoting=True)
    return weights[np.sort(order[: np.sum(abs(pivots.diagonal()) > _SINGULAR)])]


def _wald(fit: Fit, term: Hypothesis, relatives: list[Hypothesis]) -> tuple[float, int, float]:
    """The statistic and its two degrees of freedom, given the terms that contain it."""
    of_curves = [
        tested_contrasts(fit, curve, places)
        for response, curve, places in fit.curves
        if (response, "mean", {curve.term}) == (term.response, term.part, term.factors)
    ]
    found = fit.linear(np.vstack(of_curves) if of_curves else free_contrasts(fit, [term]))
    count, involved = len(found.values), found.slopes.any(axis=0)
    if relatives and len((given := fit.linear(free_contrasts(fit, relatives))).values):
        involved |= given.slopes.any(axis=0)
        if (white := given.whitener) is None:
            return np.nan, count, np.nan
        others = white @ given.slopes
        found = fit.linear(found.slopes - found.slopes @ fit.cov @ others.T @ others)
    if not count or fit.estimate.on_boundary[involved].any() or (white := found.whitener) is None:
        return np.nan, count, np.nan
    scale, df = fit.uncertainty.f_scale_and_df(found.slopes, count)
    return scale * float(np.sum((white @ found.values) ** 2)), count, df


class _Refits:
    """Maximum likelihoods with the contrasts of some terms held at zero, on the fit's own draws."""

    def __init__(self, fit: Fit) -> None:
        fit = fit.by_likelihood
        fit.require("comparison")
        fit.require("compare_lr_test")
        self.fit, self.known = fit, {} if fit.estimate.is_restricted else {(): fit.estimate}

    def _maximum(self, objective: Objective, fixed: Array, start: Array) -> Estimate:
        try:
            return estimate_model(
                objective, fixed, None if self.fit.estimate.on_boundary.any() else start
            )
        except DomainError:  # the start has left the range of a link
            return estimate_model(objective, fixed)

    def _without(self, terms: list[Hypothesis]) -> Estimate:
        fit, objective = self.fit, self.fit.objective
        if not terms:
            return self._maximum(objective, fit.fixed_params, fit.params)
        part, own = terms[0].part, terms[0].places(fit)
        at = list(fit.responses).index(terms[0].response)
        margin, weights = objective.margins[at], free_contrasts(fit, terms)[:, own]
        is_penalised, is_fixed = fit.estimate.is_penalised[own], ~fit.estimate.is_free[own]
        is_free, stays = ~(is_fixed | is_penalised), is_penalised & ~weights.any(axis=0)
        parts, values = margin.design.covariates.parts, fit.params[own]
        exog, offset = parts[part]
        triangle = np.linalg.inv(np.linalg.qr(exog[:, is_free], mode="r"))
        held = weights[:, is_free] @ triangle
        design = exog[:, is_free] @ (triangle @ linalg.null_space(held) if held.size else triangle)
        start = design.T @ (exog[:, is_free] @ values[is_free])  # as its columns are orthonormal
        labels = [f"{part}.{j}" for j in range(len(start))]
        labels += compress(margin.regression.parts[part], stays)
        start, names = np.append(start, values[stays]), margin.regression.parts | {part: labels}
        parts[part] = (
            np.hstack([design, exog[:, stays]]),
            offset + exog[:, is_fixed] @ values[is_fixed],
        )
        margins = objective.margins.copy()
        margins[at] = Margin(
            replace(
                margin.design, covariates=Covariates.of(parts, margin.design.covariates.variance)
            ),
            replace(margin.regression, parts=names),
            margin.prefix,
        )

        def spliced(whole: Array, middle: Array) -> Array:
            return np.concatenate([whole[: own[0]], middle, whole[own[-1] + 1 :]])

        fixed = spliced(fit.fixed_params, np.nan * start)
        return self._maximum(
            Objective(margins, objective.method), fixed, spliced(fit.params, start)
        )

    def without(self, terms: list[Hypothesis]) -> Estimate:
        key = tuple(sorted(term.name for term in terms))
        if key not in self.known:
            self.known[key] = self._without(terms)  # type: ignore[index]
            if not self.known[key].converged:  # type: ignore[index]
                messages.warn(
                    f"The refit without {messages.listing(key) or 'any change'} did not converge, "
                    "so its tests may be wrong. Use the Wald tests, or simplify the model.",
                    ConvergenceWarning,
                )
        return self.known[key]  # type: ignore[index]

    def test(self, term: Hypothesis, relatives: list[Hypothesis]) -> tuple[float, int, float]:
        """The statistic, its degrees of freedom and its p-value."""
        larger, smaller = self.without(relatives), self.without([term, *relatives])
        statistic = 2 * (larger.integrated_llf - smaller.integrated_llf)
        count, fit = larger.n_estimated - smaller.n_estimated, self.fit
        tested = free_contrasts(fit, [term])
        if relatives and fit.cov_type != "nonrobust" and np.isfinite(fit.estimate.cov).all():
            given = free_contrasts(fit, relatives)
            covariances = given @ fit.estimate.cov
            tested = tested - tested @ covariances.T @ np.linalg.pinv(covariances @ given.T) @ given
        return statistic, count, design_effect(fit, tested).pvalue(statistic, count)


def anova(fit: Fit, typ: int | str, test: str) -> pd.DataFrame:
    typ = {"II": 2, "III": 3}.get(typ, typ)  # type: ignore[arg-type]
    messages.require_choice("typ", typ, (2, 3))
    messages.require_choice("test", test, ("wald", "lr"))
    refits = _Refits(fit) if test == "lr" else None
    terms, rows = [term for term in hypotheses(fit) if len(free_contrasts(fit, [term]))], []
    for term in terms:
        relatives = [other for other in terms if typ == 2 and term.is_within(other)]
        rows.append(refits.test(term, relatives) if refits else _wald(fit, term, relatives))
    chi2, df, last = np.reshape(rows, (-1, 3)).T
    index = pd.Index([term.name for term in terms], name="term")
    if np.isnan(chi2).any():
        messages.warn(
            f"{messages.listing(index[np.isnan(chi2)])} has no Wald test, as a coefficient "
            'is on the boundary or the clusters are too few. Use test="lr".',
            AccuracyWarning,
        )
    pvalues, df_denom = last if refits else special.chdtrc(df, np.maximum(chi2, 0)), last
    if refits or not fit.uses_t:
        return pd.DataFrame({"chi2": chi2, "df": df.astype(int), "pvalue": pvalues}, index)
    by_f = special.fdtrc(df, np.minimum(df_denom, MOST_DF), chi2 / df)
    columns = {"F": chi2 / df, "df": df.astype(int), "df_denom": df_denom}
    if fit.cov_noise:  # which the data may have chosen, so the table keeps its usual column
        columns = {"chi2": chi2} | columns
    return pd.DataFrame(columns | {"pvalue": np.where(df_denom < MOST_DF, by_f, pvalues)}, index)
