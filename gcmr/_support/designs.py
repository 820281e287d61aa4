"""The factor of a tall design matrix, and the sums of its rows."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .types import Array

_LARGE = 5000  # entries
_WELL_CONDITIONED = 1e-2  # the reciprocal condition number from which normal equations are safe


def triangle(design: Array) -> Array:
    """The R of its QR factors, from the far cheaper Cholesky factor where that is as good."""
    gram = design.T @ design
    lengths = np.sqrt(gram.diagonal())
    if design.size > _LARGE and lengths.all():
        factor, failed = lapack.dpotrf(gram / np.outer(lengths, lengths))
        if not failed and np.linalg.cond(factor) * _WELL_CONDITIONED < 1:
            return factor * lengths
    return np.asarray(np.linalg.qr(design, mode="r"))


def orthonormal(design: Array) -> Array:
    """A basis of its columns, which those of a smooth may not all add to."""
    factor = triangle(design)
    lengths = np.linalg.norm(factor, axis=0) + 1e-300
    values, axes = np.linalg.svd(factor / lengths)[1:]
    is_kept = values > 1e-12
    return design @ ((axes[: len(values)][is_kept] / lengths).T / values[is_kept])


def spans(outer: Array, inner: Array) -> bool:
    """Whether each inner column is a combination of the outer ones."""
    basis = np.linalg.qr(outer)[0]
    outside = np.linalg.norm(inner - basis @ (basis.T @ inner), axis=0)
    return bool(np.all(outside <= 1e-7 * np.linalg.norm(inner, axis=0) + 1e-9))


def totals(rows: Array, codes: Array) -> Array:
    """The sum of the rows that have each code."""
    arrays = np.ones(len(codes)), codes, np.arange(len(codes) + 1)
    return sparse.csc_array(arrays, (codes.max() + 1, len(codes))) @ rows


def inverse_within(matrix: Array, is_used: Array) -> Array:
    """The inverse of the part of a covariance that is in use, with zeros elsewhere."""
    used, inverse = np.ix_(is_used, is_used), np.zeros_like(matrix)
    scale = np.outer(*[matrix[used].diagonal() ** -0.5] * 2)
    inverse[used] = scale * np.linalg.inv(scale * matrix[used])
    return inverse
