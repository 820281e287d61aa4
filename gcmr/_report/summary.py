"""The summary of a fit."""

import re
from collections.abc import Sequence
from functools import partial
from itertools import zip_longest
from math import comb
from typing import Any

import pandas as pd

from .._fitting.fit import Fit
from .._fitting.smooth_tests import smooth_terms
from .._support.confidence import two_sided_p
from ..marginals._links import link_name
from .tables import Summary, Summary2, Table, frame_table, number

TITLE = "Gaussian Copula Marginal Regression Results"
_CRITERIA = {"aic": "AIC", "aicc": "AICc", "bic": "BIC", "clic": "CLIC"}
_INVERSE_SPREADS = ("shape", "precision")  # second parameters that fall as the spread grows


def _likelihood(fit: Fit) -> str:
    if fit.estimate.is_exact and fit.method.kind == "full":
        return fit.method.exact_title or f"{fit.method.title} (exact)"
    return fit.method.title


def _facts(fit: Fit, yname: str | None) -> list[list[str]]:
    specification, found = fit.specification, fit.estimate
    schema, responses = specification.schema, specification.responses.values()
    left: dict[str, Any] = {
        "Dep. Variable": yname or schema.response_name,
        "Marginal": ", ".join(own.marginal._title for own in responses),
        "Link": ", ".join(link_name(own.marginal.link) for own in responses),
        "Correlation": re.sub(r"^(\w+)\(\)$", r"\1", repr(specification.correlation)),
        "Likelihood": _likelihood(fit),
        "Estimator": "GEE" if fit.maximum else "REML" if found.is_restricted else "ML",
        "Covariance Type": fit.cov_type,
        "Converged": found.converged,
    }
    if any(own.regression.implied for own in responses):
        left["Variance"] = "implied"
    if specification.options.copula == "t":
        left["Copula"] = "Student t"
    for name, own in specification.responses.items():
        if own.schema.success:
            left[f"Success of {name}" if fit.is_joint else "Success"] = own.schema.success
    if specification.correlation._time == "steps" or schema.time_scale.unit not in ("row", "real"):
        left["Time Step"] = schema.time_scale
    right: dict[str, Any] = {"No. Observations": fit.nobs, "No. Groups": schema.n_groups}
    if fit.total_weight:
        right["Sum of Weights"] = f"{fit.total_weight:g}"
    kind = (
        "Pseudo " if specification.is_survey else "REML " * found.is_restricted * (not fit.curves)
    )
    right[f"{kind}Log-Likelihood"] = f"{fit.by_likelihood.estimate.llf:.3f}"
    right |= {_CRITERIA[name]: f"{value:.3f}" for name, value in fit.criteria.items()}
    if found.llf_mcse and found.is_exact:
        right["Quadrature Error"] = f"{found.llf_mcse:.0e}"
    elif found.llf_mcse:
        right |= {"Monte Carlo s.e.": f"{found.llf_mcse:.2g}", "Draws": found.n_draws}
    cells = [[[f"{name}:", str(value)] for name, value in side.items()] for side in (left, right)]
    return [first + second for first, second in zip_longest(*cells, fillvalue=["", ""])]


def _notes(fit: Fit, fit_warnings: Sequence[str]) -> list[str]:
    notes = [*fit_warnings, *fit.specification.schema.notes]
    fixed = [
        name for name, is_free in zip(fit.names, fit.estimate.is_free, strict=True) if not is_free
    ]
    notes += [f"Fixed: {', '.join(fixed)}."] * bool(fixed)
    for name, own in fit.specification.responses.items():
        if own.schema.levels and own.marginal._absorbs_intercept:
            title = f"Categories of {name}" if fit.is_joint else "Categories"
            notes.append(f"{title}, in order: {', '.join(map(str, own.schema.levels))}.")
    for prefix, own in fit.specification.by_prefix.items():
        second = own.marginal._second_name
        if own.schema.disp_names and second in _INVERSE_SPREADS:
            notes.append(
                f"The coefficients {prefix}disp.* are those of the log {second}, so a positive one "
                "means less spread."
            )
    if fit.maximum:
        notes.append("The log-likelihood and the criteria are those of the likelihood's maximum.")
    if fit.curves:
        notes.append(
            f"The smoothness is by {'REML' if fit.estimate.is_restricted else 'ML'}, and the "
            f"criteria count {fit.edf:.1f} effective parameters."
        )
    if "df" in fit.cov_kwds:
        notes.append(
            "The degrees of freedom are the primary sampling units less the strata, counting "
            "those that have rows in the fit."
        )
    elif fit.uncertainty.is_sandwich:
        notes.append(
            "The robust standard errors are corrected for leverage, and each coefficient has the "
            "degrees of freedom of the clusters that carry it."
        )
    elif fit.uses_t:
        whose = "Kenward and Roger's" if fit.uncertainty.is_adjusted else "Satterthwaite's"
        notes.append(f"The tests and intervals of the mean use {whose} degrees of freedom.")
    return notes


