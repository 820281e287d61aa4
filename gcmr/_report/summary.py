"""The summary of a fit."""

import re
from collections.abc import Sequence
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._fitting.fit import Fit
from .._support.confidence import normal_quantile
from ..marginals._links import link_name
from .tables import Summary, Summary2, Table, frame_table, number

TITLE = "Gaussian Copula Marginal Regression Results"
_CRITERIA = {"aic": "AIC", "aicc": "AICc", "bic": "BIC", "clic": "CLIC"}


def _likelihood(fit: Fit) -> str:
    if fit.estimate.is_exact and fit.method.kind == "full":
        return fit.method.exact_title or f"{fit.method.title} (exact)"
    return fit.method.title


def _facts(fit: Fit, yname: str | None) -> list[list[str]]:
    specification, found = fit.specification, fit.estimate
    schema, marginal = specification.schema, specification.marginal
    left = {
        "Dep. Variable": yname or schema.response_name,
        "Marginal": marginal._title,
        "Link": link_name(marginal.link),
        "Correlation": re.sub(r"^(\w+)\(\)$", r"\1", repr(specification.correlation)),
        "Likelihood": _likelihood(fit),
        "Covariance Type": fit.cov_type,
        "Converged": found.converged,
    }
    if schema.success:
        left["Success"] = schema.success
    if specification.correlation._time == "steps" or schema.time_scale.unit not in ("row", "real"):
        left["Time Step"] = schema.time_scale
    right: dict[str, Any] = {"No. Observations": fit.nobs, "No. Groups": schema.n_groups}
    right["Log-Likelihood"] = f"{found.llf:.3f}"
    right |= {_CRITERIA[name]: f"{value:.3f}" for name, value in fit.criteria.items()}
    if found.llf_mcse:
        right |= {"Monte Carlo s.e.": f"{found.llf_mcse:.2g}", "Draws": found.n_draws}
    cells = [[[f"{name}:", str(value)] for name, value in side.items()] for side in (left, right)]
    return [first + second for first, second in zip_longest(*cells, fillvalue=["", ""])]


def _notes(fit: Fit, fit_warnings: Sequence[str]) -> list[str]:
    schema, notes = fit.specification.schema, [*fit_warnings, *fit.specification.schema.notes]
    fixed = [
        name for name, is_free in zip(fit.names, fit.estimate.is_free, strict=True) if not is_free
    ]
    notes += [f"Fixed: {', '.join(fixed)}."] * bool(fixed)
    if schema.levels and fit.specification.regression.shared_names:
        notes.append(f"Categories, in order: {', '.join(map(str, schema.levels))}.")
    return notes


def _coefficients(fit: Fit, errors: Any, xname: Sequence[str] | None, alpha: float) -> pd.DataFrame:
    if xname is not None and len(xname) != len(fit.names):
        raise ValueError(f"xname must name all {len(fit.names)} parameters.")
    z, reach = fit.params / errors, normal_quantile(alpha) * errors
    values = np.column_stack(
        [fit.params, errors, z, 2 * special.ndtr(-abs(z)), fit.params - reach, fit.params + reach]
    )
    columns = ["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return pd.DataFrame(values, fit.names if xname is None else list(xname), columns)


def summary(
    fit: Fit,
    errors: Any,
    fit_warnings: Sequence[str],
    yname: Any,
    xname: Any,
    title: Any,
    alpha: float,
) -> Summary:
    frame = _coefficients(fit, errors, xname, alpha)
    tables = [Table(_facts(fit, yname), title=title or TITLE)]
    formats: list[Any] = [
        number,
        number,
        "{:.3f}".format,
        "{:.3f}".format,
        *[partial(number, digits=3)] * 2,
    ]
    blocks = fit.specification.regression.split(np.arange(len(frame)))
    for name, rows in zip(("Mean", "Dispersion", "Thresholds", "Correlation"), blocks, strict=True):
        if len(rows):
            tables.append(frame_table(frame.iloc[rows], formats=formats, corner=name))
    return Summary(tables, _notes(fit, fit_warnings))


def summary2(
    fit: Fit,
    errors: Any,
    fit_warnings: Sequence[str],
    yname: Any,
    xname: Any,
    title: Any,
    alpha: float,
    float_format: str,
) -> Summary2:
    result = Summary2()
    frame = _coefficients(fit, errors, xname, alpha)
    result.add_df(pd.DataFrame(_facts(fit, yname)), index=False, header=False, align="l")
    result.add_df(
        frame.rename(columns={"coef": "Coef.", "std err": "Std.Err."}), float_format=float_format
    )
    result.add_title(title or TITLE)
    for note in _notes(fit, fit_warnings):
        result.add_text(note)
    return result
