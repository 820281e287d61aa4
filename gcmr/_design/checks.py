"""Refusals of designs from which the parameters cannot be estimated."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from .._support import designs, messages
from .._support.types import Array
from .._tables import columns
from ..marginals import Marginal
from ..marginals._links import link_name
from ..marginals._rows import Response
from .design import Covariates, Design, title_of
from .smooths import Curve
from .width import require_rows

_WIDEST_OFFSET = 20  # on a log scale, sizes that differ by a factor of 500 million
_FARTHEST_SCALE = 10  # standard deviations from zero


def _triangle(design: Array) -> Array:
    """That of the columns scaled to unit length."""
    triangle = designs.triangle(design)
    lengths = np.linalg.norm(triangle, axis=0)
    return triangle / np.where(lengths > 0, lengths, 1)


def spans_constant(design: Array) -> bool:
    if design.shape[1] and np.ptp(design[:, 0]) == 0:
        return True
    triangle = _triangle(np.column_stack([design, np.ones(len(design))]))
    return len(triangle) <= design.shape[1] or bool(abs(triangle[-1, -1]) < 1e-11)


def reject_collinear(design: Array, names: list[str], part: str) -> None:
    triangle = _triangle(design)
    pivots = np.pad(triangle.diagonal(), (0, design.shape[1] - len(triangle)))
    dependent = np.flatnonzero(abs(pivots) < 1e-11)
    if not len(dependent):
        return
    column = dependent[0]
    weights = np.linalg.solve(triangle[:column, :column], triangle[:column, column])
    partners = [name for name, weight in zip(names, weights, strict=False) if abs(weight) > 1e-7]
    cause = f"a combination of {messages.listing(partners)}" if partners else "zero in every row"
    has_curve = any(name.endswith("linear]") for name in [names[column], *partners])
    raise ValueError(
        f"The {part} design is collinear: {names[column]!r} is {cause}. "
        f"{'A smooth has its own straight line. ' * has_curve}Drop or recode a term."
    )


def reject_constant(response: Response) -> None:
    censored = response.censored
    if np.ptp(response.endog) == 0 and censored.all() == censored.any():
        value = response.levels[0] if response.levels else f"{response.endog[0]:g}"
        raise ValueError(
            f"The response {response.name!r} is constant ({value} in every row), so there is "
            "nothing to fit. Check the column and the subset."
        )


def require_log_link(marginal: Marginal) -> None:
    if not isinstance(marginal.link, links.Log):
        raise ValueError(
            f"exposure= needs a log link, under which the mean is proportional to it, but the link "
            f'is {link_name(marginal.link)}. Give the marginal link="log"; or to add its log to '
            "the linear predictor all the same, write offset(log(...)) in the formula."
        )


def warn_of_unlogged_offset(offset: Array, marginal: Marginal) -> None:
    if np.ptp(offset) > _WIDEST_OFFSET and not isinstance(marginal.link, links.Power):
        messages.warn(
            f"The offset runs from {offset.min():.3g} to {offset.max():.3g}, and is added as it is "
            f"on the {link_name(marginal.link)} scale. For a size or a time at risk, write "
            "offset(log(...)) or give exposure=.",
            UserWarning,
        )


def weights_key(given: Collection[str]) -> str | None:
    keys = [key for key in ("freq_weights", "sampling_weights") if key in given]
    if len(keys) > 1:
        raise ValueError(
            "Give freq_weights or sampling_weights, not both. For both, write the rows out."
        )
    return keys[0] if keys else None


def weights(key: str | None, given: Mapping[str, pd.Series], labels: pd.Index) -> Array | None:
    if key is None:
        return None
    what = f"{key} ({given[key].name!r})"
    found = columns.numbers(given[key], what, labels)
    if found.min() < 0:
        raise ValueError(
            f"{what} is negative in {messages.rows(labels, found < 0)}. It says how many groups "
            "each stands for: correct or drop those rows."
        )
    return found / found.mean() if key == "sampling_weights" else found


def require_constant_weights(design: Design, sets: Array, is_survey: bool = False) -> None:
    if design.weights is None:
        return
    varies = pd.Series(design.weights).groupby(sets).transform("nunique").to_numpy() > 1
    if varies.any():
        raise ValueError(
            f"{'sampling' if is_survey else 'freq'}_weights varies among dependent rows: "
            f"{messages.rows(design.labels, varies)}. It says how often a whole group occurs, so "
            "give groups= and one weight to each."
        )


def require_part(marginal: Marginal, part: str, keyword: str) -> None:
    if part not in marginal._further_parts:
        raise ValueError(
            f"{marginal._title} has no {part} part, so it cannot take {keyword}=. Use "
            'ZeroInflated(...), Hurdle(...) or "zinb", or leave it out.'
        )


def _reject_far_scale(exog: Array, names: list[str]) -> None:
    """An ordinal model's coefficients and thresholds are in units of the scale at zero."""
    is_far = (abs(exog.mean(axis=0)) > _FARTHEST_SCALE * exog.std(axis=0)) & (np.ptp(exog, 0) > 0)
    if is_far.any():
        name = names[is_far.argmax()]
        raise ValueError(
            f"The scale part's column {name!r} lies far from zero, where the latent scale is 1, so "
            "the thresholds, the coefficients and their standard errors would lose their digits. "
            f"Centre it, as in | center({name})."
        )


def check_designs(
    covariates: Covariates,
    names: dict[str, list[str]],
    marginal: Marginal,
    weights: Array | None,
    curves: list[Curve],
) -> None:
    n_rows, n_coefficients = len(covariates.exog), sum(map(len, names.values()))
    if weights is None or n_coefficients > n_rows:
        require_rows(n_rows, n_coefficients, is_weighted=False)
    if "disp" in names and not marginal._has_dispersion_slope:
        raise ValueError(
            f"{marginal._title} has no dispersion parameter, so it cannot take a dispersion "
            "formula or exog_disp. Remove the part after |, or choose a marginal that has one."
        )
    for part, (exog, offset) in covariates.parts.items():
        title, own = title_of(part), names[part]
        if part == "mean" and curves:  # the penalty tells those columns from any others
            is_kept = ~np.isin(own, [name for curve in curves for name in curve.penalised])
            exog, own = exog[:, is_kept], np.array(own)[is_kept].tolist()
        if marginal._absorbs_intercept and part == "disp":
            _reject_far_scale(exog, own)
        if marginal._absorbs_intercept:
            exog, own = np.column_stack([np.ones(len(exog)), exog]), ["the thresholds", *own]
        if part != "mean" and not own and not np.any(offset):
            raise ValueError(
                f"The {title} part has no terms. Write 1 to estimate a constant, and to hold that "
                "at a known value, give fit(fixed=...)."
            )
        reject_collinear(exog, own, title)
