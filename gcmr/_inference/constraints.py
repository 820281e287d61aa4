"""Linear constraints from strings and labelled tables."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._fitting.fit import Fit
from .._support import messages
from .._tables.frames import in_order_of
from .finite_tests import contrast_matrix


def by_name(names: list[str], weights: Any) -> Any:
    """Labelled weights on the parameters, as an array in their order."""
    if not isinstance(weights, pd.Series | pd.DataFrame):
        return weights
    return in_order_of(names, weights, "The table of weights").to_numpy()


def parse(names: list[str], constraints: Any) -> Any:
    """Strings as (R, q); anything else as it is. Stand-ins for the names let any name work."""
    from patsy import DesignInfo, PatsyError

    if isinstance(constraints, tuple) and len(constraints) == 2:
        constraints = by_name(names, constraints[0]), constraints[1]
    constraints = by_name(names, constraints)
    texts = [constraints] if isinstance(constraints, str) else constraints
    if not (
        isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts)
    ):
        return constraints
    stand_ins = {name: f"\u00b5{index}\u00b5" for index, name in enumerate(names)}
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = re.compile(rf"`({choices})`|(?<![\w.])({choices})(?![\w.:\[])")
    try:
        swapped = [
            pattern.sub(lambda match: stand_ins[match[1] or match[2]], text) for text in texts
        ]
        found = DesignInfo(list(stand_ins.values())).linear_constraint(swapped)
    except PatsyError as error:
        raise ValueError(
            f"The constraint {constraints!r} cannot be read ({error.message}). The parameters are "
            f"{', '.join(names)}."
        ) from None
    return found.coefs, found.constants


def require_errors(fit: Fit, constraint: Any) -> None:
    matrix = contrast_matrix(constraint)
    if not np.isfinite(fit.cov).all():
        raise ValueError(
            "The fit has no standard errors, so it has no Wald tests. Its summary says why."
        )
    if matrix.shape[1] == len(fit.names) and matrix[:, ~fit.has_error].any():
        names = np.array(fit.names)[matrix.any(axis=0) & ~fit.has_error]
        raise ValueError(
            f"{messages.listing(names)} is fixed or on the boundary, so it has no standard "
            "error. Use compare_lr_test or a profile interval."
        )
