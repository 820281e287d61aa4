"""The correction of Mancl and DeRouen (2001) for the leverage of each cluster."""

import numpy as np

from .._fitting.estimate import Estimate
from .._fitting.objective import Objective
from .._gaussian.ghk import Stream
from .._support.types import Array
from ..correlations._structure import Piece
from ..exceptions import NotApplicableError
from ..likelihoods._method import IndependentSites
from ..marginals._base import central


def _standardised_slopes(objective: Objective, estimate: Estimate) -> tuple[Array, Array]:
    """The slopes of each row's mean over its sd, and the coefficients that they belong to."""
    marginal, exog = objective.marginal, objective.design.covariates.exog
    at = objective.predictors(estimate.params)
    scale = marginal._eta_scale(at)
    weights = central(lambda step: marginal._mean(at.moved(step * scale))) / scale
    weights /= np.sqrt(marginal._variance(at))
    if not np.isfinite(weights).all():
        raise NotApplicableError(
            f"Leverage needs a finite variance, which {marginal._title} lacks here. Use "
            'cov_type="cluster" without bias_reduced.'
        )
    used = np.flatnonzero((estimate.is_free & ~estimate.on_boundary)[: exog.shape[1]])
    thresholds = np.ones((len(exog), int(marginal._absorbs_intercept)))
    return weights[:, None] * np.hstack([exog[:, used], thresholds]), used


def _precision_times(objective: Objective, params: Array, columns: Array) -> Array:
    """The inverse of the latent correlation matrix times each column."""
    method = IndependentSites(objective.structure, objective.method.stream)

    def coupled(piece: Piece, stream: Stream) -> Array:
        # With every row a point, H is the identity less the inverse.
        sites = np.stack([np.ones(len(piece.rows)), np.zeros(len(piece.rows))])
        posterior = piece.at(params)[0].absorb(sites)
        own = np.ascontiguousarray(columns[piece.rows].T)
        return np.array([posterior.couple(0 * column, column)[1] for column in own]).T

    product = columns.copy()
    for piece, part in zip(method.pieces, method.each_piece(coupled), strict=True):
        np.add.at(product, piece.rows, -piece.sign * part)
    return product


def without_leverage(
    objective: Objective, estimate: Estimate, clusters: Array, influences: Array
) -> Array:
    """Each cluster's influence on the mean coefficients, as if the fit had not leant towards it.

    With A the working information and A_g the cluster's part of it, the influence is multiplied
    by (A - A_g)^-1 A.
    """
    slopes, used = _standardised_slopes(objective, estimate)
    if not len(used):
        return influences
    basis, triangle = np.linalg.qr(slopes)
    weighted = _precision_times(objective, objective.correlation_params(estimate.params), basis)
    whole = basis.T @ weighted
    corrected = influences.copy()
    order = np.argsort(clusters, kind="stable")
    for influence, rows in zip(
        corrected, np.split(order, np.cumsum(np.bincount(clusters))[:-1]), strict=True
    ):
        rest = whole - basis[rows].T @ weighted[rows]
        if np.linalg.svd(rest, compute_uv=False)[-1] < 1e-9 * abs(whole).max():
            raise NotApplicableError(
                "A coefficient rests on one cluster alone, whose leverage is then 1. Drop that "
                'term, or use cov_type="cluster" without bias_reduced.'
            )
        own = triangle[:, : len(used)] @ influence[used]
        if slopes.shape[1] > len(used):  # moving every threshold down is an intercept
            own -= triangle[:, -1] * objective.regression.split(influence)[2].mean()
        influence[used] = np.linalg.solve(triangle, np.linalg.solve(rest, whole @ own))[: len(used)]
    return corrected