def _coefficients(fit: Fit, xname: Sequence[str] | None, alpha: float) -> pd.DataFrame:
    if xname is not None and len(xname) != len(fit.names):
        raise ValueError(f"xname must name all {len(fit.names)} parameters.")
    errors = fit.errors
    z, (lower, upper) = fit.params / errors, fit.wald_intervals(alpha).T
    letter = "t" if fit.uses_t else "z"
    columns = {"coef": fit.params, "std err": errors, **({"df": fit.df} if fit.uses_t else {})}
    columns |= {letter: z, f"P>|{letter}|": two_sided_p(z, fit.df)}
    columns |= {f"[{alpha / 2:g}": lower, f"{1 - alpha / 2:g}]": upper}
    return pd.DataFrame(columns, fit.names if xname is None else list(xname))


def _sections(fit: Fit) -> list[tuple[str, slice]]:
    """The heading and the rows of each table."""
    end = len(fit.names) - (fit.specification.options.copula == "t")
    if fit.is_joint:
        between = fit.n_marginal + comb(len(fit.stretches), 2)
        sections = [*fit.stretches.items(), ("Between responses", slice(fit.n_marginal, between))]
        sections.append(("Between rows", slice(between, end)))
    else:
        regression, schema = fit.specification.regression, fit.specification.schema
        second = regression.marginal._second_name
        is_cut = regression.marginal._absorbs_intercept or len(regression.marginal._atoms) == 2
        titles = {
            "disp": second.capitalize() if second in _INVERSE_SPREADS else "Dispersion",
            "constants": "Thresholds" if is_cut else "Shape",
        }
        if schema.disp_names and second in _INVERSE_SPREADS:
            titles["disp"] = f"Log {second}"
        sections = [
            (titles.get(part, part.title()), own) for part, own in regression.stretches.items()
        ]
        sections.append(("Correlation", slice(fit.n_marginal, end)))
    return [*sections, ("Copula", slice(end, None))]


def summary(
    fit: Fit, fit_warnings: Sequence[str], yname: Any, xname: Any, title: Any, alpha: float
) -> Summary:
    frame = _coefficients(fit, xname, alpha)
    tables = [Table(_facts(fit, yname), title=title or TITLE)]
    formats: list[Any] = [number, number, *["{:.1f}".format] * fit.uses_t]
    formats += ["{:.3f}".format] * 2 + [partial(number, digits=3)] * 2
    for name, rows in _sections(fit):
        if len(shown := frame.iloc[rows][~fit.is_basis[rows]]):
            tables.append(frame_table(shown, formats=formats, corner=name))
    if fit.curves:
        formats = ["{:.2f}".format, "{:.0f}".format] * 2 + ["{:.3f}".format]
        tables.append(frame_table(smooth_terms(fit), formats=formats, corner="Smooths"))
    return Summary(tables, _notes(fit, fit_warnings))


def summary2(
    fit: Fit,
    fit_warnings: Sequence[str],
    yname: Any,
    xname: Any,
    title: Any,
    alpha: float,
    float_format: str,
) -> Summary2:
    result = Summary2()
    frame = _coefficients(fit, xname, alpha)[~fit.is_basis]
    result.add_df(pd.DataFrame(_facts(fit, yname)), index=False, header=False, align="l")
    result.add_df(
        frame.rename(columns={"coef": "Coef.", "std err": "Std.Err."}), float_format=float_format
    )
    if fit.curves:
        result.add_df(smooth_terms(fit), float_format=float_format)
    result.add_title(title or TITLE)
    for note in _notes(fit, fit_warnings):
        result.add_text(note)
    return result
