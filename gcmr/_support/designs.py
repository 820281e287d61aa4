"""The factor of a tall design matrix."""

import numpy as np
from scipy.linalg import lapack

from .types import Array

_WELL_CONDITIONED = 1e-2  # the reciprocal condition number from which normal equations are safe


def triangle(design: Array) -> Array:
    """The R of its QR factors, from the far cheaper Cholesky factor where that is as good."""
    gram = design.T @ design
    lengths = np.sqrt(gram.diagonal())
    if len(gram) > 8 and lengths.all():
        factor, failed = lapack.dpotrf(gram / np.outer(lengths, lengths))
        if not failed and np.linalg.cond(factor) * _WELL_CONDITIONED < 1:
            return factor * lengths
    return np.asarray(np.linalg.qr(design, mode="r"))
