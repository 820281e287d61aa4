"""Sandwiches that are corrected for leverage, with their degrees of freedom."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from .._fitting.specification import Specification
from .._fitting.uncertainty import CovarianceNoise
from .._support.types import Array
from .clusters import Clusters
from .influences import Influences
from .partitions import Partitions

_OVERLAP_GAIN = 1.45  # in degrees of freedom, from shifting blocks. Bartlett's kernel has 1.5.
_CHANCE = 0.01  # that the sandwich of a true model falls below its bound in a given direction


@dataclass(frozen=True)
class Sandwich:
    cov: Array
    noise: CovarianceNoise
    n_unseen: float  # directions that rest on one cluster, and so keep the model's variance


def _root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def cluster_influences(
    specification: Specification,
    source: Influences,
    clusters: Clusters,
    are_crossed_effects: bool,
    is_mean_only: bool,
) -> Array:
    """Of one copy of each cluster."""
    codes = clusters.codes[specification.origin]
    weights = source.objective.weights / clusters.copies[codes]
    if are_crossed_effects:
        return source.of_crossed(codes, weights) @ source.mean_bread
    if is_mean_only:
        return source.mean_of_clusters(codes, weights) @ source.mean_bread
    return source.of_clusters(codes, weights) @ source.bread


def _centred(influences: Array, copies: Array) -> Array:
    """A penalty or an approximation leaves their sum off zero, by nothing that is random."""
    return influences - copies @ influences / copies.sum()


def corrected_sandwich(
    specification: Specification,
    source: Influences,
    partitions: Partitions,
    is_mean_only: bool = False,
) -> Sandwich:
    """With ``is_mean_only``, the other parameters keep the model's part of the covariance."""
    leverage, is_multiway = source.leverage, any(each.weight < 0 for each in partitions.clusters)
    cov, slopes, n_unseen = np.zeros_like(source.bread), [], 0.0
    for clusters in partitions.clusters:
        own = partitions.are_crossed_effects, is_mean_only
        influences = cluster_influences(specification, source, clusters, *own)
        codes, copies = clusters.codes[specification.origin], clusters.copies
        found = leverage.corrected(_centred(influences, copies), codes, copies, 0.5)
        part = found.influences.T * copies @ found.influences
        if found.unseen.any():
            n_unseen = max(n_unseen, float(np.trace(found.unseen)))
            root = leverage.moves.T @ found.unseen @ leverage.reads
            part += root @ source.model_cov @ root.T
        cov += clusters.weight * part
        if is_multiway:  # each way counts as far as it carries the contrast
            root = _root(leverage.reads @ part @ leverage.reads.T)
            slopes.append(root @ found.slopes @ root)
        elif not slopes:
            gain = _OVERLAP_GAIN if len(partitions.clusters) > 1 else 1.0
            slopes.append(found.slopes / np.sqrt(gain))
    centre = leverage.reads @ cov @ leverage.reads.T if is_multiway else np.eye(len(leverage.axes))
    fewest = min(each.count for each in partitions.clusters)
    first = partitions.clusters[0]
    own_df = leverage.coefficient_df(first.codes[specification.origin], first.copies)
    noise = CovarianceNoise(
        leverage.in_parameters(centre),
        leverage.in_parameters(np.concatenate(slopes)),
        float(max(fewest - 1, 1)),
        is_sandwich=True,
        most_df=None if is_multiway or n_unseen else own_df,
    )
    if is_mean_only or partitions.are_crossed_effects:
        cov = cov + source.beyond_mean
    return Sandwich(cov + prior_part(source), noise, n_unseen)


def prior_part(source: Influences) -> Array | float:
    """What the penalty of smooths adds to a posterior covariance."""
    smoothing = source.estimate.smoothing
    return smoothing.penalty.curvature(source.model_cov) if smoothing else 0.0


def variance_ratios(cov: Array, reference: Array, reads: Array) -> tuple[Array, Array]:
    """The ratios of the one to the other along their common axes, from the least to the greatest.

    Also the contrasts that are those axes. They owe nothing to the coding of the coefficients.
    """
    reads = reads / np.sqrt(np.einsum("ij,ij->i", reads @ reference, reads))[:, None]
    pair = reads @ cov @ reads.T, reads @ reference @ reads.T
    if not np.isfinite(pair).all():
        raise np.linalg.LinAlgError("A covariance is not finite.")
    ratios, axes = linalg.eigh(*pair)
    return ratios, axes.T @ reads


def degrees_of_freedom(noise: CovarianceNoise, contrasts: Array) -> Array:
    """Of contrasts among the mean coefficients."""
    every = np.ones(contrasts.shape[1], bool)
    return noise.uncertainty(noise.centre, every, ~every).degrees_of_freedom(contrasts)


def bounded(sandwich: Sandwich, reference: Array, reads: Array) -> Sandwich:
    """Raised wherever it is below the ``reference`` by more than chance; or else itself."""
    ratios, contrasts = variance_ratios(sandwich.cov, reference, reads)
    noise = sandwich.noise
    df = np.minimum(degrees_of_freedom(noise, contrasts), 1e6)
    df = np.where(ratios > 0, np.maximum(df, 5), noise.other_df)
    shortfalls = np.maximum(special.chdtri(df, 1 - _CHANCE) / df - ratios, 0)
    if not shortfalls.any():
        return sandwich
    axes = contrasts @ reference
    return replace(sandwich, cov=sandwich.cov + axes.T * shortfalls @ axes)
