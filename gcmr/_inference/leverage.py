"""The correction of Mancl and DeRouen (2001) for the leverage of each cluster."""

import numpy as np
from scipy.linalg import block_diag

from .._fitting.estimate import Estimate
from .._fitting.margin import Margin
from .._fitting.objective import Objective
from .._forms.plan import Piece
from .._gaussian.ghk import Stream
from .._support.types import Array
from ..exceptions import NotApplicableError
from ..likelihoods._method import IndependentSites
from ..marginals._base import central
from ..marginals._rows import Predictors


def _standardised_slopes(
    margin: Margin, at: Predictors, estimate: Estimate
) -> tuple[Array, Array, Array]:
    """The slopes of each row's mean over its sd, in the coefficients and in any common level.

    Then, for each of those, how it is read from the parameters, and which of them it is.
    """
    marginal, exog = margin.marginal, margin.design.covariates.exog
    scale = marginal._eta_scale(at)
    weights = central(lambda step: marginal._mean(at.moved(step * scale))) / scale
    weights /= np.sqrt(marginal._variance(at))
    if not np.isfinite(weights).all():
        raise NotApplicableError(
            f"Leverage needs a finite variance, which {marginal._title} lacks here. Use "
            'cov_type="cluster" without bias_reduced.'
        )
    used = np.flatnonzero((estimate.is_free & ~estimate.on_boundary)[: exog.shape[1]])
    design, chosen = exog[:, used], np.eye(len(estimate.params))[used]
    if not marginal._absorbs_intercept:
        return weights[:, None] * design, chosen, chosen
    # Moving every threshold down is an intercept.
    level = np.zeros(len(estimate.params))
    level[margin.regression.stretches["constants"]] = -1 / len(margin.regression.parts["constants"])
    design = np.column_stack([design, np.ones(len(design))])
    return weights[:, None] * design, np.vstack([chosen, level]), np.vstack([chosen, 0 * level])


def _precision_times(objective: Objective, params: Array, columns: Array) -> Array:
    """The inverse of the latent correlation matrix times each column."""
    method = IndependentSites(objective.plan, objective.method.stream)

    def coupled(piece: Piece, stream: Stream) -> Array:
        # With every row a point, H is the identity less the inverse.
        sites = np.stack([np.ones(len(piece.rows)), np.zeros(len(piece.rows))])
        posterior = piece.at(params)[0].absorb(sites)
        own = np.ascontiguousarray(columns[piece.rows].T)
        return posterior.times(own).T

    product = columns.copy()
    for piece, part in zip(method.pieces, method.each_piece(coupled), strict=True):
        np.add.at(product, piece.rows, -piece.sign * part)
    return product


def without_leverage(
    objective: Objective, estimate: Estimate, clusters: Array, copies: Array, influences: Array
) -> Array:
    """Each cluster's influence on the mean coefficients, as if the fit had not leant towards it.

    With A the working information and A_g the cluster's part of it, the influence is multiplied
    by (A - A_g)^-1 A.
    """
    each = zip(
        objective.margins, objective.predictors(estimate.params), objective.stretches, strict=True
    )
    parts = [_standardised_slopes(margin, at, estimate.part(own)) for margin, at, own in each]
    slopes, reads, writes = (block_diag(*each) for each in zip(*parts, strict=True))
    if not writes.any():
        return influences
    prior = np.diag(np.sqrt(writes @ estimate.weights[: writes.shape[1]]))  # a smooth's penalty
    basis, triangle = np.linalg.qr(np.vstack([slopes, prior]))
    basis, prior = basis[: len(slopes)], basis[len(slopes) :]
    weighted = _precision_times(objective, objective.correlation_params(estimate.params), basis)
    weighted *= objective.weight_column
    whole = basis.T @ weighted + prior.T @ prior
    corrected = influences.copy()
    order = np.argsort(clusters, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(clusters))[:-1])
    own_part = corrected[:, : objective.n_marginal]
    for influence, count, rows in zip(own_part, copies, members, strict=True):
        rest = whole - basis[rows].T @ weighted[rows] / count
        if np.linalg.svd(rest, compute_uv=False)[-1] < 1e-9 * abs(whole).max():
            raise NotApplicableError(
                "A coefficient rests on one cluster alone, whose leverage is then 1. Drop that "
                'term, or use cov_type="cluster" without bias_reduced.'
            )
        own = reads @ influence
        influence += (
            np.linalg.solve(triangle, np.linalg.solve(rest, whole @ triangle @ own)) - own
        ) @ writes
    return corrected
