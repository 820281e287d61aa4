"""The shares of the latent variance, with intervals."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from .._fitting.fit import Fit
from .._structures.structure import Structure
from .._structures.sums import VANISHED, Sum
from .._support.confidence import normal_quantile
from .._support.types import Array
from ..exceptions import NotApplicableError
from .profile_search import ProfileSearch


def _profile_ends(fit: Fit, index: int, alpha: float) -> Array:
    search = ProfileSearch(fit, index)
    return np.array([search.value(search.end(normal_quantile(alpha), side).at) for side in (-1, 1)])


def _sums(structure: Structure) -> list[tuple[Sum, int]]:
    return [(part, first) for part, first in structure.walk() if isinstance(part, Sum)]


def _with_last_share(fit: Fit, position: int, own: Array, place: int) -> Fit:
    """The same fit, with the last share of a sum in the place of another."""
    specification = replace(fit.specification)
    total = _sums(specification._structure)[position][0]  # before any plan is made of it
    total.exchange_last_share(place)
    change, found = np.eye(len(fit.params)), fit.estimate
    change[own[place], own] = -1
    params = change @ fit.params
    params[own[place]] += 1
    on_boundary = found.on_boundary.copy()
    on_boundary[own[place]] = params[own[place]] < VANISHED
    found = replace(
        found, params=params, cov=change @ found.cov @ change.T, on_boundary=on_boundary
    )
    names = fit.names.copy()
    names[own[place]] = f"corr.{total.share_labels[-1]}"
    return replace(fit, specification=specification, estimate=found, names=names)


@np.errstate(all="ignore")
def _of_sum(fit: Fit, position: int, labels: list[str], own: Array, alpha: float) -> pd.DataFrame:
    """``own`` are the positions of the shares that are parameters."""
    weights = np.vstack([np.eye(len(own)), -np.ones(len(own))])
    shares = np.append(fit.params[own], 1 - fit.params[own].sum())
    errors = np.sqrt(np.einsum("ij,jk,ik->i", weights, fit.cov[np.ix_(own, own)], weights))
    is_free = np.append(fit.estimate.is_free[own], fit.estimate.is_free[own].any())
    is_at_an_end = np.minimum(shares, 1 - shares) < VANISHED
    errors[~is_free | (is_at_an_end & fit.estimate.on_boundary[own].any())] = np.nan
    errors[(errors == 0) | fit.estimate.is_singular] = np.nan
    reach = normal_quantile(alpha) * errors / (shares * (1 - shares))
    ends = special.expit(special.logit(shares)[:, None] + np.outer(reach, [-1, 1]))
    if fit.method.kind != "composite" and fit.estimate.converged:
        # Within two errors of zero, a Wald interval on the logit scale would reach almost to 1.
        is_near_an_end = ~(np.minimum(shares, 1 - shares) > 2 * errors) & is_free
        for at in np.flatnonzero(is_near_an_end[:-1]):
            ends[at] = _profile_ends(fit, own[at], alpha)
        free = np.flatnonzero(is_free[:-1])
        if len(free) == 1:
            ends[-1] = shares[-1] + shares[free[0]] - ends[free[0], ::-1]
        elif is_near_an_end[-1]:
            ends[-1] = _profile_ends(
                _with_last_share(fit, position, own, free[-1]), own[free[-1]], alpha
            )
    values = np.column_stack([shares, errors, ends])
    return pd.DataFrame(values, labels, ["share", "std err", "lower", "upper"])


def variance_shares(fit: Fit, alpha: float) -> pd.DataFrame:
    sums = _sums(fit.objective.structure)
    frames = [
        _of_sum(fit, at, labels, fit.n_marginal + first + np.arange(len(labels) - 1), alpha)
        for at, (part, first) in enumerate(sums)
        if len(labels := part.share_labels) > 1
    ]
    if frames:
        return pd.concat(frames)
    correlation = fit.specification.correlation
    if any(part.slopes for part, _ in sums):
        raise NotApplicableError(
            f"Shares are those of a row whose slopes' covariates are zero, and in {correlation!r} "
            "such a row has one term alone. Give the slopes an intercept, or read their standard "
            "deviations in params."
        )
    raise NotApplicableError(
        f"{correlation!r} is not a sum, so it has no shares. Write it as one, such as "
        "Shared('a') + Shared('b')."
    )
