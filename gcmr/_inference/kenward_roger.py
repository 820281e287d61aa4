"""The covariance of a Gaussian model's coefficients, adjusted as by Kenward and Roger (1997).

With V_i the slope of the responses' covariance in its ith parameter, and no second derivatives:
P_i = X' V^-1 V_i V^-1 X and Q_ij = X' V^-1 V_i V^-1 V_j V^-1 X. The parameters have the covariance
W that their expected information under REML gives, as in pbkrtest.
"""

import numpy as np
from scipy.linalg import block_diag

from .._fitting.estimate import Estimate
from .._fitting.information import difference
from .._fitting.objective import Objective
from .._structures.stacks import stacks
from .._support.designs import triangle
from .._support.types import Array

_STEP = 1e-4  # standard errors
_BOUNDARY_STEP = 1e-6


def require_memory(objective: Objective) -> None:
    copies = 8 + 2 * int(np.sum(~objective.is_location))
    remedy = 'Leave cov_type="kenward-roger" out, as Satterthwaite\'s tests need no such matrix'
    objective.layout.require_memory(objective.structure.largest_unit, remedy, copies)


def _sums(objective: Objective, params: Array, steps: Array, design: Array) -> list[Array]:
    """X' V^-1 X, P, Q, and the traces of V^-1 V_i V^-1 V_j; summed over the units."""

    def sds(at: Array) -> Array:
        return np.concatenate([own.dispersion for own in objective.predictors(at)])

    q, k, known = len(steps), design.shape[1], {}
    sums = [np.zeros(shape) for shape in ((k, k), (q, k, k), (q * k, q * k), (q, q))]
    for stack in stacks(*objective.structure.sequence):

        def covariances(at: Array, stack: Array = stack) -> Array:
            if at.tobytes() not in known:
                objective.check(at)
                known[at.tobytes()] = sds(at)
            own = known[at.tobytes()][stack]
            matrices = objective.structure.matrices(objective.correlation_params(at), stack)[0]
            return own[:, :, None] * matrices * own[:, None, :]

        whiten = np.linalg.inv(np.linalg.cholesky(covariances(params)))
        roots = np.sqrt(np.broadcast_to(objective.weights, len(design))[stack[:, :1, None]])
        slopes = np.array(
            [
                whiten @ difference(covariances, params, step) @ whiten.swapaxes(1, 2)
                for step in steps
            ]
        )
        white = roots * (whiten @ design[stack])
        moved = (slopes @ white).reshape(q, -1, k)
        white, flat = white.reshape(-1, k), (roots * slopes).reshape(q, -1)
        across = moved.swapaxes(0, 1).reshape(-1, q * k)
        found = white.T @ white, white.T @ moved, across.T @ across, flat @ flat.T
        sums = [total + own for total, own in zip(sums, found, strict=True)]
    return sums


def adjusted(objective: Objective, estimate: Estimate) -> tuple[Array, Array]:
    """The covariance, and the slopes of the unadjusted one, as an `Estimate` has them."""
    params, is_location = estimate.params, objective.is_location
    own, others = (np.flatnonzero(estimate.is_free & each) for each in (is_location, ~is_location))
    if not (len(own) and len(others) and np.isfinite(estimate.cov).all()):
        return estimate.cov, np.zeros((0, *estimate.cov.shape))
    design = block_diag(*(margin.design.covariates.exog for margin in objective.margins))
    design = design[:, estimate.is_free[is_location]]
    basis = np.linalg.inv(triangle(design))
    sizes = _STEP * np.sqrt(estimate.cov.diagonal())
    sizes = np.where(estimate.on_boundary, _BOUNDARY_STEP * np.maximum(abs(params), 1), sizes)
    information, p, q, traces = _sums(objective, params, np.diag(sizes)[others], design @ basis)
    phi = np.linalg.inv(information)
    q = q.reshape(len(p), len(phi), len(p), -1).swapaxes(1, 2)
    second = np.einsum("iab,jba->ij", phi @ p, phi @ p) - 2 * np.einsum("ab,ijba->ij", phi, q)
    scale = np.sqrt(traces.diagonal()) + 1e-300
    values, axes = np.linalg.eigh(0.5 * (traces + second) / np.outer(scale, scale))
    is_told = values > 1e-9 * values[-1]  # on a boundary, two parameters may do the same
    root = (axes[:, is_told] / np.sqrt(values[is_told])).T / scale  # of W
    p = np.tensordot(root, p, 1)
    bias = np.tensordot(root.T @ root, q, 2) - np.sum(p @ phi @ p, axis=0)
    cov, slopes, outer = estimate.cov.copy(), np.zeros((len(p), *estimate.cov.shape)), basis @ phi
    cov[np.ix_(own, own)] = outer @ (information + 2 * bias) @ outer.T
    slopes[:, own[:, None], own] = outer @ p @ outer.T
    return cov, slopes
