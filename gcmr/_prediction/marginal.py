"""Predictions from the covariates alone."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._design import checks, new_covariates
from .._design.design import Covariates
from .._design.new_rows import NewRows
from .._fitting.regression import Regression
from .._fitting.specification import Specification
from .._support import messages
from .._support.types import Array
from ..marginals import Marginal, Ordinal
from ..marginals._links import link_name
from ..marginals._rows import Predictors

QUANTITIES = ("mean", "linear", "var", "dispersion", "zero", "mean-nonzero")


@np.errstate(all="ignore")
def quantity(
    regression: Regression, params: Array, covariates: Covariates, trials: Array | None, which: str
) -> Array:
    """With trials, the mean and variance are those of the share of successes."""
    return at_predictors(regression, regression.predictors(params, covariates, trials), which)


def reads_only_mean(marginal: Marginal, which: str) -> bool:
    """Whether the quantity owes nothing to the other linear predictors and parameters."""
    return which == "linear" or (which == "mean" and marginal._location_is_mean)


def at_predictors(regression: Regression, at: Predictors, which: str) -> Array:
    marginal = regression.marginal
    if which == "linear":
        return at.eta
    if which == "dispersion":
        return at.dispersion + marginal._least_dispersion
    if which == "zero":
        return marginal._zero_probability(at)
    if which == "mean-nonzero":
        return regression.mean(at) / marginal._nonzero_probability(at)
    if which == "var":
        return regression.variance(at)
    return marginal._probabilities(at) if isinstance(marginal, Ordinal) else regression.mean(at)


def require_possible_means(marginal: Marginal, eta: Array, labels: pd.Index | None) -> None:
    """``labels`` name the rows, unless they are values that a report has chosen."""
    if (is_outside := marginal._room(eta) < 0).any():
        where = "at these values" if labels is None else f"in {messages.rows(labels, is_outside)}"
        is_share = marginal._takes_trials or marginal.support[1] == 1
        raise ValueError(
            f"The {link_name(marginal.link)} link gives a mean outside the range of "
            f"{marginal._title} {where}, so the model says nothing there. Leave those out, or "
            f'refit with link="{"logit" if is_share else "log"}", which cannot.'
        )


def new_rows(
    specification: Specification,
    new: Any,
    given: dict[str, Any],
    transform: bool,
    are_unobserved: bool = False,
) -> NewRows:
    schema = specification.schema_for_new_rows
    if given.get("exposure") is not None and "exposure" not in schema.keywords:
        checks.require_log_link(specification.marginal)
    design, limit = specification.stored_design, specification.memory_limit
    return NewRows(schema, design, new, given, transform, are_unobserved, limit)


def covariates_of(
    specification: Specification, rows: NewRows, only_mean: bool = False
) -> tuple[Covariates, Array]:
    """Those of the complete rows, and which rows they are."""
    implied = specification.regression.implied
    if implied is None or only_mean:
        return new_covariates.covariates(rows, only_mean)
    features = implied.features(new_covariates.correlation_column(rows), rows.labels)
    found, complete = new_covariates.covariates(rows, usable=~np.isnan(features.sum(axis=1)))
    return replace(found, variance=features[complete]), complete


class Request:
    """One quantity at some rows, as a function of the parameters."""

    def __init__(
        self,
        specification: Specification,
        new: Any,
        which: str,
        transform: bool = True,
        lags: dict[str, pd.Series] | None = None,
        **given: Any,
    ) -> None:
        messages.require_choice("which", which, QUANTITIES)
        marginal, schema = specification.marginal, specification.schema
        if which == "dispersion" and not (marginal.dispersion_name or schema.disp_names):
            raise ValueError(f"{marginal._title} has no dispersion parameter.")
        if which in ("zero", "mean-nonzero") and marginal._absorbs_intercept:
            raise ValueError('Ordinal has categories, whose probabilities which="mean" gives.')
        self.regression = specification.regression
        self.which = which
        self.levels = schema.levels
        # The second parameter may be a shape or a precision, which the result must say.
        self.name = marginal._second_name if which == "dispersion" else None
        if new is None:
            if any(value is not None for value in given.values()):
                raise ValueError(
                    f"{', '.join(k for k, v in given.items() if v is not None)} can be given only "
                    "with new data."
                )
            design = specification.design
            self.covariates = specification.covariates
            self.trials = design.response.trials
            self.labels = design.labels
            self.complete = np.ones(len(design), bool)
            return
        rows = new_rows(specification, new, given, transform)
        only_mean, rows.lags = reads_only_mean(marginal, which), lags or {}
        self.covariates, self.complete = covariates_of(specification, rows, only_mean)
        self.labels = rows.labels
        trials = None if only_mean or which == "dispersion" else new_covariates.trials(rows)
        self.trials = None if trials is None else trials[self.complete]

    def __call__(self, params: Array) -> Array:
        found = quantity(self.regression, params, self.covariates, self.trials, self.which)
        values = np.full((len(self.complete), *found.shape[1:]), np.nan)
        values[self.complete] = found
        return values

    def check(self, params: Array) -> None:
        if self.which not in ("linear", "dispersion"):
            covariates = self.covariates
            eta = covariates.exog @ params[self.regression.stretches["mean"]] + covariates.offset
            require_possible_means(self.regression.marginal, eta, self.labels[self.complete])

    def labelled(self, params: Array) -> pd.Series | pd.DataFrame:
        self.check(params)
        values = self(params)
        if values.ndim == 1:
            return pd.Series(values, self.labels, name=self.name)
        return pd.DataFrame(values, self.labels, self.levels)
