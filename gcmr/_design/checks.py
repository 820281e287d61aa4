"""Refusals of designs from which the parameters cannot be estimated."""

import numpy as np
from statsmodels.genmod.families import links

from .._support import messages
from .._support.types import Array
from ..marginals import Marginal
from ..marginals._links import link_name
from ..marginals._rows import Response
from .design import Covariates


def _triangle(design: Array) -> Array:
    lengths = np.linalg.norm(design, axis=0)
    return np.asarray(np.linalg.qr(design / np.where(lengths > 0, lengths, 1), mode="r"))


def spans_constant(design: Array) -> bool:
    if design.shape[1] and np.ptp(design[:, 0]) == 0:
        return True
    return bool(abs(_triangle(np.column_stack([design, np.ones(len(design))]))[-1, -1]) < 1e-11)


def reject_collinear(design: Array, names: list[str], part: str) -> None:
    triangle = _triangle(design)
    dependent = np.flatnonzero(abs(triangle.diagonal()) < 1e-11)
    if not len(dependent):
        return
    column = dependent[0]
    weights = np.linalg.solve(triangle[:column, :column], triangle[:column, column])
    partners = [name for name, weight in zip(names, weights, strict=False) if abs(weight) > 1e-7]
    cause = f"a combination of {messages.listing(partners)}" if partners else "zero in every row"
    raise ValueError(
        f"The {part} design is collinear: {names[column]!r} is {cause}. Drop or recode a term."
    )


def reject_constant(response: Response) -> None:
    censored = response.censored
    if np.ptp(response.endog) == 0 and censored.all() == censored.any():
        value = response.levels[0] if response.levels else f"{response.endog[0]:g}"
        raise ValueError(
            f"The response {response.name!r} is constant ({value} in every row), so there is "
            "nothing to fit. Check the column and the subset."
        )


def require_rows(n_rows: int, n_parameters: int) -> None:
    if n_parameters >= n_rows:
        raise ValueError(
            f"The model has at least {n_parameters} parameters but only {n_rows} rows. It needs "
            "more rows than parameters: drop terms, and check that no number was read as a "
            "category."
        )


def require_log_link(marginal: Marginal) -> None:
    if not isinstance(marginal.link, links.Log):
        raise ValueError(
            f"exposure= needs a log link, under which the mean is proportional to it, but the link "
            f'is {link_name(marginal.link)}. Give the marginal link="log"; or to add its log to '
            "the linear predictor all the same, write offset(log(...)) in the formula."
        )


def check_designs(
    covariates: Covariates, mean_names: list[str], disp_names: list[str] | None, marginal: Marginal
) -> None:
    exog = covariates.exog
    require_rows(len(exog), len(mean_names) + len(disp_names or ()))
    if marginal._absorbs_intercept:
        exog = np.column_stack([np.ones(len(exog)), exog])
        mean_names = ["the thresholds", *mean_names]
    reject_collinear(exog, mean_names, "mean")
    if covariates.exog_disp is None:
        return
    if not marginal.dispersion_name:
        raise ValueError(
            f"{marginal._title} has no dispersion parameter, so it cannot take a dispersion "
            "formula or exog_disp. Remove the part after |, or choose a marginal that has one."
        )
    if not disp_names:
        raise ValueError("The dispersion part has no terms. Write | 1 for a constant.")
    reject_collinear(covariates.exog_disp, disp_names, "dispersion")
