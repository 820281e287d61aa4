"""The parameters as a tidy table, with ratios in place of their logs."""

import numpy as np
import pandas as pd

from .._fitting.fit import Fit
from .._fitting.specification import Specification
from .._inference.delta import transformed_intervals
from .._support.confidence import two_sided_p
from .._support.types import Array
from ..marginals._links import link_name
from .tables import COLUMNS


def _has_log_scale(response: Specification) -> bool:
    link = link_name(response.marginal.link)
    is_logged = (
        "log" in response.schema.response_name.partition("(")[0]
        and "(" in response.schema.response_name
    )
    return link in ("log", "logit", "cloglog") or (link == "identity" and is_logged)


def _are_logs(fit: Fit) -> Array:
    """The coefficients of the linear predictors that are logs of means, odds or hazards."""
    flags = np.zeros(len(fit.params), bool)
    for name, own in fit.specification.responses.items():
        for part in own.schema.columns:
            is_log = part != "mean" or _has_log_scale(own)
            flags[fit.stretches[name]][own.regression.stretches[part]] = is_log
    if not flags.any():
        links = {link_name(own.marginal.link) for own in fit.specification.responses.values()}
        raise ValueError(
            f"Under the {' and '.join(sorted(links))} link, exp of a coefficient is no ratio. "
            'Leave exponentiate out, or use marginal_means(...).contrast(of="ratio").'
        )
    return flags


def coef_table(fit: Fit, exponentiate: bool, alpha: float) -> pd.DataFrame:
    values, errors, ends = fit.params.copy(), fit.errors, transformed_intervals(fit, alpha)
    statistics = values / errors
    if exponentiate:
        logs = _are_logs(fit)
        values[logs], ends[logs] = np.exp(values[logs]), np.exp(ends[logs])
        errors[logs] *= values[logs]
    table = np.column_stack(
        [values, errors, fit.df, statistics, two_sided_p(statistics, fit.df), ends]
    )
    return pd.DataFrame(table, pd.Index(fit.names, name="term"), COLUMNS)[~fit.is_basis]
