"""Covariances of combinations of the estimates, and intervals for each."""

from typing import Any

import numpy as np
import pandas as pd

from .._fitting.fit import Fit
from .._support import messages
from .._support.types import Array
from .constraints import by_name
from .delta import transformed_intervals
from .profile import Profile
from .profile_search import is_solved


def cov_params(fit: Fit, cov: Array, r_matrix: Any, column: Any, other: Any) -> Any:
    if r_matrix is None:
        frame = pd.DataFrame(cov, fit.names, fit.names)
        if column is None:
            return frame
        chosen = np.vectorize(fit.index)(np.array(column, object)).tolist()
        return frame.iloc[chosen, chosen]
    sides = r_matrix, r_matrix if other is None else other
    left, right = (np.asarray(by_name(fit.names, side)) for side in sides)
    undefined = (left != 0) @ np.isnan(cov) @ (right != 0).T
    return np.where(undefined, np.nan, left @ np.nan_to_num(cov) @ right.T)


def conf_int(fit: Fit, alpha: float, method: str) -> pd.DataFrame:
    messages.require_choice("method", method, ("wald", "transformed", "profile"))
    ends = (
        transformed_intervals(fit, alpha) if method == "transformed" else fit.wald_intervals(alpha)
    )
    if method == "profile":
        is_integrated = (fit.is_location & fit.estimate.is_restricted) | is_solved(fit)
        for index in np.flatnonzero(fit.estimate.is_free & ~is_integrated):
            ends[index] = Profile(fit, int(index)).conf_int(alpha)
    return pd.DataFrame(ends, fit.names)
