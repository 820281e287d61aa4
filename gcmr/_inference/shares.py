"""The shares of the latent variance, with intervals."""

import numpy as np
import pandas as pd
from scipy import special

from .._fitting.fit import Fit
from .._support.confidence import normal_quantile
from .._support.types import Array
from ..correlations._sums import Sum
from ..exceptions import NotApplicableError
from .profile_search import ProfileSearch


def _profile_ends(fit: Fit, index: int, alpha: float) -> Array:
    search = ProfileSearch(fit, index)
    return np.array([search.value(search.end(normal_quantile(alpha), side).at) for side in (-1, 1)])


@np.errstate(all="ignore")
def _of_sum(fit: Fit, labels: list[str], own: Array, alpha: float) -> pd.DataFrame:
    """``own`` are the positions of the shares that are parameters."""
    weights = np.vstack([np.eye(len(own)), -np.ones(len(own))])
    shares = np.append(fit.params[own], 1 - fit.params[own].sum())
    known = fit.has_error[own]
    cov = fit.cov[np.ix_(own, own)] * np.outer(known, known)
    errors = np.sqrt(np.einsum("ij,jk,ik->i", weights, cov, weights))
    errors[~np.append(known, known.any() and shares[-1] > 1e-3)] = np.nan
    reach = normal_quantile(alpha) * errors / (shares * (1 - shares))
    ends = special.expit(special.logit(shares)[:, None] + np.outer(reach, [-1, 1]))
    if fit.method.kind != "composite" and fit.estimate.converged:
        # Within two errors of zero, a Wald interval on the logit scale would reach almost to 1.
        is_near_an_end = ~(np.minimum(shares, 1 - shares) > 2 * errors)[:-1]
        for at in np.flatnonzero(is_near_an_end & fit.estimate.is_free[own]):
            ends[at] = _profile_ends(fit, own[at], alpha)
        if len(own) == 1:
            ends[1] = 1 - ends[0, ::-1]
    values = np.column_stack([shares, errors, ends])
    return pd.DataFrame(values, labels, ["share", "std err", "lower", "upper"])


def variance_shares(fit: Fit, alpha: float) -> pd.DataFrame:
    structure, k = fit.objective.structure, fit.n_marginal
    frames = [
        _of_sum(fit, part.share_labels, k + first + np.arange(len(part.share_labels) - 1), alpha)
        for part, first in structure.source.walk()
        if isinstance(part, Sum) and len(part.share_labels) > 1
    ]
    if not frames:
        raise NotApplicableError(
            f"{fit.specification.correlation!r} is not a sum, so it has no shares. Write it as "
            "one, such as Shared('a') + Shared('b')."
        )
    return pd.concat(frames)
