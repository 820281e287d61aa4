"""A bound on the degrees of freedom of what varies only between clusters, for discrete responses.

A discrete response has no scale of its own, so Satterthwaite's method takes the spread within the
clusters as evidence on that between them. With few clusters its degrees of freedom are then too
many. So the covariance gets one more slope, which leaves such a contrast about those of a
regression on the clusters' means.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from .._structures.clustered import Equicorrelated
from .._structures.levels import Levels
from .._structures.responses import Responses
from .._structures.sums import Sum
from .._support.designs import totals, triangle
from .._support.types import Array
from .objective import Objective

_CONSTANT = 1e-10  # the share of a column's squares that lies within the clusters


def _clusters(objective: Objective) -> Iterator[Array]:
    """The codes of each set of rows that shares a level, the finest first."""
    structure = objective.structure
    rows = structure.rows if isinstance(structure, Responses) else structure
    terms = rows.parts if isinstance(rows, Sum) else [rows]
    for term in sorted(terms, key=lambda term: -term.units.max()):
        is_level = isinstance(term, Levels) and (not term.slopes or term.slopes.has_intercept)
        if is_level or isinstance(term, Equicorrelated):
            yield term.units[structure.origin] if isinstance(structure, Responses) else term.units


def _between(exog: Array, codes: Array) -> Array:
    """Columns that span the coefficients whose predictor is constant within the clusters."""
    means = totals(exog, codes) / np.maximum(np.bincount(codes), 1)[:, None]
    factor = triangle(exog)
    within = linalg.solve_triangular(factor, (exog - means[codes]).T, trans="T")
    values, vectors = np.linalg.eigh(within @ within.T)
    return linalg.solve_triangular(factor, vectors[:, values < _CONSTANT])


def _mean_design(objective: Objective, at: int, is_used: Array) -> tuple[Array, Array]:
    """A response's columns in use, and the (parameters, columns) moves that they stand for."""
    margin, own = objective.margins[at], objective.stretches[at]
    places, every = np.arange(len(is_used))[own], np.eye(len(is_used))
    mean = places[margin.regression.stretches["mean"]]
    exog, moves = margin.design.covariates.exog[:, is_used[mean]], every[:, mean[is_used[mean]]]
    thresholds = places[margin.regression.stretches["constants"]]
    if margin.marginal._absorbs_intercept and is_used[thresholds].all():
        exog = np.column_stack([exog, np.ones(len(exog))])
        moves = np.column_stack([moves, every[:, thresholds].sum(axis=1)])
    return exog, moves


def with_bound(objective: Objective, axes: Array, is_integrated: Array, slopes: Array) -> Array:
    """``slopes`` of the covariance, whose root is ``axes``, and any that the bound adds."""
    is_used = is_integrated & (objective.penalty.weights == 0 if objective.penalty else True)
    whiten = np.zeros(axes.T.shape)
    whiten[:, is_integrated] = np.linalg.inv(axes[is_integrated])
    for codes in _clusters(objective):
        for at, (margin, rows) in enumerate(zip(objective.margins, objective.rows, strict=True)):
            exog, moves = _mean_design(objective, at, is_used)
            if not (margin.marginal.discrete and exog.size):
                continue
            basis = np.linalg.qr(whiten @ moves @ _between(exog, codes[rows]))[0]
            df = objective.n_sets(codes, rows) - basis.shape[1]
            if df < 0.5 or not basis.size:
                continue
            changes = basis.T @ whiten @ slopes @ whiten.T @ basis
            values, vectors = np.linalg.eigh(np.sum(changes @ changes, axis=0))
            root = axes @ basis @ vectors
            added = (root * np.sqrt(np.maximum(2 / df - values, 0))) @ root.T
            slopes = np.concatenate([slopes, added[None]])
    return slopes
